"""VCF, read as a stream into the divergences among the individuals.

Only the calls are needed. The libraries on htslib have no build for Windows, so they are not used.
"""

import csv
import gzip
import io
import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxcopy.io.common.files import (
    GZIP_MAGIC,
    Refusal,
    counted,
    decode,
    format_suffix,
    log,
    marked_encoding,
    parsing,
    quoted,
)
from jaxcopy.io.common.genotypes import Divergences
from jaxcopy.io.tables.matrix.values import Grid

_FIXED = ["CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT"]
_CALLS_AT_ONCE = 250_000  # A few MB, whatever the number of variants.
_LEAST_VARIANTS_AT_ONCE = 256  # With fewer, a product of matrices waits on memory.
_HEAD = 2000  # Characters in which the format shows itself.
_MAX_LINE = 100_000_000  # Characters: a hundred for each of a million individuals.
_NO_ALLELE = 10**9  # Stands for a call that cannot be read. No record has so many.
_SHEET_ROWS = 1_048_576  # Where a spreadsheet cuts a file short.
_HEADER = re.compile(r'[\s,;"]*#?CHROM"? *?([\t,;| ])', re.IGNORECASE)
_ALLELE = r"(?:\.|0|[1-9][0-9]{0,3})"
_CALL = re.compile(rf"[/|]?{_ALLELE}(?:[/|]{_ALLELE})*")
_AFTER_CALL = re.compile(r":[^\t]*")
_RESAVED = "If a spreadsheet has saved the file, and made dates of calls like 1/1, go back to the original."


class _Record(NamedTuple):
    line: int
    alleles: int
    calls: str
    """That of each individual, with tabs between."""


def is_vcf(path: Path) -> bool:
    """By its name, or by its first lines. A pipe cannot be read twice, so there the name alone tells."""
    if format_suffix(path) in (".vcf", ".gvcf", ".bgz", ".bcf"):
        return True
    try:
        if not path.is_file():
            return False
        with _text(path) as text:
            return bool(
                re.search(r"##fileformat=VCF|#CHROM\W+POS\W+ID\W+REF", text.read(_HEAD), re.IGNORECASE)
            )
    except ValueError:  # The reader of tables will say what is wrong.
        return False


@contextmanager
def _text(path: Path) -> Iterator[io.TextIOWrapper]:
    try:
        file = path.open("rb")
    except OSError as error:
        raise ValueError(f"{error.strerror}. Give the path of a file that can be read.") from None
    with file, parsing("VCF"):
        stream = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(GZIP_MAGIC) else file
        if (start := stream.peek(4)).startswith(b"BCF"):
            raise Refusal("BCF is not read. Convert it with: bcftools view -Oz -o calls.vcf.gz")
        yield io.TextIOWrapper(stream, marked_encoding(start[:4]) or "utf-8", "surrogateescape")


