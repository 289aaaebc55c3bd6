"""Derivatives of the solves with B_k, by implicit differentiation at the converged answer."""

import functools
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcopy.coalescent.results import one_or_nan
from jaxcopy.operators.lineages import Level, Lineages
from jaxcopy.operators.matrices import Dense, Matrix
from jaxcopy.precision import derivative_tolerance, epsilon
from jaxcopy.solvers import lineages
from jaxcopy.solvers.lineages import Effort
from jaxcopy.tracing import held_fixed, without_derivative


def _moving(level: Level, rates: Matrix, c: Array) -> Lineages:
    """-B_k in the form that JAX differentiates. It is applied once, so a dense A costs little."""
    return Lineages.of(level, Dense(rates.dense()), c)


def solve_level(level: Level, rates: Matrix, c: Array, b: Array, effort: Effort) -> tuple[Array, Array]:
    """`solvers.genealogy.solve_level`, with derivatives of every order.

    The error rides along as one more unknown, which no equation uses. As `aux` it would break `jacfwd`.
    """

    def solver(transposed: bool, _: object, longer: Array) -> Array:
        b, operator = longer[:-1], Lineages.of(level, *held_fixed((rates, c)), transposed=transposed)
        # The answer's own source is positive, and the caller judges its error. A derivative's has any sign,
        # and is measured against a source that makes a time, or if transposed a chance.
        positive = (b > 0).all() & (not transposed)
        typical = jnp.ones_like(b) if transposed else 1 + operator.merging
        size = jnp.abs(b).sum() if transposed else (jnp.abs(b) / typical).max()
        scale = jnp.where(positive, b, typical * jnp.where(size > 0, size, 1))
        x, _, error = lineages.solve(operator, b, scale, effort, summed=transposed)
        allowed = effort.goal + jnp.where(positive, derivative_tolerance(), epsilon())
        return jnp.append(x * one_or_nan(error <= allowed), error)

    def apply(longer: Array) -> Array:
        return jnp.pad(_moving(level, rates, c)(longer[:-1]), (0, 1))

    forward, backward = (functools.partial(solver, transposed) for transposed in (False, True))
    found = lax.custom_linear_solve(apply, jnp.pad(b, (0, 1)), forward, backward)
    return found[:-1], held_fixed(found[-1])


merger_rate = jax.custom_jvp(lineages.merger_rate)
"""`solvers.lineages.merger_rate`, with its first derivatives. Higher ones are NaN."""


@merger_rate.defjvp
def _merger_rate_jvp(primals: tuple, tangents: tuple) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """d rate = y . d(-B_k) x / y . x, for the left and right eigenvectors."""
    level, rates, c, _, effort = primals
    tight = replace(effort, goal=jnp.minimum(effort.goal, derivative_tolerance() / 10))
    right = lineages.slowest_decay(Lineages.of(level, *held_fixed((rates, c))), tight)
    # The transpose has no accurate product. Its rounding, like that of the change in B_k, grows as 1 / rate.
    rounding = 8 * epsilon() * level.counts[:, 0].sum() / right.rate
    left = lineages.slowest_decay(
        Lineages.of(level, *held_fixed((rates, c)), transposed=True),
        replace(tight, goal=jnp.maximum(tight.goal, rounding)),
    )
    known = one_or_nan(jnp.maximum(right.error, left.error) + rounding <= 2 * derivative_tolerance())
    x, y = without_derivative((right.vector, left.vector * known), rates, c)

    def form(rates: Matrix, c: Array) -> Array:
        return (y * _moving(level, rates, c)(x)).sum() / (y * x).sum()

    _, change = jax.jvp(form, (rates, c), tangents[1:3])
    return (without_derivative(right.rate, rates, c), right.error), (change, jnp.zeros_like(right.error))
