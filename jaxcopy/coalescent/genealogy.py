"""Exact genealogies of more than two lineages."""

import collections
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopy.backend import evaluate, to_device, xp
from jaxcopy.checks import site_numbers, whole_number
from jaxcopy.coalescent.results import one_or_nan, require_converged
from jaxcopy.coalescent.rules import lineages as rules
from jaxcopy.coalescent.timescales import timescales
from jaxcopy.errors import ConvergenceError
from jaxcopy.model.model import Model, hop_rates, in_units_of_m, require_model
from jaxcopy.model.prepared import Prepared, prepare
from jaxcopy.operators.lineages import first_states, levels, stacked, state_numbers
from jaxcopy.operators.matrices import Matrix
from jaxcopy.precision import derivative_tolerance, epsilon, tolerance
from jaxcopy.solvers.genealogy import Means, climb, solve_level, spectrum
from jaxcopy.solvers.lineages import Effort, merger_rate
from jaxcopy.solvers.plan import lineages as plan
from jaxcopy.tracing import dropped, held_fixed, is_traced, pytree, without_derivative


@pytree
class MeanGenealogy:
    """The result of `mean_genealogy`. Times are in the unit of the rates, and include the site size M.

    With several samples, each array has a first axis for them.

    Attributes:
        height: the mean time to the sample's common ancestor.
        length: the mean total length of the branches.

    Example:
        >>> tree = jc.mean_genealogy(jc.Model.from_rates([[0]]), [0, 0, 0, 0])
        >>> print(f"{tree.height:.4f} {tree.length:.4f}", np.round(tree.sfs, 4))
        1.5000 3.6667 [2.     1.     0.6667]
    """

    height: Array
    length: Array
    _sfs: Array
    _refusal: str | None = dropped()

    @property
    def sfs(self) -> Array:
        """The mean length of the branches with 1 .. n - 1 descendants: the site-frequency spectrum over u.

        Its tolerance is 1e-6 of the largest entry (1e-3 in float32), or `rtol` if that is larger. Reading a
        spectrum that missed it raises a `ConvergenceError`, and under a transformation gives NaN.
        """
        if self._refusal:
            raise ConvergenceError(self._refusal)
        return self._sfs


def merger_timescale(model: Model, lineages: int, *, rtol: float | None = None) -> Array:
    """Compute the time in which the chance decays that no two of k lineages have merged.

    In an unstructured population, Kingman's coalescent, it is T2 / C(k, 2).

    Args:
        model: the rates, from `Model.from_network` or `Model.from_rates`.
        lineages: k, which is at least 2. On N sites they have C(N + k - 1, k) states.
        rtol: the largest relative error allowed; by default 1e-9 in float64 and 1e-4 in float32.

    Returns:
        A scalar, in the time unit of the rates and including the site size M. For two lineages it is T2.

    Raises:
        ConvergenceError: if `rtol` is missed. Under `jit`, `vmap` or `grad` the time is NaN instead.
        TooLargeError: if the states would not fit in memory.

    Example:
        >>> ring = jc.Model.from_network(jc.ring(40))
        >>> print(f"{jc.merger_timescale(ring, 3):.2f} {jc.merger_timescale(ring, 2) / 3:.2f}")
        53.39 65.32
    """
    require_model(model)
    k, rtol, size = whole_number("lineages", lineages, 2), tolerance(rtol), model.num_sites
    if k == 2:
        return timescales(model, rtol=rtol).t2
    plan.require_room(size, k, every_level=False)
    model = in_units_of_m(model)
    prepared = prepare(model)
    rates, c, time_unit = evaluate(_in_unit, model, prepared)
    (level,) = collections.deque(levels(size, k), maxlen=1)
    engine = plan.level_engine(level.sites.shape[1], rates, c)
    solver = rules.merger_rate if is_traced(rates, c) else merger_rate
    component = None if model.reversible else prepared.component
    solve = functools.partial(engine.run, solver, level, rates, c, component)
    rate, error = _persistently(solve, Effort(rtol, plan.most_steps(size, k)), rtol)
    require_converged(error, rtol, f"The timescale of {k} lineages")
    return to_device(evaluate(_as_time, rate, error, rtol, time_unit, model.c, k))


def _persistently(solve: Callable[[Effort], Any], effort: Effort, goal: Any) -> Any:
    """The result of `solve`, which ends with its error. A plain call that misses tries again with care."""
    found = solve(effort)
    if is_traced(found) or found[-1] <= goal:
        return found
    again = solve(dataclasses.replace(effort, careful=True))
    return found if found[-1] < again[-1] else again


def _as_time(rate: Array, error: Array, rtol: float, time_unit: Array, c: Array, lineages: int) -> Array:
    crowded = xp.isinf(c).all() & (lineages > len(c))  # Some two lineages merge at once.
    return one_or_nan(error <= rtol) * ~crowded * time_unit / rate


def _in_unit(model: Model, prepared: Prepared) -> tuple[Matrix, Array, Array]:
    """The rates and c in the unit of the prepared model, and its unit of time. They keep their derivatives.

    An infinite c becomes so large that the difference is far below rounding. The solver is indifferent.
    """
    rates, unit, infinite = hop_rates(model), prepared.unit, xp.isinf(model.c)
    c = xp.where(infinite, 0, model.c).astype(float) / unit
    c = xp.where(infinite, held_fixed(xp.maximum(c.max(), 1)) / epsilon() ** 2, c)
    spoiler = one_or_nan(prepared.valid)  # NaN ends every loop at once.
    return rates.with_values(rates.values.astype(float) / unit), c * spoiler, model.site_size / unit * spoiler


