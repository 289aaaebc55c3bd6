"""Square matrices with one value for each link, stored densely or sparsely behind one interface.

`values` holds the entries in the storage's own shape. `at_rows` and `at_columns` spread a vector over that
shape and the `row_` methods reduce over it, so a formula on links is written once for both storages.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxcopy.checks import on_device, real_array
from jaxcopy.networks.product import DenseProduct, Groups, SparseProduct, plan_groups, sparse_product
from jaxcopy.tracing import is_traced, pytree, static


def prefers_dense(num_sites: int, entries: float) -> bool:
    """Whether a matrix product beats gathers, as it does on small or well filled matrices."""
    return num_sites <= 64 or entries > num_sites**2 / (20 if num_sites < 512 else 8)


@pytree
class Dense:
    """Every entry, zero or not."""

    values: Array

    @property
    def size(self) -> int:
        return self.values.shape[-1]

    @property
    def T(self) -> "Dense":
        return Dense(self.values.T)

    def with_values(self, values: Array) -> "Dense":
        return Dense(jnp.broadcast_to(values, self.values.shape))

    def at_rows(self, x: Array) -> Array:
        return x[:, None]

    def at_columns(self, x: Array) -> Array:
        return x[None, :]

    def row_sum(self, values: Array) -> Array:
        return values.sum(axis=1)

    def row_min(self, values: Array) -> Array:
        return values.min(axis=1)

    def dense(self) -> Array:
        return self.values

    def product(self) -> DenseProduct:
        return DenseProduct(self.values)

    def to_scipy(self) -> scipy.sparse.csr_array:
        return scipy.sparse.csr_array(np.asarray(self.values))


@pytree
class Sparse:
    """Entries sorted by row and then column. Padding comes last, with row and column N and value 0."""

    values: Array
    rows: Array
    columns: Array
    by_column: Array
    """The permutation that sorts the entries by column and then row."""
    row_groups: Groups = static()
    column_groups: Groups = static()

    @property
    def size(self) -> int:
        return sum(count for count, _ in self.row_groups)

    @property
    def T(self) -> "Sparse":
        order = self.by_column
        back = jnp.zeros_like(order).at[order].set(jnp.arange(len(order), dtype=order.dtype))
        return Sparse(
            self.values[order],
            self.columns[order],
            self.rows[order],
            back,
            self.column_groups,
            self.row_groups,
        )

    def with_values(self, values: Array) -> "Sparse":
        return dataclasses.replace(self, values=values)

    def at_rows(self, x: Array) -> Array:
        return x.at[self.rows].get(mode="clip")

    def at_columns(self, x: Array) -> Array:
        return x.at[self.columns].get(mode="clip")

    def row_sum(self, values: Array) -> Array:
        return jax.ops.segment_sum(values, self.rows, self.size, indices_are_sorted=True)

    def row_min(self, values: Array) -> Array:
        return jax.ops.segment_min(values, self.rows, self.size, indices_are_sorted=True)

    def dense(self) -> Array:
        zeros = jnp.zeros((self.size, self.size), self.values.dtype)
        return zeros.at[self.rows, self.columns].add(self.values, mode="drop")

    def product(self) -> SparseProduct:
        return sparse_product(self.rows, self.columns, self.values, self.row_groups)

    def to_scipy(self) -> scipy.sparse.csr_array:
        values, rows, columns = map(np.asarray, (self.values, self.rows, self.columns))
        kept = (values != 0) & (rows < self.size)
        return scipy.sparse.csr_array((values[kept], (rows[kept], columns[kept])), (self.size, self.size))


Matrix = Dense | Sparse


def off_diagonal(matrix: Matrix, values: Array) -> Matrix:
    """`matrix` with these values, but zero on its diagonal."""
    sites = jnp.arange(matrix.size)
    return matrix.with_values(jnp.where(matrix.at_rows(sites) == matrix.at_columns(sites), 0, values))


def checked_square(name: str, matrix: Any, *, diagonal: bool = True) -> Any:
    """A user's matrix as SciPy CSR with valid entries, or as a tracer if it is one.

    Without `diagonal`, whatever stands on the diagonal of a known matrix is left out unread.
    """
    if not scipy.sparse.issparse(matrix):
        matrix = real_array(name, matrix)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"{name} has shape {matrix.shape}. Give a square matrix, with a row for each site.")
    if matrix.shape[0] == 0:
        raise ValueError(f"{name} is empty. Give at least one site.")
    if is_traced(matrix):
        return matrix
    entries = scipy.sparse.coo_array(matrix)
    values = real_array(name, entries.data)
    kept = (values != 0) & (diagonal | (entries.row != entries.col))
    values, rows, columns = values[kept], entries.row[kept], entries.col[kept]
    if (bad := np.flatnonzero(~np.isfinite(values) | (values < 0))).size:
        k = bad[0]
        raise ValueError(
            f"{name}[{rows[k]}, {columns[k]}] is {values[k]:g}, but must be finite, and zero or positive."
        )
    return scipy.sparse.csr_array((values, (rows, columns)), matrix.shape)


def store(matrix: Any) -> Matrix:
    """Put the result of `checked_square` on the device, in the storage with the faster product."""
    if is_traced(matrix):
        return Dense(matrix)
    size = matrix.shape[0]
    if prefers_dense(size, matrix.nnz) or matrix.nnz == 0:
        return Dense(on_device(matrix.toarray()))
    entries = scipy.sparse.csr_array(matrix).sorted_indices().tocoo()
    indices = (entries.row, entries.col, np.argsort(entries.col, kind="stable"))
    rows, columns, by_column = (on_device(a.astype(np.int32)) for a in indices)
    row_groups, column_groups = (plan_groups(np.bincount(a, minlength=size)) for a in indices[:2])
    return Sparse(on_device(entries.data), rows, columns, by_column, row_groups, column_groups)
