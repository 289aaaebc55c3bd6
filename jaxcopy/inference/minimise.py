"""L-BFGS for a sum of squares, with a stopping rule that does not depend on how large the sum is."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcopy.errors import ConvergenceError

# A long memory pays: the problem is ill-conditioned, and each evaluation is a whole solve.
_LBFGS = optax.lbfgs(memory_size=100)
_PATIENCE = 5
_FLAT = 1e-5


class Minimum(NamedTuple):
    point: Any
    converged: bool
    steps: int


class _State(NamedTuple):
    point: Any
    value: Array
    gradient: Any
    gradient_norm: Array
    memory: optax.OptState


def minimise(
    loss: Callable[[Any], Array],
    point: Any,
    *,
    noise: float,
    max_steps: int,
    progress: Callable[[int, int], None] | None,
) -> Minimum:
    """Descend until r = sqrt(loss) is flat, or is lost in `noise`, the error with which r is computed.

    `loss` is a pytree, so that its data are arguments of the compiled step and new data reuse it.
    """
    now = _start(loss, point)
    if not math.isfinite(float(now.value) + float(now.gradient_norm)):
        raise ConvergenceError("The fit could not start: the solve at the first guess failed. Use float64.")
    best, improved_at = now, 0
    for step in range(max_steps + 1):
        if float(now.value) < float(best.value):
            best, improved_at = now, step
        root, gradient_norm = math.sqrt(best.value), float(best.gradient_norm)
        if root <= noise or gradient_norm <= 2 * root * _FLAT:
            return Minimum(best.point, True, step)
        if step - improved_at >= _PATIENCE:
            # A step gains about |gradient|^2 / 4, which cannot be seen below the loss's error of 2 r noise.
            return Minimum(best.point, gradient_norm**2 <= 8 * root * noise, step)
        if step < max_steps:
            now = _step(loss, now)
            if progress:
                progress(step + 1, max_steps)
    return Minimum(best.point, False, max_steps)


def _start(loss: Callable[[Any], Array], point: Any) -> _State:
    """Evaluate the loss by a step of length zero, which spares compiling its solver a second time."""
    blank = _blank(point)
    return _step(loss, blank)._replace(memory=blank.memory)


@jax.jit
def _blank(point: Any) -> _State:
    infinity = jnp.full((), jnp.inf)
    state = _State(point, infinity, optax.tree.zeros_like(point), infinity, _LBFGS.init(point))
    # Weakly typed entries would change type in the first step, which would then be compiled twice.
    return jax.tree.map(lambda leaf: leaf.astype(leaf.dtype), state)


@jax.jit
def _step(loss: Callable[[Any], Array], now: _State) -> _State:
    update, memory = _LBFGS.update(
        now.gradient, now.memory, now.point, value=now.value, grad=now.gradient, value_fn=loss
    )
    # The line search has already evaluated the point that it chose.
    value, gradient = optax.tree.get(memory, "value"), optax.tree.get(memory, "grad")
    return _State(optax.apply_updates(now.point, update), value, gradient, optax.tree.norm(gradient), memory)
