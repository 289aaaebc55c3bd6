"""1 / T2 from the pairs of slow modes, given how all other pairs respond to one flux of mergers.

Let g hold the amplitudes of the slow pairs, with norm 1, and let Z g be the diagonal of X that they make.
With K = 1 / c + G for the other pairs, the rate is the least value of

    sum_ab (d_a + d_b) g_ab^2 + Z g . K^(-1) Z g.

Of K we know y = K v for one flux v, and a diagonal D that resembles it. Split Z g = s y + r with v . r = 0.
The last term is then s^2 v . y + r . K^(-1) r, exactly. The remainder r . K^(-1) r vanishes as v converges,
and there D stands in for K.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from jax import Array

from jaxcopy.backend import is_on_host, matmul, scan, xp
from jaxcopy.backend.lapack import eigh

_SITES_AT_ONCE = 1024  # Z has 300 columns, so it is made in pieces that fit the cache.


class SlowPairs(NamedTuple):
    """The parts of the problem that do not depend on y."""

    modes: Array
    """(N, k)"""
    rates: Array
    """d_a + d_b, for a <= b."""
    conductance: Array
    """1 / D"""
    coupling: Array
    """Z^T D^(-1) Z"""


class Solution(NamedTuple):
    rate: Array
    flux: Array
    """s v: the given flux, on the scale of g."""
    scale: Array
    """s"""
    residual: Array
    """r"""
    correction: Array
    """What K^(-1) Z g adds to `flux`."""


def _pair_numbers(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """a and b for a <= b, and a weight, since a pair with a < b stands for (b, a) too."""
    a, b = np.triu_indices(count)
    return a, b, np.where(a == b, 1, 2**0.5)


def slow_pairs(modes: Array, rates: Array, conductance: Array) -> SlowPairs:
    """The problem for these slow modes and their rates d_a, with 1 / D given as `conductance`."""
    (size, count), width = modes.shape, min(len(modes), _SITES_AT_ONCE)
    a, b, weights = _pair_numbers(count)
    # Z is a product of two modes, and appears twice.
    scaled = xp.pad(modes * conductance[:, None] ** 0.25, ((0, -size % width), (0, 0)))

    def add_piece(total: Array, piece: Array) -> tuple[Array, None]:
        diagonals = piece[a] * piece[b]
        return total + matmul(diagonals, diagonals.T), None

    pieces = scaled.reshape(-1, width, count).transpose(0, 2, 1).copy()
    coupling = scan(add_piece, xp.zeros((len(a), len(a))), pieces)[0]
    return SlowPairs(modes, rates[a] + rates[b], conductance, coupling * np.outer(weights, weights))


def _lowest_eigenvector(matrix: Array) -> Array:
    if is_on_host() and np.isfinite(matrix).all():  # LAPACK finds one in a third of the time for all.
        return scipy.linalg.eigh(matrix, subset_by_index=(0, 0), check_finite=False)[1][:, 0]
    return eigh(matrix)[1][:, 0]


def solve_slow_pairs(pairs: SlowPairs, flux: Array, response: Array) -> Solution:
    """The least value and what attains it, for v = `flux` and y = `response`."""
    modes, conductance = pairs.modes, pairs.conductance
    a, b, weights = _pair_numbers(modes.shape[1])

    def onto_pairs(diagonal: Array) -> Array:
        """Z^T diagonal"""
        return weights * matmul(modes.T, diagonal[:, None] * modes)[a, b]

    # s = scaling . g, and the matrix below is the quadratic form in g, multiplied out.
    energy = matmul(flux, response)
    scaling = onto_pairs(flux) / energy
    projected_response = onto_pairs(conductance * response)  # Z^T D^(-1) y
    along = (energy + matmul(conductance, response**2)) * xp.outer(scaling, scaling)
    across = xp.outer(scaling, projected_response) + xp.outer(projected_response, scaling)
    g = _lowest_eigenvector(xp.diag(pairs.rates) + pairs.coupling + along - across)
    g = xp.where(matmul(scaling, g) < 0, -g, g)

    # The eigenvalue is a small difference of large terms. As a sum of squares it keeps its digits.
    place = np.zeros((modes.shape[1],) * 2, int)
    place[a, b] = place[b, a] = np.arange(len(a))
    scale = matmul(scaling, g)
    residual = (matmul(modes, (g / weights)[place]) * modes).sum(axis=1) - scale * response
    step = conductance * residual
    rate = matmul(pairs.rates, g**2) + scale**2 * energy + matmul(step, residual)
    return Solution(rate, scale * flux, scale, residual, step - flux * matmul(response, step) / energy)
