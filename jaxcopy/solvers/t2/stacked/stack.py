"""What the two ways of solving a stack take and give."""

from typing import NamedTuple

import numpy as np

from jaxcopy.solvers.t1 import EIGH_ROUNDING

ROUNDING = EIGH_ROUNDING * np.finfo(float).eps  # Times the norm. Stacks are always in float64.


class Stack(NamedTuple):
    place: np.ndarray
    """Of each member, in `Found`."""
    matrix: np.ndarray
    """-S, the symmetric form of one lineage's motion."""
    null: np.ndarray
    """Its unit null vector, whose squares are the Q_k."""

    @classmethod
    def of(cls, weights: np.ndarray, m: np.ndarray) -> "Stack":
        strengths, matrix = weights.sum(axis=2), weights
        valid = (weights == weights.mT).all(axis=(1, 2)) & (weights.min(axis=(1, 2)) >= 0)
        diagonal(weights)[:] = 0  # A loop takes its share of m, and moves no lineage.
        exits, null = m * weights.sum(axis=2) / strengths, np.sqrt(strengths / m)
        matrix *= -1 / null[:, :, None]
        matrix *= 1 / null[:, None, :]
        diagonal(matrix)[:] = exits
        # A d_1 of 0 makes a miss, as it does for a disconnected network.
        matrix[~(valid & np.isfinite(exits + null).all(axis=1))] = 0
        return cls(np.arange(len(matrix)), matrix, null / np.sqrt(np.vecdot(null, null))[:, None])

    def only(self, members: np.ndarray) -> "Stack":
        return Stack(*(field[members] for field in self))


class Found(NamedTuple):
    """One entry for each member. The error is a relative bound. A member that missed is NaN."""

    t1: np.ndarray
    t2: np.ndarray
    error: np.ndarray
    steps: np.ndarray
    elasticity_c: np.ndarray
    structure_factor: np.ndarray
    """P_ij if it was asked for, and `error` then covers it too. Otherwise empty."""


def diagonal(matrices: np.ndarray) -> np.ndarray:
    """A view, which can be written to."""
    return np.einsum("kii->ki", matrices)


def inner(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.vecdot(a.reshape(len(a), -1), b.reshape(len(b), -1))
