"""B's slowest mode under detailed balance, as a problem in N unknowns.

In the eigenbasis -S = U diag(d) U^T, hops act on the mode pair (a, b) at rate d_a + d_b, and merging acts
through v = c diag(X) alone. The pairs of slow modes keep their amplitudes g as unknowns, and the rest are
eliminated. With Z the diagonals of the slow pairs, and G the sum over the rest as in `linalg.lyapunov`,

    (1 / c + G(rate)) v = Z g,        (d_a + d_b - rate) g + Z^T v = 0.

No pole of G is then near the root, even when T2 = T1. The equations make a quadratic form stationary, so the
error of the rate is the square of that of v.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxcopy.backend import inner, matmul, overwrite, xp
from jaxcopy.backend.lapack import cholesky, cholesky_solve, eigh
from jaxcopy.linalg.lyapunov import approximate_diagonal_map
from jaxcopy.linalg.panels import panels
from jaxcopy.model.prepared import Prepared
from jaxcopy.operators.pairs import with_diagonal
from jaxcopy.solvers.t1 import Spectrum


@functools.cache
def _slow_pairs(slow: int) -> tuple[np.ndarray, ...]:
    """The modes a <= b. JAX remembers an array's type, so it must be one that both precisions keep."""
    return tuple(modes.astype(np.int32) for modes in np.triu_indices(slow))


class Preconditioner(NamedTuple):
    """M = 1 / c + G at one rate, approximately."""

    rate: Array
    cholesky: Array
    response: Array
    """M^(-1) Z"""
    coupling: Array
    """Z^T M^(-1) Z"""


class SlowMode(NamedTuple):
    rate: Array
    g: Array
    gap: Array
    """Up to the next rate among the slow pairs."""


class Reduction(NamedTuple):
    """Site i's equation is multiplied by weight_i, and v_i divided by it, so any c_i leaves it finite."""

    spectrum: Spectrum
    slow: int
    """How many modes count as slow."""
    weight: Array
    inverse_c: Array
    """The term 1 / c of the scaled equations, which is weight^2 / c."""
    z: Array
    pair_rates: Array
    """d_a + d_b for the slow pairs."""
    floor: Array
    """A small kernel value that G keeps on the slow pairs, so that it stays positive definite."""

    @classmethod
    def of(cls, model: Prepared, spectrum: Spectrum, slow: int) -> "Reduction":
        (a, b), (d, u), parting = _slow_pairs(slow), spectrum, 2 * model.exits
        weight = xp.sqrt(xp.minimum(model.c / parting, 1))
        z = weight[:, None] * u[:, a] * u[:, b] * np.where(a == b, 1, 2**0.5)[None, :]
        return cls(spectrum, slow, weight, 1 / xp.maximum(model.c, parting), z, d[a] + d[b], 1 / (4 * d[-1]))

    def net_rates(self, rate: Array) -> tuple[Array, Array]:
        """d_a + d_b - rate for the slow pairs, adjusted for `floor`, and its derivative by -rate."""
        net = self.pair_rates - rate
        return net / (1 - self.floor * net), 1 / (1 - self.floor * net) ** 2

    def fast_response(self, v: Array, rate: Array, dtype: Any) -> tuple[Array, Array]:
        """G v without the floor, and the sum of the fast pairs' squared amplitudes, in this precision."""
        modes, diagonal, squares = xp.asarray(self.spectrum.vectors.T, dtype), xp.zeros_like(v), xp.zeros(())
        for rows in panels(len(v)):
            amplitudes = mirrored = self._fast_amplitudes(modes, v, rate, rows)
            if rows.start:  # The panel stands for its mirror image too.
                mirrored = (
                    amplitudes * xp.where(xp.arange(rows.stop) < rows.start, 2, 1).astype(dtype)[None, :]
                )
            diagonal = diagonal + (matmul(mirrored, modes[: rows.stop]) * modes[rows]).sum(axis=0)
            squares = squares + inner(mirrored, amplitudes)
        return self.weight * diagonal, squares

    def _fast_amplitudes(self, modes: Array, v: Array, rate: Array, rows: slice) -> Array:
        """Minus X in the eigenbasis, and 0 on the slow pairs: these rows, as far as the diagonal block."""
        d, source = (xp.asarray(a, modes.dtype) for a in (self.spectrum.rates - rate / 2, self.weight * v))
        amplitudes = matmul(modes[rows] * source[None, :], modes[: rows.stop].T)
        amplitudes = amplitudes / (d[rows, None] + d[None, : rows.stop])
        return amplitudes if rows.start else overwrite(amplitudes, (slice(self.slow),) * 2, 0)

    def preconditioner(self, rate: Array) -> Preconditioner:
        fast = approximate_diagonal_map(*self.spectrum, -rate, self.slow) * xp.outer(self.weight, self.weight)
        matrix = fast + matmul(self.floor * self.z, self.z.T)
        lower = cholesky(with_diagonal(matrix, xp.diag(matrix) + self.inverse_c))
        response = cholesky_solve(lower, self.z)
        return Preconditioner(rate, lower, response, matmul(self.z.T, response))

    def slow_mode(self, coupling: Array, rate: Array) -> SlowMode:
        """Where diag(net rates) + coupling is singular, by one Newton step from `rate`."""
        net, slope = self.net_rates(rate)
        scale = slope**-0.5
        values, vectors = eigh((coupling + xp.diag(net)) * scale[:, None] * scale[None, :])
        g = vectors[:, 0] * scale
        rate = xp.minimum(xp.maximum(rate + values[0], 0), self.spectrum.rates[1])
        return SlowMode(rate, g / xp.sqrt(inner(g, g)), values[1] - values[0])

    def eigenvector(self, rate: Array, g: Array, v: Array) -> Array:
        """X, with a positive sum."""
        (a, b), u = _slow_pairs(self.slow), self.spectrum.vectors
        slow = (g - self.floor * matmul(v, self.z)) * np.where(a == b, 1, 0.5**0.5)
        amplitudes = -self._fast_amplitudes(u.T, v, rate, slice(0, len(v)))
        x = matmul(matmul(u, overwrite(overwrite(amplitudes, (a, b), slow), (b, a), slow)), u.T)
        # Where c is large, the sum over modes all but cancels on the diagonal. v / c does not.
        x = with_diagonal((x + x.T) / 2, xp.where(self.weight == 1, self.inverse_c * v, xp.diag(x)))
        return x * xp.sign(slow[0])
