"""B, the generator of a pair of lineages."""

import jax.numpy as jnp
from jax import Array

from jaxcopy.backend import is_on_host, masked, overwrite, transposed, xp
from jaxcopy.backend.xla import materialised
from jaxcopy.operators.product import Product
from jaxcopy.tracing import pytree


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
    return overwrite(x, xp.diag_indices(len(x)), diagonal)


@pytree
class SymmetricPairs:
    """B on symmetric arrays that vanish outside `open_pairs`, at the cost of one product."""

    hops: Product
    exits: Array
    c: Array

    def __call__(self, x: Array) -> Array:
        return self._completed(self.hops(x) - self.exits[:, None] * x, x)

    def accurately(self, x: Array) -> Array:
        """The same from differences across links, so that a slow decay is not lost among fast hops."""
        return self._completed(self.hops.differences(x), x)

    def _completed(self, moved: Array, x: Array) -> Array:
        """B x from A x."""
        # Otherwise the compiler repeats the gathers for the transpose, several times more slowly.
        moved = materialised(moved)
        together = xp.where(xp.isinf(self.c), 0, 2 * xp.diag(moved) - finite_part(self.c) * xp.diag(x))
        return with_diagonal(moved + transposed(moved), together)
