"""T3, from the second eigenvalue of B.

Antisymmetric arrays never merge, and their slowest mode is lambda_1, as is that of any lineage outside the
closed class. So T3 is the larger of T1 and the time of the closed class's second symmetric mode. Under
detailed balance it is T1.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcopy.backend import evaluate, to_device, try_in_turn, unsent, xp
from jaxcopy.coalescent.results import one_or_nan, require_converged
from jaxcopy.coalescent.rules import modes
from jaxcopy.coalescent.rules.modes import Rates
from jaxcopy.memory import dense_bytes, require_memory
from jaxcopy.model.model import Model, require_model
from jaxcopy.model.prepared import Prepared, prepare
from jaxcopy.precision import derivative_tolerance, tolerance
from jaxcopy.solvers import t1
from jaxcopy.solvers.plan.engines import dense_engine, relaxation_engines
from jaxcopy.solvers.t3 import BASIS, SecondMode, second_mode
from jaxcopy.solvers.types import Relaxation
from jaxcopy.tracing import is_traced


class _Candidates(NamedTuple):
    slowest: Relaxation
    second: SecondMode | None


def third_timescale(model: Model, *, rtol: float | None = None) -> Array:
    """Compute T3, the time in which a pair of lineages settles into its slowest mode.

    Under detailed balance it is T1. Without, it may be longer, and the timescales separate only if T3 << T2.
    It has a first derivative where lambda_3 is simple or one complex pair.

    Args:
        model: the rates, from `Model.from_network` or `Model.from_rates`.
        rtol: the largest relative error allowed; by default 1e-9 in float64 and 1e-4 in float32.

    Returns:
        A scalar, in the time unit of the rates and including the site size M.

    Raises:
        ConvergenceError: if `rtol` is missed. Under `jit`, `vmap` or `grad` the time is NaN instead.
        TooLargeError: if the N x N arrays would not fit in memory.

    Example:
        >>> one_way = jc.Model.from_rates(np.roll(np.eye(4), 1, axis=1))
        >>> print(f"{jc.third_timescale(one_way):.3f}")
        1.000
    """
    require_model(model)
    if not model.reversible:
        needed = dense_bytes(model.num_sites, 3 * BASIS + 10)
        require_memory(
            needed, f"Finding T3 on {model.num_sites:,} sites", "Use a smaller problem, or T1 in its place."
        )
    model, rtol = unsent(model), tolerance(rtol)
    if is_traced(model):
        return _differentiable(model, rtol)
    time, error = _third(model, prepare(model), rtol)
    require_converged(error, rtol, "T3")
    return to_device(time)


def _third(model: Model, prepared: Prepared, rtol: float) -> tuple[Array, Array]:
    slowest, second = _solve(prepared, rtol)
    found = _Candidates(slowest, second and second._replace(vector=None))  # type: ignore[arg-type]
    return evaluate(_as_time, found, model.site_size, prepared.unit, prepared.error, rtol)


def _solve(model: Prepared, rtol: float) -> _Candidates:
    slowest = _relaxation(model, rtol)
    if model.reversible or model.size == 1:
        return _Candidates(slowest, None)
    return _Candidates(slowest, _second_mode(model, slowest, None, rtol))


def _relaxation(model: Prepared, rtol: float) -> Relaxation:
    """lambda_1 by the matrix-free method, and then densely if that fails and the model is small enough."""
    first, dense = relaxation_engines(model)
    if model.size == 1:
        return first.run(t1.of_single_site)
    return try_in_turn(
        first.run(t1.matrix_free, model, rtol),
        [lambda _: dense.run(t1.dense, model, rtol)] if dense else [],
        lambda found: (model.error <= rtol) & ~(found.error <= rtol),
    )


def _second_mode(model: Prepared, slowest: Relaxation, dual_to: Array | None, rtol: float) -> SecondMode:
    return dense_engine(model.size, model, dual_to).run(second_mode, model, slowest, dual_to, rtol)


def _as_time(
    found: _Candidates, site_size: Array, unit: Array, model_error: Array, rtol: float
) -> tuple[Array, Array]:
    rate, error = found.slowest.rate, found.slowest.error
    if found.second is not None:
        rate, error = xp.minimum(rate, found.second.rate), xp.maximum(error, found.second.error)
    return one_or_nan(error + model_error <= rtol) * site_size / unit / rate, error + model_error


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _differentiable(model: Model, rtol: float) -> Array:
    time, _ = _third(model, prepare(model, strict=False), rtol)
    return to_device(time)


@_differentiable.defjvp
def _third_jvp(rtol: float, primals: tuple, tangents: tuple) -> tuple:
    fine, prepared = min(rtol, tolerance(None)), prepare(primals[0], strict=False)
    slowest, second = _solve(prepared, fine)
    if second is not None:
        # The left vector reaches no further than the closed class, but the right one is needed beyond it.
        leads = second.rate < slowest.rate * (1 - fine)
        left = _second_mode(prepared, slowest, jnp.where(leads, second.vector.real, 0), fine)
        options = jnp.stack([left.vector, left.vector.conj()])
        overlaps = jnp.sum(options * second.vector[None], axis=(1, 2))
        best = jnp.argmax(jnp.abs(overlaps))
        accurate = (left.error <= derivative_tolerance()) & prepared.closed.all()
        dual = jnp.where(leads, jnp.where(accurate, options[best] / overlaps[best], jnp.nan), 0)
        mode = modes.Mode(-jnp.asarray(second.rate), jnp.where(leads, second.vector, 0), dual)

    def moving(model: Model) -> Array:
        rates = Rates.of(model, prepared)
        single = modes.moving_single_mode(rates, prepared, slowest, rtol)
        value = slowest.eigenvalue.real if single is None else single.value.real
        if second is not None:
            value = jnp.where(leads, _real_part(rates, mode), value)
        # The slower of the two rates is now in the first place.
        found = _Candidates(slowest._replace(eigenvalue=value), second and second._replace(rate=jnp.inf))  # type: ignore[arg-type]
        return _as_time(found, model.site_size, prepared.unit, prepared.error, rtol)[0]

    return jax.jvp(moving, primals, tangents)


@jax.custom_jvp
def _real_part(rates: Rates, mode: modes.Mode) -> Array:
    return mode.value


@_real_part.defjvp
def _real_part_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    rates, mode = primals
    return _real_part(*primals), tangents[0].pair_form(mode.left, _once_only(rates, mode.right)).real


@jax.custom_jvp
def _once_only(rates: Rates, vector: Array) -> Array:
    return vector


@_once_only.defjvp
def _once_only_jvp(primals: tuple, tangents: tuple) -> tuple:
    raise NotImplementedError("T3 has no second derivative here. Take differences of its gradient.")
