"""The derivative rules of `timescales` and `quasistationary`.

The first derivative of a time is a sum over the rates of a gradient, which is computed along with the answer.
So a plain `jax.grad` compiles no solver, and one by c alone needs only the diagonals of P and Q. Higher
derivatives differentiate that gradient, through the eigenvectors' rules in `modes`.
"""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxcopy.backend import evaluate, matmul, to_device, xp
from jaxcopy.coalescent.results import (
    Quasistationary,
    Timescales,
    as_quasistationary,
    as_timescales,
    one_or_nan,
    reported,
)
from jaxcopy.coalescent.rules import modes
from jaxcopy.coalescent.rules.modes import Mode, Rates
from jaxcopy.model.model import Model, in_units_of_m, stored_rates, without_known_rates
from jaxcopy.model.prepared import Prepared
from jaxcopy.precision import derivative_tolerance, is_double, tolerance
from jaxcopy.solvers import chain
from jaxcopy.solvers.chain import Answer
from jaxcopy.solvers.plan.engines import dense_engine
from jaxcopy.solvers.plan.timescales import Job
from jaxcopy.solvers.types import Solution, Wanted
from jaxcopy.tracing import is_traced, without_derivative


class LogGradient(NamedTuple):
    """Of log T1 and log T2. Those by the rates have the shape in which the rates are stored."""

    t2_by_c: Array
    t2_by_rate: Array | None = None
    t1_by_rate: Array | None = None


def solve_for_derivative(model: Model, job: Job, wanted: Wanted, *, strict: bool = False) -> Answer:
    """Solve to the default tolerance or better, and name the method as a transformation does."""
    finer = job._replace(wanted=wanted, rtol=min(job.rtol, tolerance(None)))
    return chain.solve(model, finer, strict=strict)._replace(method=_name(job))


def _name(job: Job) -> str:
    return job.method if isinstance(job.method, str) else "auto"


Restore = Callable[[Model], Model]
"""Puts back the known rates, which pass the rules by."""


def _with_rule(rule: Callable[[Model, Job, Restore], Any], model: Model, job: Job) -> Any:
    rest, restore = without_known_rates(in_units_of_m(model))
    found = rule(rest, job, restore)
    return dataclasses.replace(found, residual=without_derivative(found.residual, rest))


def differentiable_timescales(model: Model, job: Job) -> Timescales:
    return _with_rule(_timescales, model, job)


def differentiable_mode(model: Model, job: Job) -> Quasistationary:
    return _with_rule(_mode, model, job)


def _solved(rest: Model, job: Job, restore: Restore) -> Any:
    """The result under a transformation that takes no derivative. A failure gives NaN."""
    answer = chain.solve(restore(rest), job, strict=False)
    return to_device(reported(rest, answer._replace(method=_name(job)), job))


_timescales, _mode = (jax.custom_jvp(_solved, nondiff_argnums=(1, 2)) for _ in range(2))


@functools.partial(_timescales.defjvp, symbolic_zeros=True)
def _timescales_jvp(
    job: Job, restore: Restore, primals: tuple, tangents: tuple
) -> tuple[Timescales, Timescales]:
    (model,), (change,) = primals, tangents
    d_rates = stored_rates(change) and stored_rates(change).values
    by_rates = d_rates is not None and not isinstance(d_rates, SymbolicZero)
    times, gradient = _with_gradient(model, job, restore, by_rates)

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


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2, 3))
def _with_gradient(rest: Model, job: Job, restore: Restore, by_rates: bool) -> tuple[Timescales, LogGradient]:
    answer = solve_for_derivative(
        restore(rest), job._replace(for_gradient=True), "vectors" if by_rates else "slopes"
    )
    prepared, found, _ = answer
    engine = dense_engine(prepared.size if by_rates else 1, prepared, found)
    rtol, times = max(job.rtol, derivative_tolerance()), reported(rest, answer, job)
    error = gradient_error(prepared, found)
    if not is_traced(times, error) and times.converged and not error <= rtol:
        warnings.warn(
            f"The derivative of T2 is NaN. {why_no_gradient(error, rtol)}", RuntimeWarning, stacklevel=2
        )
    return to_device((evaluate(_marked, times, error, rtol), engine.run(_gradient, prepared, found, rtol)))


def gradient_error(model: Prepared, found: Solution) -> Array:
    """Of the gradient by c if the solution has slopes, and otherwise of that by the rates too."""
    if found.vectors is None:
        assert found.slopes is not None, (
            "A method must give P and Q, or the slopes, when it is asked for them."
        )
        return found.slopes.error
    like = np.zeros((), found.vectors.right.dtype)  # P itself stays where it is.
    return evaluate(_error_by_rates, model, found.rate, found.vectors.error, like)


def _error_by_rates(model: Prepared, rate: Array, error: Array, like: Array) -> Array:
    return xp.maximum(error, xp.nan_to_num(modes.rounding_by_rates(model, 1 / rate, like)))


