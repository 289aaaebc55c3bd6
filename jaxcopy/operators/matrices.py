"""Square matrices with one value for each link, stored densely or sparsely behind one interface.

`values` holds the entries in the storage's own shape. `at_rows` and `at_columns` spread a vector over that
shape and the `row_` methods reduce over it, so a formula on links is written once for both storages.
"""

from typing import Any

import numpy as np
import scipy.sparse
from jax import Array

from jaxcopy.backend import is_on_host, least_at, overwrite, to_host, xp
from jaxcopy.backend.xla import take
from jaxcopy.operators.entries import Entries
from jaxcopy.operators.product import DenseProduct, HostProduct, Product, SparseProduct
from jaxcopy.operators.row_sums import row_sums
from jaxcopy.tracing import is_traced, pytree, static

_MOST_WITHOUT_HUBS = 256  # Sites. Samples of a smaller scale-free network would differ in having any.
_MOST_PADDING = 2**14  # Entries. A first call on a huge network would notice more.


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

    def padded(self, size: int) -> "Dense":
        """With further rows and columns, which are empty."""
        return Dense(xp.pad(self.values, (0, size - self.size)))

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

    def product(self, diagonal: Array | None = None, *, on_device: bool = False) -> Product:
        """The product with this matrix, plus diag(`diagonal`). `on_device` is for a loop on the host."""
        matrix = self.values if diagonal is None else self.values + xp.diag(diagonal)
        return HostProduct(matrix) if is_on_host() and not on_device else DenseProduct(matrix)

    def entries(self) -> Entries:
        """Of a known matrix."""
        values = to_host(self.values)
        rows, columns = np.nonzero(values)
        return Entries(rows.astype(np.int32), columns.astype(np.int32), values[rows, columns], self.size)  # type: ignore[arg-type]

    def to_scipy(self) -> scipy.sparse.csr_array:
        return self.entries().to_scipy()


@pytree
class Sparse:
    """Entries sorted by row and then column. Padding comes last, with row and column N and value 0.

    N and the room for entries fix every shape, so networks with different links can share a program.
    """

    values: Array
    rows: Array
    columns: Array
    starts: Array
    """The first entry of each row, and then that of the padding."""
    by_column: Array
    """The permutation that sorts the entries by column and then row."""
    column_starts: Array
    has_hubs: bool = static(default=False)
    """Whether it is large, no tree, and has a row far longer than chance would make. It then tends to mix."""

    @classmethod
    def of(cls, entries: Entries, room: int = 0) -> "Sparse":
        """With room for at least so many entries."""
        size, count = entries.size, len(entries.values)
        room = _rung(max(room, count))
        values, by_column = np.zeros(room, entries.values.dtype), np.arange(room, dtype=np.int32)
        rows, columns = np.full((2, room), size, np.int32)
        rows[:count], columns[:count], values[:count], by_column[:count] = *entries[:3], entries.by_column
        starts, column_starts = (
            np.bincount(ends + 1, minlength=size + 1).cumsum(dtype=np.int32) for ends in entries[:2]
        )
        mean = count / size
        has_hubs = size > _MOST_WITHOUT_HUBS and mean > 3 and np.diff(starts).max() > mean + 7 * mean**0.5 + 2
        return cls(values, rows, columns, starts, by_column, column_starts, bool(has_hubs))  # type: ignore[arg-type]

    @property
    def size(self) -> int:
        return self.starts.shape[-1] - 1

    @property
    def T(self) -> "Sparse":
        order = self.by_column
        back = overwrite(xp.zeros_like(order), order, xp.arange(len(order), dtype=order.dtype))
        values, rows, columns = (take(part, order) for part in (self.values, self.columns, self.rows))
        return Sparse(values, rows, columns, self.column_starts, back, self.starts)

    def with_values(self, values: Array) -> "Sparse":
        return Sparse(
            values, self.rows, self.columns, self.starts, self.by_column, self.column_starts, self.has_hubs
        )

    def padded(self, size: int) -> "Sparse":
        """With further rows and columns, which are empty."""
        ends, starts = (self.rows, self.columns), (self.starts, self.column_starts)
        rows, columns = (xp.where(each < self.size, each, size) for each in ends)
        first, second = (xp.pad(each, (0, size - self.size), mode="edge") for each in starts)
        return Sparse(self.values, rows, columns, first, self.by_column, second)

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
        return row_sums(self.rows, self.starts, values)

    def row_min(self, values: Array) -> Array:
        """An empty row gets the largest value of the type."""
        largest = xp.inf if values.dtype.kind == "f" else xp.iinfo(values.dtype).max
        return least_at(xp.full(self.size + 1, largest, values.dtype), self.rows, values)[:-1]

    def dense(self) -> Array:
        if is_on_host():
            return self.entries().dense()  # type: ignore[return-value]
        zeros = xp.zeros((self.size, self.size), self.values.dtype)
        return zeros.at[self.rows, self.columns].add(self.values, mode="drop")

    def product(self, diagonal: Array | None = None, *, on_device: bool = False) -> Product:
        """The product with this matrix, plus diag(`diagonal`). `on_device` is for a loop on the host."""
        if not is_on_host() or on_device:
            return SparseProduct(self.values, self.rows, self.columns, self.starts, diagonal)
        count, shape = self.starts[-1], (self.size, self.size)
        matrix = scipy.sparse.csr_array((self.values[:count], self.columns[:count], self.starts), shape)
        if diagonal is not None:
            sites = np.arange(self.size + 1, dtype=np.int32)
            matrix = matrix + scipy.sparse.csr_array((diagonal, sites[:-1], sites), shape)
        return HostProduct(matrix)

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
    return Sparse.of(entries)


def _rung(count: int) -> int:
    """The next of 4, 6, 8, 12, 16, ..., which similar networks share. Huge ones are padded by less."""
    step = min(1 << max(count.bit_length() - 2, 0), _MOST_PADDING)
    return -(-count // step) * step
