"""Shifted power iteration for the rightmost eigenvector of a map with no negative off-diagonal entry."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxcopy.backend import fori_loop, while_loop, xp

_STEPS_PER_CHECK = 32  # A check costs a few steps.


class Iterate(NamedTuple):
    vector: Array
    steps: Array
    unfinished: Array


def power_iteration(
    apply: Callable[[Array], Array],
    start: Array,
    shift: Array,
    unfinished: Callable[[Array], Array],
    max_steps: Array,
) -> Iterate:
    """Apply 1 + A / shift for as long as the vector is `unfinished`."""

    def advance(state: Iterate) -> Iterate:
        x = fori_loop(0, _STEPS_PER_CHECK, lambda _, x: x + apply(x) / shift, state.vector)
        x = x / x.max()
        return Iterate(x, state.steps + _STEPS_PER_CHECK, unfinished(x))

    first = Iterate(start, xp.asarray(0), xp.asarray(True))
    return while_loop(lambda state: state.unfinished & (state.steps < max_steps), advance, first)
