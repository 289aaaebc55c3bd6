"""B on symmetric arrays, laid out for the iterative methods, whose speed is that of the memory.

An N x N array is cut into square tiles: x[J, I] is the tile in row I and column J. A column of tiles is
contiguous, so its product with the rates stays in the cache and needs nothing from another device. A
transpose moves whole tiles. Small or dense problems have a single tile.

The sites are padded with ghosts that have no links, on which every array is 0, and for gathers are renumbered
by degree. A known model is padded up a ladder of sizes, so that nearby sizes share their compiled kernels.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import NamedSharding

from jaxcopy.backend import is_on_host, kernel, matmul, prefers_device, to_device, to_host, transposed, xp
from jaxcopy.backend.xla import materialised, unfused
from jaxcopy.operators.matrices import Dense, Matrix, Sparse
from jaxcopy.operators.pairs import finite_part
from jaxcopy.operators.product import (
    BLOCK,
    CompressedProduct,
    DenseProduct,
    HostProduct,
    Product,
    sparse_product,
)
from jaxcopy.operators.row_groups import shared_groups
from jaxcopy.tracing import pytree, static

_LEAST_TILED_SITES = 256  # Smaller arrays fit the cache whole.
_LEAST_COMPILED_SITES = 870  # On a CPU, NumPy finishes a smaller solve before its kernels have compiled.
_BLAS_FILL = 1 / 25  # With more than this share of all links, a dense product is faster on the host.
_LADDER_START = 21  # Tiles across, at the rung that holds 1000 sites.
_RUNGS_PER_DOUBLING = 6  # Padding then adds 12% to the work on average.


@pytree
class TiledPairs:
    """x -> M x + x M^T - diag(c diag(x)), with zeros where c is infinite. For M = A this is B.

    Vectors over the sites have the shape (tiles, width), as `Tiling.arrange` gives them.
    """

    product: Product | CompressedProduct
    """With M."""
    c: Array
    """Its finite part."""
    finite: Array
    """Where c is finite."""
    present: Array
    """Which sites are not ghosts."""
    sharding: NamedSharding | None = static()

    def __call__(self, x: Array) -> Array:
        return self.completed(self.moved(x), x)

    def moved(self, x: Array) -> Array:
        """M x"""
        count, width = self.c.shape
        columns = self.sharded(x).reshape(count, -1, width)
        if isinstance(self.product, CompressedProduct):
            return self.product(columns).reshape(x.shape)
        if count == 1:
            return materialised(self.product(columns[0])).reshape(x.shape)
        moved = unfused(lambda y: self.sharded(jax.vmap(self.product)(y)), columns, self.present[0, 0])
        return moved.reshape(x.shape)

    def half(self, moved: Array, x: Array) -> Array:
        """One lineage's part of the image of x, with half of the merging. Its transpose is the other's."""
        return self._with_merging(moved, x, 0.5)

    def completed(self, moved: Array, x: Array) -> Array:
        """The image of x from `moved(x)`. It is exactly symmetric: iterations amplify any difference."""
        return self._with_merging(moved + self.transpose(moved), x, 1)

    def transpose(self, x: Array) -> Array:
        return transposed(x[0, 0])[None, None] if is_on_host() else self.sharded(x.transpose(1, 0, 3, 2))

    def _with_merging(self, image: Array, x: Array, share: float) -> Array:
        kept, loss = self.finite, share * self.c
        if is_on_host():
            return self.with_diagonal(image, kept * self.diagonal_of(image) - loss * self.diagonal_of(x))
        return self.sharded(xp.where(self.together, self.rows(kept) * image - self.rows(loss) * x, image))

    def rows(self, v: Array) -> Array:
        """v_i, to be broadcast over the pairs (i, j)."""
        return v[None, :, :, None]

    def columns(self, v: Array) -> Array:
        return v[:, None, None, :]

    def outer(self, v: Array) -> Array:
        return self.sharded(self.rows(v) * self.columns(v))

    def symmetric_outer(self, u: Array, v: Array) -> Array:
        """u_i v_j + v_i u_j"""
        if is_on_host():  # BLAS takes one pass over the result, and NumPy's broadcasts would take three.
            return matmul(xp.concatenate([u, v]).T, xp.concatenate([v, u]))[None, None]
        return self.rows(u) * self.columns(v) + self.columns(u) * self.rows(v)

    def weighted_sums(self, x: Array, v: Array) -> Array:
        """The sum over i of v_i x_ij, for each j."""
        columns = x.reshape(len(v), -1, v.shape[1])
        return matmul(v, columns[0]) if is_on_host() else (v.reshape(1, -1, 1) * columns).sum(axis=1)

    def diagonal_of(self, x: Array) -> Array:
        return x[0].diagonal(0, 1, 2) if is_on_host() else x[self._diagonal_places]

    def with_diagonal(self, x: Array, v: Array) -> Array:
        """x with the diagonal v. On the host x is overwritten."""
        if is_on_host():
            np.asarray(x).flat[:: v.size + 1] = v
            return x
        return self.sharded(xp.where(self.together, self.rows(v), x))

    @property
    def _diagonal_places(self) -> tuple[Array, ...]:
        tile, place = xp.indices(self.c.shape)
        return tile, tile, place, place

    @property
    def together(self) -> Array:
        places = xp.arange(self.c.size, dtype=xp.int32).reshape(self.c.shape)
        return self.rows(places) == self.columns(places)

    def open_among(self, sites: Array) -> Array:
        """Where two lineages can be, if they keep to these sites."""
        return self.with_diagonal(self.outer(sites), sites & self.finite)

    def plus_links(self, x: Array, v: Array) -> Array:
        """x plus M diag(v) + diag(v) M off the diagonal, for a symmetric M, at the cost of the links."""
        count, width = self.c.shape
        if isinstance(self.product, DenseProduct | HostProduct):
            matrix = self.product.matrix
            matrix = matrix.toarray() if hasattr(matrix, "toarray") else matrix
            tiles = matrix.reshape(count, width, count, width).transpose(2, 0, 1, 3)
            return x + self.with_diagonal(tiles * (self.rows(v) + self.columns(v)), xp.zeros_like(v))
        rows, columns, weights = (
            xp.concatenate(
                [xp.broadcast_to(table[part], table[1].shape).ravel() for table in self.product.tables()]
            )
            for part in range(3)
        )
        places = (columns // width, rows // width, rows % width, columns % width)
        added = xp.where(rows == columns, 0, weights * (v.ravel()[rows] + v.ravel()[columns]))
        return self.sharded(self.sharded(x).at[places].add(added))

    def sharded(self, x: Array) -> Array:
        """Give each device some columns of tiles."""
        return x if self.sharding is None else lax.with_sharding_constraint(x, self.sharding)


class Tiling(NamedTuple):
    """Where each site stands in the tiles."""

    order: Array
    """The site in each row, as far as the ghosts."""
    tiles: int
    width: int

    def arrange(self, v: Array) -> Array:
        padding = xp.zeros(self.tiles * self.width - len(self.order), v.dtype)
        return xp.concatenate([v[self.order], padding]).reshape(self.tiles, self.width)

    def restore(self, v: Array) -> Array:
        """Undo `arrange`."""
        return (
            to_host(v).ravel()[xp.argsort(self.order)] if is_on_host() else v.ravel()[xp.argsort(self.order)]
        )

    def untile(self, x: Array) -> Array:
        """A tiled array as a plain N x N one, in the sites' own order."""
        if is_on_host() and not prefers_device(len(self.order)):
            x = to_host(x)  # On a CPU that is free, and spares a program for each N.
        return _untile(x, xp.argsort(self.order))


