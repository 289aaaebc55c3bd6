"""Short walks of two lineages that start together, and the density of merging that they imply.

Two lineages drawn independently from Q_k merge at time t with density f(t) = sum_i Q_i^2 c_i S_ii(t), where
S_ii(t) is the chance that a pair started together on i has not yet merged. To see it, mark the last time at
which two lineages that ignore c would have merged: Q_k is stationary, so both are on i with chance Q_i^2.

Pairs that merge before they ever part are summed exactly, which also covers infinite c. The others are
walked. A walk never merges, but carries its chance of survival as a weight, which varies less.

Everything here comes as four `Terms`, at each of a few times: f, its integral, and the slopes of those two. A
slope is a derivative by log c, with every c_i scaled together and the random numbers held fixed.
"""

from typing import NamedTuple

from jax import Array

from jaxcopy.backend import matmul, while_loop, xp
from jaxcopy.backend.shortcuts import one_if_alike, put_subset, subset, take_subset
from jaxcopy.backend.streams import as_words, draw, exponential, weighted_index
from jaxcopy.backend.xla import take
from jaxcopy.model.prepared import Prepared
from jaxcopy.operators.hops import HopTable, hop_table


class Terms(NamedTuple):
    """The four quantities that are sampled. An axis of length 4 holds them in this order."""

    density: Array
    """f(t)"""
    merged: Array
    """The integral of f up to t."""
    density_slope: Array
    merged_slope: Array


class SamplingTables(NamedTuple):
    """What the walks need of a model, in the unit of its `Prepared` form."""

    hop: HopTable
    exits: Array
    """Like `c`, this is one number if the host has seen that all sites share it. That halves the time."""
    c: Array
    stationary: Array
    start_totals: Array
    """The running total of Q_i^2 c_i times the chance of parting before merging. It weighs the starts."""


class Pairs(NamedTuple):
    """The walks that are under way."""

    number: Array | None
    """Each walk's place in its batch, as a `subset`."""
    first: Array
    second: Array
    clock: Array


class Survival(NamedTuple):
    """What changes only while a pair shares a site. The last axis is the batch."""

    weight: Array
    weight_slope: Array
    time_saved: Array
    """Minus the slope of the clock: a larger c shortens each stay together."""
    samples: Array
    """(4, times, batch)"""


class _Batch(NamedTuple):
    stream: Array
    steps: Array
    pairs: Pairs
    survival: Survival


def sampling_tables(model: Prepared) -> SamplingTables:
    """The tables of a model that has more than one site."""
    exits, c, stationary = one_if_alike(model.exits), one_if_alike(model.c), model.stationary
    start_totals = xp.cumsum(stationary**2 * (2 * exits * _merges_first(2 * exits, c)))
    return SamplingTables(hop_table(model.rates).with_fixed_search(), exits, c, stationary, start_totals)


def _on_sites(rates: Array, sites: Array) -> Array:
    return take(rates, sites) if rates.ndim else rates


def _merges_first(hopping: Array, c: Array) -> Array:
    """The chance that a pair on one site merges before it parts, for any c from 0 to infinity."""
    return xp.where(c > 0, 1 / (1 + hopping / c), 0)


def unparted_terms(tables: SamplingTables, times: Array) -> Array:
    """What pairs that never parted add to the four `Terms`, in shape (times, 4)."""
    merges, rate = _merges_first(2 * tables.exits, tables.c), 2 * tables.exits + tables.c
    c, squares = xp.where(xp.isinf(tables.c), 0, tables.c), tables.stationary**2

    def at(time: Array) -> Array:
        staying = xp.exp(-time * rate)
        f, merged = c * staying, merges * (1 - staying)
        terms = xp.stack(
            Terms(
                density=f,
                merged=merged,
                density_slope=f * (1 - time * c),
                merged_slope=merged * (1 - merges) + merges * time * f,
            )
        )
        return matmul(terms, squares) if rate.ndim else terms * squares.sum()

    return xp.stack([at(time) for time in times])


