"""How the pairs of modes that are not both slow respond to merging: G v, sampled with random probes.

Two lineages merge on site i with the flux v_i = c_i X_ii. With V = diag(v), that gives the modes (a, b)
of L the amplitude -(u_a . V u_b) / (d_a + d_b - rate). G v is minus the diagonal of X that these make.

- With one mode slow, the sum over the other is a resolvent of L. It is computed, for each slow mode.
- With both fast, write 1 / (d_a + d_b - rate) = sum_k f_k(d_a) f_k(d_b). For random signs z, the sum is then
  the mean of sum_k (f_k(L) V^(1/2) z)^2, squared site by site.
"""

from typing import Any, NamedTuple

from jax import Array

from jaxcopy.backend import is_on_host, matmul, scan, xp
from jaxcopy.linalg.cauchy import cauchy_factors, factors_needed
from jaxcopy.linalg.chebyshev import Series, rational_functions, resolvent_by_column
from jaxcopy.solvers.estimate.probes.laplacian import Laplacian
from jaxcopy.solvers.estimate.randomness import draw

PROBES = 32
"""In each pass. They come in two halves, whose product has no bias from their noise."""

_TRACED_FACTORS = 12  # A compiled program fixes their number. These give 3e-4 where rates span 1e5.


class Response(NamedTuple):
    """G v, and the squared norm of the amplitudes, which is the derivative of v . G v by the rate."""

    mixed: Array
    """(N,): from the pairs of one slow mode and one fast one."""
    fast: Array
    """(N, PROBES): from the pairs of fast modes, as each probe sees it."""
    mixed_norm: Array
    fast_norm: Array
    """It is sampled, and good to a few tens of percent."""
    error: Array
    """The relative error of `fast` from the number of factors."""


def respond(
    stream: Array,
    matrix: Laplacian,
    series: Series,
    slow_rates: Array,
    flux: Array,
    rate: Array,
    accuracy: float,
    dtype: Any,
) -> tuple[Array, Response]:
    """The advanced stream, and the response to `flux`, from products in `dtype`."""
    slow = series.deflated
    sources = (flux[:, None] * slow).astype(dtype)
    amplitudes = xp.asarray(resolvent_by_column(matrix, series, sources, slow_rates - rate), float)

    low, high = (end - rate / 2 for end in series.interval)
    count = factors_needed(float(low), float(high), accuracy) if is_on_host() else _TRACED_FACTORS
    shifts, residues, error = cauchy_factors(low, high, count)
    root = xp.sqrt(flux).astype(dtype)[:, None]

    def probe_half(_: None, words: Array) -> tuple[None, Array]:
        signs = (words[:, None] >> xp.arange(PROBES // 2, dtype=words.dtype)[None, :]) & 1
        probes = xp.where(signs == 1, root, -root)
        images = xp.asarray(rational_functions(matrix, series, probes, shifts - rate / 2, residues))
        return None, images.transpose(1, 0, 2).reshape(len(flux), -1)

    stream, words_of_halves = draw(stream, 1, flux.shape)
    halves = scan(probe_half, None, xp.stack(words_of_halves))[1]
    squares = [(half**2).reshape(len(flux), count, -1).sum(axis=1, dtype=float) for half in halves]
    # Each half estimates the fast part of X as half @ half.T over its probes. This is their inner product.
    fast_norm = ((matmul(halves[0].T, halves[1]).astype(float) / (PROBES // 2)) ** 2).sum()
    mixed, mixed_norm = 2 * (slow * amplitudes).sum(axis=1), 2 * (amplitudes**2).sum()
    return stream, Response(mixed, xp.concatenate(squares, axis=1), mixed_norm, fast_norm, error)