@kernel()
def _untile(x: Array, rank: Array) -> Array:
    size = x.shape[0] * x.shape[-1]
    return x.transpose(1, 2, 0, 3).reshape(size, size)[rank][:, rank]


def in_float32(pairs: TiledPairs) -> TiledPairs:
    on_device = is_on_host() and isinstance(pairs.c, Array)

    def rounded(leaf: Array) -> Array:
        # A known array is rounded on the host, since JAX would compile a program for each shape.
        return (to_host(leaf) if on_device else leaf).astype(np.float32) if leaf.dtype.kind == "f" else leaf

    pairs = jax.tree.map(rounded, pairs)
    return to_device(pairs) if on_device else pairs


def is_compiled(rates: Matrix) -> bool:
    """Whether an iteration on these known rates runs through kernels on the device."""
    sparse = isinstance(rates, Sparse) and len(rates.values) <= _BLAS_FILL * rates.size**2
    return prefers_device(rates.size) or (sparse and rates.size >= _LEAST_COMPILED_SITES)


def tile(
    rates: Matrix, diagonal: Array, c: Array, sharding: NamedSharding | None = None
) -> tuple[Tiling, TiledPairs]:
    """Lay out the operator with M = rates + diag(diagonal). The tiling depends only on the links."""
    size, in_kernels = rates.size, is_on_host() and is_compiled(rates)
    product: Any
    if not is_on_host():
        tiling, product = _for_device(rates, diagonal, size, sharding.num_devices if sharding else 1)
    elif prefers_device(size):
        tiling, product = _for_device(rates, diagonal, _padded(size), 1)
    elif in_kernels:
        tiling, product = Tiling(xp.arange(size), _padded(size) // BLOCK, BLOCK), rates.product(diagonal)
        product = CompressedProduct.of(product.matrix, _padded(size), tiling.tiles)
    else:
        fills = isinstance(rates, Sparse) and len(rates.values) > _BLAS_FILL * size**2
        tiling, product = (
            Tiling(xp.arange(size), 1, size),
            (Dense(rates.dense()) if fills else rates).product(diagonal),
        )
    c, finite, present = map(tiling.arrange, (finite_part(c), xp.isfinite(c), xp.ones(size, bool)))
    pairs = TiledPairs(product, c, finite, present, sharding)
    return tiling, to_device(pairs) if in_kernels else pairs


def _for_device(rates: Matrix, diagonal: Array, padded: int, devices: int) -> tuple[Tiling, Any]:
    if isinstance(rates, Sparse) and padded >= _LEAST_TILED_SITES:
        count, width = devices * -(-padded // (BLOCK * devices)), BLOCK
    else:
        count, width = devices, -(-padded // devices)
    ghosts = count * width - rates.size
    diagonal = xp.pad(diagonal, (0, ghosts))
    if isinstance(rates, Dense):
        matrix = xp.pad(rates.values, (0, ghosts)) + xp.diag(diagonal)
        return Tiling(xp.arange(rates.size), count, width), DenseProduct(matrix)
    degrees, (*wider, (last_count, last_width)) = xp.pad(rates.degrees, (0, ghosts)), rates.row_groups
    groups = (
        shared_groups(np.asarray(degrees)) if is_on_host() else (*wider, (last_count + ghosts, last_width))
    )
    tables = sparse_product(degrees, rates.columns, rates.values, groups, diagonal)
    return Tiling(tables.order[: rates.size], count, width), tables.renumbered()


def _padded(size: int) -> int:
    """The first rung of the ladder that holds so many sites."""
    rung = math.floor(_RUNGS_PER_DOUBLING * math.log2(size / BLOCK / _LADDER_START))
    while (padded := BLOCK * round(_LADDER_START * 2 ** (rung / _RUNGS_PER_DOUBLING))) < size:
        rung += 1
    return padded
