"""UCINET's DL: a full or half matrix, an edge list or lists of neighbours. Each holds a matrix's entries."""

import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxcopy.io.common.cells import distinct_labels, site_number
from jaxcopy.io.common.files import listed, quoted
from jaxcopy.io.common.links import Links, require_plausible_size
from jaxcopy.io.common.options import Options
from jaxcopy.io.common.relations import choose_relations
from jaxcopy.io.common.weights import parse_weights

_WORD = re.compile(r'"([^"\n]*)"|([^\s,]+)')
_LABELS = re.compile(r"\b(?:(row|col|column|matrix|level)\s+)?labels?(\s+embedded)?\s*:", re.I)
_LIST_FORMATS = ("edgelist1", "nodelist1")
# The full name of each format, by its short ones.
_FORMATS = {
    "fm": "fullmatrix",
    "uh": "upperhalf",
    "lh": "lowerhalf",
    "el1": "edgelist1",
    "edgelist": "edgelist1",
    "nl1": "nodelist1",
    "nodelist": "nodelist1",
}


class _Entry(NamedTuple):
    """One cell of a matrix. A site is text as the file writes it, or else its place from 0."""

    line: int
    source: str | int
    target: str | int
    value: str
    is_link: bool = True
    """False if it only keeps a site without links among the sites."""


@dataclass(frozen=True)
class _Heading:
    size: int
    matrices: int
    format: str
    diagonal: bool
    """Whether the data include the diagonal."""
    embedded: bool
    """Whether labels stand among the data."""
    labels: dict[str, list[str]]
    """Those of the "row", the "col" and the "matrix"."""


def is_dl(text: str) -> bool:
    """Whether the text starts with "dl", and soon gives a size. The word alone could be a site's label."""
    return bool(re.match(r"\s*dl[\s,]", text, re.I) and re.search(r"\bnr?\s*=?\s*\d", text[:500], re.I))


