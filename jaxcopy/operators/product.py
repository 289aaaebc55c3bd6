"""The product of a matrix with a block of vectors, which decides the speed of the iterative solvers.

On a device, a sparse matrix is applied as a sum of row gathers, one for each neighbour, which the compiler
fuses into one pass. Rows are grouped by degree and padded within their group, so a hub does not widen every
row. On the host, SciPy or BLAS applies it.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax

from jaxcopy.backend import matmul, overwrite, to_device, xp
from jaxcopy.backend.xla import materialised, repeat, take
from jaxcopy.operators.row_groups import Groups
from jaxcopy.tracing import pytree

BLOCK = 48  # So many columns at a time keep the gathers within the cache.
_UNROLL = 24  # More gathers than this in one pass compile slowly and gain nothing.
_MOST_STACKED = 2**22  # Entries. Beyond this, copies of the matrix cost more than a loop over the blocks.
_CACHED_NUMBERS = 2**17  # A megabyte, which the host's cache holds between two products.


def _weighted_sum(columns: Array, weights: Array, term: Callable[[Array], Array]) -> Array:
    """The sum over k of weights[k] * term(columns[k]), in passes of a few terms."""

    def one_pass(total: Array, columns: Array, weights: Array) -> Array:
        # Added strictly in turn, the terms round alike however they are padded.
        return sum((weights[k][:, None] * term(columns[k]) for k in range(len(columns))), total)

    passes, zero = -(-len(columns) // _UNROLL), jnp.zeros_like(weights[0][:, None] * term(columns[0]))
    if passes == 1:
        return one_pass(weights[0][:, None] * term(columns[0]), columns[1:], weights[1:])
    padding = ((0, -len(columns) % passes), (0, 0))
    columns, weights = (jnp.pad(a, padding).reshape(passes, -1, a.shape[1]) for a in (columns, weights))
    return repeat(0, passes, lambda k, total: one_pass(total, columns[k], weights[k]), zero)


@pytree
class DenseProduct:
    """x -> W x for a dense W on a device."""

    matrix: Array

    def __call__(self, x: Array) -> Array:
        return matmul(self.matrix, x)

    def differences(self, x: Array) -> Array:
        """sum_k W_ik (x_k - x_i), which keeps its digits where x is nearly level."""
        columns = jnp.arange(len(x), dtype=jnp.int32)[:, None]
        return _weighted_sum(columns, self.matrix.T, lambda k: take(x, k) - x)


@pytree
class SparseProduct:
    """x -> W x for a sparse W on a device, from (width, rows) tables of each group's columns and weights."""

    columns: tuple[Array, ...]
    weights: tuple[Array, ...]
    order: Array
    """The row of W that each row of the tables stands for."""
    rank: Array | None
    """The inverse of `order`, or None if the tables are in the sites' own order."""

    def __call__(self, x: Array) -> Array:
        if x.ndim == 1:  # For one vector, a single gather compiles faster and runs as fast.
            return self._join([(weights * take(x, columns)).sum(0) for _, columns, weights in self.tables()])
        return self._join([_weighted_sum(c, w, lambda k: take(x, k)) for _, c, w in self.tables()])

    def differences(self, x: Array) -> Array:
        """sum_k W_ik (x_k - x_i), which keeps its digits where x is nearly level."""

        def group(rows: Array, columns: Array, weights: Array) -> Array:
            return _weighted_sum(columns, weights, lambda k: take(x, k) - take(x, rows))

        return self._join([group(*table) for table in self.tables()])

    def tables(self) -> list[tuple[Array, Array, Array]]:
        """The rows, columns and weights of each group."""
        rows = xp.split(self.order, np.cumsum([table.shape[1] for table in self.columns])[:-1])
        return list(zip(rows, self.columns, self.weights, strict=True))

    def renumbered(self) -> "SparseProduct":
        """The same product with the sites numbered as in `order`, which saves a pass."""
        assert self.rank is not None
        columns = tuple(take(self.rank, table) for table in self.columns)
        return SparseProduct(columns, self.weights, xp.arange(len(self.order), dtype=xp.int32), None)

    def _join(self, parts: list[Array]) -> Array:
        joined = jnp.concatenate(parts)
        # Fused with the gathers before it, this one would keep them from being vectorised.
        return joined if self.rank is None else take(materialised(joined), self.rank)


