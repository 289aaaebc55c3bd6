"""A stiff epoch of a few demes that grow, by SciPy's LSODA on the unordered pairs. It runs on the host only.

It gives no bound on its error. With `is_check` it takes longer steps, so that two runs can be compared.
"""

import dataclasses
import warnings
from typing import Any

import numpy as np

from jaxcopy.model.history_epoch import Epoch
from jaxcopy.solvers.history_squaring import as_array, as_states, orderings, state_generator
from jaxcopy.solvers.history_types import Path

_SMALLEST_SHARE = 1e-30  # Smaller entries of phi are followed only in absolute terms.
_STEP_SHARE = 2e-4  # Of the tolerance, for each step, since their errors add up.
_TIGHTEST = 2.5e-14  # SciPy refuses a tolerance much below this.


def _integrate(
    slope: Any, jacobian: Any, x: Any, times: np.ndarray, rtol: float, floor: Any, is_check: bool
) -> Any:
    """x at as many of the times as the method reaches, in rows. Below `floor`, errors count absolutely."""
    from scipy.integrate import solve_ivp  # Slow to import, and seldom needed.

    rtol = max(rtol * _STEP_SHARE, _TIGHTEST) * (4 if is_check else 1)
    with warnings.catch_warnings(action="ignore"):  # A failure shows as missing rows.
        path = solve_ivp(slope, (0, times[-1]), x, "LSODA", times, jac=jacobian, rtol=rtol, atol=rtol * floor)
    return np.transpose(path.y)


def _hops_and_hazards(epoch: Epoch) -> tuple[Any, Any]:
    """Over the states: B without merging, and the rate of merging as a function of time."""
    demes, others = np.triu_indices(epoch.size)
    hops = state_generator(dataclasses.replace(epoch, c=0 * epoch.c))
    return hops, lambda time: (demes == others) * epoch.c_at(time)[demes]


def path(epoch: Epoch, phi: Any, possible: Any, times: np.ndarray, rtol: Any, is_check: bool) -> Path:
    """The unknowns are the distribution given survival, and then the logarithm of survival."""
    (hops, hazards), weights = _hops_and_hazards(epoch), orderings(epoch.size)
    sources, targets = np.nonzero(hops + hops.T)
    rates, returns = hops[sources, targets], hops[targets, sources]

    def slope(time: float, x: Any) -> Any:
        shares, merging = x[:-1], hazards(time)
        flows = shares[sources] * rates - shares[targets] * returns
        rate = merging @ shares / shares.sum()
        # Net flows cancel exactly in the sum, so rounding in fast hops does not pass for merging.
        return np.append(np.bincount(targets, flows, len(hops)) + (rate - merging) * shares, -rate)

    def jacobian(time: float, x: Any) -> Any:
        shares, merging = x[:-1], hazards(time)
        excess = merging - merging @ shares
        return np.pad(
            np.vstack([hops.T - np.diag(excess) + np.outer(shares, excess), -excess]), ((0, 0), (0, 1))
        )

    start, floor = np.append(as_states(phi) * weights, 0), np.append(np.full(len(hops), _SMALLEST_SHARE), 1)
    for x in _integrate(slope, jacobian, start, times, rtol, floor, is_check):
        yield possible * as_array(x[:-1] / x[:-1].sum() / weights, epoch.size), x[-1]


def mean_times_before(epoch: Epoch, mean_times: Any, duration: Any, rtol: Any, is_check: bool) -> Any:
    """T_ij at the younger end of `duration`, from those at the older, by T' = B T + 1."""
    hops, hazards = _hops_and_hazards(epoch.mirrored(duration))
    sources, targets = np.nonzero(hops)
    rates = hops[sources, targets]

    def slope(time: float, x: Any) -> Any:
        return np.bincount(sources, rates * (x[targets] - x[sources]), len(x)) - hazards(time) * x + 1

    def jacobian(time: float, _: Any) -> Any:
        return hops - np.diag(hazards(time))

    path = _integrate(slope, jacobian, as_states(mean_times), np.array([duration]), rtol, 0, is_check)
    return as_array(path[-1], epoch.size) if len(path) else np.nan * mean_times
