"""The operators A, for one lineage, and B, for a pair."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcopy.checks import real_array
from jaxcopy.model.model import Model, hop_rates, require_model
from jaxcopy.networks.matrices import Matrix, off_diagonal
from jaxcopy.networks.product import Product
from jaxcopy.tracing import pytree, static


def exit_rates(rates: Matrix) -> Array:
    """-A_ii: the rate at which a lineage leaves each site."""
    return rates.row_sum(rates.values)


def generator(rates: Matrix) -> Array:
    """A as a dense matrix."""
    hops = off_diagonal(rates, rates.values).dense()
    return hops - jnp.diag(hops.sum(axis=1))


def symmetrised(rates: Matrix) -> Matrix:
    """sqrt(m_ij m_ji), which under detailed balance is the off-diagonal of S = D^(1/2) A D^(-1/2)."""
    return rates.with_values(jnp.sqrt(rates.values) * jnp.sqrt(rates.T.values))


def open_pairs(c: Array) -> Array:
    """Where two lineages can be: anywhere but together on a site with infinite c."""
    return ~(jnp.eye(len(c), dtype=bool) & jnp.isinf(c)[:, None])


def finite_part(c: Array) -> Array:
    return jnp.where(jnp.isinf(c), 0, c)


def pair_sum(first: Array, second: Array, x: Array, exits: Array, c: Array) -> Array:
    """B x, given the hops of each lineage: `first` = W x and `second` = W x^T, for off-diagonal rates W."""
    together = jnp.eye(len(c), dtype=bool)
    loss = exits[:, None] + exits[None, :] + jnp.where(together, finite_part(c)[:, None], 0)
    return jnp.where(open_pairs(c), first + second.T - loss * x, 0)


@pytree
class SymmetricPairs:
    """B on symmetric arrays that vanish outside `open_pairs`, at the cost of one product."""

    hops: Product
    exits: Array
    c: Array

    def __call__(self, x: Array) -> Array:
        # Without the barrier the compiler repeats the gathers for the transpose, several times more slowly.
        moved = lax.optimization_barrier(self.hops(x))
        return pair_sum(moved, moved, x, self.exits, self.c)

    def accurately(self, x: Array) -> Array:
        """The same from differences across links, so that a slow decay is not lost among fast hops."""
        moved = lax.optimization_barrier(self.hops.differences(x))
        return pair_sum(moved, moved, x, jnp.zeros_like(self.exits), self.c)


@pytree
class PairOperator:
    """B psi = A psi + psi A^T - diag(c diag(psi)), applied without forming B. `.T` is its transpose.

    B is in the units of the rates, without the factor 1 / M. Where c_i is infinite, psi_ii is read as 0 and
    comes back as 0.
    """

    _model: Model
    _transposed: bool = static(default=False)

    @property
    def T(self) -> "PairOperator":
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
    hops = (rates.T if operator._transposed else rates).product()
    psi = jnp.where(open_pairs(c), psi, 0.0)
    return pair_sum(hops(psi), lax.optimization_barrier(hops(psi.T)), psi, exit_rates(rates), c)
