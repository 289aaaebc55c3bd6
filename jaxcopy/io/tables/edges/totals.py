"""The rows of a long table that hold sums of the others: by origin, by destination, or of all."""

import itertools
from collections.abc import Hashable, Sequence

import numpy as np

from jaxcopy.io.common.columns import Pairs
from jaxcopy.io.common.files import listed
from jaxcopy.io.common.words import hints_at_total
from jaxcopy.io.tables.matrix.totals import (
    LEAST_COVER,
    MAX_PRINTED_SITES,
    agree,
    may_be_chance,
    refuse_subtotals,
)

_NO_SITE = -1  # In place of the origin or the destination, for a table with totals on one side only.
_HEAVY_SHARE = 0.2  # Safely below the third of all the weight that a site of totals has.


def find_totals(pairs: Pairs, weights: np.ndarray, labels: Sequence[Hashable]) -> np.ndarray | None:
    """Which rows are totals, if an origin or a destination stands for all of them."""
    with np.errstate(all="ignore"):
        origins, destinations = (_heavy_sites(ends, weights) for ends in (pairs.sources, pairs.targets))
        for origin, destination in itertools.product(origins, destinations):
            marked = (pairs.sources == origin) | (pairs.targets == destination)
            if marked.any() and _add_up(pairs, weights, labels, origin, destination):
                return marked
    return None


def refuse_long_subtotals(pairs: Pairs, weights: np.ndarray, labels: Sequence[Hashable]) -> None:
    """`refuse_subtotals`, for a table with a link in each row."""
    if len(labels) <= MAX_PRINTED_SITES:
        values = np.bincount(pairs.sources * len(labels) + pairs.targets, weights, len(labels) ** 2)
        refuse_subtotals(values.reshape(len(labels), -1), labels)


def _heavy_sites(ends: np.ndarray, weights: np.ndarray) -> list[int]:
    """The sites that could be totals: each has half of all the weight, or a third without the grand total."""
    sums = np.bincount(ends, weights)
    return [*np.flatnonzero(sums > _HEAVY_SHARE * sums.sum()).tolist(), _NO_SITE]


def _add_up(
    pairs: Pairs, weights: np.ndarray, labels: Sequence[Hashable], origin: int, destination: int
) -> bool:
    """Whether the rows from `origin`, and those to `destination`, hold the sums of all the other rows.

    As in a matrix, those rows are the margins, and the corner is the grand total. A total may count the
    self loops (`inner`) or leave them out (`moved`).
    """
    from_all, to_all = pairs.sources == origin, pairs.targets == destination
    inner = ~from_all & ~to_all & (weights > 0)
    totals = sorted({origin, destination} - {_NO_SITE})
    if not inner.any() or np.isin([pairs.sources[inner], pairs.targets[inner]], totals).any():
        return False
    moved = inner & (pairs.sources != pairs.targets)
    names = [str(labels[site]) for site in totals]
    called_total = any(not name or hints_at_total(name) for name in names)

    def sums(ends: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return np.bincount(ends[rows], weights[rows], len(labels))

    corner = from_all & to_all
    grand = weights[corner].sum()
    holds_all = any(agree(grand, weights[x].sum()) for x in (inner, moved))
    if corner.any() and not (holds_all or (called_total and grand > weights[inner].sum())):
        return False
    margins = [(pairs.sources, to_all & ~from_all), (pairs.targets, from_all & ~to_all)]
    margins = [(ends, rows) for ends, rows in margins if rows.any()]
    if not margins:
        return called_total or (origin == destination and int(inner.sum()) > 2)
    if all(any(agree(sums(ends, rows), sums(ends, x)) for x in (inner, moved)) for ends, rows in margins):
        # A hub's links can equal the sums by chance or by design, but hardly several different sums.
        ends = margins[0][0]
        of_several = sums(ends, inner)[np.bincount(ends[inner], minlength=len(labels)) > 1]
        out, into = sums(pairs.sources, inner), sums(pairs.targets, inner)
        chance = len(margins) == 2 and not corner.any() and may_be_chance(out, into, weights[inner])
        return called_total or (len(set(of_several.tolist())) > 1 and not chance)
    if called_total and all(
        (sums(ends, rows) >= LEAST_COVER * sums(ends, moved)).all() for ends, rows in margins
    ):
        raise ValueError(
            f"The rows of {listed(names)} look like totals, but do not hold the sums of the others. "
            "Delete them, or rename the site if it is one."
        )
    return False
