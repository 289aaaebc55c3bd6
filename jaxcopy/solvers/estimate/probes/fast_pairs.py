"""G v from random probes: how the pairs of modes that are not both slow respond to merging.

With V = diag(v), the modes (a, b) of L = -S get the amplitude -(u_a . V u_b) / (d_a + d_b - rate).
G v is minus the diagonal of X that these make.

- With one mode slow, the sum over the other is a resolvent of L. It is computed, for each slow mode.
- With both fast, write 1 / (d_a + d_b - rate) = sum_k f_k(d_a) f_k(d_b). For random signs z, the sum is then
  the mean of sum_k (f_k(L) V^(1/2) z)^2, squared site by site.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jaxcopy.backend import matmul, scan, xp
from jaxcopy.linalg.chebyshev import Series, rational_functions, resolvent_by_column
from jaxcopy.operators.matrices import Matrix
from jaxcopy.solvers.plan.estimate import PROBES, Plan, pair_factors, product_type
from jaxcopy.tracing import pytree


@pytree
class Laplacian:
    """L = diag(exits) - hops, where the hops are sqrt(m_ij m_ji)."""

    hops: Matrix
    exits: Array

    def affine(self, scale: Any, shift: Any, dtype: Any) -> Callable[[Array], Array]:
        """The product of scale L + shift I with a block of this type."""
        hops = self.hops.with_values((-scale * self.hops.values).astype(dtype))
        return hops.product((scale * self.exits + shift).astype(dtype))


class Response(NamedTuple):
    """G v for the two halves of a pass. Each has a flux and probes of its own."""

    mixed: Array
    """(2, N): from the pairs of one slow mode and one fast one."""
    fast: Array
    """(2, N, PROBES): from the pairs of fast modes, as each probe sees it."""
    mixed_norm: Array
    """The inner product of the halves' amplitudes, which is the slope of v . G v in the rate."""
    fast_norm: Array
    error: Array
    """The relative error of `fast` from the number of factors."""


def respond(
    matrix: Laplacian, series: Series, slow_rates: Array, fluxes: Array, words: Array, rate: Array, plan: Plan
) -> Response:
    """`fluxes` and the random `words` have the shape (2, N)."""
    slow, dtype = series.deflated, product_type(series.interval, plan)
    low, high = (end - rate / 2 for end in series.interval)
    shifts, residues, error = pair_factors(low, high, plan)

    def one_half(_: None, half: tuple[Array, Array]) -> tuple[None, tuple]:
        flux, words = half
        sources, root = (flux[:, None] * slow).astype(dtype), xp.sqrt(flux).astype(dtype)[:, None]
        amplitudes = xp.asarray(resolvent_by_column(matrix, series, sources, slow_rates - rate))
        signs = (words[:, None] >> xp.arange(PROBES, dtype=words.dtype)[None, :]) & 1
        probes = xp.where(signs == 1, root, -root)
        images = xp.asarray(rational_functions(matrix, series, probes, shifts - rate / 2, residues))
        mixed, fast = 2 * (slow * amplitudes).sum(axis=1), (images**2).sum(axis=0, dtype=float)
        return None, (mixed, fast, amplitudes, images.transpose(1, 0, 2).reshape(len(flux), -1))

    mixed, fast, amplitudes, images = scan(one_half, None, (fluxes, words))[1]
    # Each half estimates the fast part of X as the mean of image @ image.T over its probes.
    fast_norm = ((matmul(images[0].T, images[1]).astype(float) / PROBES) ** 2).sum()
    return Response(mixed, fast, 2 * (amplitudes[0].astype(float) * amplitudes[1]).sum(), fast_norm, error)
