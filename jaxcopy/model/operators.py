"""The operators A, for one lineage, and B, for a pair."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcopy.backend.xla import materialised
from jaxcopy.checks import real_array
from jaxcopy.model.model import Model, hop_rates, require_model
from jaxcopy.operators.generator import exit_rates
from jaxcopy.operators.matrices import Sparse
from jaxcopy.operators.pairs import Pairs
from jaxcopy.tracing import pytree, static

_STRIP_WIDTH = 128  # Such a strip stays in the cache, and no second N x N array is needed.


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
    pairs = Pairs.of(rates.T if operator._transposed else rates, -exit_rates(rates), c)
    size, psi = len(c), psi.astype(jnp.result_type(psi, c))
    width = min(size, _STRIP_WIDTH) if isinstance(rates, Sparse) else size

    def add_strip(axis: int, k: Array, total: Array) -> Array:
        """One lineage's part, while the other is on a few sites. The last strip overlaps the one before."""
        first = jnp.minimum(k * width, size - width)
        others, old = first + jnp.arange(width), lax.dynamic_slice_in_dim(total, first, width, axis)
        together = jnp.arange(size)[:, None] == others[None, :]
        strip = jnp.moveaxis(lax.dynamic_slice_in_dim(psi, first, width, axis), axis, 1)
        part = pairs.half(materialised(jnp.where(together & jnp.isinf(c)[:, None], 0, strip)), together)
        part = materialised(jnp.where((others < k * width)[None, :], 0, part))
        return lax.dynamic_update_slice_in_dim(total, old + jnp.moveaxis(part, 1, axis), first, axis)

    count = -(-size // width)
    return lax.fori_loop(0, count, lambda k, x: add_strip(0, k, add_strip(1, k, x)), jnp.zeros_like(psi))