@pytree
class CompressedProduct:
    """The product with each of a stack of blocks, by XLA's own routine for a CPU.

    It compiles several times sooner than gathers, and for any degrees. It runs up to a fifth slower.
    """

    stacked: Any
    """Copies of W down a diagonal, in compressed rows, so that one call serves as many blocks."""
    links: tuple[Array, Array, Array]
    """The rows, columns and values of W."""

    @classmethod
    def of(cls, matrix: scipy.sparse.csr_array, size: int, blocks: int) -> "CompressedProduct":
        """For a matrix that is padded to `size` rows. The entries are padded too, to a power of 2."""
        from jax.experimental.sparse import BCSR  # Slow to import, and only large networks need it.

        room, copies = 1 << matrix.nnz.bit_length(), np.arange(blocks, dtype=np.int32)[:, None]
        if blocks * room > min(size**2 // 2, _MOST_STACKED):
            copies = copies[:1]

        def repeated(entries: np.ndarray, step: int, length: int) -> np.ndarray:
            """A copy of the entries for each block, each higher by `step`, and then zeros."""
            whole = np.zeros(length, entries.dtype)
            np.add(
                entries[None], step * copies, out=whole[: len(copies) * len(entries)].reshape(len(copies), -1)
            )
            return whole

        starts = np.pad(matrix.indptr[:-1], (0, size - matrix.shape[0]), constant_values=matrix.nnz)
        starts = repeated(starts.astype(np.int32), matrix.nnz, size * len(copies) + 1)
        starts[-1] = matrix.nnz * len(copies)
        columns = repeated(matrix.indices.astype(np.int32), size, room * len(copies))
        parts: Any = to_device((repeated(matrix.data, 0, room * len(copies)), columns, starts))
        stacked = BCSR(parts, shape=(size * len(copies),) * 2)
        rows = np.arange(matrix.shape[0], dtype=np.int32).repeat(np.diff(matrix.indptr))
        links: Any = tuple(
            np.pad(part, (0, room - matrix.nnz)) for part in (rows, matrix.indices, matrix.data)
        )
        return cls(stacked, links)

    def __call__(self, blocks: Array) -> Array:
        stacks = blocks.reshape(-1, self.stacked.shape[0], blocks.shape[-1])
        moved = self.stacked @ stacks[0] if len(stacks) == 1 else lax.map(self.stacked.__matmul__, stacks)
        return moved.reshape(blocks.shape)

    def tables(self) -> list[tuple[Array, Array, Array]]:
        return [self.links]


@pytree
class HostProduct:
    """x -> W x for a NumPy or SciPy matrix W."""

    matrix: Any

    def __call__(self, x: Array) -> Array:
        return self.matrix @ x

    def differences(self, x: Array) -> Array:
        """sum_k W_ik (x_k - x_i), which keeps its digits where x is nearly level."""
        across, gather = self._incidence
        width = max(_CACHED_NUMBERS // max(across.shape[0], 1), 16)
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


def sparse_product(
    degrees: Array, columns: Array, values: Array, groups: Groups, diagonal: Array | None = None
) -> SparseProduct:
    """Lay out entries that are sorted by row, of which row i has degrees[i], and add a `diagonal`."""
    starts = xp.cumsum(degrees, dtype=xp.int32) - degrees
    order = xp.argsort(-degrees, stable=True).astype(xp.int32)
    column_tables, weight_tables, first = [], [], 0
    for count, width in groups:
        sites, slots = order[first : first + count][None, :], xp.arange(width, dtype=xp.int32)[:, None]
        used = slots < take(degrees, sites)
        entries = xp.where(used, take(starts, sites) + slots, 0)
        group_columns = xp.where(used, take(columns, entries), sites)
        group_weights = xp.where(used, take(values, entries), 0)
        if diagonal is not None:
            group_columns = xp.concatenate([sites, group_columns])
            group_weights = xp.concatenate([take(diagonal, sites), group_weights])
        column_tables.append(group_columns)
        weight_tables.append(group_weights)
        first += count
    rank = overwrite(xp.zeros_like(order), order, xp.arange(len(order), dtype=xp.int32))
    return SparseProduct(tuple(column_tables), tuple(weight_tables), order, rank)
