"""An epoch by products with B: about 2.5 for each event that the fastest pair would have in it.

Over a step of length h, with f at least the fastest rate, x(s h) = exp(-f s h) sum_k s^k y_k, where

    (k + 1) y_(k+1) = h (f + B) y_k - h sum_(j>0) c_j diag(y_(k-j))

and c_j are the Taylor coefficients of c(s h). f + B has no negative entry, and steps are so short that the
last sum is a small correction. So each entry keeps its own digits, however small it is beside the others, and
one series serves every time within its step.
"""

import math
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxcopy.backend import cond, inner, xp
from jaxcopy.linalg.linear_solve import Solved
from jaxcopy.model.history_epoch import Epoch
from jaxcopy.operators.pairs import open_pairs, with_diagonal
from jaxcopy.solvers.history_types import Advance, bounded_loop, rounding, stop_gradient

EVENTS_PER_STEP = 64  # The terms grow to exp(events), far from overflow.
_EVENTS_PER_FLOAT32_STEP = 16
_MOST_GROWTH = 0.25  # The relative change of a size in one step. c_j then falls by this factor or faster.
_GROWTH_TERMS = 28  # 0.25^28 is below rounding.
_TRACED_LOOP = (32, 32)  # 1024 terms reach underflow. As many steps are a limit on stiffness.


class _Step(NamedTuple):
    length: Array
    """h"""
    fastest: Array
    """f"""


def _plan(epoch: Epoch, remaining: Array) -> _Step:
    """The next step: as long as the events and the growth allow, and at most the time that remains."""
    is_float64 = rounding() < 1e-10
    events = EVENTS_PER_STEP if is_float64 else _EVENTS_PER_FLOAT32_STEP
    fastest = xp.where(epoch.fastest > 0, epoch.fastest, 1 / xp.where(remaining > 0, remaining, 1))
    pace = fastest / events  # Steps per unit of time.
    if epoch.growth is not None:
        growth = xp.abs(epoch.growth.exponential) + xp.abs(epoch.growth.linear)
        fastest = fastest + epoch.c.max() * _MOST_GROWTH / (1 - _MOST_GROWTH)
        # The last limit keeps h times the change in c near 1, so that its terms cancel few digits.
        pace = xp.stack(
            [fastest / events, growth.max() / _MOST_GROWTH, xp.sqrt(epoch.c * growth).max()]
        ).max()
    # Subtracting twice rounds the step, so that the clock takes it exactly.
    longest = stop_gradient(remaining - (remaining - 1 / pace))
    return _Step(xp.where(remaining <= longest, remaining, longest), stop_gradient(fastest))


def _taylor_coefficients(epoch: Epoch, length: Array) -> Array:
    """c_j for j = 1, 2, ..., in rows."""
    assert epoch.growth is not None
    orders = np.arange(1.0, _GROWTH_TERMS + 1)[:, None]
    exponential = xp.cumprod(length * epoch.growth.exponential[None, :] / orders, axis=0)
    linear = xp.cumprod(-length * epoch.growth.linear[None, :] * np.ones_like(orders), axis=0)
    return epoch.c[None, :] * (exponential + linear)


class _Series(NamedTuple):
    """The sum over one step, as far as it has got."""

    order: Array
    """k"""
    term: Array
    """y_k"""
    total: Array
    source: Array
    """The term of exp(f s h), which is what the 1 in T' = B T + 1 becomes."""
    diagonals: Array | None
    """Of the earlier terms, latest first."""
    powers: Array
    """s^k at each time that is watched."""
    readings: Array
    """The sum of s^k `_read(y_k)`, in a row for each of those times."""
    settled: Array


def _read(phi: Array, collisions: Array) -> Array:
    """All that survival and the rate need: the sum of phi, its rate of collisions, and its diagonal."""
    return xp.concatenate([xp.stack([phi.sum(), inner(collisions, phi)]), xp.diag(phi)])


