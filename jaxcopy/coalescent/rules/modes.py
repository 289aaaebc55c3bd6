"""Derivatives of eigenvalues and eigenvectors, by implicit differentiation at the converged answer.

Each function here returns a value that is already known, and tells JAX how it moves with the model. A rule
calls the functions again for the values that it needs, so both modes and every order follow. No rule assumes
detailed balance, since changing one rate breaks it.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve

from jaxcopy.backend import matmul, xp
from jaxcopy.coalescent.results import one_or_nan
from jaxcopy.linalg.inverse_iteration import eigenvectors_at
from jaxcopy.linalg.linear_solve import refine, relative_size
from jaxcopy.model.model import Model, stored_rates
from jaxcopy.model.prepared import Prepared
from jaxcopy.operators.generator import generator
from jaxcopy.operators.pairs import Pairs, finite_part, open_pairs, symmetric_part
from jaxcopy.precision import (
    derivative_solve,
    derivative_tolerance,
    float_type,
    inner_solve,
    least_overlap,
    near_shift,
)
from jaxcopy.solvers.reduction.resolvent import Resolvent, general_resolvent
from jaxcopy.solvers.types import Relaxation, Solution
from jaxcopy.tracing import held_fixed, without_derivative


class Rates(NamedTuple):
    """The variables that B is linear in, in the unit of a `Prepared` model: A, and c where it is finite."""

    a: Array
    c: Array

    @classmethod
    def of(cls, model: Model, prepared: Prepared) -> "Rates":
        return cls(generator(stored_rates(model)) / prepared.unit, finite_part(model.c) / prepared.unit)

    @property
    def T(self) -> "Rates":
        return Rates(self.a.T, self.c)

    def pair_product(self, x: Array, support: Array) -> Array:
        """B x, for symmetric x. Unlike `Pairs` it is linear in c, which may be a tangent."""
        moved = matmul(self.a, x)
        return jnp.where(support, moved + moved.T - jnp.diag(self.c * jnp.diag(x)), 0)

    def pair_form(self, left: Array, right: Array) -> Array:
        """sum(left * B right), for symmetric arrays that vanish where c is infinite."""
        return 2 * jnp.sum(self.a * matmul(left, right)) - jnp.sum(self.c * jnp.diag(left) * jnp.diag(right))


def rounding_by_rates(model: Prepared, time: Array, x: Array) -> Array:
    """The error that rounding x leaves in the elasticities to the rates, if pairs last for this time.

    They rest on differences of x across links, and x is level to one part in the number of hops taken.
    """
    return xp.finfo(x.dtype).eps * (model.stationary * model.exits).sum() * time


def unless_rounded_away(
    x: Array, model: Model, prepared: Prepared, time: Array, rtol: Array | float
) -> Array:
    """x, with NaN for its derivatives by the rates where `rounding_by_rates` would spoil them."""
    lost = rounding_by_rates(prepared, held_fixed(time), x) > jnp.maximum(rtol, derivative_tolerance())
    return x + jnp.where(lost, without_derivative(jnp.zeros(x.shape, x.dtype), stored_rates(model)), 0)


class Mode(NamedTuple):
    """An eigenvalue with its eigenvectors, scaled so that sum(left * right) = 1."""

    value: Array
    right: Array
    left: Array


def frame(model: Prepared) -> Array:
    """sqrt(Q_i / Q_j). Multiplied by it entry by entry, A is as near to normal as a scaling makes it."""
    half = xp.where(model.closed.all(), model.log_weights / 2, 0)
    reach = np.log(np.finfo(float_type()).max) / 2
    return xp.exp(xp.clip(half[:, None] - half[None, :], -reach, reach))


def single_mode(model: Prepared, found: Relaxation, rtol: float) -> Mode | None:
    """lambda_1 in that frame: one eigenvector if it is repeated, NaN if defective, and None for one site."""
    if model.size == 1:
        return None
    value = found.eigenvalue.real if model.reversible else found.eigenvalue
    right, left = eigenvectors_at(model.generator * frame(model), value)
    overlap = (left * right).sum()
    simple = (xp.abs(overlap) > 10 * least_overlap()) & (found.error <= rtol)
    return Mode(value, right, xp.where(simple, left / overlap, xp.nan))


@jax.jit
def moving_single_mode(rates: Rates, model: Prepared, found: Relaxation, rtol: float) -> Mode | None:
    """`single_mode`, tied to the rates."""
    if (mode := single_mode(model, found, rtol)) is None:
        return None
    a = rates.a * frame(model)
    return Mode(_eigenvalue(a, mode), *_eigenvectors(a, mode))


@jax.custom_jvp
def _eigenvalue(a: Array, mode: Mode) -> Array:
    return mode.value


@_eigenvalue.defjvp
def _eigenvalue_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    right, left = _eigenvectors(*primals)
    return _eigenvalue(*primals), jnp.sum(left * matmul(tangents[0], right))


@jax.custom_jvp
def _eigenvectors(a: Array, mode: Mode) -> tuple[Array, Array]:
    return mode.right, mode.left


@_eigenvectors.defjvp
def _eigenvectors_jvp(primals: tuple, tangents: tuple) -> tuple:
    """The reduced resolvent, as the mean of two just off the eigenvalue, leaves out a repeated mode too."""
    a, da = primals[0], tangents[0]
    value, (right, left) = _eigenvalue(*primals), _eigenvectors(*primals)
    change = jnp.sum(left * matmul(da, right))
    offset = 1j * near_shift() * jnp.abs(value)
    sides = [lu_factor(a - (value + sign * offset) * jnp.eye(len(a))) for sign in (1, -1)]

    def moved(x: Array, transpose: int) -> Array:
        push = (change * x - matmul(da.T if transpose else da, x)).astype(offset.dtype)
        mean = (lu_solve(sides[0], push, transpose) + lu_solve(sides[1], push, transpose)) / 2
        return mean if jnp.iscomplexobj(x) else mean.real

    return (right, left), (moved(right, 0), moved(left, 1))


def pair_mode(found: Solution, rtol: float) -> Mode:
    """lambda_2 with P and Q, which are NaN unless they converged."""
    assert found.vectors is not None
    right, left, error, _ = found.vectors
    factor = one_or_nan(xp.maximum(error, found.error) <= rtol)
    return Mode(-found.rate, right * factor, left * factor)


def moving_pair_mode(rates: Rates, model: Prepared, mode: Mode) -> Mode:
    """The same mode, tied to the rates."""
    return Mode(_pair_eigenvalue(rates, model, mode), *_pair_eigenvectors(rates, model, mode))


@jax.custom_jvp
def _pair_eigenvalue(rates: Rates, model: Prepared, mode: Mode) -> Array:
    """lambda_2, with d lambda_2 = sum(Q * dB P)."""
    return mode.value


@_pair_eigenvalue.defjvp
def _pair_eigenvalue_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    right, left = _pair_eigenvectors(*primals)
    return _pair_eigenvalue(*primals), tangents[0].pair_form(left, right)


@jax.custom_jvp
def _pair_eigenvectors(rates: Rates, model: Prepared, mode: Mode) -> tuple[Array, Array]:
    """P and Q."""
    return mode.right, mode.left


@_pair_eigenvectors.defjvp
@jax.jit
def _pair_eigenvectors_jvp(primals: tuple, tangents: tuple) -> tuple:
    """(lambda - B) dP = (dB - d lambda) P away from the mode, likewise for Q, then their normalisations."""
    rates, change = primals[0], tangents[0]
    model, known = lax.stop_gradient(primals[1:])
    value, (right, left) = _pair_eigenvalue(*primals), _pair_eigenvectors(*primals)
    support, d_value = open_pairs(model.c), change.pair_form(left, right)
    resolvent = general_resolvent(model, known.value * (1 - near_shift()))
    forward = functools.partial(_deflated_solve, model.pairs().accurately, resolvent, known)
    backward = functools.partial(
        _deflated_solve, model.pairs(transposed=True), resolvent.T, Mode(known.value, known.left, known.right)
    )

    def moved(rates: Rates, change: Rates, right: Array, left: Array, *solvers: functools.partial) -> Array:
        def regular(x: Array) -> Array:
            x = symmetric_part(x, support)
            return value * x - rates.pair_product(x, support) + right * jnp.sum(left * x)

        solve, transposed = (
            lambda _, b, solver=solver: solver(symmetric_part(b, support)) for solver in solvers
        )
        return lax.custom_linear_solve(
            regular, change.pair_product(right, support) - d_value * right, solve, transposed
        )

    d_right = moved(rates, change, right, left, forward, backward)
    d_left = moved(rates.T, change.T, left, right, backward, forward)
    drift = d_left.sum()
    return (right, left), (d_right + drift * right, d_left - drift * left)


def _deflated_solve(apply: Pairs, resolvent: Resolvent, mode: Mode, b: Array) -> Array:
    """Solve (lambda - B + P Q^T) x = b. NaN if it fails."""

    def away(x: Array) -> Array:
        return x - mode.right * jnp.sum(mode.left * x)

    x, error = refine(
        lambda x: mode.value * x - apply(x),
        lambda r: away(resolvent(away(r), inner_solve())),
        away(b),
        derivative_solve(),
        lambda x, correction, _: relative_size(correction, jnp.abs(x) + inner_solve() * jnp.abs(b).max()),
    )
    return jnp.where(error <= derivative_tolerance(), x + b - away(b), jnp.nan)
