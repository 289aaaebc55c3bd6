"""T2 from walks: how far and how often to walk, and the error of the answer.

The hazard of merging, f / (1 - integral of f), tends to 1 / T2 within a few T1. It is read at the horizon of
the walks, and half way there to see how much it still drifts.
"""

from typing import NamedTuple

from jax import Array

from jaxcopy.backend import matmul, select, update_if, while_loop, xp
from jaxcopy.model.prepared import Prepared
from jaxcopy.progress import report
from jaxcopy.solvers.estimate.outcome import Outcome
from jaxcopy.solvers.estimate.walks.pairs import SamplingTables, Terms, sampling_tables, unparted_terms, walk
from jaxcopy.solvers.plan import estimate as planned
from jaxcopy.solvers.plan.estimate import LARGEST_RATIO, Plan

_LONGEST_HORIZON = 3.0  # Times T2. So few pairs are then left that their hazard is all noise.
_PROVEN_BIAS = 1 / 3  # Of the goal. A bias that is surely larger starts the walks again...
_HORIZON_GROWTH = 1.5  # ...and makes them so much longer.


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


def by_walks(stream: Array, model: Prepared, t1: Array, plan: Plan, budget: Array) -> Outcome:
    """Add batches until the error meets the goal. Start again with longer walks whenever their bias shows."""
    tables, goal = sampling_tables(model), plan.goal
    settling = t1 if model.reversible else 2 * t1

    def begin(horizon: Array) -> _Moments:
        times = xp.stack([horizon / 2, horizon])
        return _Moments(times, unparted_terms(tables, times), xp.zeros(()), xp.zeros(8), xp.zeros((8, 8)))

    def add_batch(search: _Search) -> _Search:
        too_short = search.hazard.proven_bias > goal * _PROVEN_BIAS
        moments = update_if(
            too_short, lambda moments: begin(_HORIZON_GROWTH * moments.times[-1]), search.moments
        )
        size = planned.batch_size(moments.walks, search.hazard.error, plan)
        most_steps = (budget - search.events) / size
        stream, steps, samples = walk(tables, search.stream, moments.times, size, most_steps)
        moments, events = _add(moments, samples.reshape(8, size)), search.events + float(size) * steps
        hazard, cut_short = _estimate_hazard(tables, moments, t1, settling), steps >= most_steps
        report("walks", hazard.error)

        least_rate = hazard.rate * xp.where(hazard.error <= goal, 1, 1 - 4 * hazard.noise)
        too_close = (least_rate * t1 > LARGEST_RATIO) | (least_rate * moments.times[-1] > _LONGEST_HORIZON)
        too_close = (too_close | xp.isnan(hazard.rate)) & ~cut_short
        expected = xp.maximum(steps * moments.walks * (xp.minimum(hazard.noise, 1) / goal) ** 2, events)
        hopeless = planned.walks_are_hopeless(expected, events, budget)
        expected = xp.where(cut_short, xp.maximum(search.expected_events, 2 * events), expected)
        hazard = hazard._replace(noise=xp.where(cut_short, xp.inf, hazard.noise))
        return _Search(stream, moments, hazard, events, expected, too_close, cut_short | hopeless)

    def unfinished(search: _Search) -> Array:
        return ~(search.too_close | search.too_costly | (search.hazard.error <= goal))

    # T1 is NaN for a model that is not valid, which stops the search here too.
    too_costly = ~(planned.LEAST_BATCH * planned.walk_steps(model, t1) < budget)
    horizon, unread = planned.first_horizon(model, t1), _unknown(xp.full((), xp.nan))
    expected = planned.walk_events(model, t1, plan)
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
        by_probes=xp.asarray(False),
    )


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
