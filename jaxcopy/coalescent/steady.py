"""Coalescence times and the diversity that mutation maintains. Each is one linear solve with B."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcopy.backend import evaluate, prefers_device, to_device, xp
from jaxcopy.checks import per_site
from jaxcopy.coalescent.results import one_or_nan, require_converged
from jaxcopy.coalescent.rules.modes import Rates
from jaxcopy.linalg.linear_solve import Solved
from jaxcopy.model.history import History, epochs, oldest_model
from jaxcopy.model.model import Model, require_model
from jaxcopy.model.prepared import Prepared, prepare
from jaxcopy.operators.pairs import open_pairs, symmetric_part
from jaxcopy.precision import derivative_tolerance, epsilon, tolerance
from jaxcopy.solvers.history.sweeps import mean_times
from jaxcopy.solvers.linear_system import by_either_resolvent, either_killed, require_room, steady_state
from jaxcopy.tracing import is_traced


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
    require_model(model)
    require_room(model, "Finding the coalescence times")
    prepared = prepare(model)
    source = evaluate(_in_every_entry, model.site_size, prepared.unit, model.num_sites, static=(2,))
    return _steady_state(model, prepared, None, source, tolerance(rtol), "The coalescence times")


def _through_history(history: History, rtol: float) -> Array:
    """The oldest epoch is a steady state. It gets half of the tolerance, if there are others."""
    share = rtol if len(epochs(history)) == 1 else max(rtol / 2, 64 * epsilon())
    oldest = coalescence_times(oldest_model(history), rtol=share)
    times, error = mean_times(epochs(history), oldest, rtol - share)
    require_converged(error + share, rtol, "The coalescence times")
    return times * one_or_nan(error + share <= rtol) if is_traced(times, error) else to_device(times)


def _in_every_entry(site_size: Array, unit: Array, size: int) -> Array:
    return xp.full((size, size), site_size / unit)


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
    require_room(model, "Finding the equilibrium diversity")
    prepared, rate = prepare(model), per_site("mutation_rate", mutation_rate, model.num_sites)
    killing, source = evaluate(_mutation, rate, model.site_size, prepared.unit)
    return _steady_state(model, prepared, killing, source, tolerance(rtol), "The equilibrium diversity")


def _mutation(rate: Array, site_size: Array, unit: Array) -> tuple[Array, Array]:
    killing = rate * one_or_nan((rate >= 0).all()) * site_size / unit
    return killing, either_killed(killing)


def _steady_state(
    model: Model, prepared: Prepared, killing: Array | None, source: Array, rtol: float, what: str
) -> Array:
    """Solve (killing_i + killing_j - B) x = source."""
    fixed_killing = lax.stop_gradient(killing) if is_traced(killing) else killing

    def solve(b: Array, transposed: bool) -> Solved:
        def attempt(spectral: bool) -> Solved:
            arguments = (prepared, fixed_killing, b, rtol, spectral, transposed)
            return evaluate(steady_state, *arguments, static=(4, 5), on_device=prefers_device(prepared.size))

        return by_either_resolvent(prepared, attempt, rtol)

    if not is_traced(model, prepared, source):
        x, error = solve(source, False)
        require_converged(error, rtol, what)
        return to_device(x)

    def solver(transposed: bool, _: object, b: Array) -> Array:
        x, error = solve(b, transposed)
        return jnp.where(error <= (max(rtol, derivative_tolerance()) if transposed else rtol), x, jnp.nan)

    def apply(x: Array) -> Array:
        x = symmetric_part(x, support)
        return either_killed(killing) * x - rates.pair_product(x, support)

    rates, support = Rates.of(model, prepared), open_pairs(prepared.c)
    return lax.custom_linear_solve(
        apply, jnp.asarray(source), functools.partial(solver, False), functools.partial(solver, True)
    )
