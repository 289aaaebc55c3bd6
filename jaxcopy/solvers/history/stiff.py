"""A stiff epoch of known rates: by an implicit method if two runs of it agree, and otherwise by products.

Neither implicit method bounds the error of a small entry. So each has a second way, `is_check`, that errs
differently. Constant sizes go by `krylov`, and growth by `ode`.
"""

from typing import Any

import numpy as np
from scipy.sparse.csgraph import shortest_path

from jaxcopy.model.epochs.epoch import Epoch
from jaxcopy.operators.pairs import open_pairs
from jaxcopy.solvers.history import krylov, ode, series
from jaxcopy.solvers.history.progress import Progress
from jaxcopy.solvers.plan.history import events, margin, series_affords

_LEAST_HELD = 1e-290  # Smaller numbers are about to underflow, and so lose their digits.
_LEAST_MEETING = 1e-3  # The share of phi's peak that merging pairs must hold, to stand above Krylov's errors.


def _disagreement(one: Any, other: Any) -> Any:
    """The largest relative difference of any entry. NaN counts as infinite."""
    differences = np.abs(one - other) / np.maximum(np.abs(one), _LEAST_HELD)
    return np.where(np.isnan(differences) | (one < 0), np.inf, differences).max(initial=0)


def recede(epoch: Epoch, start: Progress, until: Any, allowed: Any) -> Progress:
    """After Krylov, products go last. They damp the errors in the small T_ii of tiny demes."""
    method, last = (krylov, margin(epoch, until)) if epoch.growth is None else (ode, 0 * until)
    rtol = allowed - start.error
    x, check = (method.mean_times(epoch, start.x, until - last, rtol, is_check) for is_check in (False, True))
    # Larger times stay larger, so what remains of the runs' difference after the products is the error.
    found, upper = (series.recede(epoch, start._replace(x=y), last, allowed) for y in (x, x + abs(x - check)))
    found = found._replace(error=found.error + _disagreement(found.x, upper.x))
    if found.error > allowed and series_affords(epoch, until, rtol):
        return series.recede(epoch, start, until, allowed)
    return found


def advance(epoch: Epoch, start: Progress, until: Any, allowed: Any) -> Progress:
    """Products go first, until the pair has spread far enough to merge at a rate well above rounding."""
    reach = np.isfinite(shortest_path(epoch.rates.to_scipy(), "D", unweighted=True)).astype(float)
    possible = (reach.T @ (start.x > 0) @ reach > 0) & open_pairs(epoch.c)  # Where the pair can ever be.
    hazards, rtol = possible * epoch.hazards(), allowed - start.error

    start = series.advance(epoch, start, margin(epoch, until), allowed)
    while epoch.growth is None and (hazards * start.x).sum() < _LEAST_MEETING * hazards.sum() * start.x.max():
        further = 2 * start.now
        # phi may stay uneven for good, so stop at the time that a walk needs to cross a line of N sites.
        if further >= until or events(epoch, start.now) > epoch.size**2 or not start.error <= allowed:
            break
        if not series_affords(epoch, further, rtol):
            break
        start = series.advance(epoch, start, further, allowed)

    path = (krylov if epoch.growth is None else ode).path
    stops, position = np.unique(np.append(np.maximum(start.times, start.now), until), return_inverse=True)
    ahead = stops > start.now

    def run(is_check: bool) -> tuple[Any, Any, Any]:
        """A method that fails ends its path early, and so leaves NaN."""
        phi, (logs, rates) = start.x, np.full((2, len(stops)), np.nan)
        found = path(epoch, start, possible, stops[ahead], rtol, is_check)
        for k, (phi, log_survival) in zip(np.flatnonzero(ahead), found, strict=False):
            logs[k], rates[k] = log_survival, (epoch.hazards(stops[k]) * phi).sum()
        return phi, logs, rates

    (phi, logs, rates), (other_phi, other_logs, other_rates) = run(False), run(True)
    error: Any = max(
        _disagreement(np.exp(logs[ahead]), np.exp(other_logs[ahead])),
        _disagreement(rates[ahead], other_rates[ahead]),
        _disagreement(phi, other_phi) if until == epoch.duration else 0,  # Only an older epoch reads phi.
    )
    if error > allowed - start.error and series_affords(epoch, until, rtol):
        return series.advance(epoch, start, until, allowed)
    start = start._replace(now=np.nextafter(start.now, np.inf))  # The series has answered up to its end.
    return start.continued(until, phi, logs[position], rates[position[:-1]], error)
