"""L = -S, the symmetric form of one lineage's rates under detailed balance, on the host or on a device."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from jaxcopy.backend import has_accelerator, is_on_host, to_device, xp
from jaxcopy.model.prepared import Prepared
from jaxcopy.operators.matrices import Matrix
from jaxcopy.precision import is_double
from jaxcopy.tracing import pytree

_LEAST_SITES_FOR_A_CARD = 20_000  # Below this the host should be done before a card's kernels are compiled.


@pytree
class Laplacian:
    """diag(exits) - hops"""

    hops: Matrix
    """sqrt(m_ij m_ji)"""
    exits: Array

    def affine(self, scale: Any, shift: Any, dtype: Any) -> Callable[[Array], Array]:
        """The product of scale L + shift I with a block of this type."""
        hops = self.hops.with_values((-scale * self.hops.values).astype(dtype))
        return hops.product((scale * self.exits + shift).astype(dtype))


def laplacian(model: Prepared) -> Laplacian:
    """L, where the model is."""
    rates = model.rates
    return Laplacian(rates.with_values(xp.sqrt(rates.values) * xp.sqrt(rates.T.values)), model.exits)


def placed(matrix: Laplacian, dtype: Any) -> Laplacian:
    """A large known L goes to a card, and its products with it, if JAX is allowed this type."""
    allowed = is_double() or dtype == np.float32
    is_large = len(matrix.exits) >= _LEAST_SITES_FOR_A_CARD
    return to_device(matrix) if is_on_host() and allowed and is_large and has_accelerator() else matrix
