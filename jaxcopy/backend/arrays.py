"""The operations on arrays that the two engines spell differently."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcopy.backend.devices import MOST_ROWS_FOR_ONE_CORE
from jaxcopy.backend.hardware import local_hardware
from jaxcopy.backend.namespace import is_on_host, xp
from jaxcopy.precision import float_type

_MOST_COMPARISONS = 2**18  # A tenth of a millisecond.
_CACHED_ROWS = 128  # One line of the cache for each of so many rows fits beside the rest.
# A compiled transpose of more rows goes by strips, since a column spans more pages than a core remembers.
_MOST_COMPILED_ROWS = 1400
_STRIP_COLUMNS = 16  # One line of the cache, in float32.


def put(array: Any, index: Any, value: Any) -> Array:
    """A copy of `array` with `value` at `index`."""
    return overwrite(np.array(array) if is_on_host() else array, index, value)


def overwrite(array: Any, index: Any, value: Any) -> Array:
    """`put` without the copy. `array` must not be used again."""
    if not is_on_host():
        return jnp.asarray(array).at[index].set(value)
    array[index] = value
    return array


def least_at(array: Any, index: Any, values: Any) -> Array:
    """A copy of `array`, lowered at each index to the least of the values that are given for it."""
    if not is_on_host():
        return array.at[index].min(values)
    array = np.array(array)
    np.minimum.at(array, index, values)
    return array


def search_sorted(rising: Any, values: Any, side: Any = "left") -> Array:
    """`searchsorted`. Comparing all of a few values compiles far sooner than the loop of a bisection."""
    if is_on_host():
        return np.searchsorted(rising, values, side)
    few = rising.size * values.size <= _MOST_COMPARISONS
    return jnp.searchsorted(rising, values, side, method="compare_all" if few else "scan")


def matmul(a: Any, b: Any) -> Array:
    """a @ b at full precision, which NVIDIA cards do not give to float32 unless asked."""
    return a @ b if is_on_host() else jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def transposed(matrix: Any) -> Array:
    """`matrix.T`, for elementwise work. A CPU reads a large one twice as fast if it is copied in strips."""
    if not is_on_host() and len(matrix) > _MOST_COMPILED_ROWS and not local_hardware().has_card:
        (rows, columns), width = matrix.shape, _STRIP_COLUMNS
        strips = jnp.pad(matrix, ((0, 0), (0, -columns % width))).reshape(rows, -1, width).swapaxes(0, 1)
        stored = lax.optimization_barrier(strips.reshape(-1, width))  # Flat, or XLA would skip the copy.
        return stored.reshape(strips.shape).swapaxes(1, 2).reshape(-1, rows)[:columns]
    if not is_on_host() or len(matrix) <= MOST_ROWS_FOR_ONE_CORE:
        return matrix.T
    copy = np.empty(matrix.shape[::-1], matrix.dtype)
    for first in range(0, len(matrix), _CACHED_ROWS):
        copy[:, first : first + _CACHED_ROWS] = matrix[first : first + _CACHED_ROWS].T
    return copy  # type: ignore[return-value]


def masked(keep: Array, x: Array, other: float = 0) -> Array:
    """`where(keep, x, other)` for a mask that is usually all true. The host then returns x itself."""
    return x if is_on_host() and keep.all() else xp.where(keep, x, other)


def inner(a: Any, b: Any) -> Array:
    """The sum of a * b, in the working precision. Arrays in a lower one first sum each row in their own."""
    if not is_on_host():
        product = a * b
        wide = jnp.promote_types(product.dtype, float_type())
        return (product.sum(-1) if product.ndim > 1 and product.dtype != wide else product).sum(dtype=wide)
    if a.ndim > 1 and a.size > 4096 and a.dtype.kind != "c":  # One running sum so long would lose digits.
        return np.vecdot(a, b).sum(dtype=np.result_type(b, np.float64))
    return a.ravel() @ b.ravel()


def weighted_columns(weights: Any, blocks: Any) -> Array:
    """The sum over n of weights[n, k] blocks[n, i, k]. NumPy needs `einsum` to avoid storing the products."""
    return np.einsum("nk,nik->ik", weights, blocks) if is_on_host() else (weights[:, None, :] * blocks).sum(0)


def log_sum_exp(logs: Any) -> Array:
    """log(sum(exp(logs))), for terms beyond the range of the floats."""
    largest = logs.max()
    largest = xp.where(xp.isfinite(largest), largest, 0)
    return largest + xp.log(xp.exp(logs - largest).sum())
