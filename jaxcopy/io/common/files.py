"""From a path to bytes and text, within limits. Also how every reader reports and fails."""

import codecs
import gzip
import io
import logging
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, SupportsInt

from jaxcopy.errors import TooLargeError

MAX_BYTES = 500_000_000  # Text takes many times its size in memory, once it is split into cells.
MAX_ARRAY_BYTES = 2_000_000_000  # A binary array is not split, and so may be larger.
MAX_NESTING = 100  # Far beyond any real file, and far below Python's limit on recursion.
MAX_LISTED = 5  # A message shows this many labels, and then "...".

_MAX_QUOTED = 60  # The characters of a cell that a message shows.
_MAX_REASON = 300  # Those of a library's error, which may quote much of the file.
_BLOCK_BYTES = 1 << 20
GZIP_MAGIC = b"\x1f\x8b"

log = logging.getLogger("jaxcopy.io")
"""Warnings tell what was merged, dropped or guessed. One line of information tells what was read."""

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# "surrogateescape" turns each byte that is not UTF-8 into the code point 0xDC00 + byte. This maps those to
# Windows-1252, and the five bytes that it leaves undefined to Latin-1.
_AS_WINDOWS_1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}


def format_suffix(path: Path) -> str:
    """The extension that tells the format: .csv for Links.CSV.gz."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def size_limit(path: Path) -> int:
    return MAX_ARRAY_BYTES if format_suffix(path) in (".npy", ".npz", ".mat") else MAX_BYTES


def read_bytes(path: Path) -> bytes:
    """The contents of a file or a pipe, unpacked if they are gzipped."""
    limit = size_limit(path)
    try:
        require_size(path.stat().st_size, limit)
        with path.open("rb") as file:
            data = _read_up_to(file, limit)
    except OSError as error:
        raise ValueError(f"{error.strerror or error}. Give the path of a file that can be read.") from None
    if data.startswith(GZIP_MAGIC):
        with parsing("gzip"):
            data = _read_up_to(gzip.GzipFile(fileobj=io.BytesIO(data)), limit)
    return data


def _read_up_to(file: io.BufferedIOBase, limit: int) -> bytes:
    """Read block by block, since a pipe or a gzip stream does not tell its size beforehand."""
    contents = io.BytesIO()
    while block := file.read(_BLOCK_BYTES):
        require_size(contents.tell() + len(block), limit)
        contents.write(block)
    return contents.getvalue()


def open_archive(data: bytes, limit: int) -> zipfile.ZipFile:
    """A zip archive whose members fit the limit. None of them can unpack to more than it declares."""
    with parsing("zip"):
        archive = zipfile.ZipFile(io.BytesIO(data))
    require_size(sum(member.file_size for member in archive.infolist()), limit)
    return archive


def require_size(size: int, limit: int) -> None:
    if size > limit:
        raise Refusal(
            f"The contents are too large: the limit is {limit / 1e6:,.0f} MB, packed or unpacked. "
            "Build so large a network in Python, with Network.from_adjacency."
        )


def require_count(claimed: int, found: int, claimant: str) -> None:
    """Refuse a file with less than it declares. More is no fault: some list each pair twice."""
    if found < claimed:
        raise ValueError(
            f"{claimant} counts {counted(claimed, 'link')}, but the file holds {found:,}. "
            "If it was cut short, fetch it again. If some were taken out on purpose, delete that count."
        )


def require_nesting(depth: int, line: int) -> None:
    if depth > MAX_NESTING:
        raise Refusal(f"On line {line}, the nesting passes the limit of {MAX_NESTING} levels. Flatten it.")


def marked_encoding(data: bytes) -> str | None:
    """The one that the first bytes show."""
    marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), None)
    if not marked and b"\0" in data[:2] and len(data) % 2 == 0:  # In UTF-16, half of an ASCII letter is 0.
        return "utf-16-le" if data[0] else "utf-16-be"
    return marked


def decode(data: bytes, encoding: str | None = None) -> str:
    """Text with plain line ends and composed accents, in the encoding that is marked, given or declared."""
    if declared := re.match(rb"""\s*<\?xml[^>]{0,99}encoding=["'](?!utf)([\w-]+)""", data, re.IGNORECASE):
        encoding = encoding or declared[1].decode()
    if not encoding or data.startswith(tuple(_BYTE_ORDER_MARKS)):
        encoding = marked_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"The encoding {encoding!r} is unknown. Try one like --encoding cp1251.") from None
    except UnicodeError as error:
        if encoding:
            raise ValueError(f"This is not {encoding} text ({error}). Save it as UTF-8.") from None
        text = data.decode("utf-8", "surrogateescape").translate(_AS_WINDOWS_1252)
        if "\0" not in text:
            log.warning("Read what is not UTF-8 as Windows-1252. If labels look wrong, give --encoding.")
    if "\0" in text:
        raise ValueError("This is neither text nor a .npy, .npz, .mat or .xlsx file. Save it as CSV.")
    # Joined files have byte-order marks in the middle too, and DOS ends a file with Ctrl-Z.
    text = text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")
    if not text or text.isspace():
        raise ValueError("The file is empty. Save or export it again.")
    return unicodedata.normalize("NFC", text)


class Refusal(ValueError):
    """An error of our own, which `parsing` lets through as it is, and does not blame on a damaged file."""


@contextmanager
def parsing(kind: str) -> Iterator[None]:
    """Run a library's parser, which may raise anything at all on a damaged file."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (Refusal, TooLargeError, MemoryError):
        raise
    except Exception as error:
        one_line = " ".join(f"{error.__cause__ or error}".split())
        reason = one_line[:_MAX_REASON].rstrip(".") or type(error).__name__
        raise ValueError(f"This is not a valid {kind} file: {reason}. Mend it, or export it again.") from None


@contextmanager
def naming(path: str | Path) -> Iterator[Path]:
    """Put the file's name before any error in its contents."""
    try:
        yield Path(path)
    except ValueError as error:
        # A caller may catch TooLargeError to try something smaller, so it keeps its class.
        kind = TooLargeError if isinstance(error, TooLargeError) else ValueError
        raise kind(f"{path}: {error}") from None


def counted(count: SupportsInt, noun: str) -> str:
    """A count for a message: 1 link, or 1,200 links."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def quoted(value: Any) -> str:
    """A cell or label for a message, cut short if it is long."""
    return repr(value[:_MAX_QUOTED] + "..." if isinstance(value, str) and len(value) > _MAX_QUOTED else value)


def listed(values: Iterable[Any]) -> str:
    """The first few of some cells or labels, for a message."""
    values = list(values)
    return ", ".join(map(quoted, values[:MAX_LISTED])) + ", ..." * (len(values) > MAX_LISTED)
