"""The state of a sweep. Each method takes it on to the time `until` of an epoch, in two ways:

- `advance` follows phi' = B^T phi into the past. phi_kl is the chance that an unmerged pair is on k and l.
- `recede` follows T' = B T + 1 towards the present, and so is given the mirrored epoch.
"""

from typing import Any, NamedTuple

from jax import Array

from jaxcopy.backend import xp


class Progress(NamedTuple):
    """The fields after `now` serve `advance` alone."""

    x: Any
    """phi, which sums to 1, or the mean times T_ij."""
    error: Any
    """Relative, of each entry of x and each value of the curves. All are positive sums, so errors add up."""
    now: Any = None
    """On the epoch's own clock."""
    log_reached: Any = None
    """Of the survival until now. As a logarithm it cannot underflow, so the rate stays defined."""
    times: Any = None
    """Of the curves, on the epoch's clock. Those of other epochs are negative."""
    log_survival: Any = None
    rate: Any = None

    def spans(self, until: Array) -> Array:
        """From now to each of the times, or 0 for one that does not come by `until`."""
        return xp.where(self._passes(until), self.times - self.now, 0)

    def continued(self, until: Array, phi: Array, logs: Array, rates: Array, error: Array) -> "Progress":
        """Add a stretch. It has a rate and a log survival for each of its `spans`, and a last for `until`."""
        passed, logs = self._passes(until), self.log_reached + logs
        curves = xp.where(passed, logs[:-1], self.log_survival), xp.where(passed, rates, self.rate)
        return Progress(phi, self.error + error, until, logs[-1], self.times, *curves)

    def _passes(self, until: Array) -> Array:
        return (self.times >= self.now) & (self.times <= until)