def why_no_gradient(known_error: Array, rtol: float) -> str:
    """The cause and the remedy, for a `gradient_error` above `rtol`."""
    if not (error := float(known_error)) < 1:
        return (
            "It needs P and Q, which are not defined or were not found: lambda_2 is repeated, or nearly so, "
            "as when weak links all but cut the network. Keep the weakest rates and c further from 0."
        )
    remedies = ["float64"] * (not is_double()) + [f"rtol={min(2 * error, 0.9):.0e}"]
    return (
        f"It needs P and Q, from which its error may be {error:.1e}, above the {rtol:g} allowed. "
        f"Try {', or '.join(remedies)}, or keep the rates within fewer decades."
    )


def _marked(times: Timescales, error: Array, rtol: float) -> Timescales:
    """A result whose derivative has failed is not converged either."""
    residual = xp.where(error <= rtol, times.residual, xp.maximum(times.residual, error))
    return dataclasses.replace(times, converged=times.converged & (error <= rtol), residual=residual)


def _gradient(model: Prepared, found: Solution, rtol: float) -> LogGradient:
    if found.slopes is None:
        single = modes.single_mode(model, found.relaxation, rtol)
        return _from_modes(model, modes.pair_mode(found, rtol), single, rtol)
    return LogGradient(
        -one_or_nan(found.slopes.error <= rtol) * found.slopes.values / (found.rate * model.unit)
    )


def t2_gradient(model: Prepared, pair: Mode) -> LogGradient:
    """From d lambda_2 = sum(Q * dB P), and T2 = -M / lambda_2."""
    scale = -1 / (pair.value * model.unit)
    by_a = 2 * scale * matmul(pair.left, pair.right)
    return LogGradient(-scale * xp.diag(pair.left) * xp.diag(pair.right), _by_rate(model, by_a))


def _from_modes(model: Prepared, pair: Mode, single: Mode | None, rtol: Array | float) -> LogGradient:
    by_c, by_rate, _ = t2_gradient(model, pair)
    assert by_rate is not None, "t2_gradient always gives it."
    by_rate = one_or_nan(modes.rounding_by_rates(model, -1 / pair.value, pair.right) <= rtol) * by_rate
    if single is None:
        return LogGradient(by_c, by_rate)
    by_a = xp.outer(single.left, single.right).real * modes.frame(model)
    return LogGradient(by_c, by_rate, -_by_rate(model, by_a) / (single.value.real * model.unit))


def _by_rate(model: Prepared, by_a: Array) -> Array:
    """Raising m_ij raises A_ij and lowers A_ii."""
    return model.rates.at_links(by_a) - model.rates.at_rows(xp.diag(by_a))


@_with_gradient.defjvp
def _with_gradient_jvp(job: Job, restore: Restore, by_rates: bool, primals: tuple, tangents: tuple) -> tuple:
    prepared, found, name = solve_for_derivative(restore(primals[0]), job, "vectors")
    return jax.jvp(
        lambda rest: _moving_gradient(restore(rest), prepared, found, job.rtol, name, by_rates),
        primals,
        tangents,
    )


@functools.partial(jax.jit, static_argnums=(4, 5))
def _moving_gradient(
    model: Model, prepared: Prepared, found: Solution, rtol: float, name: str, by_rates: bool
) -> tuple[Timescales, LogGradient]:
    """`_with_gradient` of a solution whose values are tied to the model's leaves."""
    rates, pair = Rates.of(model, prepared), _moving_pair(model, prepared, found, rtol)
    single = modes.moving_single_mode(rates, prepared, found.relaxation, rtol)
    relaxation = found.relaxation if single is None else found.relaxation._replace(eigenvalue=single.value)
    times = as_timescales(
        found._replace(relaxation=relaxation, rate=-pair.value), model.site_size / prepared.unit, rtol, name
    )
    gradient = _from_modes(prepared, pair, single, jnp.maximum(rtol, derivative_tolerance()))
    return times, gradient if by_rates else LogGradient(gradient.t2_by_c)


def _moving_pair(model: Model, prepared: Prepared, found: Solution, rtol: float) -> Mode:
    pair = modes.moving_pair_mode(Rates.of(model, prepared), prepared, modes.pair_mode(found, rtol))
    return pair._replace(value=modes.unless_rounded_away(pair.value, model, prepared, 1 / found.rate, rtol))


@_mode.defjvp
def _mode_jvp(job: Job, restore: Restore, primals: tuple, tangents: tuple) -> tuple:
    prepared, found, name = solve_for_derivative(restore(primals[0]), job, "vectors")
    return jax.jvp(
        lambda rest: _moving_mode(restore(rest), prepared, found, job.rtol, name), primals, tangents
    )


@functools.partial(jax.jit, static_argnums=4)
def _moving_mode(
    model: Model, prepared: Prepared, found: Solution, rtol: float, name: str
) -> Quasistationary:
    assert found.vectors is not None
    pair = _moving_pair(model, prepared, found, rtol)
    found = found._replace(rate=-pair.value, vectors=found.vectors._replace(right=pair.right, left=pair.left))
    return as_quasistationary(found, model.site_size / prepared.unit, rtol, name)
