"""An epoch of a few demes of constant size, by squaring the chances of moving between unordered pairs.

The cost grows only with the logarithm of the time. Each row is kept as a logarithm of survival and a
distribution that sums to 1. So nothing underflows, nothing is subtracted, and slow merging keeps its digits
beside hops of any speed.
"""

import math
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxcopy.backend import bounded_loop, matmul, xp
from jaxcopy.linalg.exponential import poisson_mixture
from jaxcopy.model.epochs.epoch import Epoch
from jaxcopy.operators.generator import generator
from jaxcopy.operators.pairs import open_pairs
from jaxcopy.precision import epsilon
from jaxcopy.solvers.history.progress import Progress
from jaxcopy.tracing import held_fixed

_FURTHER_TERMS = 16  # Beyond the longest path between two pairs. 0.5^16 / 16! is below rounding.
_MOST_TRACED_SQUARINGS = 96  # A traced loop needs a limit. This one allows some 1e28 events.


def as_states(x: Array) -> Array:
    """A symmetric array as a vector over the pairs i <= j."""
    return x[np.triu_indices(len(x))]


def as_array(states: Array, size: int) -> Array:
    """The inverse of `as_states`."""
    position = np.zeros((size, size), int)
    position[np.triu_indices(size)] = np.arange(len(states))
    return states[np.maximum(position, position.T)]


def orderings(size: int) -> Array:
    """How many ordered pairs each state stands for."""
    return as_states(2 - xp.eye(size))


def state_generator(epoch: Epoch) -> Array:
    """B as a dense matrix over the states. One that an infinite c shuts has a row and a column of zeros."""
    a, (i, j) = generator(epoch.rates), np.triu_indices(epoch.size)

    def hop(mover: np.ndarray, other: np.ndarray) -> Array:
        """The rate into each state (i, j), by a hop of `mover` while `other` stays."""
        other_on_j, other_on_i = other[:, None] == j[None, :], other[:, None] == i[None, :]
        return a[mover][:, i] * other_on_j + a[mover][:, j] * other_on_i

    # `hop` counts a state with i = j twice, and the last factor halves it.
    b = (hop(i, j) + hop(j, i)) * (orderings(epoch.size) / 2)[None, :]
    is_open = as_states(open_pairs(epoch.c))
    return xp.where(is_open[:, None] & is_open[None, :], b - xp.diag(as_states(xp.diag(epoch.c_at(0.0)))), 0)


class _Passage(NamedTuple):
    """What becomes of a pair over some time. Each row is for one way to start."""

    log_survival: Array
    distribution: Array
    """Over the states, given survival."""
    time_apart: Array
    """The mean time that passes before it merges or the passage ends."""


def _joined(first: _Passage, second: _Passage) -> _Passage:
    """One after the other. `second` has a row for each state."""
    logs = second.log_survival[None, :]
    # Survivals are taken relative to the best that each row can reach, so that their sum cannot underflow.
    best = held_fixed(xp.where(first.distribution > 0, logs, -xp.inf).max(axis=1))
    # The cap touches only states with no chance, where 0 times infinity would be NaN.
    cap = math.log(xp.finfo(logs.dtype).max) / 4
    weights = first.distribution * xp.exp(xp.minimum(logs - best[:, None], cap))
    total, merged = weights.sum(axis=1), -matmul(first.distribution, xp.expm1(second.log_survival))
    # While few merge, log1p keeps their digits. The 0.75 only keeps the branch that is not taken finite.
    further = xp.where(merged < 0.5, xp.log1p(-xp.minimum(merged, 0.75)), best + xp.log(total))
    distribution = matmul(weights, second.distribution)
    return _Passage(
        first.log_survival + further,
        distribution / distribution.sum(axis=1, keepdims=True),
        first.time_apart + xp.exp(first.log_survival) * matmul(first.distribution, second.time_apart),
    )


