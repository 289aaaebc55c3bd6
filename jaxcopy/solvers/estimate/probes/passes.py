"""T2 from probes: find the slowest modes, then improve the flux of mergers pass by pass.

This is the reduction of `solvers.reduction.equations`, with G applied by `fast_pairs`. Each pass draws new
probes, so its noise is independent of its flux. It yields an estimate of 1 / T2, and a better flux.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxcopy.backend import update_if, while_loop, xp
from jaxcopy.backend.streams import draw, uniform
from jaxcopy.linalg.chebyshev import Series
from jaxcopy.linalg.subspace_iteration import (
    Modes,
    improve_modes,
    relative_residual,
    round_degree,
    start_modes,
)
from jaxcopy.model.prepared import Prepared
from jaxcopy.operators.generator import symmetrised
from jaxcopy.progress import report
from jaxcopy.solvers.estimate.outcome import Outcome
from jaxcopy.solvers.estimate.probes.fast_pairs import Laplacian, respond
from jaxcopy.solvers.estimate.probes.sample import Sample, use_response
from jaxcopy.solvers.plan import estimate as planned
from jaxcopy.solvers.plan.estimate import BLOCK, SLOW_MODES, Plan
from jaxcopy.solvers.reduction.equations import SlowPairs, first_rate

# Shares of the goal for the error.
_MODE_RESIDUAL = 3  # A mode's rate errs by about the square of its residual.
_FIXED_BIAS = 1 / 20  # Always counted, for the series and the modes.
_NEGLIGIBLE_BIAS, _LARGEST_BIAS = 1 / 10, 1 / 2  # Between these, further bias may be as large as the noise.

_HIGHEST_RATE = 0.95  # Over the lowest fast rate, where the series have their pole.


class _Passes(NamedTuple):
    stream: Array
    sample: Sample
    events: Array
    expected_events: Array


def by_probes(stream: Array, model: Prepared, plan: Plan, budget: Array) -> Outcome:
    """T1 and T2 of a reversible model with more than one site, within `budget` events."""
    refused = Outcome.before_work(True)._replace(expected_events=planned.least_probe_events(model, plan))
    hopeful = refused.expected_events < planned.BUDGET_OVER_TRIAL * budget
    return update_if(hopeful, lambda _: _probe(stream, model, plan, budget), refused)


def _probe(stream: Array, model: Prepared, plan: Plan, budget: Array) -> Outcome:
    matrix, goal = planned.placed(Laplacian(symmetrised(model.rates), model.exits), plan), plan.goal
    top = 2 * model.exits.max()  # No mode decays faster, by Gershgorin's theorem.
    stream, modes, events, found = _find_modes(stream, model, matrix, plan, budget)
    slow = min(SLOW_MODES, model.size)
    slowest, slow_rates = modes.values[1], modes.values[:slow]
    interval = planned.fast_interval(model, modes.values[slow] if slow < model.size else 2 * top)
    pairs = SlowPairs.of(modes.vectors[:, :slow], slow_rates, floor=1 / (2 * interval.high), stored=False)

    # The first guess is the mean field, in which a pair that parts does not meet again soon.
    flux = model.stationary / (1 / model.c + 1 / (2 * model.exits))
    guess = first_rate(model.mean_field_rate, slowest)

    # Rounding the entries of L moves each rate by up to the spacing of the floats at the largest.
    rounding = np.finfo(modes.values.dtype).eps * top
    resolved = rounding * xp.maximum(1, 4 * guess / slowest) < goal * slowest
    # The series, the modes and their rounding leave errors that no further pass removes.
    fixed_bias = goal * _FIXED_BIAS + model.error + rounding * guess / slowest**2

    def error(sample: Sample) -> Array:
        return xp.hypot(sample.rate.noise, sample.rate.bias + fixed_bias)

    def one_pass(state: _Passes) -> _Passes:
        rate = xp.clip(state.sample.rate.value, 0, _HIGHEST_RATE * interval.low)
        series = Series(interval, planned.series_degree(interval, rate, plan), pairs.modes)
        stream, words = draw(state.stream, 1, flux.shape)
        response = respond(matrix, series, slow_rates, state.sample.fluxes, xp.stack(words), rate, plan)
        sample = use_response(state.sample, response, rate, model, pairs, series, slow_rates)
        report("probes", error(sample))

        # The first passes are noisier than the rest, since their flux is still far off.
        missing = (
            (sample.passes > 2) * sample.rate.passes * ((xp.minimum(sample.rate.noise, 1) / goal) ** 2 - 1)
        )
        cost = planned.pass_events(model, series.degree)
        return _Passes(
            stream, sample, state.events + cost, state.events + cost * (1 + xp.maximum(missing, 1))
        )

    def unfinished(state: _Passes) -> Array:
        # The bias is less well known than the noise, so go on until it is the smaller, or is negligible.
        rate, lag = state.sample.rate, state.sample.elasticity.biases[0]
        allowed_bias = xp.clip(rate.noise, goal * _NEGLIGIBLE_BIAS, goal * _LARGEST_BIAS)
        inexact = (error(state.sample) > goal) | (rate.bias > allowed_bias) | (xp.abs(lag) > goal)
        return found & resolved & (state.expected_events <= budget) & inexact

    to_come = planned.probe_events(model, interval.low, plan, found)
    start = _Passes(stream, Sample.guessed(flux, guess), events, events + to_come)
    _, sample, events, expected = while_loop(unfinished, one_pass, start)
    return Outcome.before_work(True)._replace(
        t1=xp.where(found, 1 / slowest, xp.nan),
        rate=sample.rate.value,
        error=error(sample),
        elasticity_c=sample.elasticity.value,
        elasticity_error=xp.hypot(sample.elasticity.noise, xp.linalg.norm(sample.elasticity.biases)),
        events=events,
        expected_events=expected,
        unsuited=(found & ~resolved) | xp.isnan(error(sample)),
    )


def _find_modes(
    stream: Array, model: Prepared, matrix: Laplacian, plan: Plan, budget: Array
) -> tuple[Array, Modes, Array, Array]:
    """The advanced stream, the slowest modes, the work done, and whether they converged within the budget."""
    width, top, null = min(BLOCK, model.size), 2 * model.exits.max(), model.root
    stream, (start_words, _) = draw(stream, 1, (model.size, width - 1))
    start = start_modes(null / xp.linalg.norm(null), uniform(start_words) - 0.5, top)

    def residual(modes: Modes) -> Array:
        return relative_residual(modes, min(SLOW_MODES, model.size), 8 * np.finfo(null.dtype).eps * top)

    def cost(modes: Modes) -> Array:
        """These products are in full precision, and so count double."""
        return round_degree(modes, top) * planned.product_events(model, 2 * width) + float(width * model.size)

    def unfinished(state: tuple[Modes, Array]) -> Array:
        modes, events = state
        # The rates fall from round to round, so the forecast rises. A trial may refine it.
        affordable = planned.probe_events(model, modes.values[-1], plan) <= budget
        allowed = xp.where(affordable, budget, budget / planned.BUDGET_OVER_TRIAL)
        return (residual(modes) > _MODE_RESIDUAL * plan.goal) & (events + cost(modes) < allowed) & model.valid

    def one_round(state: tuple[Modes, Array]) -> tuple[Modes, Array]:
        before, events = state
        modes = improve_modes(matrix, before, top)
        report("the slowest modes", residual(modes))
        return modes, events + cost(before)

    modes, events = while_loop(unfinished, one_round, (start, xp.zeros(())))
    return stream, modes, events, residual(modes) <= _MODE_RESIDUAL * plan.goal