def read_dl(text: str, options: Options) -> Links:
    if not (data := re.search(r"\bdata\s*:", text, re.I)):
        raise ValueError("This DL file has no line 'data:'. Is it cut short?")
    heading = _heading(text[: data.start()])
    require_plausible_size(heading.size, len(text) // 4)  # A link such as "1 2" takes four characters.
    lines = enumerate(text[data.end() :].split("\n"), text.count("\n", 0, data.end()) + 1)
    rows = [(line, words) for line, content in lines if (words := _words(content))]
    is_list = heading.format in _LIST_FORMATS
    matrices = _lists(rows, heading) if is_list else _matrices(rows, heading)
    names = heading.labels.get("matrix", [])
    if len(set(names)) != len(matrices):
        names = [str(k + 1) for k in range(len(matrices))]
    entries = [entry for name in choose_relations(names, options) for entry in matrices[names.index(name)]]

    labels, sources, targets = _sites(entries, heading)
    cells = [entry.value for entry in entries]
    if is_list and not (heading.format == "edgelist1" and str(options.weight).strip() == "3"):
        options.warn_unused("weight", reason="a DL list has no weights but those in an edge list's column 3")
    if is_list and options.count:
        links = Links(labels, sources, targets, np.array([entry.is_link for entry in entries], float), None)
    else:
        weights = parse_weights(
            cells, lambda k: f"On line {entries[k].line}", options, loops=sources == targets
        )
        links = Links(labels, sources, targets, weights, "the data" if set(cells) - {"1"} else None)
    if is_list:  # It lists a matrix's entries, so it is directed unless each has its mirror image.
        forward, backward = (
            {*zip(*ends, cells, strict=True)} for ends in ((sources, targets), (targets, sources))
        )
        return replace(links, directed=None if forward == backward else True)
    return replace(links, directed=None if heading.format == "fullmatrix" else False, from_matrix=True)


def _words(text: str) -> list[str]:
    return [bare or inner for inner, bare in _WORD.findall(text)]


def _heading(text: str) -> _Heading:
    # The split gives three pieces for each list of labels: the pattern's two groups, and the text after it.
    settings, *lists = _LABELS.split(text)
    labels: dict[str, list[str]] = {}
    for kind, embedded, names in zip(lists[::3], lists[1::3], lists[2::3], strict=True):
        # A setting may follow the labels.
        names, *later = re.split(r"(?i)(?=\bformat\s*=|\blabels\s+embedded|\bdiagonal[\s=]+[ap])", names)
        settings += " embedded " * bool(embedded) + " ".join(["", *later])
        if _words(names):
            kind = (kind or "row").lower().replace("column", "col").replace("level", "matrix")
            labels[kind] = _words(names)

    def setting(name: str, default: str) -> str:
        found = re.search(rf"\b{name}[\s=]+(\w+)", settings, re.I)
        return found[1].lower() if found else default

    size, matrices = site_number(setting("n", setting("nr", ""))), site_number(setting("nm", "1"))
    if not size or not matrices or setting("nc", str(size)) != str(size):
        raise ValueError("The DL heading does not give the size of a square matrix. Write it as n = 5.")
    format_ = _FORMATS.get(setting("format", "fm"), setting("format", "fm"))
    if format_ not in _FORMATS.values():
        raise ValueError(f"The DL format {quoted(format_)} is not read. Export it as a full matrix.")
    for kind in labels.keys() & {"row", "col"}:
        if len(labels[kind]) != size:
            raise ValueError(f"There are {len(labels[kind])} labels for n = {size}. Quote those with spaces.")
    diagonal = setting("diagonal", "present") != "absent"
    return _Heading(size, matrices, format_, diagonal, "embedded" in settings.lower(), labels)


def _lists(rows: list[tuple[int, list[str]]], heading: _Heading) -> list[list[_Entry]]:
    """The entries of each matrix. A line with ! alone ends one."""
    matrices: list[list[_Entry]] = [[]]
    for line, (source, *rest) in rows:
        if source == "!" and not rest:
            matrices.append([])
        elif not rest:  # A site by itself has no link. A loop of weight 0 keeps it among the sites.
            matrices[-1].append(_Entry(line, source, source, "0", is_link=False))
        elif heading.format == "nodelist1":
            matrices[-1] += [_Entry(line, source, target, "1") for target in rest]
        elif len(rest) > 2:
            raise ValueError(f"On line {line}, {listed([source, *rest])} is more than a link. Correct it.")
        else:
            matrices[-1].append(_Entry(line, source, rest[0], rest[1] if len(rest) == 2 else "1"))
    if len(matrices) > heading.matrices and not matrices[-1]:
        matrices.pop()
    if len(matrices) != heading.matrices:
        raise ValueError(
            f"There are {len(matrices)} lists for nm = {heading.matrices}. Is the file cut short?"
        )
    return matrices


def _matrices(rows: list[tuple[int, list[str]]], heading: _Heading) -> list[list[_Entry]]:
    """The entries of each matrix. Its numbers may be spread over the lines in any way."""
    size = heading.size
    per_matrix = size * size if heading.format == "fullmatrix" else size * (size + 1) // 2
    if not heading.diagonal:
        per_matrix -= size
    if heading.embedded:
        per_matrix += 2 * size  # A label for each row and each column.
    needed, found = heading.matrices * per_matrix, sum(len(words) for _, words in rows)
    if found != needed:
        raise ValueError(
            f"The DL heading calls for {needed:,} cells, but there are {found:,}. Correct either."
        )
    cells = ((line, word) for line, words in rows for word in words)

    def entries() -> Iterator[_Entry]:
        """Those of the next matrix."""
        above: list[str] | range = (
            heading.labels.get("col", range(size)) if "row" in heading.labels else range(size)
        )
        if heading.embedded:
            above = [word for _, word in itertools.islice(cells, size)]
        for i in range(size):
            row = next(cells)[1] if heading.embedded else i
            start = i if heading.format == "upperhalf" else 0
            stop = i + 1 if heading.format == "lowerhalf" else size
            for j in range(start, stop):
                if heading.diagonal or i != j:
                    line, cell = next(cells)
                    if cell != "0" or i == j or j == 0:  # Those zeros keep a site without links.
                        yield _Entry(line, row, above[j], cell)

    return [list(entries()) for _ in range(heading.matrices)]


def _sites(entries: list[_Entry], heading: _Heading) -> tuple[list, np.ndarray, np.ndarray]:
    """The labels, and the sites of each entry. DL does not tell capitals from small letters."""
    names = list(heading.labels.get("row", heading.labels.get("col", [])))
    place = {name.casefold(): k for k, name in enumerate(names)}
    by_label = heading.embedded or heading.format not in _LIST_FORMATS
    ends = []
    for line, source, target, *_ in entries:
        for site in (source, target):
            if isinstance(site, int):
                k = site
            elif not by_label and (number := site_number(site)) is not None:
                k = number - 1
            elif (k := place.setdefault(site.casefold(), len(names))) == len(names):
                names.append(site)  # A new label takes the next place.
            if not 0 <= k < heading.size:
                raise ValueError(
                    f"On line {line}, {quoted(site)} is not among the {heading.size} sites. Correct it."
                )
            ends.append(k)
    if names and len(names) < heading.size:
        raise ValueError(
            f"The heading counts {heading.size} sites, but {len(names)} are named. Is the file cut short?"
        )
    numbers = range(1, heading.size + 1)
    sites = np.array(ends, np.int64)
    return distinct_labels(names, numbers) if names else list(numbers), sites[::2], sites[1::2]
