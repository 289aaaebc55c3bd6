"""A known matrix as a checked list of entries. SciPy's own checks would cost more than a small solve."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from jaxcopy.checks import real_array
from jaxcopy.tracing import is_traced


class Entries(NamedTuple):
    """The positive entries of a square matrix, each once, sorted by row and then column."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    size: int

    @classmethod
    def summed(cls, rows: np.ndarray, columns: np.ndarray, values: np.ndarray, size: int) -> "Entries":
        """From entries in any order. Those in one place are added up, in the order given."""
        places = rows.astype(np.int64) * size + columns
        if not (places[1:] > places[:-1]).all():
            order = np.argsort(places, kind="stable")
            firsts = np.flatnonzero(np.diff(places[order], prepend=-1))
            values = np.add.reduceat(values[order], firsts)
            rows, columns = rows[order[firsts]], columns[order[firsts]]
        kept = values != 0
        return cls(rows[kept].astype(np.int32), columns[kept].astype(np.int32), values[kept], size)

    @property
    def by_column(self) -> np.ndarray:
        """The permutation that sorts the entries by column and then row."""
        # NumPy sorts 16-bit numbers in linear time.
        return np.argsort(self.columns.astype(np.uint16 if self.size < 2**16 else np.int32), kind="stable")

    @property
    def T(self) -> "Entries":
        order = self.by_column
        return Entries(self.columns[order], self.rows[order], self.values[order], self.size)

    def equals(self, other: "Entries") -> bool:
        return all(np.array_equal(a, b) for a, b in zip(self[:3], other[:3], strict=True))

    def to_scipy(self) -> scipy.sparse.csr_array:
        starts = np.searchsorted(self.rows, np.arange(self.size + 1)).astype(np.int32)
        return scipy.sparse.csr_array((self.values, self.columns, starts), (self.size, self.size))

    def dense(self) -> np.ndarray:
        matrix = np.zeros((self.size, self.size), self.values.dtype)
        matrix[self.rows, self.columns] = self.values
        return matrix


def checked_square(name: str, matrix: Any, *, diagonal: bool = True) -> Any:
    """A user's matrix as valid `Entries`, or as a tracer if it is one.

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
    if scipy.sparse.issparse(matrix):
        by_rows = matrix.format == "csr"
        listed = matrix if by_rows else matrix.tocoo()
        rows = np.arange(len(listed.indptr) - 1).repeat(np.diff(listed.indptr)) if by_rows else listed.row
        columns, values = listed.indices if by_rows else listed.col, real_array(name, listed.data)
    else:
        rows, columns = np.nonzero(matrix)
        values = matrix[rows, columns]
    if not diagonal:
        rows, columns, values = (part[rows != columns] for part in (rows, columns, values))
    if (bad := np.flatnonzero(~np.isfinite(values) | (values < 0))).size:
        k = bad[0]
        raise ValueError(
            f"{name}[{rows[k]}, {columns[k]}] is {values[k]:g}, but must be finite, and zero or positive."
        )
    return Entries.summed(rows, columns, values, matrix.shape[0])
