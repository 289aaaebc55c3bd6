"""P and Q at a known decay rate, by inverse iteration with a shift just short of it."""

from typing import NamedTuple

from jax import Array

from jaxcopy.backend import inner, while_loop, xp
from jaxcopy.linalg.linear_solve import relative_size
from jaxcopy.model.prepared import Prepared
from jaxcopy.precision import epsilon, inner_solve, loose_inner_solve, near_shift
from jaxcopy.progress import report
from jaxcopy.solvers.reduction.resolvent import Resolvent
from jaxcopy.solvers.types import Vectors, normalised, reversed_in_time

_MOST_STEPS = 30
_SETTLED, _LEAST_GAIN = 1e-3, 0.7  # Below that error, a step that gains less than this has met rounding.
# The shift keeps this many roundings of the fastest rate away from a stiff model's rate, since a
# nearer one would amplify the resolvent's own error. But it stays within this share of the rate.
_SHIFT_MARGIN, _FARTHEST_SHIFT = 1e5, 1e-3


class _Iterate(NamedTuple):
    vectors: Vectors
    steps: Array
    unfinished: Array


def shift_near(model: Prepared, rate: Array) -> Array:
    """For the resolvent of `refined_vectors`."""
    margin = xp.minimum(_SHIFT_MARGIN * epsilon() * model.fastest / rate, _FARTHEST_SHIFT)
    return -rate * (1 - xp.maximum(margin, near_shift()))


def refined_vectors(
    model: Prepared, resolvent: Resolvent, rate: Array, start: Array, rtol: Array, worthwhile: Array
) -> Vectors:
    """Correct P and Q until they stop changing. The last change is their error."""
    forward = model.pairs()
    backward, transposed = (None, None) if model.reversible else (model.pairs(transposed=True), resolvent.T)
    accuracy = loose_inner_solve() if model.reversible else inner_solve()

    def step(state: _Iterate) -> _Iterate:
        right, left, last_error, _ = state.vectors
        image = forward.accurately(right)
        # The two-sided quotient keeps the correction small, once the vectors are good enough to give it.
        quotient = -inner(left, image) / inner(left, right)
        decay = xp.where(xp.abs(quotient / rate - 1) < near_shift() / 2, quotient, rate)
        new_right = right + resolvent(image + decay * right, accuracy)
        if backward is None or transposed is None:
            new_left = reversed_in_time(new_right, model.log_weights)
        else:
            new_left = left + transposed(backward(left) + decay * left, accuracy)
        new = normalised(new_right, new_left, xp.zeros(()))
        change = xp.maximum(relative_size(new.right - right, right), relative_size(new.left - left, left))
        error = new.error + change
        report("P and Q", error)
        gaining = (error < _LEAST_GAIN * last_error) | (error > _SETTLED)
        unfinished = (error > rtol / 2) & gaining & (state.steps < _MOST_STEPS)
        return _Iterate(new._replace(error=error), state.steps + 1, unfinished)

    left = xp.where(model.is_connected, reversed_in_time(start, model.log_weights), start)
    first = _Iterate(normalised(start, left, xp.full((), xp.inf)), xp.asarray(0), worthwhile)
    return while_loop(lambda state: state.unfinished, step, first).vectors
