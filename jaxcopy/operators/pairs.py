"""B, the generator of a pair of lineages. Every solver applies it through `Pairs`, as `PairOperator` does."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import NamedSharding

from jaxcopy.backend import (
    has_kernels,
    is_on_host,
    kernel,
    masked,
    matmul,
    to_device,
    to_host,
    transposed,
    xp,
)
from jaxcopy.backend.xla import materialised
from jaxcopy.linalg.lanczos import Operator
from jaxcopy.operators.matrices import Dense, Matrix, Sparse
from jaxcopy.operators.product import Product, SparseProduct
from jaxcopy.tracing import pytree, static

_BLAS_FILL = 1 / 25  # With more than this share of all links, a dense product is faster on the host.


def open_pairs(c: Array) -> Array:
    """Where two lineages can be: anywhere but together on a site with infinite c."""
    return ~(xp.eye(len(c), dtype=bool) & xp.isinf(c)[:, None])


def finite_part(c: Array) -> Array:
    return xp.where(xp.isinf(c), 0, c)


def symmetric_part(x: Array, support: Array) -> Array:
    return masked(support, (x + transposed(x)) / 2)


def with_diagonal(x: Array, diagonal: Array) -> Array:
    """A square array with a new diagonal. On the host x is overwritten."""
    if not is_on_host():  # Unlike a scatter, this fuses with its neighbours.
        return jnp.where(jnp.eye(len(x), dtype=bool), diagonal[:, None], x)
    np.fill_diagonal(x, diagonal)  # type: ignore[arg-type]
    return x


def symmetric_outer(u: Array, v: Array) -> Array:
    """u_i v_j + v_i u_j"""
    if is_on_host():  # BLAS takes one pass over the result, and NumPy's broadcasts would take three.
        return matmul(xp.stack([u, v], axis=1), xp.stack([v, u]))
    return xp.outer(u, v) + xp.outer(v, u)


@kernel()
def _in_float32(x: Array) -> Array:
    return x.astype(np.float32)


@pytree
class Pairs(Operator):
    """x -> M x + x M^T - diag(c diag(x)), at the cost of one product. For M = A this is B.

    x is symmetric. Both it and its image vanish on the diagonal wherever c is infinite.
    """

    product: Product
    """With M, less any `diagonal`."""
    c: Array
    diagonal: Array | None = None
    """Of M, where a compiler can add it in a later pass at no cost."""
    sharding: NamedSharding | None = static(default=None)

    @classmethod
    def of(cls, hops: Matrix, diagonal: Array, c: Array, sharding: NamedSharding | None = None) -> "Pairs":
        """For M = hops + diag(diagonal), stored as suits the engine. `sharding` splits the columns of x."""
        if is_on_host() and not has_kernels():
            fills = isinstance(hops, Sparse) and hops.starts[-1] > _BLAS_FILL * hops.size**2
            return cls((Dense(hops.dense()) if fills else hops).product(diagonal), c)
        product = hops.product(on_device=True)
        if sharding and isinstance(product, SparseProduct):
            product = dataclasses.replace(product, is_sharded=True)
        pairs = cls(product, c, diagonal, sharding)
        return to_device(pairs) if has_kernels() else pairs

    def __call__(self, x: Array) -> Array:
        return self.completed(self.moved(x), x)

    def accurately(self, x: Array) -> Array:
        """For M = A, from differences across links, so that a slow decay is not lost among fast hops."""
        moved = materialised(self.product.differences(x))
        return self._with_merging(moved + self.transpose(moved), x, 1)

    def moved(self, x: Array) -> Array:
        """The costly product. It is stored, or the compiler would repeat it for its transpose."""
        return materialised(self.sharded(self.product(self.sharded(x))))

    def completed(self, moved: Array, x: Array) -> Array:
        """The image of x from `moved(x)`. It is exactly symmetric: iterations amplify any difference."""
        image, d = moved + self.transpose(moved), self.diagonal
        return self._with_merging(image if d is None else image + (d[:, None] + d[None, :]) * x, x, 1)

    def half(self, x: Array, together: Array | None = None) -> Array:
        """One lineage's part of the image of any x, with half of the merging.

        In a compiled program x may be only some columns. `together` then marks where they meet the diagonal.
        """
        moved = self.product(self.sharded(x))
        moved = moved if self.diagonal is None else moved + self.diagonal[:, None] * x
        return self._with_merging(moved, x, 0.5, together)

    def transpose(self, x: Array) -> Array:
        return transposed(x) if self.sharding is None else self.sharded(x.T)

    def _with_merging(self, image: Array, x: Array, share: float, together: Array | None = None) -> Array:
        kept, loss = xp.isfinite(self.c), share * finite_part(self.c)
        if is_on_host():
            return with_diagonal(image, kept * image.diagonal() - loss * x.diagonal())
        together = xp.eye(len(x), dtype=bool) if together is None else together
        return self.sharded(xp.where(together, xp.where(kept[:, None], image - loss[:, None] * x, 0), image))

    def open_among(self, sites: Array) -> Array:
        """Where two lineages can be, if they keep to these sites."""
        return self.sharded(with_diagonal(xp.outer(sites, sites), sites & xp.isfinite(self.c)))

    def diagonal_of(self, x: Array) -> Array:
        sites = xp.arange(len(x))
        return x[sites, sites]

    def level_array(
        self, constant: Array, root: Array, diagonal: Array, source: Array | None = None
    ) -> Array:
        """constant root root^T with this diagonal, plus M diag(source) + diag(source) M off it."""
        x, product = self.sharded(constant * xp.outer(root, root)), self.product
        if source is not None and isinstance(product, SparseProduct):
            added = product.values * (source[product.rows] + source[product.columns])
            x = with_diagonal(x, diagonal)  # First, to share a pass. No link lies on the diagonal.
            x = x.at[product.rows, product.columns].add(added, mode="drop", indices_are_sorted=True)
            return self.sharded(x)
        if source is not None:
            x = x + product.matrix * (source[:, None] + source[None, :])  # type: ignore[union-attr]
        return self.sharded(with_diagonal(x, diagonal))

    def square(self, x: Array) -> Array:
        """One of this operator's arrays as a plain N x N one."""
        return x

    def narrowed(self, x: Array) -> Array:
        """One of its arrays in float32. x must not be used again."""
        return _in_float32(x)

    def in_float32(self) -> "Pairs":
        def rounded(leaf: Array) -> Array:
            return leaf.astype(np.float32) if leaf.dtype.kind == "f" else leaf

        # JAX would compile a program for each shape, so a loop on the host rounds with NumPy.
        return (
            to_device(jax.tree.map(rounded, to_host(self))) if has_kernels() else jax.tree.map(rounded, self)
        )

    def sharded(self, x: Array) -> Array:
        return x if self.sharding is None else lax.with_sharding_constraint(x, self.sharding)
