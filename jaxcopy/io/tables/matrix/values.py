"""Tables with a row and a column for each site: the numbers, their totals, and the order of the labels."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxcopy.io.common.cells import (
    blanks_as_nan,
    distinct_labels,
    is_number,
    parse_numbers,
    site_key,
    site_keys,
)
from jaxcopy.io.common.files import counted, listed, log, quoted
from jaxcopy.io.common.options import DecimalMark
from jaxcopy.io.tables.matrix.frame import Frame
from jaxcopy.io.tables.matrix.totals import Totals
from jaxcopy.io.tables.rows import MAX_CELLS


@dataclass(frozen=True)
class Grid:
    """A matrix of numbers, with NaN where a cell has no value, and the line of each row."""

    values: np.ndarray
    rows: Sequence[str] | None
    columns: Sequence[str] | None
    lines: Sequence[int] = ()

    def where(self, row: int, column: int) -> str:
        if not self.lines:
            return f"At [{row}, {column}]"
        name = quoted(self.columns[column]) if self.columns else column + 1
        return f"On line {self.lines[row]}, in column {name}"


def parse_grid(frame: Frame, decimal: DecimalMark | None, sites: Sequence[Hashable] = ()) -> Grid:
    """The numbers in a frame, without their totals. A label among `sites` is never taken for a total."""
    frame.above.report_skipped("title row")
    frame.below.report_skipped("footnote")
    body, skip = frame.body, int(frame.labelled_rows)
    if not 0 < len(body.rows) * frame.width <= MAX_CELLS:
        raise ValueError(
            f"There are {len(body.rows):,} rows of {frame.width:,} numbers. A matrix must be square."
        )
    for k, row in enumerate(body.rows):
        if len(row) > frame.width + skip:
            raise ValueError(
                f"{body.where(k)}, there are {len(row) - skip} values for {counted(frame.width, 'column')}, "
                f"the last being {quoted(row[-1])}. Label every column, or delete the extra cells."
            )
    kept = _number_columns(frame)
    columns = frame.columns and [frame.columns[k] for k in kept]
    # The grid starts without values, so that it can name the place of a bad cell.
    grid = Grid(np.empty(0), body.column(0) if skip else None, columns, body.lines)
    padded = (row[skip:] + ("",) * (frame.width + skip - len(row)) for row in body.rows)
    cells = blanks_as_nan([row[k] for row in padded for k in kept])
    values = parse_numbers(cells, lambda k: grid.where(*divmod(k, len(kept))), decimal, body.separator)
    return _without_totals(replace(grid, values=values.reshape(-1, len(kept))), sites)


def _number_columns(frame: Frame) -> list[int]:
    """All the columns but those of remarks, which are named for no row and hold no number."""
    if not (frame.certain and frame.columns):
        return list(range(frame.width))
    rows = set(map(site_key, frame.body.column(0)))
    remarks = {
        k: name
        for k, name in enumerate(frame.columns)
        if site_key(name) not in rows and not any(map(is_number, frame.body.column(k + 1)))
    }
    if remarks:
        log.warning(f"Ignored {counted(len(remarks), 'column')} without numbers: {listed(remarks.values())}.")
    return [k for k in range(frame.width) if k not in remarks]


def _without_totals(grid: Grid, sites: Sequence[Hashable]) -> Grid:
    """Drop the margins that add up. Others that look like totals are dropped if all are on one side."""
    with np.errstate(all="ignore"):
        totals = Totals(grid.values, grid.rows, grid.columns)
        found, named, inexact = totals.find(sites), totals.named(sites), totals.inexact()
    rows, columns = found or (named if any(named) or sites else inexact or named)
    if not (rows or columns):
        return grid
    if not found and rows and columns:
        raise ValueError(
            f"{grid.where(rows[0], columns[0])}, a row and a column look like totals, but do not hold the "
            "sums of the others. Delete them, and all else that is no site. "
            "If they are a site, give the network as a list of links."
        )
    dropped = [
        f"the {kind} {quoted(labels[k]) if labels else k + 1}"
        for kind, labels, lines in (("row", grid.rows, rows), ("column", grid.columns, columns))
        for k in lines
    ]
    reason = "worked out from the others" if found else "named as a total, though it does not hold the sums"
    log.warning(f"Dropped {' and '.join(dropped)}, {reason}.")

    def without(items: Sequence | None, lines: Sequence[int]) -> list:
        return [item for k, item in enumerate(items or ()) if k not in lines]

    return Grid(
        np.delete(np.delete(grid.values, rows, axis=0), columns, axis=1),
        without(grid.rows, rows) or None,
        without(grid.columns, columns) or None,
        without(grid.lines, rows),
    )


def aligned(grid: Grid) -> tuple[Grid, Sequence[Hashable]]:
    """The square grid with its columns in the order of its rows, and the sites' labels."""
    height, width = grid.values.shape
    rows, columns = site_keys(grid.rows), site_keys(grid.columns)
    unmatched = set(rows) ^ set(columns) if rows and columns else set()
    odd = f" Only one side has {listed(sorted(unmatched, key=str))}." * bool(unmatched)
    if height != width or not height:
        raise ValueError(
            f"There are {counted(height, 'row')} of {counted(width, 'number')}, "
            f"but a matrix must be square.{odd}"
        )
    if rows and columns and rows != columns:
        position = {name: k for k, name in enumerate(columns)}
        if not unmatched and len(position) == width:
            order = [position[name] for name in rows]
            grid = replace(grid, values=grid.values[:, order], columns=grid.rows)
        else:
            _require_same_order(rows, columns, odd)
    labels = grid.rows or grid.columns
    if labels and "" in labels:
        raise ValueError(f"Site {list(labels).index('') + 1} of the matrix has no label. Give it one.")
    return grid, distinct_labels(labels, range(1, width + 1)) if labels else range(width)


def _require_same_order(rows: list, columns: list, odd: str) -> None:
    """Labels that differ go by position, unless those that can be matched stand in different places."""

    def stems(names: list) -> dict[str, int]:
        return {str(name).partition("(")[0].strip().casefold(): k for k, name in enumerate(names)}

    above, beside = stems(columns), stems(rows)
    if any(above.get(stem, k) != k for stem, k in beside.items()):
        raise ValueError(
            f"The columns have neither the labels nor the order of the rows.{odd} Label both alike."
        )
    # If only the last labels differ, and not as an abbreviation would, they may be totals such as In and Out.
    initials = {str(names[-1])[:1].lower() for names in (rows, columns)}
    if rows[:-1] == columns[:-1] and len(rows) > 2 and len(initials) > 1:
        raise ValueError(
            f"The last row is {quoted(rows[-1])}, but the last column {quoted(columns[-1])}. "
            "If they are one site, label both alike. If they are no site, delete both."
        )
    row, column = next(pair for pair in zip(rows, columns, strict=True) if pair[0] != pair[1])
    log.warning(
        f"The column labels differ from the rows' ({quoted(column)} and {quoted(row)}), "
        "so the columns are matched by position."
    )
