"""The rows and columns of a matrix that are worked out from the others: totals, and net flows."""

import itertools
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxcopy.io.common.cells import site_key, site_keys
from jaxcopy.io.common.files import quoted
from jaxcopy.io.common.words import TOTAL, hints_at_total

ROUNDING = 0.02  # Printed tables round each cell, so their totals miss the sums by a little.
LEAST_COVER = 0.9  # What is at least this share of the sums looks like a total, even if it does not add up.
_SMALL_SUM = 6.5  # Sums below this many times the smallest weight often match by chance.
_SUBTOTAL_ROUNDING = 1e-3  # Stricter than for totals: so many runs are tried that some would come close.
_MAX_MARGINS = 4  # Out, in, net and gross.
MAX_PRINTED_SITES = 500  # Larger tables come from programs, which add no subtotals.


class Margins(NamedTuple):
    """The places of the rows and the columns that are no sites. Either is a "line" below."""

    rows: tuple[int, ...]
    columns: tuple[int, ...]


class Totals:
    """Proposes which rows and columns are margins, and checks each proposal against the numbers."""

    def __init__(self, values: np.ndarray, rows: Sequence[str] | None, columns: Sequence[str] | None) -> None:
        self.blank = np.isnan(values)
        self.values = np.where(self.blank, 0, values)
        self.out, self.into = self.values.sum(axis=1), self.values.sum(axis=0)
        self.rows, self.columns = site_keys(rows), site_keys(columns)
        self.shared = set(self.rows) & set(self.columns)  # The labels that stand on both sides.

    def find(self, sites: Sequence[Hashable]) -> Margins | None:
        """The fewest margins that leave a square and add up. None of `sites` is among them."""
        height, width = self.values.shape
        protected = set(map(site_key, sites))
        for margins in sorted(set(self._proposals()), key=lambda m: (len(m.rows) + len(m.columns), m)):
            square = height - len(margins.rows) == width - len(margins.columns) > 1
            if square and protected.isdisjoint(self._labels(margins)) and self._add_up(margins):
                return margins
        return None

    def named(self, sites: Sequence[Hashable]) -> Margins:
        """The rows and columns that are called totals, whatever they hold."""

        def is_total(label: Hashable) -> bool:
            alone = len(self.shared) > 1 and label not in self.shared and "total" in str(label).lower()
            return bool(alone or TOTAL.fullmatch(str(label))) and label not in sites

        rows, columns = ([k for k, x in enumerate(side) if is_total(x)] for side in (self.rows, self.columns))
        return Margins(tuple(rows), tuple(columns))

    def inexact(self) -> Margins | None:
        """A row and a column shaped like totals that count more than is shown, such as hidden cells."""
        row, column = int(self.out.argmax()), int(self.into.argmax())
        corner = self.values[row, column]
        beside, below = np.delete(self.values[:, column], row), np.delete(self.values[row], column)
        out, into = np.delete(self.out, row) - beside, np.delete(self.into, column) - below
        covers = (beside >= LEAST_COVER * out).all() and (below >= LEAST_COVER * into).all()
        # The corner is a grand total: not far above what is shown, and near the sum of either margin.
        grand = 0 < corner < 1.5 * out.sum() and np.allclose(
            [beside.sum(), below.sum()], corner, rtol=0.1, atol=0
        )
        return Margins((row,), (column,)) if covers and grand and min(self.values.shape) > 3 else None

    def _proposals(self) -> Iterator[Margins]:
        """By place, at the edges; by label, on one side only; and by size, the heaviest."""
        height, width = self.values.shape
        for a, b in itertools.product(range(_MAX_MARGINS + 1), repeat=2):
            if a + b and height - a == width - b > 0:
                rows = tuple(range(a)), tuple(range(height - a, height))
                columns = tuple(range(b)), tuple(range(width - b, width))
                yield from itertools.starmap(Margins, itertools.product(rows, columns))
        alone = Margins(
            *(
                tuple(k for k, x in enumerate(side) if x not in self.shared)
                for side in (self.rows, self.columns)
            )
        )
        nothing = Margins((), ())
        for base in [nothing, alone] if len(self.shared) > 1 else [nothing]:
            more = itertools.product(_heaviest(self.out, base.rows), _heaviest(self.into, base.columns))
            yield from itertools.starmap(Margins, more)

    def _labels(self, margins: Margins) -> list[Hashable]:
        rows = [self.rows[k] for k in margins.rows if self.rows]
        return rows + [self.columns[k] for k in margins.columns if self.columns]

    def _add_up(self, margins: Margins) -> bool:
        """Whether each margin is worked out from the square that is left, and not just by chance."""
        values, labels = self.values, self._labels(margins)
        # A label on both sides is a margin on both, or on neither.
        one_sided = any(labels.count(x) == 1 for x in self.shared & {*labels})
        if not (margins.rows or margins.columns) or one_sided:
            return False
        rows = np.delete(np.arange(len(self.out)), margins.rows)
        columns = np.delete(np.arange(len(self.into)), margins.columns)
        position = {self.columns[k]: k for k in columns.tolist() if self.columns}
        if matched := bool(self.rows) and position.keys() == {self.rows[k] for k in rows}:
            columns = np.array([position[self.rows[k]] for k in rows])
        # The sums over the square alone. A total may count the diagonal or leave it out.
        out = self.out[rows] - values[np.ix_(rows, np.array(margins.columns, int))].sum(axis=1)
        into = self.into[columns] - values[np.ix_(np.array(margins.rows, int), columns)].sum(axis=0)
        diagonal = values[rows, columns]
        sum_columns = [k for k in margins.columns if _is_among(values[rows, k], [out, out - diagonal])]
        sum_rows = [k for k in margins.rows if _is_among(values[k, columns], [into, into - diagonal])]

        # Without a label on the other side, or a place in the square, a line cannot be a site.
        oblong = len(self.out) != len(self.into)
        no_sites = bool(labels) and (oblong or (matched and self.shared.isdisjoint(labels)))
        # Any other margin must be a sum from the other side, a net flow, the diagonal or a gross flow.
        derived = [out, out - diagonal, into, into - diagonal, out - into, into - out, diagonal]
        derived += [out + into, out + into - 2 * diagonal]
        others = [values[rows, k] for k in margins.columns if k not in sum_columns]
        others += [values[k, columns] for k in margins.rows if k not in sum_rows]
        may_be_zero = no_sites and bool(sum_rows or sum_columns)  # The net of symmetric flows.
        if not all(_is_among(line, derived) and (may_be_zero or line.any()) for line in others):
            return False
        corners = [values[i, j] for i in sum_rows for j in sum_columns if not self.blank[i, j]]
        if not all(_is_among(corner, [out.sum(), (out - diagonal).sum()]) for corner in corners):
            return False
        if no_sites or not out.any() or not ((sum_rows and sum_columns) or (oblong and not others)):
            return no_sites
        # In a triangle each site is the "total" of the other two, so one sign alone may be chance.
        varied = len(set(out.tolist())) > 1 or len(set(into.tolist())) > 1
        several = bool((np.count_nonzero(values[np.ix_(rows, columns)], axis=1) > 1).any())
        varied = varied and (bool(corners) or not may_be_chance(out, into, values[np.ix_(rows, columns)]))
        signs = varied + several + bool(corners)
        return signs > 1 or any(hints_at_total(str(label)) for label in labels)


