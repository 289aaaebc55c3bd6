"""What the methods for one epoch return, and the loop that lets JAX differentiate them.

Each method offers two sweeps:

- `advance(epoch, phi, times)` follows phi' = B^T phi into the past. phi_kl is the chance that an unmerged
  pair is on k and l, and sums to 1. The times count from the epoch's start, and the last is the largest.
- `recede(epoch, mean_times, duration)` takes T_ij from the older end to the younger, by T' = B T + 1.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
from jax import Array, lax

from jaxcopy.backend import is_on_host, update_if, while_loop, xp

T = TypeVar("T")

Path = Iterator[tuple[Any, float]]
"""From an implicit method: phi and the logarithm of survival at each time. It ends early if that fails."""


class Advance(NamedTuple):
    phi: Array
    """At the last time, given that the pair has not merged."""
    log_survival: Array
    """At each time. As a logarithm it cannot underflow, so the rate stays defined."""
    rate: Array
    error: Array
    """Relative, of the survival, the rate and each entry of phi."""


def stop_gradient(value: Any) -> Array:
    """On either engine. It marks an error, or a choice such as a step, on which no answer depends."""
    return value if is_on_host() else lax.stop_gradient(value)


def rounding() -> float:
    """The spacing at 1 of the floats in use, which on the host are float64 whatever the working precision."""
    return float(xp.finfo(xp.result_type(float)).eps)


def bounded_loop(unfinished: Callable[[T], Any], step: Callable[[T], T], state: T, *widths: int) -> T:
    """A `while_loop` with derivatives in both modes. Traced, it stops after the product of `widths` steps.

    It is then a nest of scans that skip their work once it is done. A gradient stores the sum of `widths`
    states, and computes the rest again.
    """
    if is_on_host():
        return while_loop(unfinished, step, state)
    width, *inner = widths

    def block(state: T) -> T:
        return bounded_loop(unfinished, step, state, *inner) if inner else step(state)

    guarded = jax.checkpoint(lambda state: update_if(unfinished(state), block, state), prevent_cse=False)
    return lax.scan(lambda state, _: (guarded(state), None), state, length=width)[0]
