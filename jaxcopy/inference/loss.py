"""The function that a fit minimises.

Multiplying every rate by s divides every time by s. So the best overall factor is known in closed form, and
the search runs over the pattern of the rates alone. Its unknowns are one vector: the log rate of each link,
and then log c of each site. Logarithms keep the rates positive.
"""

import math
from dataclasses import dataclass

import numpy as np

from jaxcopy.inference.directed_times import DirectedTimes
from jaxcopy.inference.links import Links
from jaxcopy.inference.observations import Observations
from jaxcopy.inference.roughness import Roughness
from jaxcopy.inference.symmetric_times import SymmetricTimes
from jaxcopy.solvers.plan.fit import fit_engine

_ERROR_OF_TIMES = 1e-9  # What the solves can be relied on to reach at the end of a fit.


@dataclass(frozen=True)
class Problem:
    """What is fitted to what. Only the smoothness is left to choose."""

    links: Links
    observed: Observations
    shared_c: bool

    def first_guess(self) -> np.ndarray:
        """Equal rates of about the right size: times vary over the pairs by some tenths of c / m."""
        links = self.links
        links_per_site = len(links) * (2 if links.symmetric else 1) / links.num_sites
        rate = 0.2 / math.sqrt(self.observed.variance) / links_per_site
        return np.concatenate([np.full(len(links), math.log(rate)), np.zeros(links.num_sites)])


class Loss:
    """The share of the variance of the observations that the rates leave unexplained, plus a penalty.

    An infinite `smoothness` means one rate for all links, and one c.
    """

    def __init__(self, problem: Problem, smoothness: float) -> None:
        links, observed = problem.links, problem.observed
        self._num_links, self._observed, self._variance = len(links), observed, observed.variance
        self._shared_rate = math.isinf(smoothness)
        self._shared_c = problem.shared_c or self._shared_rate
        self._smoothness = 0.0 if self._shared_rate else smoothness
        self._roughness = Roughness(links)
        self.precondition = self._roughness.preconditioner(self._smoothness)
        self.noise = _ERROR_OF_TIMES / math.sqrt(self._variance)
        """The error with which the square root of the loss is computed."""
        solver = SymmetricTimes if links.symmetric else DirectedTimes
        self._solver = solver(links, observed.sites, fit_engine(links.num_sites))

    def __call__(self, unknowns: np.ndarray) -> tuple[float, np.ndarray]:
        """The loss and its gradient. The loss is NaN where the solver fails."""
        with np.errstate(all="ignore"):
            misfit, by_times = self._observed.mean_square(self.times(unknowns))
        found = self._solver.gradient(by_times)
        penalty, by_penalty = self._roughness(self.tied(unknowns))
        # Near a perfect fit, the correction for the solve's error may take the misfit just below 0.
        value = abs(misfit + found.correction) / self._variance + self._smoothness * penalty
        gradient = np.concatenate([found.links, found.c]) / self._variance + self._smoothness * by_penalty
        return float(value), self.tied(gradient)

    def times(self, unknowns: np.ndarray) -> np.ndarray:
        """The coalescence times among the sampled sites."""
        rates = np.exp(self.tied(unknowns))
        return self._solver.solve(rates[: self._num_links], rates[self._num_links :])

    def tied(self, unknowns: np.ndarray) -> np.ndarray:
        """The unknowns, with their mean in the place of those that are shared.

        This is an orthogonal projection, so it also carries a gradient back to the untied unknowns.
        """
        parts = (
            (unknowns[: self._num_links], self._shared_rate),
            (unknowns[self._num_links :], self._shared_c),
        )
        return np.concatenate([np.full_like(part, part.mean()) if shared else part for part, shared in parts])