def vcf_divergences(path: Path, encoding: str | None) -> Grid:
    with _text(path) as text:
        lines = enumerate(iter(lambda: text.readline(_MAX_LINE), ""), 1)
        header, separator = _header(lines, encoding)
        names = header[len(_FIXED) :]
        found = Divergences(len(names))
        records = _records(lines, header, separator, found)
        at_once = max(_CALLS_AT_ONCE // len(names), _LEAST_VARIANTS_AT_ONCE)
        while block := list(itertools.islice(records, at_once)):
            _add_block(block, names, found)
    return Grid(found.result(), names, names)


def _tabbed(line: str, separator: str) -> str:
    """The line with tabs between its cells, and without the quotes and margins that a spreadsheet adds."""
    if separator == " ":
        line = "\t".join(line.split())
    elif separator != "\t" or '"' in line:
        line = "\t".join(next(csv.reader([line], delimiter=separator, skipinitialspace=True), []))
    return (re.sub(r"[ \xa0]*\t[ \xa0]*", "\t", line) if " " in line else line).strip("\t\n \xa0\x1a\ufeff")


def _header(lines: Iterator[tuple[int, str]], encoding: str | None) -> tuple[list[str], str]:
    """The names of the columns, and what parts them."""
    for number, line in lines:
        if match := _HEADER.match(line.lstrip("\ufeff")):
            line = decode(line.encode(errors="surrogateescape"), None if line.isascii() else encoding)
            header = _tabbed(line, match[1]).split("\t")
            if [name.lstrip("#").upper() for name in header[: len(_FIXED)]] != _FIXED or not header[10:]:
                raise Refusal(
                    f"On line {number}, the columns must be {' '.join(_FIXED)}, and then two or more "
                    "individuals. Export the file again, with its genotypes."
                )
            return header, match[1]
        if "##" not in line[:9] and len(re.findall(r"[\t,; ][\d.][/|:\t,;]", line)) > 1:
            break  # A record, which must not be passed over as a title.
    raise Refusal("No line that starts with #CHROM stands above the records. Export the VCF with its header.")


def _records(
    lines: Iterator[tuple[int, str]], header: list[str], separator: str, found: Divergences
) -> Iterator[_Record]:
    """Those that count."""
    skipped: Counter[str] = Counter()
    number = 0
    for number, raw in lines:
        line = _tabbed(raw, separator)
        if not line or line.startswith("#"):
            if _HEADER.match(line) and line.split("\t") != header:
                raise Refusal(f"Line {number} names other individuals. Join the files with bcftools merge.")
            if line.count("\t") + 1 == len(header) and not _HEADER.match(line):
                skipped["marked with #"] += 1
            continue
        if (count := line.count("\t") + 1) != len(header):
            raise Refusal(
                f"On line {number}, {len(header)} cells are due, but it has {count}: {quoted(line)}. "
                "If the file was cut short, fetch it again."
            )
        chromosome, _, _, _, others, _, verdict, _, keys, calls = line.split("\t", len(_FIXED))
        if verdict.upper() not in ("PASS", ".", ""):
            skipped["whose FILTER failed"] += 1
        elif keys.partition(":")[0].upper() != "GT":
            skipped["whose FORMAT does not start with GT"] += 1
        elif found.admits(chromosome):
            alleles = 1 if others == "." else 2 + others.count(",")
            yield _Record(number, alleles, _AFTER_CALL.sub("", calls) if ":" in calls else calls)
    for reason, count in skipped.items():
        log.warning(f"Skipped {counted(count, 'record')} {reason}.")
    if number == _SHEET_ROWS:
        log.warning("The file has as many lines as a spreadsheet can hold. One may have cut it short.")


def _add_block(block: list[_Record], names: list[str], found: Divergences) -> None:
    """A block has few distinct calls, such as 0/1 or 1|2|2, so each is numbered and then parsed once."""
    numbering: dict[str, int] = defaultdict(itertools.count().__next__)
    cells = itertools.chain.from_iterable(record.calls.split("\t") for record in block)
    calls = np.fromiter(map(numbering.__getitem__, cells), np.intp).reshape(len(block), -1)
    alleles = np.array([record.alleles for record in block])
    copies = [
        list(map(int, re.findall(r"\d+", call))) if _CALL.fullmatch(call) else [_NO_ALLELE]
        for call in numbering
    ]
    highest = np.array([max(held, default=0) for held in copies])
    for k, individual in np.argwhere(highest[calls] >= alleles[:, None])[:1]:
        raise Refusal(
            f"On line {block[k].line}, {quoted(names[individual])} has the call "
            f"{quoted(list(numbering)[calls[k, individual]])}, which names no alleles of that record. "
            + _RESAVED
        )
    called = np.array([bool(held) for held in copies], float)[calls]
    found.add_calls(called)
    for allele in sorted(set().union(*copies)):
        # Of two alleles, the second tells all.
        rows = np.flatnonzero(alleles > (allele or 2))
        shares = np.array([held.count(allele) / max(len(held), 1) for held in copies])
        found.add_allele(shares[calls[rows]], called[rows], np.where(alleles[rows, None] > 2, 0.5, 1))
