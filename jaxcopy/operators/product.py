"""The product of a matrix W with a vector or a block of them, which decides the speed of iterative solvers.

Each storage has one. Each also gives `differences`, sum_k W_ik (x_k - x_i), which keeps its digits where x is
nearly level.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax

from jaxcopy.backend import matmul
from jaxcopy.backend.targets import by_target
from jaxcopy.backend.xla import take
from jaxcopy.operators.row_sums import gathered_sums, scattered_sums
from jaxcopy.tracing import pytree, static

_CACHED_NUMBERS = 2**17  # A megabyte, which a core's cache holds between two passes.
_LEAST_COLUMNS = 16  # Narrower blocks would spend their time on the indices.


@pytree
class DenseProduct:
    """For a dense W on a device."""

    matrix: Array

    def __call__(self, x: Array) -> Array:
        return matmul(self.matrix, x)

    def differences(self, x: Array) -> Array:
        def add(total: Array, column: tuple[Array, Array]) -> tuple[Array, None]:
            weights, x_k = column
            return total + weights[:, None] * (x_k[None, :] - x), None

        return lax.scan(add, jnp.zeros_like(x), (self.matrix.T, x), unroll=8)[0]


@pytree
class SparseProduct:
    """For a sparse W on a device, with the fields of `Sparse` and any further diagonal."""

    values: Array
    rows: Array
    columns: Array
    starts: Array
    diagonal: Array | None
    is_sharded: bool = static(default=False)
    """Whether x is split among devices, as only gathers allow."""

    def __call__(self, x: Array) -> Array:
        block = x.reshape(len(x), -1)
        moved = _gathered(self, block) if self.is_sharded else _off_diagonal(self, block)
        return (moved if self.diagonal is None else moved + self.diagonal[:, None] * block).reshape(x.shape)

    def differences(self, x: Array) -> Array:
        by_gathers = functools.partial(_gathered, differences=True)
        return by_target(x, self, x, cpu=_scattered_differences, card=by_gathers, exported=by_gathers)


def _gathered(w: SparseProduct, x: Array, differences: bool = False) -> Array:
    return gathered_sums(w.values, w.columns, w.starts, x, differences)


def _scattered(w: SparseProduct, x: Array, differences: bool = False) -> Array:
    """It holds a row of x for every link."""
    at_rows, at_columns = (take(x, jnp.minimum(ends, len(x) - 1)) for ends in (w.rows, w.columns))
    return scattered_sums(
        w.rows, w.starts, w.values[:, None] * (at_columns - at_rows if differences else at_columns)
    )


def _scattered_differences(w: SparseProduct, x: Array) -> Array:
    count = -(-x.shape[1] // max(_CACHED_NUMBERS // len(w.values), _LEAST_COLUMNS))
    blocks = jnp.pad(x, ((0, 0), (0, -x.shape[1] % count))).reshape(len(x), count, -1).swapaxes(0, 1)
    moved = lax.map(lambda block: _scattered(w, block, differences=True), blocks)
    return moved.swapaxes(0, 1).reshape(len(x), -1)[:, : x.shape[1]]


@jax.custom_batching.sequential_vmap
def _compressed(w: SparseProduct, x: Array) -> Array:
    """By XLA's own routine for a CPU, which leaves nothing to compile."""
    from jax.experimental.sparse import BCSR  # Slow to import, and a plain call seldom needs it.

    return BCSR((w.values.astype(x.dtype), w.columns, w.starts), shape=(len(x), len(x))) @ x


@jax.custom_jvp
def _off_diagonal(w: SparseProduct, x: Array) -> Array:
    x = x.astype(jnp.result_type(x, w.values))
    on_cpu = _compressed if x.shape[1] > 1 else _scattered  # For one vector, the call would cost the most.
    return by_target(x, w, x, cpu=on_cpu, card=_gathered, exported=_gathered)


@_off_diagonal.defjvp
def _off_diagonal_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return _off_diagonal(*primals), jax.jvp(_scattered, primals, tangents)[1]


@pytree
class HostProduct:
    """For a NumPy or SciPy matrix W."""

    matrix: Any

    def __call__(self, x: Array) -> Array:
        return self.matrix @ x

    def differences(self, x: Array) -> Array:
        across, gather = self._incidence
        width = max(_CACHED_NUMBERS // max(across.shape[0], 1), _LEAST_COLUMNS)
        return np.hstack([gather @ (across @ x[:, k : k + width]) for k in range(0, x.shape[1], width)])  # type: ignore[return-value]

    @functools.cached_property
    def _incidence(self) -> tuple[scipy.sparse.csr_array, scipy.sparse.csr_array]:
        """A matrix that takes the difference across each link, and one that weighs and sums them."""
        links = scipy.sparse.csr_array(self.matrix)
        size, numbers = links.shape[0], np.arange(links.nnz + 1)
        ends = np.stack([links.indices, np.repeat(np.arange(size), np.diff(links.indptr))], axis=1).ravel()
        across = scipy.sparse.csr_array(
            (np.tile([1.0, -1.0], links.nnz), ends, 2 * numbers), (links.nnz, size)
        )
        return across, scipy.sparse.csr_array((links.data, numbers[:-1], links.indptr), (size, links.nnz))


Product = DenseProduct | SparseProduct | HostProduct
