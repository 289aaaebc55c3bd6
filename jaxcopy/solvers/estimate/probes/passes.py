"""T2 from probes: find the slowest modes, then improve the flux of mergers pass by pass.

Each pass draws new probes, so its noise is independent of its flux. It yields an estimate of 1 / T2, with a
noise and a bias, and a better flux for the next pass. docs/estimates.md has the derivation.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxcopy.backend import is_on_host, matmul, while_loop, xp
from jaxcopy.linalg.chebyshev import Interval, Series, resolvent_degree
from jaxcopy.linalg.subspace_iteration import (
    Modes,
    improve_modes,
    relative_residual,
    round_degree,
    start_modes,
)
from jaxcopy.model.prepared import Prepared
from jaxcopy.progress import report
from jaxcopy.solvers.estimate.outcome import (
    GOAL_OVER_FACTOR_ERROR,
    GOAL_OVER_FIXED_BIAS,
    GOAL_OVER_FLOAT32_ROUNDING,
    GOAL_OVER_FLOOR,
    GOAL_OVER_LARGEST_BIAS,
    GOAL_OVER_NEGLIGIBLE_BIAS,
    GOAL_OVER_SERIES_ERROR,
    MODE_RESIDUAL_OVER_GOAL,
    Budget,
    Outcome,
)
from jaxcopy.solvers.estimate.probes.fast_pairs import PROBES, respond
from jaxcopy.solvers.estimate.probes.laplacian import Laplacian, laplacian, placed
from jaxcopy.solvers.estimate.probes.sample import Sample, merge_samples, unknown_sample, use_response
from jaxcopy.solvers.estimate.randomness import draw, uniform

BYTES_PER_SITE = 10_000
"""The peak of a program that is compiled for a card. The host holds less."""

_SLOW_MODES = 24  # Their 300 pairs make a dense problem that still costs less than a pass.
_BLOCK = 32  # The modes beyond the slow ones speed up their convergence, and show where the fast ones begin.
_HIGHEST_RATE = 0.95  # Over the lowest fast rate, where the series have their pole.
_USUAL_PASSES, _USUAL_ROUNDS = 5, 6  # At the default rtol. They serve only to forecast the cost.
_BUDGET_OVER_TRIAL = 10  # A tenth of the work may go on modes while the forecast is beyond the budget.

# Work is counted in steps of a walk that take as long, as measured on a CPU.
_MULTIPLICATIONS_PER_EVENT = 128
_EVENTS_PER_CALL = 500  # What a product costs however small it is.
_EVENTS_PER_PASS, _EVENTS_PER_PASS_AND_SITE = 1e6, 150  # The dense problem of the slow pairs.


class _Passes(NamedTuple):
    stream: Array
    flux: Array
    rate: Array
    """The rate at which the next pass takes the response."""
    passes: Array
    merged: Sample
    events: Array
    expected_events: Array


def _product_events(model: Prepared, columns: int) -> float:
    return columns * (model.rates.values.size + model.size) / _MULTIPLICATIONS_PER_EVENT + _EVENTS_PER_CALL


def _pass_events(model: Prepared, degree: Array) -> Array:
    products = _product_events(model, _SLOW_MODES) + 2 * _product_events(model, PROBES // 2)
    return degree * products + _EVENTS_PER_PASS + _EVENTS_PER_PASS_AND_SITE * float(model.size)


def _fast_interval(lowest: Array, rate_bound: Array) -> Interval:
    """Ritz values lie a little above the true ones. A wide interval limits the growth of the slow modes."""
    return Interval(0.95 * lowest, xp.maximum(rate_bound, 4 * lowest))


def _degree(interval: Interval, rate: Array | float, goal: float) -> Array:
    """The slowest series is that of the null vector, whose shift is -rate."""
    return resolvent_degree(interval, -xp.asarray(rate), goal / GOAL_OVER_SERIES_ERROR)


def probe_events(model: Prepared, lowest_fast: Array, rate_bound: Array, goal: float) -> Array:
    """A forecast of the work, if the fast modes' rates run from `lowest_fast` to `rate_bound`."""
    degree = _degree(_fast_interval(lowest_fast, rate_bound), 0.0, goal)
    passes = _USUAL_PASSES * max(1, 1e-3 / goal) ** 2
    return passes * _pass_events(model, degree) + _USUAL_ROUNDS * degree * _product_events(model, 2 * _BLOCK)


