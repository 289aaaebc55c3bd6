"""What one pass of probes says about 1 / T2 and its error, and how the passes are averaged."""

from typing import NamedTuple

from jax import Array

from jaxcopy.backend import matmul, select, xp
from jaxcopy.linalg.chebyshev import Series
from jaxcopy.solvers.estimate.probes.fast_pairs import PROBES, Response
from jaxcopy.solvers.estimate.probes.slow_pairs import slow_pairs, solve_slow_pairs

# D overstates K for a rough residual, so the true remainder is larger than the one computed. On lattices,
# rings, trees and geometric networks it was 1.2 to 3.5 times as large. We take 2, and allow 1.25 either way.
_REMAINDER_FACTOR, _REMAINDER_ERROR = 2.0, 1.25
_LARGEST_FALL = 4  # Of a site's flux in one pass. The probes need its square root, so it must stay positive.
_FAST_NORM_ERROR = 0.3  # Relative. It is the noise of 16 x 16 probes when a few modes make up the norm.


class Sample(NamedTuple):
    """1 / T2 with its relative errors, and the elasticity of T2 by c."""

    rate: Array
    noise: Array
    bias: Array
    elasticity: Array
    elasticity_bias: Array

    @property
    def error(self) -> Array:
        return xp.hypot(self.noise, self.bias)

    @property
    def elasticity_error(self) -> Array:
        """The elasticity is a sum of squares of the flux, so its noise goes with that of the rate."""
        return xp.hypot(xp.sqrt(xp.abs(self.elasticity)) * self.error, self.elasticity_bias)


def unknown_sample() -> Sample:
    """What is known before the first pass."""
    return Sample(*xp.array([xp.nan, xp.inf, xp.inf, xp.nan, xp.inf]))


def use_response(
    response: Response,
    c: Array,
    series: Series,
    slow_rates: Array,
    flux: Array,
    rate: Array,
    earlier_passes: Array,
    floor: float,
) -> tuple[Sample, Array]:
    """The estimate that follows from the response to `flux` at `rate`, and the flux for the next pass.

    G gains `floor` times its least eigenvalue, which keeps it regular where few modes are fast and c is
    infinite.
    """
    modes, (low, high) = series.deflated, series.interval
    resistance = xp.where(c > 0, 1 / c, 0)
    known = (resistance + floor / (2 * high)) * flux + response.mixed
    halves = response.fast.reshape(len(flux), 2, -1).mean(axis=2).T
    fast = halves.mean(axis=0)

    # No entry of the fast part of G is negative, so (G v) / v bounds it. The mixed part is at most twice the
    # term below. So K <= 2 D, and the iteration cannot diverge.
    mixed = matmul(modes**2, 1 / (slow_rates + low - rate))
    diagonal = resistance + xp.maximum(xp.where(flux > 0, fast / flux, 0) + mixed, 1 / (2 * high))
    pairs = slow_pairs(modes, slow_rates, xp.where(c > 0, 1 / diagonal, 0))
    whole, first, second = (solve_slow_pairs(pairs, flux, known + part) for part in (fast, *halves))

    # Noise enters the remainder squared, and half the probes have twice the square. Both lines remove that.
    value = 2 * whole.rate - (first.rate + second.rate) / 2
    remainder = matmul(pairs.conductance, first.residual * second.residual)
    value = value + (_REMAINDER_FACTOR - 1) * remainder

    # One Newton step allows for the response having been taken at another rate.
    fast_norm = whole.scale**2 * response.fast_norm
    norm = 1 + whole.scale**2 * response.mixed_norm + fast_norm
    change = (value - rate) / norm
    new_rate, total = rate + change, norm * xp.abs(rate + change)
    newton_error = xp.abs(change) * (
        (norm - 1) * xp.abs(change) / (low - rate) + _FAST_NORM_ERROR * fast_norm
    )
    # What each probe adds to the rate, to first order. Their spread is the noise.
    probe_terms = whole.scale * matmul(whole.flux + 2 * whole.correction, response.fast)
    factor_error = response.error * whole.scale * matmul(whole.flux, fast) / 2

    # Follow the correction as far as it is signal. Once it is mostly noise, this averages over the passes.
    signal = remainder / matmul(pairs.conductance, whole.residual**2)
    share = xp.where(signal < 1, xp.maximum(signal, 2 / (earlier_passes + 2)), 1)
    new_flux = xp.maximum(whole.flux + share * whole.correction, whole.flux / _LARGEST_FALL)

    # d rate / d c_i = X_ii^2, and X_ii = v_i / c_i.
    before, elasticity = (-matmul(resistance, v**2) / total for v in (whole.flux, new_flux))
    norm_error = _FAST_NORM_ERROR * fast_norm / norm
    sample = Sample(
        rate=new_rate,
        noise=probe_terms.std(ddof=1) / PROBES**0.5 / total,
        bias=(_REMAINDER_ERROR * xp.abs(remainder) + newton_error + factor_error) / total,
        elasticity=elasticity,
        elasticity_bias=xp.abs(elasticity - before) + xp.abs(elasticity) * norm_error,
    )
    return sample, new_flux / new_flux.max()


def merge_samples(old: Sample, new: Sample) -> Sample:
    """The weighted mean with the least error. Noises add in quadrature, but biases may share their sign."""
    gain = old.bias - new.bias
    weight = xp.clip((old.noise**2 + old.bias * gain) / (old.noise**2 + new.noise**2 + gain**2), 0, 1)
    mean = Sample(*((1 - weight) * before + weight * now for before, now in zip(old, new, strict=True)))
    mean = mean._replace(noise=xp.hypot((1 - weight) * old.noise, weight * new.noise))
    return select(xp.isfinite(old.error) & ~xp.isnan(weight), mean, new)
