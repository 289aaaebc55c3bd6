"""Lanczos' method for the lowest eigenvalue of a positive definite map A, with no stored basis.

The orthonormal vectors q_k obey  beta_k q_(k+1) = A q_k - alpha_k q_k - beta_(k-1) q_(k-1).  The alphas and
betas form a tridiagonal matrix whose lowest eigenvalue, the Ritz value, falls towards that of A.

Speed is that of the memory, so the recurrence is split in two, and each part overwrites one array:

    p_k = (A + shift) q_k - (beta_(k-1) / d_(k-1)) p_(k-1),        beta_k q_(k+1) = p_k - d_k q_k,

where d_k = q_k . p_k. The shift keeps these pivots away from 0. For the eigenvector, the steps are repeated.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jaxcopy.backend import fori_loop, inner, kernel, overwrite, select, while_loop, xp
from jaxcopy.backend.tridiagonal import Ritz, Tridiagonal, lowest_ritz
from jaxcopy.backend.xla import materialised


class Operator:
    """A pytree with (A + shift) x = y + transpose(y), for y = half(x). It may override the passes."""

    def half(self, x: Array) -> Array:
        raise NotImplementedError

    def transpose(self, y: Array) -> Array:
        return y

    def first_pass(self, half_p: Array, vector: Array, scale: Array, carried: Array) -> tuple[Array, Array]:
        """Half of the next p, and its overlap with the vector. `half_p` must not be used again."""
        half_p = materialised(scale * self.half(vector) - carried * half_p)
        return half_p, inner(half_p, vector)

    def second_pass(self, half_p: Array, vector: Array, factor: Array) -> tuple[Array, Array]:
        """The next vector, and its squared norm. `vector` must not be used again."""
        vector = half_p + self.transpose(half_p) - factor * vector
        return vector, inner(vector, vector)


class Recurrence(NamedTuple):
    """The state after step k. The two arrays may be in a lower precision than the numbers."""

    half_p: Array
    """p_k is this plus its transpose."""
    next_vector: Array
    """beta_k q_(k+1)"""
    beta: Array
    pivot: Array
    shift: Array
    """The one that the operator includes: about a quarter of the norm of A."""
    exhausted: Array
    """Whether the vectors span an invariant subspace. Further steps then add no rows to the matrix."""
    matrix: Tridiagonal
    pivots: Array
    """Every d_k. The recurrence amplifies rounding, so repeated steps must use the very same."""
    samples: Any = None
    """A row of chosen entries of each q_k, which give those of the eigenvector with no step repeated."""


Sampler = Callable[[Array], Array]


def begin(start: Array, shift: Array, capacity: int) -> Recurrence:
    """The recurrence before its first step, with room for `capacity` steps."""
    matrix = Tridiagonal(xp.zeros(capacity + 1), xp.zeros(capacity + 1), xp.asarray(0))
    norm = xp.sqrt(inner(start, start))
    return Recurrence(
        xp.zeros_like(start),
        start,
        norm,
        norm * xp.inf,
        shift,
        xp.asarray(False),
        matrix,
        xp.zeros(capacity + 1),
    )


def step(operator: Operator, state: Recurrence, sample: Sampler | None = None) -> Recurrence:
    """Find one more alpha and beta, and the next vector."""
    if sample:
        row = sample(state.next_vector) / state.beta
        state = state._replace(samples=overwrite(state.samples, state.matrix.size, row))
    after = _advanced(operator, state)
    return with_row(after, after.pivot + state.beta**2 / state.pivot - state.shift)


def _advanced(operator: Operator, state: Recurrence, pivot: Array | None = None) -> Recurrence:
    half_p, next_vector, beta, pivot = _advance(
        operator, state.half_p, state.next_vector, state.beta, state.pivot, pivot
    )
    return state._replace(half_p=half_p, next_vector=next_vector, beta=beta, pivot=pivot)


@kernel(donate=(1, 2))
def _advance(
    operator: Operator, half_p: Array, vector: Array, beta: Array, last_pivot: Array, pivot: Array | None
) -> tuple:
    """From vector = beta q_k: half of p_k, beta_k q_(k+1), beta_k, and d_k if it is not given."""
    scale, carried = xp.asarray(1 / beta, vector.dtype), xp.asarray(beta / last_pivot, vector.dtype)
    half_p, overlap = operator.first_pass(half_p, vector, scale, carried)
    if pivot is None:
        pivot = materialised(2 * overlap / beta)  # Then it rounds as it will when the steps are repeated.
    vector, squares = operator.second_pass(half_p, vector, xp.asarray(pivot / beta, vector.dtype))
    return half_p, vector, xp.sqrt(squares), pivot


def with_row(state: Recurrence, alpha: Array) -> Recurrence:
    """Add the step that led to `state` to its matrix."""
    alphas, betas, size = state.matrix
    matrix = Tridiagonal(
        overwrite(alphas, size, alpha), overwrite(betas, size, state.beta), size + ~state.exhausted
    )
    only_rounding = ~(state.beta > 64 * xp.finfo(state.next_vector.dtype).eps * state.pivot)
    pivots = overwrite(state.pivots, size, state.pivot)
    return state._replace(matrix=matrix, pivots=pivots, exhausted=state.exhausted | only_rounding)


class _Search(NamedTuple):
    recurrence: Recurrence
    ritz: Ritz
    shortfall: Array
    blocks: Array
    """How many blocks of steps to take before looking again."""


def converge(
    operator: Operator,
    state: Recurrence,
    shortfall: Callable[[Ritz], Array],
    max_steps: Array | int,
    block: int,
    *,
    ritz: Ritz | None = None,
    sample: Sampler | None = None,
) -> tuple[Ritz, Recurrence]:
    """Take steps, `block` at a time, until `shortfall`, the error over its goal, is at most 1.

    The Ritz value is looked at only as often as the error's fall so far suggests. `ritz` resumes an earlier
    call. With no step allowed, the value is NaN.
    """
    room = len(state.matrix.diagonal) if state.samples is None else len(state.samples)
    max_steps = xp.minimum(max_steps, room - block)

    def take_block(_: Array, state: Recurrence) -> Recurrence:
        return fori_loop(0, block, lambda _, state: step(operator, state, sample), state)

    def advance(search: _Search) -> _Search:
        state = fori_loop(0, search.blocks, take_block, search.recurrence)
        ritz = lowest_ritz(state.matrix)
        left, size = shortfall(ritz), state.matrix.size
        # Go half of the way that the recent gain predicts, since convergence tends to speed up.
        predicted = search.blocks * xp.log(left) / xp.log(search.shortfall / left) / 2
        most = xp.minimum(size // 2, max_steps - size) // block
        blocks = xp.maximum(xp.where(predicted >= 0, xp.minimum(predicted, most), most // 4), 1)
        return _Search(state, ritz, left, blocks.astype(int))

    def unfinished(search: _Search) -> Array:
        size = search.recurrence.matrix.size
        unseen = xp.isinf(search.shortfall) & xp.isnan(search.ritz.value)
        return (search.shortfall > 1) & (unseen | ~search.recurrence.exhausted) & (size < max_steps)

    unknown = Ritz(*3 * [xp.full((), xp.nan)])
    left = xp.full((), xp.inf) if ritz is None else shortfall(ritz)
    # A recurrence that is exhausted from the start needs only the look.
    blocks = select(state.exhausted, xp.asarray(0), xp.asarray(1))
    found = while_loop(unfinished, advance, _Search(state, unknown if ritz is None else ritz, left, blocks))
    return found.ritz, found.recurrence


def combine(operator: Operator, total: Array, state: Recurrence, end: Recurrence, weights: Array) -> Array:
    """`total` plus the sum of weights[k] q_k, by repeating the steps from `state` to `end`."""

    def add(k: Array, so_far: tuple[Array, Recurrence]) -> tuple[Array, Recurrence]:
        total, state = so_far
        total = _add_multiple(total, state.next_vector, weights[k] / state.beta)
        return total, _advanced(operator, state, end.pivots[k])._replace(beta=end.matrix.couplings[k])

    total, _ = fori_loop(state.matrix.size, end.matrix.size, add, (total, state))
    return total


@kernel(donate=(0,))
def _add_multiple(total: Array, vector: Array, weight: Array) -> Array:
    return total + weight * vector
