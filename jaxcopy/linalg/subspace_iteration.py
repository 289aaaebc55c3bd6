"""The lowest modes of a symmetric matrix L with a known null vector, by filtered subspace iteration.

Each round amplifies a block's low modes with a Chebyshev polynomial, and then diagonalises L within the
block. Unlike Lanczos' method it finds every copy of a repeated eigenvalue, and lattices have many.
"""

from typing import NamedTuple

from jax import Array

from jaxcopy.backend import kernel, matmul, xp
from jaxcopy.backend.lapack import eigh, orthonormal_columns
from jaxcopy.linalg.chebyshev import Interval, SymmetricMap, amplify_below, project_out

_MARGIN = 1.3  # The filter's edge lies this far above the block, so that all of the block is amplified.
_LOG_GAIN = 7.0  # Of the lowest modes in a round. With more, float32 would lose the block's highest.
_LEAST_ROUNDS = 3  # Before these, a low mode may be too faint in a random block to show in the residuals.


class Modes(NamedTuple):
    """Ritz pairs in rising order. The first is the null vector."""

    values: Array
    vectors: Array
    """(N, width), orthonormal"""
    residuals: Array
    """The norm of L u - value u for each."""
    rounds: Array


def start_modes(null: Array, block: Array, top: Array) -> Modes:
    """A random block beside the null vector. `top` bounds the eigenvalues from above."""
    vectors = xp.concatenate([null[:, None], block], axis=1)
    values = xp.full(vectors.shape[1], top / 2)
    return Modes(values, vectors, xp.inf * values, xp.asarray(0))


def _filter_interval(modes: Modes, top: Array) -> Interval:
    edge = _MARGIN * modes.values[-1]
    return Interval(edge, xp.maximum(top, 2 * edge))


def round_degree(modes: Modes, top: Array) -> Array:
    """How many products with the block the next round takes."""
    edge, high = _filter_interval(modes, top)
    return xp.ceil(_LOG_GAIN / 2 * xp.sqrt(high / edge))


def improve_modes(matrix: SymmetricMap, modes: Modes, top: Array) -> Modes:
    """One round."""
    null, degree = modes.vectors[:, :1], round_degree(modes, top).astype(int)
    block = project_out(null, modes.vectors[:, 1:])
    block = amplify_below(matrix, block, _filter_interval(modes, top), degree)
    block = orthonormal_columns(xp.concatenate([null, block], axis=1))[:, 1:]
    image = xp.asarray(_times(matrix, block))
    projected = matmul(block.T, image)
    values, rotation = eigh((projected + projected.T) / 2)
    block = matmul(block, rotation)
    residuals = xp.linalg.norm(matmul(image, rotation) - block * values[None, :], axis=0)
    vectors = xp.concatenate([null, block], axis=1)
    return Modes(xp.pad(values, (1, 0)), vectors, xp.pad(residuals, (1, 0)), modes.rounds + 1)


@kernel()
def _times(matrix: SymmetricMap, block: Array) -> Array:
    return matrix.affine(1.0, 0.0, block.dtype)(block)


def relative_residual(modes: Modes, count: int, rounding: Array) -> Array:
    """The worst among the first `count` modes, leaving out what lies below `rounding`.

    A value far below the others is accurate long before its residual is small beside it, since its error is
    the square of the residual over the gap.
    """
    values = xp.maximum(modes.values[1:count], rounding)
    scale = xp.maximum(values, xp.sqrt(values * values[-1]) / 10)
    worst = ((modes.residuals[1:count] - rounding) / scale).max()
    return xp.where(modes.rounds < _LEAST_ROUNDS, xp.inf, worst)
