"""T2 from walks: how far and how often to walk, and the error of the answer.

The hazard of merging, f / (1 - integral of f), tends to 1 / T2 within a few T1. It is read at the horizon of
the walks, and half way there to see how much it still drifts.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxcopy.backend import is_on_host, matmul, select, update_if, while_loop, xp
from jaxcopy.model.prepared import Prepared
from jaxcopy.progress import report
from jaxcopy.solvers.estimate.outcome import GOAL_OVER_PROVEN_BIAS, Budget, Outcome
from jaxcopy.solvers.estimate.walks.pairs import SamplingTables, Terms, sampling_tables, unparted_terms, walk

LARGEST_RATIO = 1 / 3
"""Of T1 to T2. Beyond it most pairs merge before the hazard settles."""

_LONGEST_HORIZON = 3.0  # Times T2. So few pairs are then left that their hazard is all noise.
_HORIZON_GROWTH = 1.5  # Each time that the walks start again.
_FORECAST_MARGIN = 1.5  # A forecast is rough, so it must be this many times the budget to end the search.
_BUDGET_OVER_TRIAL = (
    50  # A few walks may misjudge the variance, so a fiftieth of the work is done before that.
)
_HOPS_FOR_UNIT_VARIANCE = 100  # In T1. Pairs that mix faster seldom meet again, so their weights vary less.
_LEAST_BATCH = 2048  # Enough for a first variance, and the size of every batch in a compiled program.
_LARGEST_BATCH = 32768  # NumPy's cost for each call is then small, and its arrays still fit the cache.


class _Moments(NamedTuple):
    """The running mean and covariance of the four `Terms`, half way and at the horizon, as 8 numbers."""

    times: Array
    unparted: Array
    walks: Array
    mean: Array
    covariance: Array


class _Hazard(NamedTuple):
    """The hazard at the horizon with its relative errors, and the elasticity of T2 that goes with it."""

    rate: Array
    noise: Array
    proven_bias: Array
    """From the drift less three of its standard errors, so noise alone seldom makes it positive."""
    bias: Array
    """From the drift plus one standard error."""
    elasticity: Array
    elasticity_error: Array

    @property
    def error(self) -> Array:
        return xp.hypot(self.noise, self.bias)


class _Search(NamedTuple):
    stream: Array
    moments: _Moments
    hazard: _Hazard
    events: Array
    expected_events: Array
    too_close: Array
    too_costly: Array


def _first_horizon(model: Prepared, t1: Array) -> Array:
    """Only detailed balance proves that no mode but the slowest outlives T1. Without it, allow for 2 T1."""
    return 4 * t1 if model.reversible else 6 * t1


def walk_events(model: Prepared, pair_rate: Array, t1: Array, goal: float) -> Array:
    """A forecast of the work, if a pair hops at `pair_rate`."""
    variance = xp.minimum(pair_rate * t1 / _HOPS_FOR_UNIT_VARIANCE, 1)  # Of one walk, relative, and roughly.
    return xp.maximum(variance / goal**2, _LEAST_BATCH) * pair_rate * _first_horizon(model, t1)


def by_walks(stream: Array, model: Prepared, t1: Array, budget: Budget) -> Outcome:
    """Add batches until the error meets the goal. Start again with longer walks whenever their bias shows."""
    tables, goal = sampling_tables(model), budget.error
    settling = t1 if model.reversible else 2 * t1

    def begin(horizon: Array) -> _Moments:
        times = xp.stack([horizon / 2, horizon])
        return _Moments(times, unparted_terms(tables, times), xp.zeros(()), xp.zeros(8), xp.zeros((8, 8)))

    def add_batch(search: _Search) -> _Search:
        too_short = search.hazard.proven_bias > goal / GOAL_OVER_PROVEN_BIAS
        moments = update_if(
            too_short, lambda moments: begin(_HORIZON_GROWTH * moments.times[-1]), search.moments
        )
        size = _batch_size(moments.walks, search.hazard.error / goal)
        most_steps = (budget.events - search.events) / size
        stream, steps, samples = walk(tables, search.stream, moments.times, size, most_steps)
        moments, events = _add(moments, samples.reshape(8, size)), search.events + float(size) * steps
        hazard, cut_short = _estimate_hazard(tables, moments, t1, settling), steps >= most_steps
        report("walks", hazard.error)

        least_rate = hazard.rate * xp.where(hazard.error <= goal, 1, 1 - 4 * hazard.noise)
        too_close = (least_rate * t1 > LARGEST_RATIO) | (least_rate * moments.times[-1] > _LONGEST_HORIZON)
        too_close = (too_close | xp.isnan(hazard.rate)) & ~cut_short
        expected = xp.maximum(steps * moments.walks * (xp.minimum(hazard.noise, 1) / goal) ** 2, events)
        hopeless = (expected > _FORECAST_MARGIN * budget.events) & (
            events > budget.events / _BUDGET_OVER_TRIAL
        )
        expected = xp.where(cut_short, xp.maximum(search.expected_events, 2 * events), expected)
        hazard = hazard._replace(noise=xp.where(cut_short, xp.inf, hazard.noise))
        return _Search(stream, moments, hazard, events, expected, too_close, cut_short | hopeless)

    def unfinished(search: _Search) -> Array:
        return ~(search.too_close | search.too_costly | (search.hazard.error <= goal))

    horizon = _first_horizon(model, t1)
    pair_rate = 2 * (tables.stationary * tables.exits).sum()
    # T1 is NaN for a model that is not valid, which stops the search here too.
    too_costly = ~(_LEAST_BATCH * pair_rate * horizon < budget.events)
    unread, expected = _unknown(xp.full((), xp.nan)), walk_events(model, pair_rate, t1, goal)
    start = _Search(stream, begin(horizon), unread, xp.zeros(()), expected, xp.asarray(False), too_costly)
    end = while_loop(unfinished, add_batch, start)
    return Outcome(
        t1=t1,
        rate=end.hazard.rate,
        error=end.hazard.error,
        elasticity_c=end.hazard.elasticity,
        elasticity_error=end.hazard.elasticity_error,
        events=end.events,
        expected_events=end.expected_events,
        unsuited=end.too_close,
        horizon=end.moments.times[-1],
        walks=end.moments.walks,
    )


def _batch_size(walks: Array, error_over_goal: Array) -> int:
    """On the host, as many walks as seem to be missing."""
    if not is_on_host() or walks == 0:
        return _LEAST_BATCH
    return int(np.clip(walks * (error_over_goal**2 - 1), _LEAST_BATCH, _LARGEST_BATCH))


def _add(moments: _Moments, samples: Array) -> _Moments:
    size = samples.shape[1]
    mean, walks = samples.mean(axis=1), moments.walks + size
    deviations = samples - mean[:, None]
    covariance = matmul(deviations, deviations.T) / (size - 1)
    return moments._replace(
        walks=walks,
        mean=moments.mean + (mean - moments.mean) * size / walks,
        covariance=moments.covariance + (covariance - moments.covariance) * size / walks,
    )


def _estimate_hazard(tables: SamplingTables, moments: _Moments, t1: Array, settling: Array) -> _Hazard:
    """The noise comes from the delta method, and the bias from how far the hazard still drifts.

    The hazard's excess over 1 / T2 shrinks at least as fast as exp(-gap t), with gap = 1 / T1 - 1 / T2. So
    what is left at the horizon is at most the drift over the second half, over exp(gap horizon / 2) - 1.
    """
    scale = tables.start_totals[-1]
    # Each of these arrays holds two values: half way, and at the horizon.
    terms = Terms(*(moments.unparted + scale * moments.mean.reshape(2, 4)).T)
    f, merged, f_slope, merged_slope = terms.density, terms.merged, terms.density_slope, terms.merged_slope
    survival, zero = 1 - merged, xp.zeros(2)
    hazards, elasticities = f / survival, -(f_slope / f + merged_slope / survival)
    (half_way_rate, rate), (half_way_elasticity, elasticity) = hazards, elasticities

    gap = (1 - xp.minimum(rate * t1, LARGEST_RATIO)) / settling
    bias_per_drift = 1 / xp.expm1(gap * moments.times[0])
    drift = xp.abs(half_way_rate / rate - 1)
    hazard_gradient = Terms(
        density=1 / survival, merged=hazards / survival, density_slope=zero, merged_slope=zero
    )
    noise, drift_noise = _standard_errors(moments, scale, hazard_gradient) / rate

    # Of minus the elasticity, which has the same noise.
    elasticity_gradient = Terms(
        density=-f_slope / f / f,
        merged=merged_slope / survival**2,
        density_slope=1 / f,
        merged_slope=1 / survival,
    )
    elasticity_noise, _ = _standard_errors(moments, scale, elasticity_gradient)
    # The slope of exp(-gap t) gains a factor t, which doubles over the second half.
    elasticity_bias = 2 * bias_per_drift * xp.abs(half_way_elasticity - elasticity)
    hazard = _Hazard(
        rate=rate,
        noise=noise,
        proven_bias=bias_per_drift * (drift - 3 * drift_noise),
        bias=bias_per_drift * (drift + drift_noise),
        elasticity=elasticity,
        elasticity_error=xp.hypot(elasticity_noise, elasticity_bias),
    )
    return select(rate > 0, hazard, _unknown(rate))


def _standard_errors(moments: _Moments, scale: Array, gradient: Terms) -> Array:
    """Of a function of the terms at the horizon, and of its drift since half way, by the delta method.

    `gradient` holds its derivative by each term at both times. The terms are `scale` times the samples.
    """
    half_way, at_horizon = scale * xp.stack(gradient, axis=1)
    of_value, of_drift = xp.concatenate([0 * half_way, at_horizon]), xp.concatenate([half_way, -at_horizon])
    rows = xp.stack([of_value, of_drift])
    variances = (matmul(rows, moments.covariance) * rows).sum(axis=1)
    return xp.sqrt(xp.maximum(variances, 0) / moments.walks)


def _unknown(rate: Array) -> _Hazard:
    infinite, zero, nan = xp.array([xp.inf, 0, xp.nan])
    return _Hazard(
        rate, noise=infinite, proven_bias=zero, bias=infinite, elasticity=nan, elasticity_error=infinite
    )
