"""Writing files: whole or not at all, with every digit of a number, and with labels that stay text."""

import csv
import io
import numbers
import os
import re
import secrets
import tempfile
from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

# A spreadsheet runs a cell that starts like this, unless an apostrophe comes first.
FORMULA = re.compile(r"'*\s*[=+\-@]")
# These would drive a terminal that shows the file, or reorder its text. Tabs and line feeds do neither.
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")
DRAFTS = f".{'[0-9a-f]' * 16}.tmp"
"""Matches the files that `atomic_file` leaves behind if its process is killed."""


def require_folder(folder: str | Path) -> Path:
    """Make sure, before any long work, that files can be written in this folder. It is made if need be."""
    folder = Path(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        reason = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise ValueError(f"Cannot write in the folder {folder}: {reason}. Choose another.") from None
    return folder


@contextmanager
def atomic_file(path: str | Path) -> Iterator[BinaryIO]:
    """A binary file that replaces `path` once it is safely on disk. On any failure `path` stays as it was."""
    path = Path(path)
    # In the same folder, since a rename is atomic only within one file system.
    draft = path.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with open(draft, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    except OSError as error:
        raise OSError(f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        draft.unlink(missing_ok=True)


def write_text(path: str | Path, text: str) -> None:
    with atomic_file(path) as file:
        file.write(text.encode())


def write_rows(path: str | Path, header: Sequence[Any], rows: Iterable[Iterable[Any]]) -> None:
    """A CSV table in UTF-8. Numbers keep every digit, None is a blank cell, and anything else is text."""
    with atomic_file(path) as file:
        text = io.TextIOWrapper(file, "utf-8", "backslashreplace", newline="")
        # Quoted text cannot be taken for a comment, or split at a semicolon.
        writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
        csv.writer(text, lineterminator="\n").writerow(map(_cell, header))
        writer.writerows(map(_cell, row) for row in rows)
        text.detach()  # Flush, but leave the file open for `atomic_file` to finish.


def write_matrix(path: str | Path, matrix: Any, labels: Sequence[Hashable]) -> None:
    """A square CSV table, with the sites' labels above the columns and before the rows."""
    rows = ([label, *row.tolist()] for label, row in zip(labels, np.asarray(matrix), strict=True))
    write_rows(path, ["site", *labels], rows)


def _cell(value: Any) -> Any:
    if getattr(value, "shape", None) == ():  # A scalar of NumPy or JAX.
        value = value.item()
    if value is None or isinstance(value, float | numbers.Integral):
        return value
    text = _CONTROL.sub(lambda match: ascii(match[0])[1:-1], str(value))
    return f"'{text}" if FORMULA.match(text) else text
