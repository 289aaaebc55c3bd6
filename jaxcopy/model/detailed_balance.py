"""Detailed balance, Q_i m_ij = Q_j m_ji: the distribution that it implies, and how well it holds."""

from typing import NamedTuple

from jax import Array

from jaxcopy.backend import least_at, log_sum_exp, while_loop, xp
from jaxcopy.operators.matrices import Matrix, Sparse
from jaxcopy.precision import balance_tolerance


class Balance(NamedTuple):
    log_stationary: Array
    """log Q_k. Logarithms, since Q_k may span more decades than a float does."""
    imbalance: Array
    """The largest |log(Q_i m_ij / Q_j m_ji)|; infinite with a one-way link or several components."""

    @property
    def holds(self) -> Array:
        return self.imbalance <= balance_tolerance()


class _Forest(NamedTuple):
    """Trees of sites, along which log Q is known up to a constant."""

    parent: Array
    height: Array
    """log(Q_i / Q_parent)"""
    growing: Array


def _flattened(forest: _Forest) -> _Forest:
    """Point every site at the root of its tree, by halving the paths."""
    return while_loop(
        lambda trees: (trees.parent[trees.parent] != trees.parent).any(),
        lambda trees: trees._replace(
            parent=trees.parent[trees.parent], height=trees.height + trees.height[trees.parent]
        ),
        forest,
    )


def balance(rates: Matrix, guess: Array | None = None) -> Balance:
    """Carry log Q along a spanning tree, then test it on every link.

    Trees of sites merge in rounds, so the work is the links times at most a logarithm, whatever the diameter.
    A `guess` of log Q is only tested, which does not show whether the sites are connected.
    """
    back, size, sites = rates.T, rates.size, xp.arange(rates.size)
    linked = (rates.values > 0) & (back.values > 0)
    two_way = (linked == (rates.values > 0)).all()
    if isinstance(rates, Sparse) and isinstance(back, Sparse):
        two_way = two_way & ((rates.rows == back.rows) & (rates.columns == back.columns)).all()
    log_ratio = xp.log(xp.where(linked, back.values, 1)) - xp.log(xp.where(linked, rates.values, 1))

    def merge(forest: _Forest) -> _Forest:
        """Each root joins the lowest root that its tree touches."""
        root, height = forest.parent, forest.height
        neighbouring_root = xp.where(linked, rates.at_columns(root), size)
        lowest = rates.row_min(neighbouring_root)
        implied = log_ratio + rates.at_columns(height) - rates.at_rows(height)
        rise = rates.row_min(xp.where(neighbouring_root == rates.at_rows(lowest), implied, xp.inf))
        parent = least_at(sites, root, lowest)
        chosen = (lowest == parent[root]) & (lowest < root)
        rise = least_at(xp.full(size, xp.inf), root, xp.where(chosen, rise, xp.inf))
        moved = parent < sites
        joined = _flattened(
            _Forest(xp.where(moved, parent, root), xp.where(moved, rise, height), moved.any())
        )
        return joined._replace(growing=joined.growing & joined.parent.any())

    start = _Forest(sites, xp.zeros(size), two_way)
    root, height, _ = (
        while_loop(lambda forest: forest.growing, merge, start) if guess is None else (0 * sites, guess, 0)
    )
    mismatch = xp.where(linked, xp.abs(rates.at_rows(height) - rates.at_columns(height) - log_ratio), 0).max()
    return Balance(height - log_sum_exp(height), xp.where(two_way & ~root.any(), mismatch, xp.inf))
