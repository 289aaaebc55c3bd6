"""L-BFGS for a sum of squares, with a stopping rule that does not depend on how large the sum is.

SciPy's takes no preconditioner, and cannot go on from a loss whose error shrinks from step to step.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxcopy.backend import on_host
from jaxcopy.errors import ConvergenceError
from jaxcopy.inference.loss import Loss
from jaxcopy.progress import report

SLOPE_TOLERANCE = 1e-5  # The slope of sqrt(loss) at which a fit has converged.
_MEMORY = 200  # A long one pays: the problem is ill-conditioned, and each evaluation is a whole solve.
_LONGEST_STEP = 2.0  # In any one log rate. Longer steps reach plateaus, where sites are mixed or cut off.
_FIRST_STEP = 0.5  # Likewise, while no curvature is known that would suggest a length.
_MOST_TRIALS = 12  # Along one line. Each failure at least halves the step.
_DECREASE, _FLATTENING = 1e-4, 0.9  # The usual constants of Wolfe's conditions.


class Iterate(NamedTuple):
    """Where the search stands. `point` holds the unknowns of `Loss`."""

    point: np.ndarray
    loss: float
    steps: int
    converged: bool


class _Trial(NamedTuple):
    point: np.ndarray
    loss: float
    gradient: np.ndarray


class _Secant(NamedTuple):
    """What one step showed of the curvature: the pair (s, y) of L-BFGS."""

    step: np.ndarray
    change: np.ndarray
    """Of the gradient, over the step."""
    curvature: float
    """step . change"""


def descend(
    loss: Loss, start: np.ndarray, stage: str, max_steps: int, slope_tolerance: float = SLOPE_TOLERANCE
) -> Iterator[Iterate]:
    """Yield the start and each better point, until r = sqrt(loss) is flat, or is lost in its own error."""
    now = _Trial(start, *loss(start))
    if not math.isfinite(now.loss):
        raise ConvergenceError("The fit could not start: the solve at the first guess failed.")
    secants: deque[_Secant] = deque(maxlen=_MEMORY)
    stuck = False
    for steps in range(max_steps + 1):
        root, slope = math.sqrt(now.loss), float(np.linalg.norm(now.gradient))
        # A step gains about slope^2 / 4, which cannot be seen below the loss's error of 2 r noise.
        gain_is_noise = stuck and slope**2 <= 8 * root * loss.noise
        is_flat = slope <= 2 * root * slope_tolerance  # The slope of r is that of the loss over 2 r.
        converged = root <= loss.noise or is_flat or gain_is_noise
        with on_host():
            report(f"{stage}, step {steps}, loss", now.loss)
        yield Iterate(now.point, now.loss, steps, converged)
        if converged or steps == max_steps:
            return
        better = _search_line(loss, now, _direction(now.gradient, secants, loss.precondition))
        if better is None:
            if stuck:
                return
            # The loss may have been too loosely solved. Another evaluation tightens it.
            now, stuck = _Trial(now.point, *loss(now.point)), True
            secants.clear()
            continue
        step, change = better.point - now.point, better.gradient - now.gradient
        if step @ change > 0:  # Any other pair could turn a later direction uphill.
            secants.append(_Secant(step, change, step @ change))
        now, stuck = better, False


def _direction(
    gradient: np.ndarray, secants: Sequence[_Secant], precondition: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """The quasi-Newton step, by the two-loop recursion."""
    if not secants:
        direction = precondition(-gradient)
        return direction * _FIRST_STEP / np.abs(direction).max()
    direction, amounts = -gradient, []
    for secant in reversed(secants):
        amounts.append(secant.step @ direction / secant.curvature)
        direction -= amounts[-1] * secant.change
    last = secants[-1]
    direction = precondition(direction) * last.curvature / (last.change @ precondition(last.change))
    for secant, amount in zip(secants, reversed(amounts), strict=True):
        direction += (amount - secant.change @ direction / secant.curvature) * secant.step
    return direction


def _search_line(loss: Loss, now: _Trial, direction: np.ndarray) -> _Trial | None:
    """A point that is lower, and if possible flatter, along the direction."""
    slope, longest = now.gradient @ direction, _LONGEST_STEP / np.abs(direction).max()
    length, best = min(1.0, longest), None
    for _ in range(_MOST_TRIALS):
        point = now.point + length * direction
        trial = _Trial(point, *loss(point))
        if trial.loss < (best or now).loss + _DECREASE * length * slope:
            if length >= longest or trial.gradient @ direction >= _FLATTENING * slope:
                return trial
            # Lower, but still steep: keep it, and look further on.
            best, length = trial, min(4 * length, longest)
        elif best:
            break
        else:  # Go to the bottom of the parabola through what is known, within limits.
            bottom = -slope * length / (2 * (trial.loss - now.loss - slope * length))
            length = longest = length * (min(bottom, 0.5) if bottom > 0.1 else 0.1)
    return best