def walk(
    tables: SamplingTables, stream: Array, times: Array, size: int, most_steps: Array
) -> tuple[Array, Array, Array]:
    """Walk `size` pairs to the last of `times`.

    Returns the advanced stream, the steps of the longest walk, and samples of shape (times, 4, size). Their
    mean, times the last of `tables.start_totals`, is what the pairs that parted add to the four `Terms`.
    """
    stream, (site_words, wait_words, hop_words, _) = draw(stream, 2, (size,))
    home = weighted_index(site_words, tables.start_totals)
    hopping, c = 2 * _on_sites(tables.exits, home), _on_sites(tables.c, home)
    zero, parted = xp.zeros(size), exponential(wait_words) / (hopping + c)
    empty = Survival(zero, zero, zero, xp.zeros((4, len(times), size)))
    survival = _after_stay(empty, times, zero, parted, hopping, c, zero + 1, zero + hopping / (hopping + c))
    pairs = Pairs(subset(xp.ones(size, bool)), home.astype(xp.int32), tables.hop(home, hop_words), parted)

    def unfinished(batch: _Batch) -> Array:
        return (batch.pairs.clock < times[-1]).any() & (batch.steps < most_steps)

    start = _Batch(stream, xp.asarray(1), pairs, survival)
    end = while_loop(unfinished, lambda batch: _step(tables, batch, times), start)
    return end.stream, end.steps, end.survival.samples.swapaxes(0, 1)


def _step(tables: SamplingTables, batch: _Batch, times: Array) -> _Batch:
    """Each pair waits, and then one of its lineages hops. Beyond the last time this changes no sample."""
    # Dropping the walks that have ended costs a tenth of a step.
    pairs = take_subset(batch.pairs, subset(batch.pairs.clock < times[-1], most=0.9))
    exits_differ = tables.exits.ndim > 0
    stream, (wait_words, hop_words, *more_words) = draw(
        batch.stream, 2 if exits_differ else 1, pairs.clock.shape
    )
    first_exit = _on_sites(tables.exits, pairs.first)
    hopping, wait = first_exit + _on_sites(tables.exits, pairs.second), exponential(wait_words)
    clock, survival, met = pairs.clock + wait / hopping, batch.survival, subset(pairs.first == pairs.second)
    if met is None or len(met):
        survival, parted = _meet(tables, survival, *take_subset((pairs, wait), met), times)
        clock = put_subset(clock, met, parted)

    if exits_differ:
        mover_words, _ = more_words
        first_moves = mover_words >> 1 < as_words(first_exit / hopping)
    else:
        # Between equal rates one bit decides. The lowest is independent of the hop only because the search
        # drops it and the host's `below` reads the high bits. The compiled `below` does not, but only the
        # host has tables with a single exit rate.
        first_moves = hop_words & 1 > 0
    swap = (pairs.first - pairs.second) * first_moves  # NumPy's `where` is slow on a random condition.
    mover, stayer = pairs.second + swap, pairs.first - swap
    moved = tables.hop(mover, hop_words)
    return _Batch(stream, batch.steps + 1, Pairs(pairs.number, moved, stayer, clock), survival)


def _meet(
    tables: SamplingTables, survival: Survival, pairs: Pairs, wait: Array, times: Array
) -> tuple[Survival, Array]:
    """Weigh each pair by its chance of parting before it merges. Also returns when it parts."""
    hopping = _on_sites(tables.exits, pairs.first) + _on_sites(tables.exits, pairs.second)
    c = xp.where(pairs.first == pairs.second, _on_sites(tables.c, pairs.first), 0)  # 0 changes nothing.
    before, end = take_subset(survival, pairs.number), pairs.clock + wait / (hopping + c)
    merges = _merges_first(hopping, c)
    weight = (1 - merges) * before.weight
    slope = (1 - merges) * before.weight_slope - merges * weight
    after = _after_stay(before, times, pairs.clock, end, hopping, c, weight, slope)
    return put_subset(survival, pairs.number, after), xp.where(weight > 0, end, xp.maximum(end, times[-1]))


def _after_stay(
    before: Survival,
    times: Array,
    start: Array,
    end: Array,
    hopping: Array,
    c: Array,
    weight: Array,
    weight_slope: Array,
) -> Survival:
    """Account for one stay on a site, at whose `end` the weight jumps to `weight`."""
    merges = _merges_first(hopping, c)
    time_saved = before.time_saved + merges * (end - start)
    jump, jump_slope = (weight - before.weight)[None], (weight_slope - before.weight_slope)[None]
    since = times[:, None] - end[None]
    over, elapsed = since > 0, xp.maximum(since, 0)
    # A stay that spans a time ends just after it at the rate hopping + c, and a larger c brings that before.
    spans = ~over & (start[None] < times[:, None])
    slope_from_end = (
        jump * ((hopping + c) * time_saved)[None] + jump * since * xp.broadcast_to(c, end.shape)[None]
    )
    added = Terms(
        density=over * jump,
        merged=elapsed * jump,
        density_slope=over * jump_slope + xp.where(spans, slope_from_end, 0),
        merged_slope=elapsed * jump_slope + over * (jump * time_saved[None]),
    )
    return Survival(weight, weight_slope, time_saved, before.samples + xp.stack(added))
