"""Linear solves: minimal residuals for short vectors, conjugate gradients, and iterative refinement."""

from collections.abc import Callable
from typing import Any, NamedTuple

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


class Descent(NamedTuple):
    """Anything that is linear in x may be carried along with it."""

    x: Array
    carried: Any
    residual: Array


def conjugate_gradients(
    apply: Callable[[Array], tuple[Array, Any]],
    precondition: LinearMap,
    start: Descent,
    goal: Array | float,
    max_steps: int,
) -> Descent:
    """Solve A x = b for a positive definite A, until the residual's norm is `goal`. x is NaN if it stalls.

    `apply(x)` gives A x, and what x adds to `carried`.
    """

    def step(state: tuple) -> tuple:
        steps, (x, carried, residual), direction, last_norm = state
        preconditioned = precondition(residual)
        norm = inner(residual, preconditioned)
        direction = preconditioned + norm / last_norm * direction
        image, moved = apply(direction)
        length = norm / inner(direction, image)
        new = Descent(x + length * direction, carried + length * moved, residual - length * image)
        return steps + 1, new, direction, norm

    def unfinished(state: tuple) -> Array:
        return (xp.linalg.norm(state[1].residual) > goal) & (state[0] < max_steps)

    found = while_loop(unfinished, step, (xp.asarray(0), start, xp.zeros_like(start.x), xp.ones(())))[1]
    return found._replace(x=xp.where(xp.linalg.norm(found.residual) <= goal, found.x, xp.nan))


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
