"""What both estimators of T2 are asked for, and what they return. Rates are in the unit of a `Prepared`."""

from typing import NamedTuple

from jax import Array

# The error budget. The goal is `Budget.error`, and an answer needs hypot(noise, bias) within it.
# Each source of error is allowed the goal divided by its number here.

# Walks
GOAL_OVER_PROVEN_BIAS = 3  # A bias that is surely larger starts the walks again, with a longer horizon.

# Probes: what each approximation is asked for
GOAL_OVER_SERIES_ERROR = 3  # Of the Chebyshev series, on the slowest of them.
GOAL_OVER_FACTOR_ERROR = 10  # Of the factors of 1 / (x + y). What they reach is counted in each pass's bias.
GOAL_OVER_FLOOR = 100  # What is added to G to keep it regular, relative to its least eigenvalue.
GOAL_OVER_FLOAT32_ROUNDING = 2  # Products run in float32 if its rounding of the fast rates is below this.
MODE_RESIDUAL_OVER_GOAL = 3  # The one multiple: a mode's rate errs by about the square of its residual.

# Probes: the bias that is counted and accepted
GOAL_OVER_FIXED_BIAS = 20  # Always counted, for the series and the modes.
GOAL_OVER_NEGLIGIBLE_BIAS = 10  # Any further bias is accepted below this, however small the noise...
GOAL_OVER_LARGEST_BIAS = 2  # ...and never above this, however large.


class Budget(NamedTuple):
    """When to stop."""

    error: float
    """The relative standard error of 1 / T2 that is good enough."""
    events: Array | float
    """The most work to do, in steps of a walk. At 0 nothing is started."""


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
    unsuited: Array
    """Whether it stopped because more work would not have helped."""
    horizon: Array
    walks: Array

    def meets(self, budget: Budget) -> Array:
        """Whether this is an answer."""
        return (self.error <= budget.error) & ~self.unsuited
