"""Strongly connected components, found in a way that also works on traced matrices."""

from typing import NamedTuple

from jax import Array

from jaxcopy.backend import while_loop, xp
from jaxcopy.operators.matrices import Matrix


class _Reach(NamedTuple):
    lowest: Array
    changed: Array


class _Cut(NamedTuple):
    values: Array
    component: Array
    changed: Array


def _lowest_reachable(matrix: Matrix) -> Array:
    """For each site, the lowest site that it reaches along positive entries."""

    def look_further(state: _Reach) -> _Reach:
        nearby = matrix.row_min(xp.where(matrix.values > 0, matrix.at_columns(state.lowest), matrix.size))
        lowest = state.lowest[xp.minimum(state.lowest, nearby)]
        return _Reach(lowest, (lowest != state.lowest).any())

    start = _Reach(xp.arange(matrix.size), xp.asarray(True))
    return while_loop(lambda state: state.changed, look_further, start).lowest


def within_components(matrix: Matrix) -> tuple[Matrix, Array]:
    """The matrix without its entries between strong components, and each site's lowest fellow member.

    Two sites of one component reach the same sites and are reached from the same sites. Cutting every link
    whose ends differ in either respect, until there is none, leaves exactly the components.
    """

    def cut(state: _Cut) -> _Cut:
        remaining = matrix.with_values(state.values)
        ahead, behind = _lowest_reachable(remaining), _lowest_reachable(remaining.T)
        same_ahead, same_behind = (matrix.at_rows(end) == matrix.at_columns(end) for end in (ahead, behind))
        crossing = (state.values > 0) & ~(same_ahead & same_behind)
        return _Cut(xp.where(crossing, 0, state.values), ahead, crossing.any())

    start = _Cut(matrix.values, xp.arange(matrix.size), xp.asarray(True))
    found = while_loop(lambda state: state.changed, cut, start)
    return matrix.with_values(found.values), found.component
