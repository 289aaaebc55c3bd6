"""The mean height, length and branch spectrum of every sample, one level of k lineages after another.

The height h_k solves -B_k h_k = 1 + (each merger's rate times h_(k-1) after it). With k - 1 for the 1, the
same gives g_k, the total length less the height.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxcopy.backend import matmul, scan, xp
from jaxcopy.operators.lineages import Level, Lineages
from jaxcopy.operators.matrices import Matrix
from jaxcopy.precision import epsilon
from jaxcopy.solvers.lineages import ROUNDINGS, Effort, solve

LevelSolver = Callable[[Level, Matrix, Array, Array, Effort], tuple[Array, Array]]


class Means(NamedTuple):
    table: Array
    """A row for each state: h_k, g_k, and then the means of g_(k-1), g_(k-2) ... over its subsamples."""
    error: Array
    """A bound on the relative error of every entry."""


def solve_level(level: Level, rates: Matrix, c: Array, b: Array, effort: Effort) -> tuple[Array, Array]:
    """x with -B_k x = b > 0, and its relative error."""
    x, _, error = solve(Lineages.of(level, rates, c), b, b, effort)
    return x, error


def climb(
    solver: LevelSolver, only_three: bool, stack: Level, rates: Matrix, c: Array, start: Means, effort: Effort
) -> Means:
    """From the means of the level below a `stacked` run of levels, to those of its last.

    For `only_three` lineages one solve will do: their tree's length is the sum of its pairs' heights.
    """

    def step(below: Means, level: Level) -> tuple[Means, None]:
        k = xp.maximum(sum(level.counts), 2).astype(c.dtype)  # A state that is only padding has none.
        inflow = level.from_below(level.merging(c), below.table[:, :2])
        if only_three:
            height, error = solver(level, rates, c, 1 + inflow[:, 0], effort)
            solved = height, level.from_below(level.counts, below.table[:, :1])[:, 0] - height
            error = error + 2 * below.error  # The length is at most twice the difference.
        else:
            sources = xp.stack([1 + inflow[:, 0], k - 1 + inflow[:, 1]])
            _, (solved, errors) = scan(lambda _, b: (None, solver(level, rates, c, b, effort)), None, sources)
            error = errors.max()
        subsamples = level.from_below(level.counts, below.table[:, 1:-1]) / k[:, None]
        error = below.error + error + ROUNDINGS * epsilon()
        return Means(xp.column_stack([*solved, subsamples]), error), None

    padding = ((0, stack.sites.shape[-1] - len(start.table)), (0, 0))
    return scan(step, Means(xp.pad(start.table, padding), start.error), stack)[0]


def spectrum(subsamples: Array) -> tuple[Array, Array]:
    """From the means of g_n .. g_1: the spectrum, and the most by which a relative error in those moves it.

    The branches above some member of a subsample D, up to the root of the whole sample, have the mean length
    g(D) + h_n. The others have all their descendants outside D, so inclusion and exclusion give

        sfs_i = -C(n, i) sum over j of (-1)^(i - j) C(i, j) g_(n-j).
    """
    n = subsamples.shape[-1]
    signed = [[(-1) ** (i + j) * math.comb(n, i) * math.comb(i, j) for i in range(1, n)] for j in range(n)]
    weights = -np.array(signed, subsamples.dtype)
    return matmul(subsamples, weights), matmul(subsamples, np.abs(weights)).max(axis=-1)
