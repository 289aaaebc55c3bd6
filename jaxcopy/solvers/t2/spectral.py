"""T2 under detailed balance by the reduction to N unknowns, which hardly notices slow mixing.

1. Diagonalise S. That gives T1, and G.
2. Approximate K = 1 / c + G at a first guess of the rate, and factorise it. That gives a first flux.
3. Apply K to the flux, and take a step of `reduction.equations`. Each costs two matrix products.
4. If the rounding of step 1 matters, correct the rate for it.
5. For P and Q, put the eigenvector together and refine it.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxcopy.backend import cond, inner, known_or, matmul, overwrite, update_if, while_loop, xp
from jaxcopy.model.prepared import Prepared
from jaxcopy.operators.pairs import with_diagonal
from jaxcopy.precision import epsilon, is_double
from jaxcopy.progress import report
from jaxcopy.solvers import t1
from jaxcopy.solvers.eigenvectors import refined_vectors, shift_near
from jaxcopy.solvers.reduction import by_modes
from jaxcopy.solvers.reduction.equations import (
    Merging,
    Products,
    SlowPairs,
    first_rate,
    newton,
    rough_root,
    step,
    unmerged,
)
from jaxcopy.solvers.reduction.resolvent import spectral_resolvent
from jaxcopy.solvers.types import Request, Slopes, Solution, Spectrum, normalised, reversed_in_time

_SLOW_MODES = 10  # Enough to hold a repeated lambda_1, as of a lattice, and to narrow G's range of rates.
_FEW_SLOW_MODES, _SMALL_SITES = 4, 256  # On so few sites, the slow pairs' `eigh` would take most of a step.
_NEAR_POLE = 12  # Of those few, NumPy keeps two, and any others below this multiple of T2's rate.
_MOST_STEPS = 40
_FLOAT32_ERROR, _MOST_FLOAT32_STEPS = 1e-5, 4  # Further float32 steps would gain too little.


class _Root(NamedTuple):
    """The slowest mode X so far. Its slow pairs have the norm 1."""

    rate: Array
    error: Array
    steps: Array
    flux: Array
    slow: Array
    diagonal: Array
    fast_norm: Array
    gap: Array


def solve(model: Prepared, request: Request) -> Solution:
    spectrum, slowest, tuning = request.spectrum, request.relaxation, request.tuning
    eigh_epsilon = epsilon() if spectrum is None else np.finfo(np.float64).eps.item()
    if spectrum is None or slowest is None:
        spectrum = t1.symmetric_spectrum(model)
        slowest = t1.from_spectrum(model, spectrum, request.rtol, tuning.polish)
    d, u = spectrum
    guess, count = first_rate(model.mean_field_rate, d[1]), _SLOW_MODES
    if model.size <= _SMALL_SITES:
        count = known_or(2 + (d[2:_FEW_SLOW_MODES] < _NEAR_POLE * guess).sum(), min(_FEW_SLOW_MODES, len(d)))
    pairs = SlowPairs.of(u[:, :count], d[:count], 1 / (4 * d[-1]))

    # The error of the rate is the square of that of the vector.
    least_q = xp.where(model.closed, model.stationary, 1).min()  # psi divides X by as little as this.
    of_x = request.rtol * (1 / 32 if tuning.refine else least_q)
    goals: Any = {"times": 1, "slopes": request.slopes_rtol / 8, "vectors": of_x}
    goal = xp.minimum(xp.maximum(goals[request.wanted], 1e3 * epsilon()) ** 2, request.rtol / 4)
    root = _find_root(model, spectrum, pairs, guess, goal, tuning.float32_steps and is_double())

    def amplitudes() -> Array:
        """X in the eigenbasis."""
        fast = by_modes.fast_amplitudes(spectrum, count, root.flux, root.rate, slice(0, model.size))
        return overwrite(-fast, (slice(count),) * 2, pairs.amplitudes(root.slow))

    # `eigh` moves every rate but the zero by rounding. At most rate / d_1 of the mode lies on those.
    rounding = xp.abs(5 * eigh_epsilon * d[-1] / d[1] + 16 * epsilon())
    of_vector = 2 * (xp.sqrt(root.error) + rounding) / xp.minimum(root.gap / root.rate, 1)
    rate, error = root.rate, 2 * root.error + rounding  # The first is an estimate, so it gets a margin.
    if tuning.polish:
        left = 2 * root.error + rounding * of_vector + (16 * epsilon() + model.error) * xp.sqrt(d[-1] / d[1])
        rate, error = update_if(
            (error > request.rtol / 2) & (left < error),
            lambda _: (root.rate + _lost_by_eigh(model, spectrum, amplitudes()), left),
            (rate, error),
        )
    solution = Solution(slowest, rate, error, root.steps)
    if request.wanted == "times":
        return solution
    if request.wanted == "slopes":
        return solution._replace(slopes=Slopes(root.diagonal**2 / (1 + root.fast_norm), of_vector))

    # Dividing by sqrt(Q_i Q_j) amplifies errors, so P is checked, and mended if need be, in its own frame.
    x = matmul(matmul(u, amplitudes()), u.T)
    x = with_diagonal((x + x.T) / 2, root.diagonal)
    psi = xp.where(model.open_pairs, x / xp.outer(u[:, 0], u[:, 0]), 0)
    if not tuning.refine:
        of_psi = of_vector / (least_q * psi.max())
        return solution._replace(vectors=normalised(psi, reversed_in_time(psi, model.log_weights), of_psi))
    resolvent = spectral_resolvent(model, spectrum, shift_near(model, rate))
    vectors = refined_vectors(model, resolvent, rate, psi, request.rtol, error <= request.rtol)
    return solution._replace(vectors=vectors)


def _find_root(
    model: Prepared, spectrum: Spectrum, pairs: SlowPairs, guess: Array, rtol: Array, may_narrow: bool
) -> _Root:
    d, count, merging = spectrum.rates, pairs.modes.shape[1], Merging.of(model.c, 2 * model.exits)
    pole = d[count] if count < len(d) else xp.inf
    inverse = by_modes.factorised(spectrum, pairs, merging, guess)

    def advance(root: _Root) -> _Root:
        def respond(dtype: Any = root.flux.dtype) -> tuple[Array, Array]:
            return by_modes.respond(spectrum, count, root.flux, root.rate, dtype)

        narrow = may_narrow and (root.error > _FLOAT32_ERROR) & (root.steps < _MOST_FLOAT32_STEPS)
        fast, fast_norm = cond(narrow, lambda: respond(xp.float32), respond) if may_narrow else respond()
        image = pairs.image(root.flux, model.c, fast)
        found = step(pairs, inverse, Products.of(root.flux, image), root.rate)
        fast_norm = fast_norm * found.mixture[0] ** 2 / matmul(root.flux, image)
        rate, error = newton(pairs, found, root.rate, fast_norm, d[1], pole)
        error = error + xp.abs(found.remainder) / (1 + fast_norm) / rate
        error = xp.where(narrow, xp.maximum(error, 2 * rtol), error)  # A step in float32 proves nothing.
        flux = found.flux + found.correction
        diagonal = merging.diagonal(flux, found.residual + unmerged(found.flux, model.c))
        report("T2 by the spectral method", error)
        return _Root(rate, error, root.steps + 1, flux, found.slow, diagonal, fast_norm, found.gap)

    highest, zero = xp.minimum(d[1], (guess + pole) / 2), xp.zeros(())  # G's pole may be d_1 too.
    rate, flux = rough_root(pairs, inverse, guess, highest)
    first = _Root(rate, zero + xp.inf, xp.asarray(0), flux, xp.zeros_like(pairs.rates), flux, zero, zero)
    return while_loop(lambda root: (root.error > rtol) & (root.steps < _MOST_STEPS), advance, first)


def _lost_by_eigh(model: Prepared, spectrum: Spectrum, amplitudes: Array) -> Array:
    """What X's rate gains if its hops are taken from differences across links, and not from the rates d_a."""
    d, u = spectrum
    moving = matmul(u[:, 1:], amplitudes[1:])
    hops = u[:, :1] * model.rates.product().differences(moving / xp.where(model.present, u[:, 0], 1)[:, None])
    return -2 * (inner(moving, hops) + matmul(d, (amplitudes**2).sum(axis=1))) / inner(amplitudes, amplitudes)