def may_be_chance(out: np.ndarray, into: np.ndarray, parts: np.ndarray) -> bool:
    """Whether the sums are as few and small as on four sites whose pairs weigh 1 to 6. Those add up too."""
    smallest = np.abs(parts[parts != 0]).min(initial=np.inf)
    return bool(np.count_nonzero(out) <= 3 and np.allclose(out, into) and out.max() < _SMALL_SUM * smallest)


def _heaviest(sums: np.ndarray, taken: tuple[int, ...]) -> list[tuple[int, ...]]:
    """The lines already taken, alone and with either of the two heaviest others."""
    heavy = [k for k in np.argsort(-sums).tolist() if k not in taken][:2]
    return [taken, *((*taken, k) for k in heavy)]


def _is_among(given: np.ndarray, sums: list[np.ndarray]) -> bool:
    return any(agree(given, expected) for expected in sums)


def agree(given: np.ndarray, sums: np.ndarray) -> bool:
    """Whether printed totals hold these sums, to within rounding."""
    # Rounding moves a small sum by as much as a large one, so the slack has a floor.
    slack = ROUNDING * np.maximum(np.abs(sums), 0.25 * np.mean(np.abs(sums)))
    return bool((np.abs(given - sums) <= slack).all())


def refuse_subtotals(values: np.ndarray, labels: Sequence[Hashable]) -> None:
    """Stop at a site that holds the sum of those just before or after it, as a region does its districts'."""
    size = len(labels)
    if not 4 < size <= MAX_PRINTED_SITES or not isinstance(labels[0], str):
        return
    # Look for a column that sums those before it. Transposing and reversing cover the other three cases.
    for table, step in itertools.product((values, values.T), (1, -1)):
        table, names = table[::step, ::step], labels[::step]
        with np.errstate(all="ignore"):
            running = np.cumsum(np.pad(table, ((0, 0), (1, 0))), axis=1)
            totals = running.sum(axis=0) - running  # Row k leaves out site k's own row.
        for k in range(2, size):
            # A cheap test first: column k's sum against that of each run of columns that ends before it.
            runs, column_sum = totals[k, k] - totals[k, : k - 1], totals[k, k + 1] - totals[k, k]
            start = int(np.abs(runs - column_sum).argmin())
            if column_sum > 0 and abs(runs[start] - column_sum) <= _SUBTOTAL_ROUNDING * column_sum:
                parts, given = np.delete(table[:, start:k], k, axis=0), np.delete(table[:, k], k)
                if _is_subtotal(given, parts):
                    first, last = (names[start], names[k - 1])[::step]
                    raise ValueError(
                        f"{quoted(names[k])} holds the sum of the sites from {quoted(first)} "
                        f"to {quoted(last)}. Delete every subtotal."
                    )


def _is_subtotal(given: np.ndarray, parts: np.ndarray) -> bool:
    """Whether a column holds the row sums of `parts`, in too many different ways for chance."""
    sums = parts.sum(axis=1)
    different = len(set(sums[np.count_nonzero(parts, axis=1) > 1].tolist()))
    telling = different > 3 or (different == 3 and sums.max() > _SMALL_SUM * np.abs(parts[parts != 0]).min())
    return bool(
        telling
        and np.allclose(given, sums, rtol=2 * _SUBTOTAL_ROUNDING, atol=0)
        # Where all columns are in proportion, as in a gravity model, some add up by chance.
        and np.linalg.matrix_rank(parts, rtol=0.01) > 1
    )
