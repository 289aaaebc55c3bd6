"""Where a lineage hops to: one weighted choice for each site, in memory proportional to the links."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcopy.backend import fori_loop, is_on_host, xp
from jaxcopy.backend.xla import take
from jaxcopy.operators.matrices import Matrix, Sparse
from jaxcopy.solvers.estimate.randomness import CERTAIN, as_words, below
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

        last = (first + count - 1).astype(sites.dtype)
        top_31_bits = words >> 1  # On the scale of `totals`, where a chance of 1 is 2^31.

        def halve(turn: Array, entry: Array) -> Array:
            """Step over 2^k entries if the word lies beyond them all, as it never does beyond the last."""
            stride = xp.asarray(1 << (self.halvings - 1 - turn), entry.dtype)
            return entry + stride * (top_31_bits >= take(self.totals, xp.minimum(entry + (stride - 1), last)))

        found = fori_loop(0, self.halvings, halve, first.astype(sites.dtype))
        # A site that has no link, or only links of rate 0, still gets an entry that exists.
        entry = xp.minimum(found, last)
        if not is_on_host():
            entry = xp.where(self.even, first + below(words, count), entry)
        return take(self.columns, entry)

    def with_fixed_search(self) -> "HopTable":
        """The same choices by a loop of known length, for which a GPU need not wait for the host."""
        return dataclasses.replace(self, halvings=(len(self.spans) - 1).bit_length())


def link_ends(rates: Matrix) -> tuple[Array, Array]:
    """The row and the column of each of `rates.values.ravel()`."""
    sites, shape = jnp.arange(rates.size, dtype=jnp.int32), rates.values.shape
    rows, columns = (jnp.broadcast_to(at(sites), shape).ravel() for at in (rates.at_rows, rates.at_columns))
    return rows, columns


def hop_table(rates: Matrix) -> HopTable:
    """The table of these rates, for a compiled program."""
    values = rates.values
    entry = jnp.arange(values.size, dtype=jnp.int32).reshape(values.shape)
    is_link = values > 0
    first = jnp.minimum(rates.row_min(jnp.where(is_link, entry, values.size)), values.size - 1)
    last = jnp.maximum(-rates.row_min(jnp.where(is_link, -entry, 0)), first)
    within = (entry >= rates.at_rows(first)) & (entry <= rates.at_rows(last))
    even = (~within | (values == rates.at_rows(values.ravel()[first]))).all()

    def running_totals() -> Array:
        chances = as_words(jnp.where(is_link, values / rates.at_rows(rates.row_sum(values)), 0))
        # The likeliest entry takes up the rounding, so that a weak link keeps its own chance.
        likeliest = values == rates.at_rows(-rates.row_min(-values))
        chosen = entry == rates.at_rows(rates.row_min(jnp.where(likeliest, entry, values.size)))
        shortfall = jnp.uint32(CERTAIN) - rates.row_sum(chances).astype(jnp.uint32)
        chances = (chances + jnp.where(chosen, rates.at_rows(shortfall), 0)).ravel()
        # The grand total wraps round, but its differences are exact.
        total = jnp.cumsum(chances, dtype=jnp.uint32)
        return (total.reshape(values.shape) - rates.at_rows((total - chances)[first])).ravel()

    totals = lax.cond(even, lambda: jnp.zeros(values.size, jnp.uint32), running_totals)
    halvings = jnp.where(even, 0, 32 - lax.clz((last - first).max()))
    return HopTable(jnp.stack([first, last - first + 1], axis=1), link_ends(rates)[1], totals, even, halvings)


def hop_table_on_host(rates: Matrix, exits: Array) -> HopTable:
    """The table of known rates, given their sum for each site.

    `hop_table` passes over the links a dozen times, which in NumPy would take longer than the walks.
    """
    if isinstance(rates, Sparse):
        rows, columns, values = map(np.asarray, (rates.rows, rates.columns, rates.values))
    else:
        rows, columns = (ends.astype(np.int32) for ends in np.nonzero(rates.values))
        values = np.asarray(rates.values)[rows, columns]
    stored = np.searchsorted(rows, rows.dtype.type(rates.size))  # What follows is padding.
    rows, values = rows[:stored], values[:stored]
    starts_row = np.ones(stored, bool)
    np.not_equal(rows[1:], rows[:-1], out=starts_row[1:])
    first = np.flatnonzero(starts_row)
    counts = np.diff(first, append=stored)
    # A site with no link never hops, so any entry will do for it.
    spans = np.zeros((rates.size, 2), np.int32)
    spans[:, 1] = 1
    # A slice is faster than an index that lists every site.
    hopping_sites = slice(None) if len(first) == rates.size else rows[first]
    spans[hopping_sites, 0], spans[hopping_sites, 1] = first, counts
    if (starts_row[1:] | (values[1:] == values[:-1])).all():
        return HopTable(spans, columns, columns[:0], np.True_, 0)  # type: ignore[arg-type]

    running = np.cumsum(values / np.where(exits > 0, exits, 1)[rows])
    running = running - np.repeat(np.append(0, running)[first], counts)
    # Each site's last total becomes exactly 1, so no word lies beyond it.
    totals = as_words(running / np.repeat(running[first + counts - 1], counts))
    return HopTable(spans, columns, totals, np.False_, int(counts.max() - 1).bit_length())  # type: ignore[arg-type]
