"""Functions of a symmetric matrix L on a block of vectors, from Chebyshev polynomials.

They take nothing but products with L. An interval [low, high] is mapped to t = (high + low - 2 L) / (high -
low), where the polynomials T_n(t) stay within 1. Below the interval they grow as exp(2 n sqrt(low / high)).
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from jax import Array

from jaxcopy.backend import fori_loop, kernel, matmul, overwrite, weighted_columns, xp

TERMS_AT_ONCE = 16
"""A series adds up so many terms by one matrix product, which reads and writes its sums only once."""


class SymmetricMap(Protocol):
    """L, as a pytree."""

    def affine(self, scale: Any, shift: Any, dtype: Any) -> Callable[[Array], Array]:
        """The product of scale L + shift I with a block of this type."""


class Interval(NamedTuple):
    low: Array
    high: Array


class Series(NamedTuple):
    """Where and how far to expand. The spectrum of L lies in `interval`, but for the modes in `deflated`."""

    interval: Interval
    degree: Array
    deflated: Array
    """(N, k), orthonormal"""


def project_out(modes: Array, block: Array) -> Array:
    """The part of `block`, of shape (..., N, columns), that is orthogonal to the orthonormal `modes`."""
    modes = modes.reshape((1,) * (block.ndim - 2) + modes.shape)
    return block - matmul(modes, matmul(modes.swapaxes(-1, -2), block))


def _recurrence(
    matrix: SymmetricMap, interval: Interval, block: Array
) -> tuple[Callable, tuple[Array, Array]]:
    """The step from (T_(n-1), T_n) to (T_n, T_(n+1)), and its start at n = 0, where T_(-1) = T_1."""
    low, high = interval
    twice_t = matrix.affine(-4 / (high - low), 2 * (high + low) / (high - low), block.dtype)
    return (lambda before, now: (now, twice_t(now) - before)), (twice_t(block) / 2, block)


@kernel()
def amplify_below(matrix: SymmetricMap, block: Array, interval: Interval, degree: Array) -> Array:
    """T_degree(t) block, in which the modes below the interval have grown and no others have."""
    step, start = _recurrence(matrix, interval, block)
    return fori_loop(0, degree, lambda _, pair: step(*pair), start)[1]


def resolvent_degree(interval: Interval, shift: Array, accuracy: float) -> Array:
    """How many terms give 1 / (L + shift) to this accuracy, in whole groups of `TERMS_AT_ONCE`."""
    terms = xp.log(accuracy) / xp.log(_ratio_of_terms(interval, shift))
    return TERMS_AT_ONCE * xp.ceil(terms / TERMS_AT_ONCE)


def _ratio_of_terms(interval: Interval, shifts: Array) -> Array:
    low, high = (xp.sqrt(end + shifts) for end in interval)
    return (high - low) / (high + low)


def _resolvent_coefficients(interval: Interval, shifts: Array, orders: Array) -> Array:
    """(shifts, orders): the series of 1 / (x + shift) is geometric."""
    scale = 1 / xp.sqrt((interval.low + shifts) * (interval.high + shifts))
    powers = xp.exp(xp.log(_ratio_of_terms(interval, shifts))[:, None] * orders[None, :])
    # Far terms would be subnormal in float32, which makes a matrix product a hundred times slower.
    return scale[:, None] * xp.where(powers > 1e-20, powers, 0) * xp.where(orders == 0, 1, 2)[None, :]


def _sum_series(
    matrix: SymmetricMap, series: Series, block: Array, zero: Array, weigh: Callable[[Array, Array], Array]
) -> Array:
    """The sum of `weigh(orders, terms)` over groups of the terms T_n(t) block, without the deflated modes."""
    deflated = series.deflated.astype(block.dtype)
    step, start = _recurrence(matrix, series.interval, project_out(deflated, block))

    def store_term(k: Array, state: tuple) -> tuple:
        pair, terms = state
        return step(*pair), overwrite(terms, k, pair[1])

    def add_group(group: Array, state: tuple) -> tuple:
        pair, terms, total = state
        pair, terms = fori_loop(0, TERMS_AT_ONCE, store_term, (pair, terms))
        total = total + weigh(group * TERMS_AT_ONCE + xp.arange(TERMS_AT_ONCE), terms)
        # Rounding brings the deflated modes back, and they would grow without limit.
        return tuple(project_out(deflated, part) for part in pair), terms, total

    terms = xp.zeros((TERMS_AT_ONCE, *block.shape), block.dtype)
    groups = (series.degree // TERMS_AT_ONCE).astype(int)
    return project_out(deflated, fori_loop(0, groups, add_group, (start, terms, zero))[2])


@kernel()
def resolvent_by_column(matrix: SymmetricMap, series: Series, block: Array, shifts: Array) -> Array:
    """Each column of `block` divided by L + its own shift."""

    def weigh(orders: Array, terms: Array) -> Array:
        coefficients = _resolvent_coefficients(series.interval, shifts, orders).T.astype(block.dtype)
        return weighted_columns(coefficients, terms)

    return _sum_series(matrix, series, block, xp.zeros_like(block), weigh)


@kernel()
def rational_functions(
    matrix: SymmetricMap, series: Series, block: Array, shifts: Array, residues: Array
) -> Array:
    """f_k(L) block for each f_k(x) = sum_j residues[k, j] / (x + shifts[j]), in shape (k, N, columns)."""
    zero = xp.zeros((len(residues), *block.shape), block.dtype)

    def weigh(orders: Array, terms: Array) -> Array:
        coefficients = matmul(residues, _resolvent_coefficients(series.interval, shifts, orders))
        return matmul(coefficients.astype(block.dtype), terms.reshape(len(orders), -1)).reshape(zero.shape)

    return _sum_series(matrix, series, block, zero, weigh)
