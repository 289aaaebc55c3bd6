"""G from all the modes of one lineage, -S = U diag(d) U^T. A product with it is two matrix products."""

from typing import Any

from jax import Array

from jaxcopy.backend import inner, matmul, overwrite, xp
from jaxcopy.backend.lapack import cholesky, cholesky_solve
from jaxcopy.backend.panels import panels
from jaxcopy.linalg.lyapunov import approximate_diagonal_map
from jaxcopy.solvers.reduction.equations import Inverse, Merging, SlowPairs
from jaxcopy.solvers.types import Spectrum


def respond(spectrum: Spectrum, slow: int, flux: Array, rate: Array, dtype: Any) -> tuple[Array, Array]:
    """G v from the pairs that are not both slow, and their squared norm, by products in `dtype`."""
    modes, diagonal, norm = xp.asarray(spectrum.vectors.T, dtype), xp.zeros_like(flux), xp.zeros(())
    for rows in panels(len(flux)):
        amplitudes = mirrored = fast_amplitudes(Spectrum(spectrum.rates, modes.T), slow, flux, rate, rows)
        if rows.start:  # The panel stands for its mirror image too.
            mirrored = amplitudes * xp.where(xp.arange(rows.stop) < rows.start, 2, 1).astype(dtype)[None, :]
        diagonal = diagonal + (matmul(mirrored, modes[: rows.stop]) * modes[rows]).sum(axis=0)
        norm = norm + inner(mirrored, amplitudes)
    return diagonal, norm


def fast_amplitudes(spectrum: Spectrum, slow: int, flux: Array, rate: Array, rows: slice) -> Array:
    """Minus X in the eigenbasis, and 0 on the slow pairs: these rows, as far as the diagonal block."""
    modes = spectrum.vectors.T
    d, source = (xp.asarray(a, modes.dtype) for a in (spectrum.rates - rate / 2, flux))
    amplitudes = matmul(modes[rows] * source[None, :], modes[: rows.stop].T)
    amplitudes = amplitudes / (d[rows, None] + d[None, : rows.stop])
    return amplitudes if rows.start else overwrite(amplitudes, (slice(slow),) * 2, 0)


def factorised(spectrum: Spectrum, pairs: SlowPairs, merging: Merging, rate: Array) -> Inverse:
    """The inverse of a K that is good to a few percent."""
    assert pairs.z is not None
    fast = approximate_diagonal_map(*spectrum, -rate, pairs.modes.shape[1])
    weight = xp.sqrt(merging.of_pair)  # On both sides, it keeps the scaled equations symmetric.
    matrix = (fast + pairs.floor * matmul(pairs.z.T, pairs.z)) * xp.outer(weight, weight)
    lower = cholesky(matrix + xp.diag(merging.of_flux))

    def solve(rows: Array) -> Array:
        return weight[None, :] * cholesky_solve(lower, (weight[None, :] * rows).T).T

    return Inverse(solve, pairs.onto(solve(pairs.z)))
