"""The lowest eigenpair of a positive definite tridiagonal matrix T whose size is known only at run time.

Write y for the eigenvector, scaled so that y_0 = 1. Row 0 is always eliminated last, so a tiny eigenvalue
that lives there keeps its digits.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.linalg import lapack

from jaxcopy.backend import fori_loop, is_on_host, overwrite, put, xp
from jaxcopy.precision import epsilon

_STEPS_PER_TRIP = 4  # Laguerre's iteration seldom needs more, and a GPU waits for the host on each trip.
_MOST_TRIPS = 25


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
    value, last, squares_beyond = _by_lapack(matrix) if is_on_host() else _by_laguerre(matrix)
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
    """What is left of T - x when all rows but the first have been eliminated."""

    correction: Array
    """The amount by which row 0's entry has fallen. Its slope in x is the sum of y^2 beyond that row."""
    log_last: Array
    """The sum of log(coupling / pivot) over the other rows, which is log |y| in the last."""
    least_pivot: Array


def _row_by_row(matrix: Tridiagonal, x: Array) -> _Elimination:
    """From the last row up: the least work, but a trip of a loop for each row."""

    def eliminate(count: Array, below: _Elimination) -> _Elimination:
        row = matrix.size - 1 - count
        pivot, coupling = matrix.diagonal[row] - x - below.correction, matrix.couplings[row - 1]
        ratio = coupling / pivot
        log_last = below.log_last + jnp.log(jnp.abs(ratio))
        return _Elimination(coupling * ratio, log_last, jnp.minimum(below.least_pivot, pivot))

    zero = jnp.zeros_like(x)
    return lax.fori_loop(0, matrix.size - 1, eliminate, _Elimination(zero, zero, zero + 1))


def _by_cyclic_reduction(matrix: Tridiagonal, x: Array) -> _Elimination:
    """Every other remaining row at once, in a fixed number of rounds, so that a GPU never waits."""
    rows = jnp.arange(len(matrix.diagonal))
    eliminated = (rows > 0) & (rows < matrix.size)
    diagonal = jnp.where(eliminated, matrix.diagonal - x, 1)

    def halve(level: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        corrections, squares = state  # squares[i] is the squared coupling of row i to the next that remains.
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
    log_ratios = jnp.log(jnp.abs(jnp.where(eliminated, jnp.roll(matrix.couplings, 1), 1) / pivots))
    return _Elimination(corrections[0], log_ratios.sum(), pivots.min())


class _Climb(NamedTuple):
    x: Array
    last: Array
    squares_beyond: Array
    moving: Array
    steps: Array


@jax.jit
def _by_laguerre(matrix: Tridiagonal) -> tuple[Array, Array, Array]:
    """As `_by_lapack`. The iteration climbs from 0 to the lowest eigenvalue, and never overshoots it."""

    def eliminate(x: Array) -> _Elimination:
        return lax.platform_dependent(matrix, x, cpu=_row_by_row, default=_by_cyclic_reduction)

    def sum_of_reciprocals(x: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        """The sum over the eigenvalues of 1 / (eigenvalue - x), which is the slope of -log det(T - x)."""
        at, slope = jax.jvp(eliminate, (x,), (jnp.ones_like(x),))
        pivot = matrix.diagonal[0] - x - at.correction
        definite = (at.least_pivot > 0) & (pivot > 0)
        return slope.log_last + (1 + slope.correction) / pivot, (at.log_last, slope.correction, definite)

    def step(_: int, state: _Climb) -> _Climb:
        x, n = state.x, matrix.size
        first, second, found = jax.jvp(sum_of_reciprocals, (x,), (jnp.ones_like(x),), has_aux=True)
        log_last, squares_beyond, definite = found
        rise = n / (first + jnp.sqrt(jnp.maximum((n - 1) * (n * second - first**2), 0)))
        moving = definite & (rise > 2 * epsilon() * x)
        return _Climb(
            jnp.where(moving, x + rise, x), jnp.exp(log_last), squares_beyond, moving, state.steps + 1
        )

    zero = jnp.zeros((), matrix.diagonal.dtype)
    top = lax.while_loop(
        lambda state: state.moving & (state.steps < _MOST_TRIPS * _STEPS_PER_TRIP),
        lambda state: lax.fori_loop(0, _STEPS_PER_TRIP, step, state),
        _Climb(zero, zero, zero, jnp.asarray(True), jnp.asarray(0)),
    )
    return top.x, jnp.where(top.moving, jnp.inf, top.last), top.squares_beyond
