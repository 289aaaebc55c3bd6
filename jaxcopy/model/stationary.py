"""The stationary distribution of one lineage."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopy.backend import evaluate, matmul, to_device, xp
from jaxcopy.errors import ConvergenceError
from jaxcopy.model.model import Model, hop_rates, require_model, stored_rates
from jaxcopy.model.prepared import Prepared, prepare
from jaxcopy.operators.generator import generator
from jaxcopy.precision import tolerance
from jaxcopy.tracing import is_traced


def stationary(model: Model) -> Array:
    """Compute Q_k, the chance that a lineage is on site k in the distant past.

    It is also the chance that an individual of site k becomes the ancestor of all, summed over that site.

    Args:
        model: the rates, from `Model.from_network` or `Model.from_rates`.

    Returns:
        An array of shape (N,) that sums to 1. It is 0 outside the closed class.

    Raises:
        ConvergenceError: if Q_k cannot be found to the default tolerance. Under `jit`, `vmap` or `grad` it is
            NaN instead.

    Example:
        >>> star = jc.Network.from_networkx(networkx.star_graph(2))
        >>> print(jc.stationary(jc.Model.from_network(star)))
        [0.5  0.25 0.25]
    """
    require_model(model)
    if is_traced(model):
        return _stationary(model)
    distribution = evaluate(_if_converged, prepare(model), tolerance(None))
    if not is_traced(distribution) and np.isnan(distribution).any():
        raise ConvergenceError("Q_k did not converge: the rates mix too slowly, or span too wide a range.")
    return to_device(distribution)


def _if_converged(model: Prepared, rtol: float) -> Array:
    return xp.where(model.error <= rtol, model.stationary, xp.nan)


@jax.custom_jvp
def _stationary(model: Model) -> Array:
    return to_device(evaluate(_if_converged, prepare(model, strict=False), tolerance(None)))


@_stationary.defjvp
def _stationary_jvp(primals: tuple[Model], tangents: tuple[Model]) -> tuple[Array, Array]:
    """dQ A = -Q dA with sum dQ = 0. Subtracting a multiple of 1 Q^T from A makes that a regular system."""
    (model,), (change,) = primals, tangents
    q, rates = _stationary(model), hop_rates(model)
    a, da = jax.jvp(
        lambda values: generator(rates.with_values(values)), (rates.values,), (stored_rates(change).values,)
    )
    scale = jnp.abs(a).max()
    regular = a - jnp.where(scale > 0, scale, 1) * q[None, :]
    return q, -jnp.linalg.solve(regular.T, matmul(q, da))
