"""`Pairs` for Lanczos' method in NumPy, whose speed is that of the memory.

An array is stored as strips of a few columns, x[k] = X[:, k * width : (k + 1) * width]. A strip and its
product with the rates stay in one core's cache, so each pass reads the array once, writes it in place, and
shares its strips among threads. The sites are padded with zeros to fill the last strip.
"""

import dataclasses
import sys
from typing import Any

import numpy as np
import scipy.sparse

from jaxcopy.backend import sum_in_threads
from jaxcopy.linalg.lanczos import Operator
from jaxcopy.operators.pairs import Pairs, finite_part
from jaxcopy.operators.product import HostProduct

_WIDTH = 160  # At most. Narrower strips spend their time on the indices, and wider ones leave the cache.


def _add_product(matrix: scipy.sparse.csr_array, x: np.ndarray, total: np.ndarray) -> None:
    """SciPy's own routine adds in place, which saves two passes. It is not public, so it may be missing."""
    routine = getattr(sys.modules.get("scipy.sparse._sparsetools"), "csr_matvecs", None)
    if routine is None:
        total += matrix @ x
    else:
        routine(
            *matrix.shape, x.shape[1], matrix.indptr, matrix.indices, matrix.data, x.ravel(), total.ravel()
        )


def for_lanczos(pairs: Pairs) -> Any:
    """The same operator in strips, if NumPy holds it as a sparse matrix."""
    if not (isinstance(pairs.product, HostProduct) and scipy.sparse.issparse(pairs.product.matrix)):
        return pairs
    matrix, size = pairs.product.matrix.copy(), len(pairs.c)
    count = 1 if size <= _WIDTH else 2 * -(-size // (2 * _WIDTH))  # Even, for threads to finish together.
    padded = size + -size % count
    matrix.resize(padded, padded)
    c = np.pad(pairs.c, (0, padded - size)).reshape(count, -1)
    return Strips(matrix, np.isfinite(c), np.asarray(finite_part(c)) / 2, size)  # type: ignore[arg-type]


@dataclasses.dataclass(frozen=True)
class Strips(Operator):
    matrix: scipy.sparse.csr_array
    kept: np.ndarray
    """Where c is finite, with a row for each strip."""
    loss: np.ndarray
    """Half of its finite part."""
    size: int

    def _together(self, k: int) -> slice:
        """Where the flattened strip k meets the diagonal."""
        width = self.kept.shape[1]
        return slice(k * width**2, (k + 1) * width**2, width + 1)

    def first_pass(self, half_p: Any, vector: Any, scale: Any, carried: Any) -> tuple[Any, Any]:
        matrix = self.matrix * scale

        def update(k: int) -> Any:
            strip, total, together = vector[k], half_p[k], self._together(k)
            total *= -carried
            _add_product(matrix, strip, total)
            diagonal = total.ravel()[together]
            diagonal[:] = self.kept[k] * diagonal - scale * self.loss[k] * strip.ravel()[together]
            return self._inner(total, strip)

        return half_p, sum_in_threads(update, len(vector))

    def second_pass(self, half_p: Any, vector: Any, factor: Any) -> tuple[Any, Any]:
        count, width = self.kept.shape
        tiles = half_p.reshape(count, count, width, width)

        def update(k: int) -> Any:
            # The first copy streams the tiles into the cache, where they are turned far sooner.
            strip, whole_p = vector[k], tiles[:, k].copy().transpose(0, 2, 1).copy().reshape(-1, width)
            whole_p += half_p[k]
            strip *= -factor
            strip += whole_p
            return self._inner(strip, strip)

        return vector, sum_in_threads(update, count)

    def _inner(self, a: np.ndarray, b: np.ndarray) -> Any:
        """Tile by tile, since one long running sum would lose digits."""
        count = len(self.kept)
        return np.vecdot(a.reshape(count, -1), b.reshape(count, -1)).sum(dtype=np.float64)

    def diagonal_of(self, x: Any) -> Any:
        return np.concatenate([strip.ravel()[self._together(k)] for k, strip in enumerate(x)])[: self.size]

    def level_array(self, constant: Any, root: Any, diagonal: Any, source: Any = None) -> Any:
        (count, width), padding = self.kept.shape, (0, self.kept.size - self.size)
        root, x = np.pad(root, padding), np.empty((count, self.kept.size, width))

        def fill(k: int) -> int:
            np.outer(root, root[k * width : (k + 1) * width], out=x[k])
            x[k] *= constant  # Last, so that the array is exactly symmetric.
            return 0

        sum_in_threads(fill, count)
        if source is not None:
            links, source = self.matrix.tocoo(), np.pad(source, padding)
            x[links.col // width, links.row, links.col % width] += links.data * (
                source[links.row] + source[links.col]
            )
        sites = np.arange(self.size)
        x[sites // width, sites, sites % width] = diagonal
        return x

    def square(self, x: Any) -> Any:
        return np.hstack(x)[: self.size, : self.size]

    def narrowed(self, x: Any) -> Any:
        """In the first half of x's own memory, since fresh pages would cost as much as a step."""
        narrow = x.view(np.float32).reshape(2, *x.shape)[0]
        for k, strip in enumerate(x):
            narrow[k] = strip.astype(np.float32)
        return narrow

    def in_float32(self) -> "Strips":
        return dataclasses.replace(self, matrix=self.matrix.astype(np.float32))
