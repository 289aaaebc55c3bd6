"""Putting back what writing a matrix lost: the blanks of a triangle, and the labels that R rewrote."""

import re
from dataclasses import replace

from jaxcopy.io.common.cells import is_value, site_key, site_number
from jaxcopy.io.tables.rows import MAX_CELLS, Row, Table


def with_blanks(table: Table) -> Table:
    """The table with the blank cells that spaces cannot mark: below an upper triangle, or on the diagonal."""
    rows = table.rows
    stop = len(rows)
    while stop > 1 and len(rows[stop - 1]) > 1 and not any(map(is_value, rows[stop - 1][1:])):
        stop -= 1  # Footnotes.
    # Walk up from the last row, for as long as each is one cell longer, as in an upper triangle.
    start = stop - 1
    while start and len(rows[start - 1]) == len(rows[start]) + 1 and all(map(is_value, rows[start - 1][1:])):
        start -= 1
    if stop - start > 1 and len(rows[stop - 1]) <= 2 and (stop - start) ** 2 < MAX_CELLS:
        body = _upper_triangle(rows[start - 1] if start else (), rows[start:stop])
    elif table.separator == " " and 2 < (size := len(rows[stop - 1])) < stop:
        start = stop - size
        body = _blank_diagonal(rows[start - 1], rows[start:stop])
    else:
        return table
    return replace(table, rows=rows[:start] + body + rows[stop:]) if body else table


def _upper_triangle(header: Row, body: list[Row]) -> list[Row] | None:
    """Rows that each lack one more cell than the last, moved to the right."""
    labels = [row[0] for row in body]
    if not all(all(row) for row in body):
        return None
    if labels[0] in header and set(header).issuperset(labels):
        width = len(header) - header.index(labels[0])
    elif not any(map(is_value, labels)) and len(body) > 2:
        width = len(body)
    elif len(body[-1]) == 1 < len(body) - 1 and all(site_number(label) == 0 for label in labels):
        return [("",) * k + row for k, row in enumerate(body)]  # No labels: those zeros are the diagonal.
    else:
        return None
    return [row if len(row) == 1 else (row[0], *[""] * (width + 1 - len(row)), *row[1:]) for row in body]


def _blank_diagonal(header: Row, body: list[Row]) -> list[Row] | None:
    """Labelled rows that each lack one cell, with a blank put in on the diagonal."""
    labels = tuple(row[0] for row in body)
    if header != labels or any(map(is_value, labels)) or any(len(row) != len(body) for row in body):
        return None
    return [(*row[:k], "", *row[k:]) if k < len(row) else row for k, row in enumerate(body, 1)]


def undo_r_names(header: Row, body: list[Row]) -> Row:
    """The header with the rows' labels in place of the names that R made of them: X10 and East.Bay."""
    if not any("." in name or name.startswith(("X", "x")) for name in header):
        return header
    labels = {_r_name(str(site_key(row[0]))).casefold(): row[0] for row in body if row[0]}
    found = [labels.get(name.casefold()) for name in header]
    has_corner = not found[0] or len(header) < max(map(len, body), default=0)
    if not has_corner or len(labels) < len(body) or sum(map(bool, found)) < len(body) - 1:
        return header  # X1, X2, X3 above a list of links.
    return tuple(label or name for name, label in zip(header, found, strict=True))


def _r_name(label: str) -> str:
    """As R's `make.names`: an X before what cannot start a name, and a point for each other character."""
    return re.sub(r"[^\w.]", ".", label if re.match(r"[^\W\d_]|\.(?!\d)", label) else f"X{label}")