def by_probes(stream: Array, model: Prepared, budget: Budget) -> Outcome:
    """T1 and T2 of a reversible model with more than one site."""
    matrix, goal = laplacian(model), budget.error
    rate_bound = 2 * model.exits.max()  # No mode decays faster, by Gershgorin's theorem.
    slow = min(_SLOW_MODES, model.size)
    stream, modes, events, found = _find_modes(stream, model, placed(matrix, np.float64), rate_bound, budget)
    slowest = modes.values[1]
    interval = _fast_interval(modes.values[slow] if slow < model.size else 2 * rate_bound, rate_bound)

    # The first guess is the mean field, in which a pair that parts does not meet again soon.
    stationary = modes.vectors[:, 0] ** 2
    flux = stationary / (1 / model.c + 1 / (2 * model.exits))
    first_rate = xp.minimum(1 / (1 / matmul(stationary, flux) + 1 / slowest), _HIGHEST_RATE * interval.low)

    # Rounding the entries of L moves each rate by up to the spacing of the floats at the largest.
    rate_rounding = np.finfo(modes.values.dtype).eps * rate_bound
    resolved = rate_rounding * xp.maximum(1, 4 * first_rate / slowest) < goal * slowest
    # The series, the modes and their rounding leave errors that no further pass removes.
    fixed_bias = goal / GOAL_OVER_FIXED_BIAS + model.error + rate_rounding * first_rate / slowest**2
    dtype: Any = modes.values.dtype
    if (
        is_on_host()
        and np.finfo(np.float32).eps * rate_bound < goal / GOAL_OVER_FLOAT32_ROUNDING * interval.low
    ):
        dtype = np.float32  # Twice as fast, and its rounding is then lost in the noise.
    matrix = placed(matrix, dtype)

    def one_pass(state: _Passes) -> _Passes:
        degree = _degree(interval, state.rate, goal)
        series = Series(interval, degree, modes.vectors[:, :slow])
        arguments = series, modes.values[:slow], state.flux, state.rate
        stream, response = respond(state.stream, matrix, *arguments, goal / GOAL_OVER_FACTOR_ERROR, dtype)
        sample, flux = use_response(response, model.c, *arguments, state.passes, goal / GOAL_OVER_FLOOR)
        merged = merge_samples(state.merged, sample._replace(bias=sample.bias + fixed_bias))
        report("probes", merged.error)

        cost, passes = _pass_events(model, degree), state.passes + 1
        # The first passes are noisier than the rest, since their flux is still far off.
        missing = xp.where(passes > 2, (xp.minimum(sample.noise, 1) / goal) ** 2 - passes, 0)
        events = state.events + cost
        rate = xp.clip(sample.rate, 0, _HIGHEST_RATE * interval.low)
        return _Passes(stream, flux, rate, passes, merged, events, events + cost * xp.maximum(missing, 1))

    def unfinished(state: _Passes) -> Array:
        # The bias is less well known than the noise, so go on until it is the smaller, or is negligible.
        allowed_bias = fixed_bias + xp.clip(
            state.merged.noise, goal / GOAL_OVER_NEGLIGIBLE_BIAS, goal / GOAL_OVER_LARGEST_BIAS
        )
        inexact = (state.merged.error > goal) | (state.merged.bias > allowed_bias)
        return found & resolved & (state.expected_events <= budget.events) & inexact

    expected = events + _USUAL_PASSES * _pass_events(model, _degree(interval, first_rate, goal))
    expected = xp.where(found, expected, events + probe_events(model, interval.low, rate_bound, goal))
    start = _Passes(stream, flux / flux.max(), first_rate, xp.asarray(0), unknown_sample(), events, expected)
    end = while_loop(unfinished, one_pass, start)
    return Outcome(
        t1=xp.where(found, 1 / slowest, xp.nan),
        rate=end.merged.rate,
        error=end.merged.error,
        elasticity_c=end.merged.elasticity,
        elasticity_error=end.merged.elasticity_error,
        events=end.events,
        expected_events=end.expected_events,
        unsuited=(found & ~resolved) | xp.isnan(end.merged.error),
        horizon=xp.zeros(()),
        walks=xp.zeros(()),
    )


def _find_modes(
    stream: Array, model: Prepared, matrix: Laplacian, rate_bound: Array, budget: Budget
) -> tuple[Array, Modes, Array, Array]:
    """The advanced stream, the slowest modes, the work done, and whether they converged within the budget."""
    width, slow = min(_BLOCK, model.size), min(_SLOW_MODES, model.size)
    residual_goal = MODE_RESIDUAL_OVER_GOAL * budget.error
    stream, (start_words, _) = draw(stream, 1, (model.size, width - 1))
    null = xp.exp(model.log_weights / 2)
    start = start_modes(null / xp.linalg.norm(null), uniform(start_words) - 0.5, rate_bound)

    def residual(modes: Modes) -> Array:
        return relative_residual(modes, slow, 8 * np.finfo(null.dtype).eps * rate_bound)

    def cost(modes: Modes) -> Array:
        """These products are in full precision, and so count double."""
        return round_degree(modes, rate_bound) * _product_events(model, 2 * width) + float(width * model.size)

    def unfinished(state: tuple[Modes, Array]) -> Array:
        modes, events = state
        # The rates fall from round to round, so the forecast rises. A trial may refine it.
        forecast = probe_events(model, modes.values[-1], rate_bound, budget.error)
        allowed = xp.where(forecast <= budget.events, budget.events, budget.events / _BUDGET_OVER_TRIAL)
        return (residual(modes) > residual_goal) & (events + cost(modes) < allowed) & ~xp.isnan(model.error)

    def one_round(state: tuple[Modes, Array]) -> tuple[Modes, Array]:
        before, events = state
        modes = improve_modes(matrix, before, rate_bound)
        report("the slowest modes", residual(modes))
        return modes, events + cost(before)

    modes, events = while_loop(unfinished, one_round, (start, xp.zeros(())))
    return stream, modes, events, residual(modes) <= residual_goal
