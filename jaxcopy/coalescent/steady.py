"""Coalescence times and the diversity that mutation maintains. Each is one linear solve with B."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcopy.backend import evaluate, to_device, xp
from jaxcopy.backend.xla import materialised
from jaxcopy.checks import per_site
from jaxcopy.coalescent.results import one_or_nan, require_converged
from jaxcopy.coalescent.rules.modes import Rates, unless_rounded_away
from jaxcopy.model.history import History, epochs, oldest_model
from jaxcopy.model.model import Model, in_units_of_m, require_model
from jaxcopy.model.prepared import Prepared, prepare
from jaxcopy.operators.pairs import symmetric_part
from jaxcopy.precision import derivative_tolerance, epsilon, tolerance
from jaxcopy.solvers.attempts import Problem, in_turn, with_rescue
from jaxcopy.solvers.history.sweeps import mean_times
from jaxcopy.solvers.linear_system import either_killed
from jaxcopy.solvers.plan.steady import attempts, require_room
from jaxcopy.solvers.steady import resolvent_for, steady_state
from jaxcopy.tracing import held_fixed, is_traced


def coalescence_times(model: Model | History, *, rtol: float | None = None) -> Array:
    """Compute T_ij, the mean time until lineages from sites i and j merge.

    Args:
        model: the rates, from `Model.from_network` or `Model.from_rates`; or a `History`, whose
            `labels` are then the sites.
        rtol: the largest relative error allowed; by default 1e-9 in float64 and 1e-4 in float32.

    Returns:
        A symmetric N x N array, in the time unit of the rates and including the site size M. The diagonal is
        for two individuals of one site.

    Raises:
        UndefinedError: if some lineages of a `History` might never merge.
        ConvergenceError: if `rtol` is missed. Under `jit`, `vmap` or `grad` the times are NaN instead.
        TooLargeError: if the N x N arrays would not fit in memory.

    Example:
        >>> demes = jc.Model.from_rates([[0, 0.01], [0.01, 0]], c=1 / 1000)
        >>> print(np.round(jc.coalescence_times(demes)))
        [[2000. 2050.]
         [2050. 2000.]]
    """
    if isinstance(model, History):
        return _through_history(model, tolerance(rtol))
    return _steady_state(model, None, tolerance(rtol), "coalescence times")


def _through_history(history: History, rtol: float) -> Array:
    """The oldest epoch is a steady state. It gets half of the tolerance, if there are others."""
    share = rtol if len(epochs(history)) == 1 else max(rtol / 2, 64 * epsilon())
    oldest = coalescence_times(oldest_model(history), rtol=share)
    times, error = mean_times(epochs(history), oldest, rtol - share)
    require_converged(error + share, rtol, "The coalescence times")
    return times * one_or_nan(error + share <= rtol) if is_traced(times, error) else to_device(times)


def equilibrium_diversity(model: Model, mutation_rate: Any, *, rtol: float | None = None) -> Array:
    """Compute the diversity H_ij that mutation maintains, when every mutation makes a new species.

    H_ij is the chance that individuals from sites i and j differ: the heterozygosity, for infinite alleles.

    Args:
        model: the rates, from `Model.from_network` or `Model.from_rates`.
        mutation_rate: u, per lineage and unit of time: one number, or one for each site. Unlike m and c, it
            is not divided by M.
        rtol: the largest relative error allowed; by default 1e-9 in float64 and 1e-4 in float32.

    Returns:
        A symmetric N x N array of chances.

    Raises:
        ConvergenceError: if `rtol` is missed. Under `jit`, `vmap` or `grad` the result is NaN instead.
        TooLargeError: if the N x N arrays would not fit in memory.

    Example:
        One deme of 500 diploids has theta / (1 + theta), with theta = 4 N u.

        >>> deme = jc.Model.from_rates([[0]], c=1 / 1000)
        >>> print(f"{jc.equilibrium_diversity(deme, 0.0005)[0, 0]:.3f}")
        0.500
    """
    require_model(model)
    rate = per_site("mutation_rate", mutation_rate, model.num_sites)
    return _steady_state(model, rate, tolerance(rtol), "equilibrium diversity")


def _steady_state(model: Model, mutation_rate: Array | None, rtol: float, what: str) -> Array:
    require_model(model)
    require_room(model, f"Finding the {what}")
    model = in_units_of_m(model)
    prepared = prepare(model, strict=not is_traced(model))
    if is_traced(model, prepared, mutation_rate):
        return _differentiable(model, prepared, mutation_rate, rtol)
    killing, source = evaluate(_killing_and_source, mutation_rate, model.site_size, prepared)
    x, error = in_turn(steady_state, Problem(prepared, rtol, (killing, source)))
    require_converged(error, rtol, f"The {what}")
    return to_device(x)


def _killing_and_source(
    mutation_rate: Array | None, site_size: Array, model: Prepared
) -> tuple[Array | None, Array]:
    if mutation_rate is None:
        return None, xp.full((model.size, model.size), site_size / model.unit)
    killing = mutation_rate * one_or_nan((mutation_rate >= 0).all()) * site_size / model.unit
    return killing, either_killed(killing)


@jax.jit  # Or each plain `grad` would compile its closures anew.
def _differentiable(model: Model, prepared: Prepared, mutation_rate: Array | None, rtol: Array) -> Array:
    """A derivative is a further solve with the same resolvent, or with its transpose."""
    prepared = materialised(prepared)
    killing, source = _killing_and_source(mutation_rate, model.site_size, prepared)
    fixed, rates, support = held_fixed(killing), Rates.of(model, prepared), prepared.open_pairs
    resolvent = resolvent_for(prepared, fixed, attempts(prepared)[0].is_spectral)

    def solve(transposed: bool, _: object, b: Array) -> Array:
        goal = jnp.maximum(rtol, derivative_tolerance() / 10) if transposed else rtol
        found = steady_state(prepared, fixed, b, goal, transposed, resolvent)
        x, error = with_rescue(steady_state, Problem(prepared, goal, (fixed, b)), transposed, found)
        return jnp.where(error <= goal, x, jnp.nan)

    def apply(x: Array) -> Array:
        x = symmetric_part(x, support)
        return either_killed(killing) * x - rates.pair_product(x, support)

    x = lax.custom_linear_solve(
        apply, source, functools.partial(solve, False), functools.partial(solve, True)
    )
    return unless_rounded_away(x, model, prepared, x.max() / source.max(), rtol)
