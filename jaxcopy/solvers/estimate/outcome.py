"""What both estimators of T2 return. Rates are in the unit of a `Prepared` model."""

from typing import NamedTuple

from jax import Array

from jaxcopy.backend import xp


class Outcome(NamedTuple):
    """Where an estimator stopped, whether or not it reached its goal."""

    t1: Array
    rate: Array
    """1 / T2"""
    error: Array
    """The relative standard error of `rate`, bias included. It is infinite if nothing is known."""
    elasticity_c: Array
    elasticity_error: Array
    events: Array
    """The work that was done."""
    expected_events: Array
    """The work that the goal would take in all, as far as is known."""
    horizon: Array
    walks: Array
    unsuited: Array
    """Whether it stopped because more work would not have helped."""
    by_probes: Array

    @classmethod
    def before_work(cls, by_probes: bool) -> "Outcome":
        nan, infinite, zero = xp.array([xp.nan, xp.inf, 0])
        return cls(nan, nan, infinite, nan, infinite, zero, zero, zero, zero, *xp.array([False, by_probes]))

    def meets(self, goal: float) -> Array:
        """Whether this is an answer."""
        return (self.error <= goal) & ~self.unsuited
