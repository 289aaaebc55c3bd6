"""Lanczos' method for the lowest eigenvalue of a positive definite map, with no stored basis.

The orthonormal vectors q_k obey  beta_k q_(k+1) = A q_k - alpha_k q_k - beta_(k-1) q_(k-1).  The alphas and
betas form a tridiagonal matrix whose lowest eigenvalue falls towards that of A. Only two vectors are kept,
so the eigenvector takes a second pass.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcopy.linalg.tridiagonal import Ritz, Tridiagonal, lowest_ritz
from jaxcopy.tracing import epsilon

LinearMap = Callable[[Array], Array]


class Recurrence(NamedTuple):
    """The last two vectors. Each keeps its scale beside it, which saves a pass over memory."""

    previous: Array
    current: Array
    previous_scale: Array
    scale: Array
    """q_k = scale * current. It is 0 once the vectors span an invariant subspace."""
    beta: Array
    matrix: Tridiagonal


def begin(start: Array, capacity: int) -> Recurrence:
    """The recurrence before its first step, with room for `capacity` steps."""
    zero, empty = jnp.zeros((), start.dtype), jnp.zeros(capacity + 1, start.dtype)
    matrix = Tridiagonal(empty, empty, jnp.asarray(0))
    return Recurrence(jnp.zeros_like(start), start, zero, lax.rsqrt(jnp.sum(start**2)), zero, matrix)


def step(apply: LinearMap, state: Recurrence) -> Recurrence:
    """Find one more alpha and beta, and the next vector."""
    previous, current, previous_scale, scale, beta, (alphas, betas, size) = state
    image = scale * apply(current) - (beta * previous_scale) * previous
    alpha = scale * jnp.sum(image * current)
    following = image - (alpha * scale) * current
    new_beta = jnp.sqrt(jnp.sum(following**2))
    exhausted = new_beta <= 64 * epsilon() * (alpha + beta)
    matrix = Tridiagonal(alphas.at[size].set(alpha), betas.at[size].set(new_beta), size + (scale > 0))
    return Recurrence(current, following, scale, jnp.where(exhausted, 0, 1 / new_beta), new_beta, matrix)


def converge(
    apply: LinearMap,
    state: Recurrence,
    unfinished: Callable[[Ritz], Array],
    max_steps: Array | int,
    stride: int,
) -> tuple[Ritz, Tridiagonal]:
    """Step while `unfinished`, which is asked every `stride` steps."""
    max_steps = jnp.minimum(max_steps, len(state.matrix.diagonal) - stride)

    def advance(loop: tuple[Recurrence, Ritz, Array]) -> tuple[Recurrence, Ritz, Array]:
        state = lax.fori_loop(0, stride, lambda _, state: step(apply, state), loop[0])
        ritz = lowest_ritz(state.matrix)
        return state, ritz, unfinished(ritz) & (state.scale > 0) & (state.matrix.size < max_steps)

    unknown = jnp.full_like(state.beta, jnp.nan)
    start = (state, Ritz(unknown, unknown, unknown), max_steps > 0)
    state, ritz, _ = lax.while_loop(lambda loop: loop[2], advance, start)
    return ritz, state.matrix


def combine(apply: LinearMap, first: Array, state: Recurrence, matrix: Tridiagonal, weights: Array) -> Array:
    """The second pass: `first` plus the sum of weights[k] q_k over the steps from `state` onwards."""

    def add(k: Array, loop: tuple[Array, Recurrence]) -> tuple[Array, Recurrence]:
        total, (previous, current, previous_scale, scale, beta, _) = loop
        image = scale * apply(current) - (beta * previous_scale) * previous
        following, beta = image - (matrix.diagonal[k] * scale) * current, matrix.couplings[k]
        state = Recurrence(current, following, scale, 1 / beta, beta, matrix)
        return total + (weights[k] * scale) * current, state

    return lax.fori_loop(state.matrix.size, matrix.size, add, (first, state))[0]
