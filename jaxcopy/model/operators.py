"""The operators A, for one lineage, and B, for a pair."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcopy.backend import is_on_host, masked, overwrite, transposed, xp
from jaxcopy.checks import real_array
from jaxcopy.compiler import materialised, repeat
from jaxcopy.model.model import Model, hop_rates, require_model
from jaxcopy.networks.matrices import Matrix, off_diagonal
from jaxcopy.networks.product import BLOCK, Product, SparseProduct
from jaxcopy.tracing import pytree, static


def exit_rates(rates: Matrix) -> Array:
    """-A_ii: the rate at which a lineage leaves each site."""
    return rates.row_sum(rates.values)


def generator(rates: Matrix) -> Array:
    """A as a dense matrix."""
    hops = off_diagonal(rates, rates.values).dense()
    return hops - xp.diag(hops.sum(axis=1))


def symmetrised(rates: Matrix) -> Matrix:
    """sqrt(m_ij m_ji), which under detailed balance is the off-diagonal of S = D^(1/2) A D^(-1/2)."""
    return rates.with_values(xp.sqrt(rates.values) * xp.sqrt(rates.T.values))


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


@pytree
class PairOperator:
    """The generator B of a pair of lineages, applied without ever forming its N^4 entries.

    Build it as `PairOperator(model)`.

    Calling it on an N x N array psi gives B psi = A psi + psi A^T - diag(c diag(psi)), in the units of the
    rates and without the factor 1 / M. Where c_i is infinite, psi_ii is read as 0 and comes back as 0. It is
    jitted, and costs the links times N.

    Raises:
        ValueError: when called on an array of another shape.

    Example:
        >>> b = jc.PairOperator(jc.Model.from_network(jc.complete(2), c=3.0))
        >>> print(b(np.ones((2, 2))))
        [[-3.  0.]
         [ 0. -3.]]
    """

    _model: Model
    _transposed: bool = static(default=False)

    @property
    def T(self) -> "PairOperator":
        """The transpose of B, which moves a distribution over pairs of sites back in time."""
        return PairOperator(self._model, not self._transposed)

    def __call__(self, psi: Array) -> Array:
        require_model(self._model)
        psi = psi if isinstance(psi, Array) else real_array("psi", psi)
        size = self._model.num_sites
        if psi.shape != (size, size):
            raise ValueError(f"psi has shape {psi.shape}. Give an array of shape {(size, size)}.")
        return _apply(self, psi)


@jax.jit
def _apply(operator: PairOperator, psi: Array) -> Array:
    rates, c = hop_rates(operator._model), operator._model.c
    hops, exits = (rates.T if operator._transposed else rates).product(), exit_rates(rates)
    size, psi = len(c), psi.astype(jnp.result_type(psi, c))
    width = min(size, BLOCK) if isinstance(hops, SparseProduct) else size

    def add_block(axis: int, k: Array, total: Array) -> Array:
        """One lineage's part, while the other is on a few sites. The last block overlaps the one before."""
        first = jnp.minimum(k * width, size - width)
        others, old = first + jnp.arange(width), lax.dynamic_slice_in_dim(total, first, width, axis)
        together = jnp.arange(size)[:, None] == others[None, :]
        shut = together & jnp.isinf(c)[:, None]
        block = jnp.moveaxis(lax.dynamic_slice_in_dim(psi, first, width, axis), axis, 1)
        block = materialised(jnp.where(shut, 0, block))
        part = hops(block) - (exits[:, None] + together * finite_part(c)[:, None] / 2) * block
        part = materialised(jnp.where(shut | (others < k * width)[None, :], 0, part))
        return lax.dynamic_update_slice_in_dim(total, old + jnp.moveaxis(part, 1, axis), first, axis)

    def add_blocks(k: Array, total: Array) -> Array:
        return add_block(0, k, add_block(1, k, total))

    return repeat(0, -(-size // width), add_blocks, jnp.zeros_like(psi))
