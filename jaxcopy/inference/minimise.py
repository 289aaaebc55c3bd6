"""L-BFGS for a sum of squares, with a stopping rule that does not depend on how large the sum is."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import optax
from jax import Array

from jaxcopy.errors import ConvergenceError

# A long memory pays: the problem is ill-conditioned, and each evaluation is a whole solve.
_LBFGS = optax.lbfgs(memory_size=100)
_PATIENCE = 20


class Minimum(NamedTuple):
    point: Any
    converged: bool
    steps: int


def minimise(
    loss: Callable[[Any], Array],
    point: Any,
    *,
    slope: float,
    floor: float,
    max_steps: int,
    progress: Callable[[int, int], None] | None,
) -> Minimum:
    """Descend until the loss is below `floor`, or the gradient of its square root is below `slope`.

    `loss` is a pytree, so that its data are arguments of the compiled step and new data reuse it.
    """
    value, gradient = _evaluate(loss, point)
    if not jax.numpy.isfinite(value + optax.tree.norm(gradient)):
        raise ConvergenceError("The fit could not start: the solve at the first guess failed. Use float64.")
    state = _LBFGS.init(point)
    best, least, improved_at = point, value, 0
    for step in range(max_steps + 1):
        if value <= floor or optax.tree.norm(gradient) <= 2 * slope * value**0.5:
            return Minimum(point, True, step)
        if value < least:
            best, least, improved_at = point, value, step
        if step == max_steps or step - improved_at > _PATIENCE:
            break
        point, state, value, gradient = _step(loss, point, state, value, gradient)
        if progress:
            progress(step + 1, max_steps)
    return Minimum(best, False, step)


@jax.jit
def _evaluate(loss: Callable[[Any], Array], point: Any) -> tuple[Array, Any]:
    return jax.value_and_grad(loss)(point)


@jax.jit
def _step(loss: Callable[[Any], Array], point: Any, state: Any, value: Array, gradient: Any) -> Any:
    update, state = _LBFGS.update(gradient, state, point, value=value, grad=gradient, value_fn=loss)
    # The line search has already evaluated the point that it chose.
    value, gradient = optax.tree.get(state, "value"), optax.tree.get(state, "grad")
    return optax.apply_updates(point, update), state, value, gradient
