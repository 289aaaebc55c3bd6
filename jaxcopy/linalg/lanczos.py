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
from jaxcopy.tracing import repeat

LinearMap = Callable[[Array], Array]


class Recurrence(NamedTuple):
    """The last two vectors, which may be in a lower precision than the numbers."""

    previous: Array
    current: Array
    scale: Array
    """q_k = scale * current. It is 0 once the vectors span an invariant subspace."""
    beta: Array
    matrix: Tridiagonal

    def in_float32(self) -> "Recurrence":
        vectors = (self.previous, self.scale * self.current)
        previous, current = (vector.astype(jnp.float32) for vector in vectors)
        return Recurrence(previous, current, jnp.sign(self.scale), self.beta, self.matrix)


def begin(start: Array, capacity: int) -> Recurrence:
    """The recurrence before its first step, with room for `capacity` steps."""
    zero, empty = jnp.zeros((), start.dtype), jnp.zeros(capacity + 1, start.dtype)
    matrix = Tridiagonal(empty, empty, jnp.asarray(0))
    return Recurrence(jnp.zeros_like(start), start, lax.rsqrt(jnp.sum(start**2)), zero, matrix)


def _image(apply: LinearMap, state: Recurrence) -> tuple[Array, Array]:
    """A q_k - beta q_(k-1), and q_k. The barrier lets q_k take the place of q_(k-1), with no copy."""
    scale, beta = (number.astype(state.current.dtype) for number in (state.scale, state.beta))
    image, current = lax.optimization_barrier(
        (scale * apply(state.current) - beta * state.previous, state.current)
    )
    return image, lax.optimization_barrier(scale * current)


def step(apply: LinearMap, state: Recurrence) -> Recurrence:
    """Find one more alpha and beta, and the next vector."""
    (alphas, betas, size), (image, q) = state.matrix, _image(apply, state)

    def dot(a: Array, b: Array) -> Array:
        if a.dtype == alphas.dtype:
            return jnp.sum(a * b)
        return jnp.sum(a * b, axis=(-2, -1)).astype(alphas.dtype).sum()

    alpha = dot(image, q)
    following = image - alpha.astype(q.dtype) * q
    beta = jnp.sqrt(dot(following, following))
    exhausted = beta <= 64 * jnp.finfo(q.dtype).eps * (alpha + state.beta)
    matrix = Tridiagonal(alphas.at[size].set(alpha), betas.at[size].set(beta), size + (state.scale > 0))
    return Recurrence(q, following, jnp.where(exhausted, 0, 1 / beta), beta, matrix)


def converge(
    apply: LinearMap,
    state: Recurrence,
    unfinished: Callable[[Ritz], Array],
    max_steps: Array | int,
    stride: int,
    ritz: Ritz | None = None,
) -> tuple[Ritz, Recurrence]:
    """Step while `unfinished`, which is asked every `stride` steps. `ritz` resumes an earlier call."""
    max_steps = jnp.minimum(max_steps, len(state.matrix.diagonal) - stride)

    def going(state: Recurrence, ritz: Ritz) -> Array:
        return unfinished(ritz) & (state.scale > 0) & (state.matrix.size < max_steps)

    def advance(loop: tuple[Recurrence, Ritz, Array]) -> tuple[Recurrence, Ritz, Array]:
        state = lax.fori_loop(0, stride, lambda _, state: step(apply, state), loop[0])
        ritz = lowest_ritz(state.matrix)
        return state, ritz, going(state, ritz)

    if ritz is None:
        start = (state, Ritz(*3 * [jnp.full_like(state.beta, jnp.nan)]), jnp.asarray(max_steps > 0))
    else:
        start = (state, ritz, going(state, ritz))
    state, ritz, _ = lax.while_loop(lambda loop: loop[2], advance, start)
    return ritz, state


def combine(apply: LinearMap, first: Array, state: Recurrence, matrix: Tridiagonal, weights: Array) -> Array:
    """The second pass: `first` plus the sum of weights[k] q_k over the steps from `state` onwards."""

    def add(k: Array, loop: tuple[Array, Recurrence]) -> tuple[Array, Recurrence]:
        (image, q), beta = _image(apply, loop[1]), matrix.couplings[k]
        return loop[0] + weights[k] * q, Recurrence(q, image - matrix.diagonal[k] * q, 1 / beta, beta, matrix)

    return repeat(state.matrix.size, matrix.size, add, (first, state))[0]
