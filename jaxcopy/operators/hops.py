"""Where a lineage hops to: one weighted choice for each site, in memory proportional to the links."""

import dataclasses
from typing import Any

import numpy as np
from jax import Array

from jaxcopy.backend import cond, fori_loop, is_on_host, xp
from jaxcopy.backend.streams import CERTAIN, as_words, below
from jaxcopy.backend.xla import take
from jaxcopy.operators.matrices import Dense, Matrix, Sparse
from jaxcopy.tracing import pytree


@pytree
class HopTable:
    """Called with sites and a random word for each, it returns the sites that they hop to."""

    spans: Array
    """(N, 2): the first entry of each site, and how many it has, which is at least 1."""
    columns: Array
    """The site that each entry leads to."""
    totals: Array
    """The running total of the chances of each site's entries, as words. It is unused if `even`."""
    even: Array
    """Whether every site picks evenly among its entries, which needs no search."""
    halvings: Array | int
    """How many steps of bisection find an entry."""

    def __call__(self, sites: Array, words: Array) -> Array:
        span: Any = np.take(self.spans, sites, axis=0) if is_on_host() else take(self.spans, sites)
        first, count = span[..., 0], span[..., 1]
        if is_on_host() and self.even:
            return self.columns.take(first + below(words, count))

        last, top_31_bits = first + count - 1, words >> 1  # A chance of 1 is 2^31 in `totals`.

        def halve(turn: Array, entry: Array) -> Array:
            """Step over 2^k entries if the word lies beyond them all, as it never does beyond the last."""
            stride = xp.asarray(1 << (self.halvings - 1 - turn), entry.dtype)
            return entry + stride * (top_31_bits >= take(self.totals, xp.minimum(entry + (stride - 1), last)))

        # A site that has no link, or only links of rate 0, still gets an entry that exists.
        entry = xp.minimum(fori_loop(0, self.halvings, halve, first), last)
        if not is_on_host():
            entry = xp.where(self.even, first + below(words, count), entry)
        return take(self.columns, entry)

    def with_fixed_search(self) -> "HopTable":
        """The same choices by a loop of known length, for which a GPU need not wait for the host."""
        most = (len(self.spans) - 1).bit_length()
        return self if is_on_host() else dataclasses.replace(self, halvings=most)


def link_ends(rates: Matrix) -> tuple[Array, Array]:
    """The row and the column of each of `rates.values.ravel()`. The rows rise."""
    if isinstance(rates, Sparse):
        return rates.rows, xp.minimum(rates.columns, rates.size - 1)
    sites = xp.arange(rates.size, dtype=xp.int32)
    return xp.repeat(sites, rates.size), xp.tile(sites, rates.size)


def hop_table(rates: Matrix) -> HopTable:
    (rows, columns), values = link_ends(rates), rates.values.ravel()
    if is_on_host() and isinstance(rates, Dense):  # Without its zeros it is shorter, and may be even.
        rows, columns, values = (part[values > 0] for part in (rows, columns, values))
    sites = xp.arange(rates.size + 1, dtype=rows.dtype)
    starts = rates.starts if isinstance(rates, Sparse) else xp.searchsorted(rows, sites).astype(xp.int32)
    first, count = xp.minimum(starts[:-1], len(rows) - 1), xp.maximum(xp.diff(starts), 1)
    even = ((rows[1:] != rows[:-1]) | (values[1:] == values[:-1])).all()

    def running_totals() -> Array:
        stored = rates.values
        entry = xp.arange(stored.size, dtype=xp.int32).reshape(stored.shape)
        chances = as_words(xp.where(stored > 0, stored / rates.at_rows(rates.row_sum(stored)), 0))
        # The likeliest entry takes up the rounding, so that a weak link keeps its own chance.
        likeliest = stored == rates.at_rows(-rates.row_min(-stored))
        chosen = entry == rates.at_rows(rates.row_min(xp.where(likeliest, entry, stored.size)))
        shortfall = xp.uint32(CERTAIN) - rates.row_sum(chances).astype(xp.uint32)
        chances = (chances + xp.where(chosen, rates.at_rows(shortfall), 0)).ravel()
        chances = chances if stored.size == len(rows) else chances[stored.ravel() > 0]
        # The grand total wraps round, but its differences are exact.
        total = xp.cumsum(chances, dtype=xp.uint32)
        return total - xp.take((total - chances)[first], rows, mode="clip")

    totals = cond(even, lambda: xp.zeros(len(rows), xp.uint32), running_totals)
    halvings = xp.where(even, 0, xp.frexp((count.max() - 1).astype(float))[1])  # Its number of bits.
    return HopTable(xp.stack([first, count], axis=1), columns, totals, even, halvings)
