"""Stabilised biconjugate gradients (van der Vorst): linear solves with long vectors, and no stored basis."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxcopy.backend import inner, while_loop, xp
from jaxcopy.linalg.inverse_iteration import generic_vector

_LEAST_COSINE = 0.7  # Sleijpen and van der Vorst's value. A shorter smoothing step would lose digits of rho.


class _Search(NamedTuple):
    x: Array
    residual: Array
    direction: Array
    rho: Array
    """The overlap of the residual with a fixed vector, the shadow."""
    unfinished: Array
    steps: Array


def bicgstab(
    apply: Callable[[Array], Array],
    b: Array,
    norm: Callable[[Array], Array],
    goal: Array,
    noise: float,
    max_steps: Array,
) -> Array:
    """x for which `norm(b - A x)` seems within `goal`. That residual drifts, so check the true one.

    It stops sooner at `noise` times norm(x), the rounding of a product, beyond which it would wander off.
    """
    shadow = 1 + generic_vector(b.shape)

    def step(now: _Search) -> _Search:
        image = apply(now.direction)
        alpha = now.rho / inner(shadow, image)
        halfway = now.residual - alpha * image
        smoothed = apply(halfway)
        overlap, square = inner(smoothed, halfway), inner(smoothed, smoothed)
        least = _LEAST_COSINE * xp.sqrt(square) * xp.sqrt(inner(halfway, halfway))
        omega = xp.copysign(xp.maximum(xp.abs(overlap), least), overlap) / xp.where(square > 0, square, 1)
        x, residual = now.x + alpha * now.direction + omega * halfway, halfway - omega * smoothed
        rho = inner(shadow, residual)
        direction = residual + (rho / now.rho * alpha / omega) * (now.direction - omega * image)
        unfinished = norm(residual) > xp.maximum(goal, noise * norm(x))
        return _Search(x, residual, direction, rho, unfinished, now.steps + 1)

    start = _Search(xp.zeros_like(b), b, b, inner(shadow, b), norm(b) > goal, xp.asarray(0))
    return while_loop(lambda now: now.unfinished & (now.steps < max_steps), step, start).x
