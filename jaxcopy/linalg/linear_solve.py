"""Linear solves: minimal residuals for short vectors, conjugate gradients, and iterative refinement."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxcopy.backend import inner, matmul, overwrite, while_loop, xp

LinearMap = Callable[[Array], Array]


class _Search(NamedTuple):
    steps: Array
    x: Array
    residual: Array
    directions: Array
    images: Array
    """A times each direction. They are orthonormal."""


def minimal_residual(apply: LinearMap, b: Array, rtol: float, max_steps: int) -> Array:
    """Solve A x = b by generalised conjugate residuals, for A near the identity. NaN if it stalls."""
    scale = xp.abs(b).max()
    b = b / xp.where(scale > 0, scale, 1)
    initial = xp.linalg.norm(b)

    def step(state: _Search) -> _Search:
        direction, image = state.residual, apply(state.residual)
        for _ in range(2):  # One pass of Gram-Schmidt leaves too much of the earlier images behind.
            overlaps = matmul(state.images, image)
            direction = direction - matmul(overlaps, state.directions)
            image = image - matmul(overlaps, state.images)
        length = xp.linalg.norm(image)
        direction, image = direction / length, image / length
        amount = inner(image, state.residual)
        return _Search(
            state.steps + 1,
            state.x + amount * direction,
            state.residual - amount * image,
            overwrite(state.directions, state.steps, direction),
            overwrite(state.images, state.steps, image),
        )

    def unfinished(state: _Search) -> Array:
        return (state.steps < max_steps) & (xp.linalg.norm(state.residual) > rtol * initial)

    directions, images = (xp.zeros((max_steps, len(b)), b.dtype) for _ in range(2))
    found = while_loop(unfinished, step, _Search(xp.asarray(0), xp.zeros_like(b), b, directions, images))
    return xp.where(xp.linalg.norm(found.residual) <= 0.1 * initial, found.x * scale, xp.nan)


class _Descent(NamedTuple):
    steps: Array
    x: Array
    residual: Array
    direction: Array
    norm: Array
    """Of the residual before the last step, squared and weighted by the preconditioner."""


def conjugate_gradients(
    apply: LinearMap, precondition: LinearMap, b: Array, rtol: float, max_steps: int
) -> Array:
    """Solve A x = b for a positive definite A, to a relative residual of `rtol`. NaN if it stalls."""
    goal = rtol * xp.linalg.norm(b)

    def step(now: _Descent) -> _Descent:
        preconditioned = precondition(now.residual)
        norm = inner(now.residual, preconditioned)
        direction = preconditioned + norm / now.norm * now.direction
        image = apply(direction)
        length = norm / inner(direction, image)
        x, residual = now.x + length * direction, now.residual - length * image
        return _Descent(now.steps + 1, x, residual, direction, norm)

    def unfinished(now: _Descent) -> Array:
        return (xp.linalg.norm(now.residual) > goal) & (now.steps < max_steps)

    zero = xp.zeros_like(b)
    found = while_loop(unfinished, step, _Descent(xp.asarray(0), zero, b, zero, xp.ones(())))
    return xp.where(xp.linalg.norm(found.residual) <= goal, found.x, xp.nan)


class Solved(NamedTuple):
    x: Array
    error: Array


class _Refinement(NamedTuple):
    x: Array
    residual: Array
    error: Array
    last_correction: Array
    unfinished: Array


def refine(
    apply: LinearMap,
    approximate_inverse: LinearMap,
    b: Array,
    rtol: Array | float,
    error_of: Callable[[Array, Array, Array], Array],
) -> Solved:
    """Solve A x = b to the accuracy of `apply`.

    `error_of(x, correction, residual)` judges each new x. The loop ends at `rtol`, or when the corrections
    stop shrinking.
    """

    def correct(state: _Refinement) -> _Refinement:
        correction = approximate_inverse(state.residual)
        x = state.x + correction
        residual, size = b - apply(x), xp.abs(correction).max()
        error = error_of(x, correction, residual)
        return _Refinement(x, residual, error, size, (error > rtol) & (size < 0.5 * state.last_correction))

    infinity = xp.full((), xp.inf, b.dtype)
    start = _Refinement(xp.zeros_like(b), b, infinity, infinity, xp.asarray(True))
    found = while_loop(lambda state: state.unfinished, correct, start)
    return Solved(found.x, found.error)


def relative_size(change: Array, x: Array) -> Array:
    """max |change| / max |x|, and 0 if there is no change."""
    size = xp.abs(change).max()
    return xp.where(size == 0, 0, size / xp.abs(x).max())