def _sum_series(epoch: Epoch, x: Array, step: _Step, fractions: Array | None) -> _Series:
    """For phi, which is read at these fractions s of the step; or with None, for the mean times."""
    pairs = epoch.pairs(transposed=fractions is not None, shift=step.fastest)
    events = step.length * step.fastest
    coefficients = None if epoch.growth is None else _taylor_coefficients(epoch, step.length)
    collisions, support = epoch.collisions(), open_pairs(epoch.c)
    digits, tiny = -math.log(rounding()), xp.finfo(x.dtype).tiny / rounding()
    # The terms go as a Poisson distribution of mean `events`. So many reach past its tail.
    fewest = stop_gradient(events + xp.sqrt(2 * digits * events) + 0.75 * digits)

    def add_term(series: _Series) -> _Series:
        order = series.order + 1
        diagonals, powers, readings = series.diagonals, series.powers, series.readings
        term = pairs(series.term)
        if coefficients is not None and diagonals is not None:
            term = with_diagonal(term, xp.diag(term) - (coefficients * diagonals).sum(axis=0))
            diagonals = xp.concatenate([xp.diag(series.term)[None, :], diagonals[:-1]])
        if fractions is None:
            term = term + series.source * support
        term = term * (step.length / order)
        if fractions is not None:
            powers = powers * fractions
            readings = readings + xp.outer(powers, _read(term, collisions))
        total = series.total + term
        # Distant pairs get their first term late, so every entry must have settled. NaN counts as settled.
        settled = cond(
            order < fewest,
            lambda: xp.asarray(False),
            lambda: ~(xp.abs(term) > rounding() * xp.abs(total) + tiny).any(),
        )
        source = series.source * events / order
        return _Series(order, term, total, source, diagonals, powers, readings, settled)

    powers = xp.ones(0 if fractions is None else len(fractions))
    diagonals = None if coefficients is None else xp.zeros_like(coefficients)
    readings = xp.outer(powers, _read(x, collisions))
    first = _Series(
        order=xp.zeros(()),
        term=x,
        total=x,
        source=xp.ones(()),
        diagonals=diagonals,
        powers=powers,
        readings=readings,
        settled=xp.asarray(False),
    )
    return bounded_loop(lambda series: ~series.settled, add_term, first, *_TRACED_LOOP)


def _error(step: _Step, series: _Series) -> Array:
    """Rounding alone, which moves each decay rate by a few units in the last place of the fastest."""
    return stop_gradient(xp.where(series.settled, rounding() * (4 + 2 * step.length * step.fastest), xp.inf))


class _March(NamedTuple):
    """The state between two steps. The last three fields serve phi only."""

    x: Array
    """phi, scaled to sum to 1, or the mean times."""
    remaining: Array
    error: Array
    log_scale: Array
    """The logarithm of the survival so far, which has been divided out of phi."""
    log_survival: Array
    """At each of the times, like `rate`."""
    rate: Array


def _march(epoch: Epoch, x: Array, duration: Array, times: Array | None, rtol: Array) -> _March:
    """Step through `duration`: with phi, which is read at `times`; or with None, with the mean times."""

    def take_step(march: _March) -> _March:
        now = duration - march.remaining
        current = epoch.after(now)
        step = _plan(current, march.remaining)
        remaining, events = march.remaining - step.length, step.length * step.fastest
        if times is None:
            series = _sum_series(current, march.x, step, None)
            error = march.error + _error(step, series)
            return march._replace(x=series.total * xp.exp(-events), remaining=remaining, error=error)

        ahead = times >= now  # Those beyond this step are read at its start, and again later.
        elapsed = xp.where(ahead & (times <= duration - remaining), times - now, 0)
        series = _sum_series(current, march.x, step, elapsed / xp.where(step.length > 0, step.length, 1))
        mass, colliding, together = series.readings[:, 0], series.readings[:, 1], series.readings[:, 2:]
        log_survival = march.log_scale + xp.log(mass) - elapsed * step.fastest
        rate = (colliding + (current.c_at(elapsed) * together).sum(axis=1)) / mass
        return _March(
            x=series.total / series.total.sum(),
            remaining=remaining,
            error=march.error + _error(step, series),
            log_scale=march.log_scale + (xp.log(series.total.sum()) - events),
            log_survival=xp.where(ahead, log_survival, march.log_survival),
            rate=xp.where(ahead, rate, march.rate),
        )

    def unfinished(march: _March) -> Array:
        return (march.remaining > 0) & (march.error <= rtol)

    zero, curve = xp.zeros(()), xp.full(0 if times is None else len(times), xp.nan)
    start = _March(x, remaining=duration + zero, error=zero, log_scale=zero, log_survival=curve, rate=curve)
    end = bounded_loop(unfinished, take_step, start, *_TRACED_LOOP)
    return end._replace(error=xp.where(end.remaining > 0, xp.inf, end.error))


def advance(epoch: Epoch, phi: Array, times: Array, rtol: Array) -> Advance:
    end = _march(epoch, phi, times[-1], times, rtol)
    return Advance(end.x, end.log_survival, end.rate, end.error)


def recede(epoch: Epoch, mean_times: Array, duration: Array, rtol: Array) -> Solved:
    end = _march(epoch.mirrored(duration), mean_times, duration, None, rtol)
    return Solved(end.x, end.error)
