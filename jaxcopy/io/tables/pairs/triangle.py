"""Distances whose rows differ in length, as PLINK writes them, or follow a count, as in PHYLIP."""

from dataclasses import replace

import numpy as np

from jaxcopy.io.common.cells import blanks_as_nan, is_value, parse_numbers, site_number
from jaxcopy.io.common.files import log
from jaxcopy.io.common.options import DecimalMark
from jaxcopy.io.tables.matrix.values import Grid
from jaxcopy.io.tables.rows import MAX_CELLS, Table


def ragged_grid(table: Table, size: int, decimal: DecimalMark | None) -> Grid | None:
    """The table as a square, if it has such a shape. `size` tells whether bare numbers include a diagonal."""
    if phylip := _phylip_rows(table):
        return _named_grid(phylip, decimal)
    if not any(is_value(row[0]) for row in table.rows):
        return _named_grid(table, decimal)
    if not all(is_value(row[0]) for row in table.rows) or len(table.rows[0]) == len(table.rows[-1]) > 1:
        return None
    if len(table.rows) + 1 != size:
        return _grid(table, None, decimal)
    # Without a diagonal, the first row of a lower triangle is empty, and so is the last of an upper one.
    at = 0 if len(table.rows[0]) == 1 else size
    rows, lines = list(table.rows), list(table.lines)
    rows.insert(at, ())
    lines.insert(at, 0)
    grid = _grid(Table(rows, lines, separator=table.separator), None, decimal)
    if grid:
        if size > 2 and not np.nan_to_num(np.diag(grid.values, 1 if at else -1)).any():
            return _grid(table, None, decimal)  # Those zeros are a diagonal after all, so a row is missing.
        log.warning(f"Read {size - 1} rows as a triangle without its diagonal.")
    return grid


def _phylip_rows(table: Table) -> Table | None:
    """The named rows below PHYLIP's count, each joined with the lines that continue it."""
    count = site_number(table.rows[0][0]) if len(table.rows[0]) == 1 else None
    if not count or len(table.rows) <= count:
        return None
    rows = [tuple(" ".join(row).split()) for row in table.rows[1:]]
    if is_value(rows[0][0]):  # Numbers for names: the count could be the first cell of a bare triangle.
        is_phylip = len(rows) == count and len(rows[0]) in (1, count + 1)
        return Table(rows, table.lines[1:], separator=" ") if is_phylip else None
    joined = Table(separator=" ")
    for row, line in zip(rows, table.lines[1:], strict=True):
        if len(rows) > count and is_value(row[0]):
            joined.rows[-1] += row
            continue
        words = next((k for k in range(1, len(row)) if is_value(row[k])), len(row))
        joined.rows.append((" ".join(row[:words]), *row[words:]))
        joined.lines.append(line)
    return joined if len(joined.rows) == count else None


def _named_grid(table: Table, decimal: DecimalMark | None) -> Grid | None:
    """`_grid` for rows that each start with a name."""
    header, *body = table.rows
    if body and len(body[0]) == 2 and list(header[1:]) == [row[0] for row in body[:-1]]:
        table = replace(table, rows=[header[:1], *body])  # R prints no row for the first name.
    elif not all(map(is_value, header[1:])):  # Any other header stands above a plain matrix.
        return None
    numbers = Table([row[1:] for row in table.rows], table.lines, separator=table.separator)
    return _grid(numbers, table.column(0), decimal)


def _grid(numbers: Table, names: list[str] | None, decimal: DecimalMark | None) -> Grid | None:
    """The square, if the rows are as long as those of one, or of a triangle with or without its diagonal."""
    size, lengths = len(numbers.rows), [len(row) for row in numbers.rows]
    if size < 2 or size**2 > MAX_CELLS:
        return None
    lower, below = np.tri(size, dtype=bool), np.tri(size, k=-1, dtype=bool)
    shapes = (lower | lower.T, lower, below, lower.T, below.T)
    filled = next((shape for shape in shapes if shape.sum(axis=1).tolist() == lengths), None)
    if filled is None:
        return None
    grid, places = Grid(np.full((size, size), np.nan), names, names, numbers.lines), np.argwhere(filled)
    cells = blanks_as_nan([cell for row in numbers.rows for cell in row])
    grid.values[filled] = parse_numbers(cells, lambda k: grid.where(*places[k]), decimal, numbers.separator)
    return grid
