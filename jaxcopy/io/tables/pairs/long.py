"""Long tables, with a row for each pair: as pixy, PLINK 2 and R write them."""

from dataclasses import dataclass

import numpy as np

from jaxcopy.io.common.cells import blanks_as_nan, is_number, is_value, parse_numbers, site_key
from jaxcopy.io.common.files import counted, listed, log, quoted
from jaxcopy.io.common.labels import Index
from jaxcopy.io.common.options import DecimalMark
from jaxcopy.io.common.words import are_paired_names, meaning, roles, words
from jaxcopy.io.tables.matrix.values import Grid
from jaxcopy.io.tables.rows import MAX_CELLS, MAX_TITLE_ROWS, Row, Table, commented_names

_PIXY_COUNTS = ("count_diffs", "count_comparisons")
_MAX_NAMES = 30  # Every two names of a header are compared. A wider one stands above a matrix.


@dataclass(frozen=True)
class PairList:
    body: Table
    header: Row
    ends: tuple[int, int]
    """The columns that name each pair."""
    column: int
    """That of the values."""

    @property
    def title(self) -> str:
        return self.header[self.column]

    def grid(self, decimal: DecimalMark | None) -> Grid:
        first, second = ([site_key(cell) for cell in self.body.column(end)] for end in self.ends)
        index = {name: k for k, name in enumerate(dict.fromkeys(first + second))}
        size, names = len(index), [str(name) for name in index]
        if size**2 > MAX_CELLS:
            raise ValueError(
                f"The pairs name {size:,} sites or samples, too many for one matrix. Keep fewer."
            )
        # The place of each row's pair in the flattened matrix.
        cells = np.array([index[a] * size + index[b] for a, b in zip(first, second, strict=True)])
        if set(_PIXY_COUNTS) <= set(self.header):
            # pixy has a row for each window. Windows differ in size, so their ratios may not be averaged.
            counts = np.array([self._numbers(self.header.index(name), decimal) for name in _PIXY_COUNTS])
            counts[:, np.isnan(counts).any(axis=0)] = 0  # A window that lacks either count says nothing.
            differing, compared = (np.bincount(cells, column, size**2) for column in counts)
            log.info(f"Summed {' and '.join(_PIXY_COUNTS)} over {counted(len(cells), 'row')}.")
            values = differing / np.where(compared > 0, compared, np.nan)
        else:
            given, values = self._numbers(self.column, decimal), np.full(size**2, np.nan)
            values[cells] = given
            # A pair that comes twice has kept its last value, so any other value now differs from it.
            if (clashes := np.flatnonzero(~np.isclose(values[cells], given, atol=0, equal_nan=True))).size:
                k = clashes[0]
                raise ValueError(
                    f"{self.body.where(k)}, the pair {quoted(first[k])} and {quoted(second[k])} has one of "
                    "several values. Give one for each pair, over the whole genome."
                )
        return Grid(values.reshape(size, size), names, names)

    def _numbers(self, column: int, decimal: DecimalMark | None) -> np.ndarray:
        cells = blanks_as_nan(self.body.column(column))
        return parse_numbers(cells, self.body.where, decimal, self.body.separator)


def find_pair_list(table: Table, index: Index) -> PairList | None:
    """The table as a list of pairs, if its header or its labels show that it is one."""
    width = max(map(len, table.rows[-MAX_TITLE_ROWS:]))
    # PLINK 2 starts its header with a #.
    commented = [
        commented_names(comment, count, table.separator)
        for comment in table.comments[-1:]
        for count in (width, width - 1)
    ]
    headers = [(row, 0) for row in commented] + [
        (row, k) for k, row in enumerate(table.rows[:MAX_TITLE_ROWS], 1)
    ]
    for header, start in headers:
        if len(header) in (width, width - 1) and width >= 3 and start < len(table.rows):
            header = ("",) * (width - len(header)) + header  # R gives its row numbers no title.
            if ends := _named_ends(header, table[start:]):
                table[: max(start - 1, 0)].report_skipped("title row")
                return _with_value_column(table[start:], header, ends)
    if width != 3:
        return None
    has_header = not any(map(is_value, table.rows[0][2:]))
    body = table[int(has_header) :]
    by_text = not any(map(is_value, body.column(1)))
    # Three rows of three numbers could be a matrix.
    by_number = len(table.rows) > 3 and all(site_key(cell) in index for row in body.rows for cell in row[:2])
    if not body.rows or not (by_text or by_number):
        return None
    return _with_value_column(
        body, table.rows[0] if has_header and len(table.rows[0]) == 3 else ("", "", "column 3"), (0, 1)
    )


def _named_ends(header: Row, body: Table) -> tuple[int, int] | None:
    """The columns called pop1 and pop2, or from and to. Above a matrix, such names label its rows too."""
    if len(header) > _MAX_NAMES or not set(filter(None, header)).isdisjoint(body.column(0)):
        return None
    candidates = [
        (a, b)
        for b, second in enumerate(header)
        for a, first in enumerate(header[:b])
        if are_paired_names(second, first)
        or are_paired_names(first, second)
        or (roles(first) and roles(second) and roles(first) != roles(second))
    ]
    # The two columns of a list of pairs share their names, or hold text. PLINK's IID1 goes before its FID1.
    for a, b in sorted(candidates, key=lambda ends: header[ends[0]].casefold() != "iid1"):
        first, second = set(body.column(a)), set(body.column(b))
        whole = all(isinstance(site_key(cell), int) for cell in first | second)
        if not any(map(is_value, first)) or (whole and first & second and len(body.rows) > len(header)):
            return a, b
    return None


def _with_value_column(body: Table, header: Row, ends: tuple[int, int]) -> PairList:
    """The values are in the column that is named as a distance, or else in the only one of numbers."""
    body.require_width(len(header))
    numeric = [
        k for k, name in enumerate(header) if name and k not in ends and any(map(is_number, body.column(k)))
    ]
    named = [k for k in numeric if meaning(header[k]) == "distance"]
    if len(possible := named or numeric) != 1:
        raise ValueError(
            f"{len(possible)} columns could hold the values: {listed(header[k] for k in possible)}. "
            "Keep one, beside the two that name each pair."
        )
    if "wc" in words(header[possible[0]]):
        log.warning("Weir and Cockerham's F_ST matches Hudson's only where the samples are equal in size.")
    return PairList(body, header, ends, possible[0])
