"""Strongly connected components, on the device."""

import jax.numpy as jnp
from jax import Array, lax

from jaxcopy.networks.matrices import Matrix


def _lowest_reachable(matrix: Matrix) -> Array:
    """For each site, the lowest site that it reaches along positive entries."""

    def spread(state: tuple[Array, Array]) -> tuple[Array, Array]:
        lowest = state[0]
        nearby = matrix.row_min(jnp.where(matrix.values > 0, matrix.at_columns(lowest), matrix.size))
        new = lowest[jnp.minimum(lowest, nearby)]
        return new, (new != lowest).any()

    return lax.while_loop(lambda state: state[1], spread, (jnp.arange(matrix.size), jnp.asarray(True)))[0]


def within_components(matrix: Matrix) -> tuple[Matrix, Array]:
    """The matrix without its entries between strong components, and each site's lowest fellow member.

    Two sites of one component reach the same sites and are reached from the same sites. Cutting every link
    whose ends differ in either respect, until there is none, leaves exactly the components.
    """

    def cut(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        remaining = matrix.with_values(state[0])
        ahead, behind = _lowest_reachable(remaining), _lowest_reachable(remaining.T)
        alike = [matrix.at_rows(lowest) == matrix.at_columns(lowest) for lowest in (ahead, behind)]
        crossing = (remaining.values > 0) & ~(alike[0] & alike[1])
        return jnp.where(crossing, 0, remaining.values), ahead, crossing.any()

    start = (matrix.values, jnp.arange(matrix.size), jnp.asarray(True))
    values, component, _ = lax.while_loop(lambda state: state[2], cut, start)
    return matrix.with_values(values), component