def _short_passage(epoch: Epoch, starts: Array, times: Array, fastest: Array) -> _Passage:
    """From each row of `starts`, over a time below 0.5 / `fastest`, by a series of positive terms."""
    count = starts.shape[1]
    # Two more states: one gathers what has merged, and one counts the time spent apart.
    gains = xp.stack([as_states(epoch.hazards()), as_states(open_pairs(epoch.c)).astype(float)], axis=1)
    b = xp.pad(xp.concatenate([state_generator(epoch), gains], axis=1), ((0, 2), (0, 0)))
    jumps, starts = xp.eye(count + 2) + b / fastest, xp.pad(starts, ((0, 0), (0, 2)))
    means, terms = (fastest * times)[:, None], 2 * epoch.size + _FURTHER_TERMS
    total = poisson_mixture(lambda rows: matmul(rows, jumps), starts, means, terms)
    apart, merged, time_apart = total[:, :count], total[:, count], total[:, count + 1]
    return _Passage(xp.log1p(-merged), apart / apart.sum(axis=1, keepdims=True), time_apart)


class _Doubling(NamedTuple):
    """Exponentiation by squaring, which takes one binary digit of `steps` at each turn."""

    found: _Passage
    power: _Passage
    """From every state, over 1, 2, 4, ... steps."""
    steps: Array
    """How many times each row has yet to go through `power`."""


def _passage(epoch: Epoch, starts: Array, times: Array) -> tuple[_Passage, Array]:
    """From each row of `starts` over its own time, and the error of that."""
    longest = xp.where(times.max() > 0, times.max(), 1)
    _, exponent = xp.frexp(held_fixed(xp.maximum(epoch.fastest(), 1 / longest)))
    fastest = xp.ldexp(xp.ones(()), exponent)  # A power of 2 divides the times exactly.
    step, rows, count = 0.5 / fastest, *starts.shape
    steps = xp.floor(held_fixed(times) / step)
    # One series gives both each row's remainder after its whole steps, and one step from every state.
    short = _short_passage(
        epoch,
        xp.concatenate([starts, xp.eye(count)]),
        xp.concatenate([times - steps * step, xp.full(count, step)]),
        fastest,
    )

    def double(state: _Doubling) -> _Doubling:
        odd, further = state.steps % 2 == 1, _joined(state.found, state.power)
        found = (xp.where(odd, new.T, old.T).T for new, old in zip(further, state.found, strict=True))
        return _Doubling(_Passage(*found), _joined(state.power, state.power), xp.floor(state.steps / 2))

    def unfinished(state: _Doubling) -> Array:
        return ((state.steps > 0) & (state.steps < xp.inf)).any()

    first = _Doubling(
        _Passage(*(part[:rows] for part in short)), _Passage(*(part[rows:] for part in short)), steps
    )
    end = bounded_loop(unfinished, double, first, _MOST_TRACED_SQUARINGS)
    # A few roundings for the series, and two more for each squaring.
    error = epsilon() * (8 + 2 * xp.log2(1 + steps.max()))
    return end.found, xp.where((end.steps == 0).all(), error, xp.inf)


def advance(epoch: Epoch, found: Progress, until: Array, _allowed: Array) -> Progress:
    weights, spans = orderings(epoch.size), xp.append(found.spans(until), until - found.now)
    passage, error = _passage(epoch, xp.outer(xp.ones_like(spans), as_states(found.x) * weights), spans)
    rates = matmul(passage.distribution[:-1], as_states(epoch.hazards()))
    phi = as_array(passage.distribution[-1] / weights, epoch.size)
    return found.continued(until, phi, passage.log_survival, rates, error)


def recede(epoch: Epoch, found: Progress, until: Array, _allowed: Array) -> Progress:
    later = as_states(found.x)
    passage, error = _passage(epoch, xp.eye(len(later)), (until - found.now) * xp.ones_like(later))
    states = passage.time_apart + xp.exp(passage.log_survival) * matmul(passage.distribution, later)
    return Progress(as_array(states, epoch.size), found.error + error, until)
