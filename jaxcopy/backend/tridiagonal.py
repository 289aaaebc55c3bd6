"""The lowest eigenpair of a positive definite tridiagonal matrix T whose size is known only at run time.

Write y for the eigenvector, scaled so that y_0 = 1. Row 0 is always eliminated last, so a tiny eigenvalue
that lives there keeps its digits.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.linalg import lapack

from jaxcopy.backend import fori_loop, is_on_host, overwrite, put, xp
from jaxcopy.backend.targets import by_target
from jaxcopy.backend.xla import take
from jaxcopy.precision import epsilon

_SECTIONS = 64  # Each round of the search narrows the eigenvalue down by this factor.


class Tridiagonal(NamedTuple):
    """The first `size` rows are in use. `couplings[j]` joins rows j and j + 1."""

    diagonal: Array
    couplings: Array
    size: Array


class Ritz(NamedTuple):
    value: Array
    residual: Array
    """The last coupling times the unit eigenvector's last entry."""
    tail: Array
    """The share of the eigenvector's square that lies beyond its first entry."""


def lowest_ritz(matrix: Tridiagonal) -> Ritz:
    value, last, squares_beyond = _by_lapack(matrix) if is_on_host() else _by_sections(matrix)
    residual = matrix.couplings[matrix.size - 1] * last / xp.sqrt(1 + squares_beyond)
    return Ritz(value, residual, squares_beyond / (1 + squares_beyond))


def eigenvector(matrix: Tridiagonal, value: Array) -> Array:
    """y, for the lowest eigenvalue. Rows not in use hold 0."""

    def eliminate(count: Array, below: tuple[Array, Array]) -> tuple[Array, Array]:
        correction, ratios = below
        row = matrix.size - 1 - count
        ratio = -matrix.couplings[row - 1] / (matrix.diagonal[row] - value - correction)
        return -matrix.couplings[row - 1] * ratio, overwrite(ratios, row, ratio)

    start = (xp.zeros_like(value), put(xp.zeros_like(matrix.diagonal), 0, 1))
    _, ratios = fori_loop(0, matrix.size - 1, eliminate, start)
    return xp.cumprod(ratios)


def _by_lapack(matrix: Tridiagonal) -> tuple[Array, Array, Array]:
    """The eigenvalue by bisection, |y| in the last row, and the sum of y^2 beyond the first."""
    size = int(matrix.size)
    # One more row, joined to nothing and far above the rest, spares LAPACK an empty matrix.
    diagonal = np.append(matrix.diagonal[:size], [2 * np.abs(matrix.diagonal[:size]).max(initial=1)] * 2)
    couplings = np.append(matrix.couplings[: size - 1], [0.0, 0.0])
    if not np.isfinite(diagonal.sum() + couplings.sum()):
        return 3 * (np.float64(np.nan),)  # type: ignore[return-value]
    by_index, to_the_last_bit = 2, 2 * np.finfo(float).tiny
    _, values, *_ = lapack.dstebz(diagonal, couplings, by_index, 0, 0, 1, 1, to_the_last_bit, "E")
    source = np.zeros(size + 1)
    source[0] = couplings[0]
    *_, beyond, singular = lapack.dgtsv(couplings[1:], diagonal[1:] - values[0], couplings[1:], source)
    last = np.nan if singular else abs(beyond[size - 2]) if size > 1 else 1.0
    return np.maximum(values[0], 0), last, beyond @ beyond  # type: ignore[return-value]


class _Elimination(NamedTuple):
    """What is left of T - x when all rows but the first have been eliminated, for each of some x."""

    correction: Array
    """The amount by which row 0's entry has fallen. It is NaN if another pivot was not positive."""
    last: Array
    """|y| in the last row."""
    squares_beyond: Array
    """The sum of y^2 beyond row 0, which is the slope of the correction in x."""


def _row_by_row(matrix: Tridiagonal, x: Array) -> _Elimination:
    """From the last row up: the least work, but a trip of a loop for each row."""

    def eliminate(count: Array, below: _Elimination) -> _Elimination:
        row = matrix.size - 1 - count
        pivot, coupling = take(matrix.diagonal, row) - x - below.correction, take(matrix.couplings, row - 1)
        ratio = coupling / jnp.where(pivot > 0, pivot, jnp.nan)
        return _Elimination(coupling * ratio, below.last * ratio, (1 + below.squares_beyond) * ratio**2)

    return lax.fori_loop(0, matrix.size - 1, eliminate, _Elimination(0 * x, 0 * x + 1, 0 * x))


def _by_cyclic_reduction(matrix: Tridiagonal, x: Array) -> _Elimination:
    """Every other remaining row at once, in a fixed number of rounds, so that a GPU never waits."""
    rows = jnp.arange(len(matrix.diagonal))
    eliminated = (rows > 0) & (rows < matrix.size)

    def eliminate(x: Array) -> tuple[Array, Array]:
        diagonal = jnp.where(eliminated, matrix.diagonal - x, 1)

        def halve(level: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            corrections, squares = state  # Of the coupling of each row to the next that remains.
            distance, pivots = 2**level, diagonal - corrections
            stays = rows % (2 * distance) == 0
            from_above = jnp.roll(squares, distance) / jnp.roll(pivots, distance)
            from_below = squares / jnp.roll(pivots, -distance)
            onward = jnp.roll(squares / pivots, -distance)
            corrections += jnp.where(stays, jnp.where(rows > 0, from_above, 0) + from_below, 0)
            return corrections, jnp.where(stays, from_below * onward, 0)

        squares = jnp.where(rows < matrix.size - 1, matrix.couplings**2, 0)
        corrections, _ = lax.fori_loop(0, len(rows).bit_length(), halve, (jnp.zeros_like(diagonal), squares))
        pivots = jnp.where(eliminated, diagonal - corrections, 1)
        log_last = jnp.log(jnp.where(eliminated, jnp.roll(matrix.couplings, 1), 1) / pivots).sum()
        return jnp.where(pivots.min() > 0, corrections[0], jnp.nan), jnp.exp(log_last)

    correction, slope, last = jax.vmap(lambda x: jax.jvp(eliminate, (x,), (0 * x + 1,), has_aux=True))(x)
    return _Elimination(correction, last, slope)


@jax.jit
def _by_sections(matrix: Tridiagonal) -> tuple[Array, Array, Array]:
    """As `_by_lapack`. T - x is positive definite below the eigenvalue, and each round tries many x at once.

    They are spread evenly in the logarithm, over all the values that the rounding of row 0 could resolve.
    """
    first, log_range = matrix.diagonal[0], -2 * math.log(epsilon())
    rounds = math.ceil(math.log(log_range / epsilon(), _SECTIONS))
    shares = jnp.arange(_SECTIONS, dtype=first.dtype) / _SECTIONS

    def narrow(found: Array, width: Array) -> tuple[Array, None]:
        x = found[0] + found[0] * jnp.expm1(width * shares)
        at = by_target(
            _Elimination(x, x, x),
            matrix,
            x,
            cpu=_row_by_row,
            card=_by_cyclic_reduction,
            exported=_by_cyclic_reduction,
        )
        highest = jnp.where(first - x - at.correction >= 0, jnp.arange(_SECTIONS), 0).max()
        return take(jnp.stack([x, at.last, at.squares_beyond], axis=1), highest), None

    widths = (log_range + 1) / float(_SECTIONS) ** np.arange(rounds)
    return tuple(lax.scan(narrow, jnp.full(3, first * epsilon() ** 2), widths.astype(first.dtype))[0])  # type: ignore[return-value]
