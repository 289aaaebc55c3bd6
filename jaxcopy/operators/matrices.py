"""Square matrices with one value for each link, stored densely or sparsely behind one interface.

`values` holds the entries in the storage's own shape. `at_rows` and `at_columns` spread a vector over that
shape and the `row_` methods reduce over it, so a formula on links is written once for both storages.
"""

from typing import Any

import jax
import numpy as np
import scipy.sparse
from jax import Array

from jaxcopy.backend import is_on_host, least_at, overwrite, to_host, xp
from jaxcopy.operators.entries import Entries
from jaxcopy.operators.product import DenseProduct, HostProduct, Product, SparseProduct, sparse_product
from jaxcopy.operators.row_groups import Groups, plan_groups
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
        return Dense(values)

    def at_rows(self, x: Array) -> Array:
        return x[:, None]

    def at_columns(self, x: Array) -> Array:
        return x[None, :]

    def at_links(self, matrix: Array) -> Array:
        """The entries of an N x N array, in the shape of `values`."""
        return matrix

    def row_sum(self, values: Array) -> Array:
        return values.sum(axis=1)

    def row_min(self, values: Array) -> Array:
        return values.min(axis=1)

    def dense(self) -> Array:
        return self.values

    def product(self, diagonal: Array | None = None) -> Product:
        """The product with this matrix, plus diag(`diagonal`)."""
        matrix = self.values if diagonal is None else self.values + xp.diag(diagonal)
        return HostProduct(matrix) if is_on_host() else DenseProduct(matrix)

    def entries(self) -> Entries:
        """Of a known matrix."""
        values = to_host(self.values)
        rows, columns = np.nonzero(values)
        return Entries(rows.astype(np.int32), columns.astype(np.int32), values[rows, columns], self.size)  # type: ignore[arg-type]

    def to_scipy(self) -> scipy.sparse.csr_array:
        return self.entries().to_scipy()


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
        back = overwrite(xp.zeros_like(order), order, xp.arange(len(order), dtype=order.dtype))
        return Sparse(
            self.values[order],
            self.columns[order],
            self.rows[order],
            back,
            self.column_groups,
            self.row_groups,
        )

    @property
    def degrees(self) -> Array:
        """How many entries each row stores."""
        return self.row_sum(xp.ones_like(self.rows)).astype(xp.int32)

    def with_values(self, values: Array) -> "Sparse":
        return Sparse(values, self.rows, self.columns, self.by_column, self.row_groups, self.column_groups)

    def at_rows(self, x: Array) -> Array:
        return xp.take(x, self.rows, axis=0, mode="clip")

    def at_columns(self, x: Array) -> Array:
        return xp.take(x, self.columns, axis=0, mode="clip")

    def at_links(self, matrix: Array) -> Array:
        """The entries of an N x N array, in the shape of `values`. Padding reads the last of the diagonal."""
        return matrix[xp.minimum(self.rows, self.size - 1), xp.minimum(self.columns, self.size - 1)]

    def row_sum(self, values: Array) -> Array:
        if is_on_host():
            return np.bincount(self.rows, values, self.size + 1)[:-1].astype(values.dtype, copy=False)  # type: ignore[return-value]

        def by_scatter(values: Array) -> Array:
            return jax.ops.segment_sum(values, self.rows, self.size, indices_are_sorted=True)

        def by_gather(values: Array) -> Array:
            return self.with_values(values).gathers()(xp.ones(self.size, values.dtype))

        if values.dtype.kind != "f":
            return by_scatter(values)
        # A GPU scatters in any order, and so would round differently from one run to the next.
        return jax.lax.platform_dependent(values, cpu=by_scatter, default=by_gather)

    def row_min(self, values: Array) -> Array:
        """An empty row gets the largest value of the type."""
        largest = xp.inf if values.dtype.kind == "f" else xp.iinfo(values.dtype).max
        return least_at(xp.full(self.size + 1, largest, values.dtype), self.rows, values)[:-1]

    def dense(self) -> Array:
        if is_on_host():
            return self.entries().dense()  # type: ignore[return-value]
        zeros = xp.zeros((self.size, self.size), self.values.dtype)
        return zeros.at[self.rows, self.columns].add(self.values, mode="drop")

    def product(self, diagonal: Array | None = None) -> Product:
        """The product with this matrix, plus diag(`diagonal`)."""
        if not is_on_host():
            return self.gathers(diagonal)
        matrix = self.to_scipy()
        if diagonal is not None:
            sites = np.arange(self.size + 1, dtype=np.int32)
            matrix = matrix + scipy.sparse.csr_array((diagonal, sites[:-1], sites), matrix.shape)
        return HostProduct(matrix)

    def gathers(self, diagonal: Array | None = None) -> SparseProduct:
        """`product` in the form that a device runs."""
        return sparse_product(self.degrees, self.columns, self.values, self.row_groups, diagonal)

    def entries(self) -> Entries:
        """Of a known matrix."""
        values, rows, columns = to_host((self.values, self.rows, self.columns))
        kept = (values != 0) & (rows < self.size)
        return Entries(rows[kept], columns[kept], values[kept], self.size)  # type: ignore[arg-type]

    def to_scipy(self) -> scipy.sparse.csr_array:
        return self.entries().to_scipy()


Matrix = Dense | Sparse


def off_diagonal(matrix: Matrix, values: Array) -> Matrix:
    """`matrix` with these values, but zero on its diagonal."""
    sites = xp.arange(matrix.size)
    return matrix.with_values(xp.where(matrix.at_rows(sites) == matrix.at_columns(sites), 0, values))


def store(entries: Any) -> Matrix:
    """The result of `checked_square` in the storage with the faster product. Known arrays stay NumPy's."""
    if is_traced(entries):
        return Dense(entries)
    if prefers_dense(entries.size, len(entries.values)) or not len(entries.values):
        return Dense(entries.dense())
    outgoing, incoming = (
        np.bincount(ends, minlength=entries.size) for ends in (entries.rows, entries.columns)
    )
    row_groups = plan_groups(outgoing)
    column_groups = row_groups if np.array_equal(outgoing, incoming) else plan_groups(incoming)
    by_column = entries.by_column.astype(np.int32)
    return Sparse(entries.values, entries.rows, entries.columns, by_column, row_groups, column_groups)
