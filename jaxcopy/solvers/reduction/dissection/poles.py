"""1 / (x + y) as a short sum of terms w Re 1 / ((x + i omega) (y - i omega)), for x and y in an interval.

The sum equals (r(x) + r(y)) / (x + y), where r(x) = sum_k w_k x / (x^2 + omega_k^2). So r must be near 1/2.
Zolotarev's best choice is r = (1 - p) / (1 + p) / 2, where p(x) = prod_j (s_j - x) / (s_j + x) has the
shifts of `linalg.cauchy`. Its poles are where p = -1, and on the imaginary axis p only turns its phase.
"""

import itertools
from typing import NamedTuple

import numpy as np

from jaxcopy.linalg.cauchy import cauchy_factors, factors_needed

_POINTS_PER_SHIFT = 32  # r swings once between two shifts, so these find its error to a percent.
_BISECTIONS = 60  # One for each bit of a float, and some for its exponent.


class Poles(NamedTuple):
    omegas: np.ndarray
    weights: np.ndarray
    error: float
    """The largest relative error of the sum, for x and y in the interval."""

    def halves(self, x: np.ndarray) -> np.ndarray:
        """r(x)"""
        return (x[:, None] / (x[:, None] ** 2 + self.omegas**2)) @ self.weights

    def kernel(self, x: np.ndarray) -> np.ndarray:
        """The sum, for each pair of these values."""
        terms = 1 / (x[:, None] + 1j * self.omegas)
        return ((terms * self.weights) @ terms.conj().T).real


def poles_for(low: float, high: float, accuracy: float) -> Poles:
    """The fewest with this relative error between `low` and `high`."""
    high = max(high, 4 * low)
    found = (_poles(low, high, count) for count in itertools.count(factors_needed(low, high, accuracy)))
    return next(poles for poles in found if poles.error <= accuracy)


def _poles(low: float, high: float, count: int) -> Poles:
    shifts = np.asarray(cauchy_factors(low, high, 2 * count).shifts)  # type: ignore[arg-type]
    phases = np.pi * (np.arange(count) + 0.5)
    below, above = np.full(count, low / count / 2), np.full(count, 2 * count * high)
    for _ in range(_BISECTIONS):
        omegas = np.sqrt(below * above)
        short = np.arctan(omegas[:, None] / shifts).sum(axis=1) < phases
        below, above = np.where(short, omegas, below), np.where(short, above, omegas)
    weights = 1 / (shifts / (shifts**2 + omegas[:, None] ** 2)).sum(axis=1)
    x = np.geomspace(low, high, 2 * count * _POINTS_PER_SHIFT)[:, None]
    return Poles(omegas, weights, 2.05 * np.abs(np.prod((shifts - x) / (shifts + x), axis=1)).max())
