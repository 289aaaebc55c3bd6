"""What `timescales` and `quasistationary` return, and what the methods behind them hand over."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcopy.tracing import pytree, static


@pytree
class Timescales:
    """T1 and T2, which include the site size M. They are NaN unless `converged`."""

    t1: Array
    t2: Array
    converged: Array
    steps: Array
    """The iterations that T2 took."""
    residual: Array
    """The estimated relative error of the less accurate time."""
    method: str = static(default="auto")
    """The method that gave the answer. Under a transformation, the one that was asked for."""

    @property
    def ratio(self) -> Array:
        """T1 / T2. The timescales separate when it is small."""
        return jnp.where(self.t2 == 0, 0, self.t1 / jnp.where(self.t2 == 0, 1, self.t2))


@pytree
class Quasistationary:
    """The slowest mode of a pair of lineages. All three values are NaN unless `converged`."""

    t2: Array
    structure_factor: Array
    """P_ij: the relative chance that a pair from sites i and j is still apart at late times."""
    distribution: Array
    """Q_kl: where a pair is at late times, given that it is still apart."""
    converged: Array
    steps: Array
    residual: Array
    """The estimated relative error of the least accurate of the three, in the maximum norm."""
    method: str = static(default="auto")


class Relaxation(NamedTuple):
    """The slowest mode of one lineage, in the unit of a `Prepared` model."""

    eigenvalue: Array
    """lambda_1, as a complex number."""
    error: Array
    escapes: Array
    """How many components outside the closed class have lambda_1 as their own eigenvalue."""

    @property
    def rate(self) -> Array:
        return -self.eigenvalue.real


class Vectors(NamedTuple):
    """P and Q, and their relative error."""

    right: Array
    left: Array
    error: Array
    defined: Array


class Solution(NamedTuple):
    """What one method found, in the unit of a `Prepared` model. Errors are relative, and may be NaN."""

    relaxation: Relaxation
    rate: Array
    """-lambda_2"""
    error: Array
    steps: Array
    vectors: Vectors | None


def normalised(right: Array, left: Array, error: Array, defined: Array | bool = True) -> Vectors:
    """Scale eigenvectors so that sum Q = 1 and sum P Q = 1. Entries that rounding made negative become 0."""
    left = jnp.maximum(left / left.sum(), 0)
    right = jnp.maximum(right / jnp.sum(right * left), 0)
    error = jnp.where(jnp.isfinite(right.sum()), error, jnp.inf)
    return Vectors(right, left, error, jnp.asarray(defined))
