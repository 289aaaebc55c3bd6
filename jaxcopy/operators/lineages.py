"""B_k, the generator of k lineages, and the tables of their states.

A state is the sorted list of the lineages' sites. With n_i of them on site i,

    (B_k x)(s) = sum over occupied i of  n_i (A x(., s without i))_i - c_i C(n_i, 2) x(s).

So one gather lays x out as N rows by the states of k - 1, the product with A moves it, and a gather for each
occupied site brings it back. States are numbered by their highest site, then their next highest, and so on.
"""

import functools
import math
import operator
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxcopy.backend import xp
from jaxcopy.backend.xla import materialised, take
from jaxcopy.operators.generator import exit_rates
from jaxcopy.operators.matrices import Matrix
from jaxcopy.operators.product import Product
from jaxcopy.tracing import pytree, static

_MOST_WIDE_STATES = 2**17  # NumPy gathers faster by 64-bit indices. Larger levels save the memory.


def count_states(num_sites: int, lineages: int) -> int:
    return math.comb(num_sites + lineages - 1, lineages)


class Level(NamedTuple):
    """The states of k lineages. Each has min(k, N) slots for its occupied sites."""

    added: Any
    """(N, states of k - 1): the state that one more lineage on each site makes."""
    crowds: Any
    """In that shape: how many lineages the site then holds."""
    sites: Any
    """(slots, states)"""
    counts: Any
    """In that shape: the lineages on the slot's site. It is 0 for an unused slot."""
    rests: Any
    """In that shape: the state of k - 1 that is left without one of them."""

    def total(self, per_lineage: Array) -> Array:
        """For each state, the sum of a rate that depends on the site."""
        return _weighted(self.counts, per_lineage, self.sites)

    def merging(self, c: Array) -> list[Array]:
        """For each slot, the rate at which some pair merges there."""
        return [take(c, site) * n * (n - 1) / 2 for site, n in zip(self.sites, self.counts, strict=True)]

    def from_below(self, weights: Any, below: Array) -> Array:
        """The sum over the slots of a weight, times the row of `below` for the state less that lineage."""
        return _weighted([weight[:, None] for weight in weights], below, self.rests)


def _weighted(weights: Any, values: Array, indices: Any) -> Any:
    """Slot by slot, which XLA runs several times faster than a sum along an axis."""
    terms = (weight * take(values, index) for weight, index in zip(weights, indices, strict=True))
    return functools.reduce(operator.add, terms)


def first_states(num_sites: int, lineages: int) -> np.ndarray:
    """Entry (k - 1, i) is the number of the first state of k lineages whose highest site is i."""
    rows = [np.arange(num_sites)]
    for _ in range(lineages - 1):
        rows.append(rows[-1].cumsum())
    return np.array(rows, np.int32)


def state_numbers(sites: Array, first: Array) -> Array:
    """Of samples along the last axis, given `first_states`."""
    return first[xp.arange(len(first)), xp.sort(sites)].sum(axis=-1)


def levels(num_sites: int, lineages: int) -> Iterator[Level]:
    """For k = 2 .. `lineages`. A state is one of k - 1, its parent, and a lineage no lower than those."""
    first, small = first_states(num_sites + 1, lineages), np.min_scalar_type(-lineages - 1)
    sites = np.arange(num_sites, dtype=np.int32)[None]
    rests, counts = np.zeros_like(sites), np.ones_like(sites, small)
    for k in range(2, lineages + 1):
        fewer, sizes = sites.shape[1], np.diff(first[k - 1])
        top = np.arange(num_sites, dtype=np.int32).repeat(sizes)
        parent = np.arange(len(top), dtype=np.int32) - first[k - 1].take(top)
        sites, rests, counts = (table.take(parent, axis=1) for table in (sites, rests, counts))
        joined = sites[0] == top  # The highest site has the first slot. If it is new, the others move down.
        slots = min(k, num_sites)
        sites = _opened(top, sites, joined, slots)
        rests = _opened(parent, rests + first[k - 2].take(top), joined, slots)
        counts = _opened(counts[0] * joined + 1, counts, joined, slots)
        index: Any = np.intp if len(top) <= _MOST_WIDE_STATES else np.int32
        added, crowds = np.empty(num_sites * fewer, index), np.empty(num_sites * fewer, small)
        for place, count in zip(sites * fewer + rests, counts, strict=True):
            used = np.flatnonzero(count)
            added[place[used]], crowds[place[used]] = used, count[used]
        lifted = (table.reshape(num_sites, fewer) for table in (added, crowds))
        yield Level(*lifted, sites, counts, rests.astype(index, copy=False))  # type: ignore[call-arg]


def _opened(head: np.ndarray, table: np.ndarray, joined: np.ndarray, slots: int) -> np.ndarray:
    """A table with `head` in its first slot: in place of the old one where `joined`, and else before it."""
    later = np.vstack([table[1:], np.zeros_like(head)])
    return np.vstack([head, np.where(joined, later[: slots - 1], table[: slots - 1])])


def stacked(rising: Sequence[Level]) -> Level:
    """Levels in the shapes of the last, so that one program serves all. The extra states have no lineages."""
    stack = Level(*(np.zeros((len(rising), *table.shape), table.dtype) for table in rising[-1]))
    for row, level in enumerate(rising):
        for whole, table in zip(stack, level, strict=True):
            whole[row, : table.shape[0], : table.shape[1]] = table
    return stack


@pytree
class Lineages:
    """-B_k for finite c, or its transpose. On a state without lineages it is the identity."""

    level: Level
    places: Array
    """Where `level.added`, flattened, holds each slot's site and rest."""
    hops: Product
    merging: Array
    """The rate at which each state loses a lineage."""
    leaving: Array
    """The rate at which it changes in any way: the diagonal."""
    transposed: bool = static()

    @classmethod
    def of(
        cls, level: Level, rates: Matrix, c: Array, *, leaks: Array | None = None, transposed: bool = False
    ) -> "Lineages":
        """`leaks` is a rate at which each site loses its lineages in some other way."""
        merging = sum(level.merging(c), level.counts[0] == 0) + (0 if leaks is None else level.total(leaks))
        leaving = merging + level.total(exit_rates(rates))
        places = level.sites * level.added.shape[1] + level.rests
        return cls(level, places, (rates.T if transposed else rates).product(), merging, leaving, transposed)

    def __call__(self, x: Array) -> Array:
        return self.leaving * x - self.hopped(x)

    def accurately(self, x: Array) -> Array:
        """The same from differences across links, so that a slow decay is not lost among fast hops."""
        return self(x) if self.transposed else self.merging * x - self._through(self.hops.differences, x)

    def hopped(self, x: Array) -> Array:
        """The part of B_k off its diagonal."""
        return self._through(self.hops, x)

    def _through(self, move: Any, x: Array) -> Array:
        lifted, counts = take(x, self.level.added), self.level.counts
        if self.transposed:  # Any of the lineages at a hop's start may take it, and this follows it backward.
            lifted, counts = self.level.crowds * lifted, counts > 0
        return _weighted(counts, materialised(move(materialised(lifted))).ravel(), self.places)
