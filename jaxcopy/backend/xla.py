"""Each work-around for XLA, by name. On the host they all do the plain thing.

A gain is how much longer twelve jitted Lanczos steps take without it, at N = 1000 and p = 0.01 on a CPU.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcopy.backend import fori_loop, is_on_host

T = TypeVar("T")


def take(x: Any, rows: Any) -> Array:
    """Rows of x, with no check of bounds to slow the loop. It gains 13% on JAX 0.12.1."""
    if is_on_host():
        return x[rows]
    return jnp.asarray(x).at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


def repeat(start: Array | int, stop: Array | int, body: Callable[[Array, T], T], value: T) -> T:
    """`fori_loop` over large arrays. With an `int` for `stop` it has a gradient, and must use its index.

    JAX 0.12 compiles a loop of simple operations for a single core of a CPU, however large its arrays. A sort
    is not simple, so the index goes through one. The gain is that of the further cores: only 2% on JAX 0.12.1
    with two virtual ones, on which BLAS gains nothing from a second thread either.
    """
    if is_on_host() or max(leaf.size for leaf in jax.tree.leaves(value)) < 2**14:
        return fori_loop(start, stop, body, value)

    def sorted_index(k: Array) -> Array:
        return lax.platform_dependent(
            k, cpu=lambda k: lax.sort(jnp.stack([k + 1, k]))[0], default=lambda k: k
        )

    if isinstance(stop, int):
        return lax.fori_loop(start, stop, lambda k, value: body(sorted_index(k), value), value)
    first = (jnp.asarray(start), value)
    return lax.while_loop(lambda at: at[0] < stop, lambda at: (sorted_index(at[0] + 1), body(*at)), first)[1]


def materialised(value: T) -> T:
    """Make XLA store a result, and not compute it again for each use. It gains 6% on JAX 0.12.1."""
    return value if is_on_host() else lax.optimization_barrier(value)
