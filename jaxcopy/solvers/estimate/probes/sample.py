"""What one pass of probes says about 1 / T2 and its elasticity, and how the passes are averaged.

An error e in the flux lowers the rate by e . K e, and noise in G v makes such an error. So each half of a
pass improves a flux of its own. Twice the rate of their mean, less the mean of their rates, errs by
e_1 . K e_2, to which independent noise adds no bias.
"""

import functools
from typing import NamedTuple

from jax import Array

from jaxcopy.backend import matmul, select, xp
from jaxcopy.linalg.chebyshev import Series
from jaxcopy.model.prepared import Prepared
from jaxcopy.solvers.estimate.probes.fast_pairs import Response
from jaxcopy.solvers.reduction.equations import (
    Products,
    SlowPairs,
    Step,
    diagonal_inverse,
    newton,
    step,
    unmerged,
)

# D overstates K for a rough residual, so the true remainder is larger than the one computed. On lattices,
# rings, trees and geometric networks it was 1.2 to 3.5 times as large. We take 2, and allow 1.25 either way.
_REMAINDER_FACTOR, _REMAINDER_ERROR = 2.0, 1.25
_LARGEST_FALL = 4  # Of a site's flux in one pass. The probes need its square root, so it must stay positive.
_FAST_NORM_ERROR = 0.3  # Relative. It is the noise of 16 x 16 probes when a few modes make up the norm.


class Measured(NamedTuple):
    """A weighted mean over passes."""

    value: Array
    noise: Array
    biases: Array
    """(3,): with their signs, so that what is only noise in them averages out."""
    passes: Array
    """How many of equal weight would leave the same noise."""

    @property
    def bias(self) -> Array:
        return xp.abs(self.biases).sum()

    def merged(self, new: "Measured") -> "Measured":
        """The weight does not look at `new`. Its value and its spread are correlated, which would bias it."""
        error = self.noise**2 + self.bias**2
        weight = xp.where(error > 0, error / (error + self.passes * self.noise**2), 1)
        mean = Measured(
            value=(1 - weight) * self.value + weight * new.value,
            noise=xp.hypot((1 - weight) * self.noise, weight * new.noise),
            biases=(1 - weight) * self.biases + weight * new.biases,
            passes=1 / ((1 - weight) ** 2 / self.passes + weight**2),
        )
        return select(self.passes > 0, mean, new)


class Sample(NamedTuple):
    """What the passes so far have found."""

    passes: Array
    fluxes: Array
    """(2, N): for the halves of the next pass."""
    rate: Measured
    """1 / T2, with relative errors."""
    elasticity: Measured
    """Its first bias comes from taking G at a rate that is not yet the root."""
    fast_norm: Array

    @classmethod
    def guessed(cls, flux: Array, rate: Array) -> "Sample":
        zero = xp.zeros(())
        unknown = Measured(rate, zero + xp.inf, xp.zeros(3), zero)
        return cls(zero, xp.stack([flux, flux]) / flux.max(), unknown, unknown, zero)


def use_response(
    old: Sample,
    response: Response,
    rate: Array,
    model: Prepared,
    pairs: SlowPairs,
    series: Series,
    slow_rates: Array,
) -> Sample:
    """Add a pass, which found the response to `old.fluxes` at `rate`."""
    (low, high), fluxes, c = series.interval, old.fluxes, model.c
    flux, fast = fluxes.mean(axis=0), response.fast.mean(axis=(0, 2))
    # No entry of the fast part of G is negative, so (G v) / v bounds it. The other parts are at most twice
    # `rest`. So K <= 2 D for the diagonal D that stands in for it, and the iteration cannot diverge.
    rest = matmul(pairs.modes**2, 1 / (slow_rates + low - rate) + pairs.floor)
    diagonal = 1 / c + xp.maximum(xp.where(flux > 0, fast / flux, 0) + rest, 1 / (2 * high))
    inverse = diagonal_inverse(pairs, 1 / diagonal)
    images = [pairs.image(fluxes[k], c, response.mixed[k] + response.fast[k].mean(axis=1)) for k in (0, 1)]
    known = [*map(Products.of, fluxes, images), Products.of(flux, (images[0] + images[1]) / 2)]
    first, second, whole = steps = [step(pairs, inverse, products, rate) for products in known]

    remainder = matmul(first.residual / diagonal, second.residual)
    excess = _without_noise(first.excess, second.excess, whole.excess) + (_REMAINDER_FACTOR - 1) * remainder
    scale, fading = whole.flux.sum() / flux.sum(), 2 / (old.passes + 2)
    fast_norm = old.fast_norm + fading * (scale**2 * response.fast_norm - old.fast_norm)
    norm = scale**2 * response.mixed_norm + fast_norm
    new_rate, newton_error = newton(pairs, whole._replace(excess=excess), rate, norm, slow_rates[1], low)
    total, change, norm_error = (1 + norm) * new_rate, new_rate - rate, _FAST_NORM_ERROR * fast_norm

    # What each probe adds to the rate, to first order. Their spread is the noise.
    weights = [other.flux + 2 * _REMAINDER_FACTOR * other.correction for other in (second, first)]
    terms = scale * xp.stack([matmul(weights[k], response.fast[k]) for k in (0, 1)])
    noise = xp.sqrt(terms.var(axis=1, ddof=1).mean() / terms.size) / total
    approximations = response.error * scale * matmul(whole.flux, fast) / 2 + newton_error * total
    biases = xp.stack([_REMAINDER_ERROR * remainder, change * norm_error, approximations]) / total
    of_rate = Measured(new_rate, noise, biases, xp.ones(()))

    # Follow the correction as far as it is signal. Once it is mostly noise, this averages over the passes.
    signal = remainder / whole.remainder
    share = xp.where(signal < 1, xp.maximum(signal, fading), 1)
    new = xp.stack([xp.maximum(h.flux + share * h.correction, h.flux / _LARGEST_FALL) for h in steps[:2]])

    # Unlike the rate, the elasticity has the errors of v to first order.
    plain, elasticity, rough = _without_noise(*map(functools.partial(_by_c, model), steps, known)) / total
    lag = 2 * elasticity * norm * change * (1 / matmul(whole.mixture, whole.mixture) + 1 / (low - rate))
    drift = xp.where(old.passes > 1, elasticity - old.elasticity.value, 0)  # The first pass is far off.
    of_norm = elasticity * (norm_error / (1 + norm) + of_rate.bias)
    biases = xp.stack([lag, rough + elasticity - plain, xp.hypot(drift, of_norm)])
    of_elasticity = Measured(elasticity, xp.sqrt(xp.abs(elasticity)) * noise, biases, xp.ones(()))
    means = old.rate.merged(of_rate), old.elasticity.merged(of_elasticity)
    return Sample(old.passes + 1, new / new.max(), *means, fast_norm)


def _without_noise(first: Array, second: Array, whole: Array) -> Array:
    """The square of the noise is twice as large in each half as in their mean, so this cancels it."""
    return 2 * whole - (first + second) / 2


def _by_c(model: Prepared, found: Step, known: Products) -> Array:
    """-sum_i v_i^2 / c_i before and after the correction, and what a rough error of v may still add.

    Against such an error K is near its value in the mean field, which on a long ring is far below D.
    """
    local = found.residual / (1 / model.c + 1 / (2 * model.exits))
    local = local - matmul(matmul(known.images, local), known.fluxes)
    v, better = found.flux, found.flux + found.correction
    return -xp.stack([matmul(unmerged(a, model.c), b) for a, b in ((v, v), (better, better), (2 * v, local))])