def mean_genealogy(model: Model, sites: Any, *, rtol: float | None = None) -> MeanGenealogy:
    """Compute the mean height, total length and branch spectrum of a sample's genealogy.

    Args:
        model: the rates, from `Model.from_network` or `Model.from_rates`.
        sites: shape (n,): the site number of each of two or more members, as a place in `model.labels`.
            Or shape (samples, n), which costs no more. On N sites they have C(N + n - 1, n) states.
        rtol: the largest relative error of the height and the length; by default 1e-9 in float64 and 1e-4 in
            float32. The spectrum has a tolerance of its own.

    Returns:
        A `MeanGenealogy`.

    Raises:
        ConvergenceError: if `rtol` is missed. Under `jit`, `vmap` or `grad` the result is NaN instead.
        TooLargeError: if the states would not fit in memory.

    Example:
        >>> demes = jc.Model.from_rates([[0, 0.001], [0.001, 0]], c=1 / 1000)
        >>> print(np.round(jc.mean_genealogy(demes, [0, 0, 1, 1]).sfs))
        [4570. 2478. 1459.]
    """
    require_model(model)
    model = in_units_of_m(model)
    rtol, size = tolerance(rtol), model.num_sites
    sites = site_numbers(sites, size, several=True)
    n = sites.shape[-1]
    plan.require_room(size, n, every_level=True)
    rates, c, time_unit = evaluate(_in_unit, model, prepare(model))
    solver, rising = rules.solve_level if is_traced(rates, c) else solve_level, levels(size, n)
    effort = Effort(plan.level_goal(n, rtol), plan.most_steps(size, n))
    means = Means(np.zeros((size, 1 + plan.subsample_sizes(n))), np.zeros(()))  # type: ignore[arg-type]
    for run, engine in plan.stages(size, n, rates, c):
        stack = stacked([next(rising) for _ in run])
        arguments = solver, run == range(3, 4), stack, rates, c, means
        solve = functools.partial(engine.run, climb, *arguments, static=(0, 1))
        # Beyond this error some solve has missed its own goal.
        means = _persistently(solve, effort, means.error + len(run) * 8 * max(effort.goal, epsilon()))
        require_converged(means.error, rtol, "The mean genealogy")

    sfs_rtol = plan.spectrum_tolerance(rtol)
    first = first_states(size, n)
    *found, sfs_error = evaluate(_of_samples, means, sites, first, model.c, time_unit, rtol, sfs_rtol)
    refusal = None
    if not is_traced(sfs_error) and not (worst := sfs_error.max()) <= sfs_rtol:
        lost = f"the error may be {worst:.1e}. Raise rtol, take" if worst < 0.1 else "none is left. Take"
        refusal = (
            f"The spectrum of {n} lineages loses digits by cancellation, and missed its tolerance of "
            f"{sfs_rtol:g}: {lost} a smaller sample, or average the sfs of simulate_lineages."
        )
    height, length, sfs = to_device(found)
    return MeanGenealogy(height, length, sfs, refusal)


def _of_samples(
    means: Means, sites: Array, first: Array, c: Array, time_unit: Array, rtol: float, sfs_rtol: float
) -> tuple[Array, Array, Array, Array]:
    """The height, the length, the spectrum and its error."""
    n, inside = sites.shape[-1], xp.clip(sites, 0, len(c) - 1)
    at_once = (xp.isinf(c)[inside] & (sites == sites[..., :1])).all(axis=-1)
    factor = one_or_nan((inside == sites).all(axis=-1) & (means.error <= rtol)) * ~at_once * time_unit
    rows = means.table[state_numbers(inside, first)] * factor[..., None]
    height, length = rows[..., 0], rows[..., 0] + rows[..., 1]
    if plan.subsample_sizes(n) == n:
        sfs, moved = spectrum(rows[..., 1:])
        sfs = sfs - held_fixed(xp.minimum(sfs, 0))  # Rounding may leave a zero just below 0.
        magnified = held_fixed(xp.where(at_once, 0, moved / sfs.max(axis=-1)))
    else:
        sfs, magnified = length[..., None] * xp.zeros((*length.shape, n - 1)), xp.full(length.shape, xp.inf)
    error = magnified * held_fixed(means.error)
    if is_traced(rows):
        # A change of the hops acts on differences of the times, whose rounding grows with the number of hops.
        slack = derivative_tolerance() / (epsilon() * n * held_fixed(means.table[:, 0]).max())
        height, length = (_trusted(value, True, slack >= 1) for value in (height, length))
        good = error <= sfs_rtol
        smooth = good & (slack * sfs_rtol / tolerance(None) >= magnified)
        return height, length, _trusted(sfs, good[..., None], smooth[..., None]), error
    return height, length, sfs * one_or_nan(error <= sfs_rtol)[..., None], error


def _trusted(value: Array, is_right: Any, derivative_is_right: Array) -> Array:
    """NaN for what is not right, in a way that spoils no other result's derivative."""
    fixed = without_derivative(held_fixed(value) * one_or_nan(is_right), value)
    return jnp.where(derivative_is_right, value, fixed)
