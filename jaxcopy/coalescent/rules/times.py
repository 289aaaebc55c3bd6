"""The derivative rules of `timescales` and `quasistationary`.

The first derivative of a time is a sum over the rates of a gradient, which is computed along with the answer.
So a plain `jax.grad` compiles no solver, and one by c alone needs only the diagonals of P and Q. Higher
derivatives differentiate that gradient, through the eigenvectors' rules in `derivatives`.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxcopy.backend import evaluate, matmul, prefers_device, to_device, xp
from jaxcopy.coalescent import methods
from jaxcopy.coalescent.methods import Answer, Job
from jaxcopy.coalescent.results import (
    Quasistationary,
    Timescales,
    as_quasistationary,
    as_timescales,
    one_or_nan,
)
from jaxcopy.coalescent.rules import modes
from jaxcopy.coalescent.rules.modes import Mode, Rates
from jaxcopy.model.model import Model, stored_rates
from jaxcopy.model.prepared import Prepared
from jaxcopy.precision import derivative_tolerance, tolerance
from jaxcopy.solvers.types import Solution, Wanted


class LogGradient(NamedTuple):
    """Of log T1 and log T2. Those by the rates have the shape in which the rates are stored."""

    t2_by_c: Array
    t2_by_rate: Array | None = None
    t1_by_rate: Array | None = None


def reported(model: Model, answer: Answer, job: Job) -> Any:
    """The public result: `Quasistationary` if the job wants the vectors, and otherwise `Timescales`."""
    wants_vectors = job.wanted == "vectors"
    found = answer.solution if wants_vectors else answer.solution._replace(vectors=None, slopes=None)
    arguments = (wants_vectors, answer.method, found, model.site_size, answer.model.unit, job.rtol)
    return evaluate(
        _report, *arguments, static=(0, 1), on_device=wants_vectors and prefers_device(model.num_sites)
    )


def _report(vectors: bool, method: str, found: Solution, site_size: Array, unit: Array, rtol: float) -> Any:
    return (as_quasistationary if vectors else as_timescales)(found, site_size / unit, rtol, method)


def solve_for_derivative(model: Model, job: Job, wanted: Wanted, *, strict: bool = False) -> Answer:
    """Solve to the default tolerance or better, and name the method as a transformation does."""
    finer = job._replace(wanted=wanted, rtol=min(job.rtol, tolerance(None)))
    return methods.solve(model, finer, strict=strict)._replace(method=_name(job))


def _name(job: Job) -> str:
    return job.method if isinstance(job.method, str) else "auto"


def _solved(model: Model, job: Job) -> Any:
    """The result under a transformation that takes no derivative. A failure gives NaN."""
    return to_device(
        reported(model, methods.solve(model, job, strict=False)._replace(method=_name(job)), job)
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def differentiable_timescales(model: Model, job: Job) -> Timescales:
    return _solved(model, job)


@functools.partial(differentiable_timescales.defjvp, symbolic_zeros=True)
def _timescales_jvp(job: Job, primals: tuple[Model], tangents: tuple[Model]) -> tuple[Timescales, Timescales]:
    (model,), (change,) = primals, tangents
    d_rates = stored_rates(change).values
    times, gradient = _with_gradient(model, job, not isinstance(d_rates, SymbolicZero))

    def moved(time: Array, *terms: tuple[Array | None, Any]) -> Array:
        terms = (*terms, (1 / model.site_size, change.site_size))
        parts = [
            jnp.vdot(by, d, precision="highest")
            for by, d in terms
            if by is not None and not isinstance(d, SymbolicZero)
        ]
        return time * sum(parts[1:], parts[0]) if parts else jnp.zeros_like(time)

    d_t1 = moved(times.t1, (gradient.t1_by_rate, d_rates))
    d_t2 = moved(times.t2, (gradient.t2_by_rate, d_rates), (gradient.t2_by_c, change.c))
    unchanged: Any = np.zeros((), jax.dtypes.float0)  # The tangent of a bool or an int.
    d_residual: Any = np.zeros((), times.residual.dtype)
    return times, Timescales(d_t1, d_t2, unchanged, unchanged, d_residual, times.method)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def _with_gradient(model: Model, job: Job, by_rates: bool) -> tuple[Timescales, LogGradient]:
    answer = solve_for_derivative(model, job, "vectors" if by_rates else "slopes")
    on_device = by_rates and prefers_device(model.num_sites)
    gradient = evaluate(_gradient, answer.model, answer.solution, job.rtol, on_device=on_device)
    return to_device((reported(model, answer, job), gradient))


def _gradient(model: Prepared, found: Solution, rtol: float) -> LogGradient:
    if found.slopes is None:
        single = modes.single_mode(model, found.relaxation, rtol)
        return _from_modes(model, modes.pair_mode(found, rtol), single)
    accurate = found.slopes.error <= xp.maximum(rtol, derivative_tolerance())
    return LogGradient(-one_or_nan(accurate) * found.slopes.values / (found.rate * model.unit))


def t2_gradient(model: Prepared, pair: Mode) -> LogGradient:
    """From d lambda_2 = sum(Q * dB P), and T2 = -M / lambda_2."""
    scale = -1 / (pair.value * model.unit)
    by_a = 2 * scale * matmul(pair.left, pair.right)
    return LogGradient(-scale * xp.diag(pair.left) * xp.diag(pair.right), _by_rate(model, by_a))


def _from_modes(model: Prepared, pair: Mode, single: Mode | None) -> LogGradient:
    if single is None:
        return t2_gradient(model, pair)
    by_a = xp.outer(single.left, single.right).real * modes.frame(model)
    return t2_gradient(model, pair)._replace(
        t1_by_rate=-_by_rate(model, by_a) / (single.value.real * model.unit)
    )


def _by_rate(model: Prepared, by_a: Array) -> Array:
    """Raising m_ij raises A_ij and lowers A_ii."""
    return model.rates.at_links(by_a) - model.rates.at_rows(xp.diag(by_a))


@_with_gradient.defjvp
def _with_gradient_jvp(job: Job, by_rates: bool, primals: tuple, tangents: tuple) -> tuple:
    prepared, found, name = solve_for_derivative(primals[0], job, "vectors")
    return jax.jvp(
        lambda model: _moving_gradient(model, prepared, found, job.rtol, name, by_rates), primals, tangents
    )


@functools.partial(jax.jit, static_argnums=(4, 5))
def _moving_gradient(
    model: Model, prepared: Prepared, found: Solution, rtol: float, name: str, by_rates: bool
) -> tuple[Timescales, LogGradient]:
    """`_with_gradient` of a solution whose values are tied to the model's leaves."""
    rates = Rates.of(model, prepared)
    pair = modes.moving_pair_mode(rates, prepared, modes.pair_mode(found, rtol))
    single = modes.moving_single_mode(rates, prepared, found.relaxation, rtol)
    relaxation = found.relaxation if single is None else found.relaxation._replace(eigenvalue=single.value)
    times = as_timescales(
        found._replace(relaxation=relaxation, rate=-pair.value), model.site_size / prepared.unit, rtol, name
    )
    gradient = _from_modes(prepared, pair, single)
    return times, gradient if by_rates else LogGradient(gradient.t2_by_c)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def differentiable_mode(model: Model, job: Job) -> Quasistationary:
    return _solved(model, job)


@differentiable_mode.defjvp
def _mode_jvp(job: Job, primals: tuple, tangents: tuple) -> tuple:
    prepared, found, name = solve_for_derivative(primals[0], job, "vectors")
    return jax.jvp(lambda model: _moving_mode(model, prepared, found, job.rtol, name), primals, tangents)


@functools.partial(jax.jit, static_argnums=4)
def _moving_mode(
    model: Model, prepared: Prepared, found: Solution, rtol: float, name: str
) -> Quasistationary:
    assert found.vectors is not None
    pair = modes.moving_pair_mode(Rates.of(model, prepared), prepared, modes.pair_mode(found, rtol))
    found = found._replace(rate=-pair.value, vectors=found.vectors._replace(right=pair.right, left=pair.left))
    return as_quasistationary(found, model.site_size / prepared.unit, rtol, name)
