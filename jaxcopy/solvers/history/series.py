"""An epoch by products with B: about 2.5 for each event that the fastest pair would have in it.

Over a step of length h, with f at least the fastest rate, x(s h) = exp(-f s h) sum_k s^k y_k, where

    (k + 1) y_(k+1) = h (f + B) y_k - h sum_(j>0) c_j diag(y_(k-j))

and c_j are the Taylor coefficients of c(s h). f + B has no negative entry, and steps are so short that the
last sum is a small correction. So each entry keeps its own digits, however small it is beside the others, and
one series serves every time within its step.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxcopy.backend import bounded_loop, cond, inner, xp
from jaxcopy.model.epochs.epoch import Epoch
from jaxcopy.operators.pairs import open_pairs, with_diagonal
from jaxcopy.precision import epsilon
from jaxcopy.solvers.history.progress import Progress
from jaxcopy.solvers.plan.history import events_per_step
from jaxcopy.tracing import held_fixed

_MOST_GROWTH = 0.25  # The relative change of a size in one step. c_j then falls by this factor or faster.
_GROWTH_TERMS = 28  # 0.25^28 is below rounding.
_TRACED_LOOP = (32, 32)  # 1024 terms reach underflow. As many steps are a limit on stiffness.


class _Step(NamedTuple):
    start: Array
    end: Array
    fastest: Array
    """f"""


def _next_step(epoch: Epoch, now: Array, until: Array) -> _Step:
    """As long as the events and the growth allow."""
    fastest = xp.maximum(epoch.fastest(now), 1 / xp.where(until > 0, until, 1))
    pace = fastest / events_per_step()  # Steps per unit of time.
    if epoch.growth is not None:
        c, growth = epoch.c_at(now), xp.abs(sum(epoch.growth_at(now)))
        fastest = fastest + c.max() * _MOST_GROWTH / (1 - _MOST_GROWTH)
        # The last limit keeps h times the change in c near 1, so that its terms cancel few digits.
        limits = [fastest / events_per_step(), growth.max() / _MOST_GROWTH, xp.sqrt(c * growth).max()]
        pace = xp.stack(limits).max()
    end, fastest = held_fixed((now + 1 / pace, fastest))
    return _Step(now, xp.where(until <= end, until, end), fastest)


def _taylor_coefficients(epoch: Epoch, step: _Step) -> Array:
    """c_j for j = 1, 2, ..., in rows."""
    orders = np.arange(1.0, _GROWTH_TERMS + 1)[:, None]
    a, b = ((step.end - step.start) * rate[None, :] for rate in epoch.growth_at(step.start))
    factors = xp.cumprod(a / orders, axis=0) + xp.cumprod(-b * np.ones_like(orders), axis=0)
    return epoch.c_at(step.start)[None, :] * factors


class _Series(NamedTuple):
    """The sum over one step, as far as it has got."""

    order: Array
    """k"""
    term: Array
    """y_k"""
    total: Array
    powers: Array
    """For phi, s^k at each time. For T, the term of exp(f s h), which the 1 in T' = B T + 1 becomes."""
    readings: Any
    """For phi, a row for each time. It sums s^k times the total, the merging and the diagonal of y_k."""
    diagonals: Array | None
    """Under growth, those of the earlier terms, latest first."""
    settled: Array


def _summed(epoch: Epoch, x: Array, step: _Step, fractions: Array | None) -> tuple[_Series, Array]:
    """With its error. It is for phi, which is read at these fractions s of the step; or with None, for T."""
    pairs = epoch.pairs(step.start, transposed=fractions is not None, shift=step.fastest)
    length, support, hazards = step.end - step.start, open_pairs(epoch.c), epoch.hazards(step.start)
    coefficients = None if epoch.growth is None else _taylor_coefficients(epoch, step)
    events, digits, tiny = length * step.fastest, -math.log(epsilon()), xp.finfo(x.dtype).tiny / epsilon()
    # The terms go as a Poisson distribution of mean `events`. So many reach past its tail.
    fewest = held_fixed(events + xp.sqrt(2 * digits * events) + 0.75 * digits)

    def read(powers: Array, phi: Array) -> Array:
        return xp.outer(powers, xp.concatenate([xp.stack([phi.sum(), inner(hazards, phi)]), xp.diag(phi)]))

    def add_term(series: _Series) -> _Series:
        order, term, diagonals, readings = series.order + 1, pairs(series.term), series.diagonals, None
        if diagonals is not None and coefficients is not None:
            term = with_diagonal(term, xp.diag(term) - (coefficients * diagonals).sum(axis=0))
            diagonals = xp.concatenate([xp.diag(series.term)[None, :], diagonals[:-1]])
        if fractions is None:
            term, powers = (term + series.powers * support) * (length / order), series.powers * events / order
        else:
            term, powers = term * (length / order), series.powers * fractions
            readings = series.readings + read(powers, term)
        total = series.total + term
        # Distant pairs get their first term late, so every entry must have settled. NaN counts as settled.
        settled = cond(
            order < fewest,
            lambda: xp.asarray(False),
            lambda: ~(xp.abs(term) > epsilon() * xp.abs(total) + tiny).any(),
        )
        return _Series(order, term, total, powers, readings, diagonals, settled)

    powers = xp.ones(() if fractions is None else len(fractions))
    readings = None if fractions is None else read(powers, x)
    diagonals = None if coefficients is None else xp.zeros_like(coefficients)
    first = _Series(xp.zeros(()), x, x, powers, readings, diagonals, xp.asarray(False))
    series = bounded_loop(lambda series: ~series.settled, add_term, first, *_TRACED_LOOP)
    # Rounding moves each decay rate by a few units in the last place of the fastest.
    return series, held_fixed(xp.where(series.settled & (length > 0), epsilon() * (4 + 2 * events), xp.inf))


def _marched(take_step: Callable, found: Progress, until: Array, allowed: Array) -> Progress:
    found = bounded_loop(lambda at: (at.now < until) & (at.error <= allowed), take_step, found, *_TRACED_LOOP)
    return found._replace(error=xp.where(found.now < until, xp.inf, found.error))


def advance(epoch: Epoch, found: Progress, until: Array, allowed: Array) -> Progress:
    def take_step(found: Progress) -> Progress:
        step = _next_step(epoch, found.now, until)
        spans, length = found.spans(step.end), step.end - step.start
        series, error = _summed(epoch, found.x, step, spans / xp.where(length > 0, length, 1))
        mass, merging, together = series.readings[:, 0], series.readings[:, 1], series.readings[:, 2:]
        if epoch.growth is not None:
            merging = (epoch.c_at(step.start + spans) * together).sum(axis=1)
        logs = xp.log(xp.append(mass, series.total.sum())) - xp.append(spans, length) * step.fastest
        return found.continued(step.end, series.total / series.total.sum(), logs, merging / mass, error)

    return _marched(take_step, found, until, allowed)


def recede(epoch: Epoch, found: Progress, until: Array, allowed: Array) -> Progress:
    def take_step(found: Progress) -> Progress:
        step = _next_step(epoch, found.now, until)
        series, error = _summed(epoch, found.x, step, None)
        decay = xp.exp((step.start - step.end) * step.fastest)
        return Progress(series.total * decay, found.error + error, step.end)

    return _marched(take_step, found, until, allowed)
