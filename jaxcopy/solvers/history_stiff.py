"""A stiff epoch of known rates: by an implicit method if two runs of it agree, and otherwise by products."""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.csgraph import shortest_path
from scipy.special import exprel

from jaxcopy.backend import xp
from jaxcopy.linalg.linear_solve import Solved
from jaxcopy.model.history_epoch import Epoch
from jaxcopy.operators.generator import exit_rates
from jaxcopy.operators.pairs import open_pairs
from jaxcopy.solvers import history_krylov as krylov
from jaxcopy.solvers import history_ode as ode
from jaxcopy.solvers import history_series as series
from jaxcopy.solvers.history_types import Advance, rounding

_SERIES_EVENTS = series.EVENTS_PER_STEP  # The margin that is left to the series: one step of it.
_LEAST_MEETING = 1e-3  # The share of phi's peak that merging pairs must hold, to stand above Krylov's errors.
_MOST_EVENTS = 1e6  # Minutes of products on a few demes.
_MOST_WORK = 2e10  # Events times N^2: a quarter of an hour of them on many.


def events(epoch: Epoch, duration: Any) -> Any:
    """About how many times the fastest pair would hop or merge."""
    if epoch.growth is None:
        return epoch.fastest * duration
    exponential, linear = (rate * duration for rate in epoch.growth)
    # The mean of c over the duration, for either kind of growth. exprel(x) is (exp(x) - 1) / x.
    mean_c = epoch.c * exprel(exponential) / exprel(np.log1p(linear))
    return (2 * exit_rates(epoch.rates) + mean_c).max() * duration


def most_events(epoch: Epoch) -> float:
    """How many the series can follow in a bearable time."""
    return min(_MOST_EVENTS, _MOST_WORK / epoch.size**2)


def _affordable(epoch: Epoch, duration: Any, rtol: Any) -> bool:
    """Whether the series would end soon enough, and with its rounding within `rtol`."""
    return events(epoch, duration) <= min(most_events(epoch), rtol / rounding() / 2)


def _disagreement(one: Any, other: Any) -> Any:
    """The largest relative difference of any entry. NaN counts as infinite."""
    differences = np.where(one == other, 0, np.abs(one - other) / np.abs(one))
    return np.where(np.isnan(differences) | (one < 0), np.inf, differences).max()


def _margin(epoch: Epoch, duration: Any) -> Any:
    """The time at the younger end that is left to the series."""
    return min(
        _SERIES_EVENTS / epoch.fastest, duration * _SERIES_EVENTS / events(epoch, duration), duration / 2
    )


def recede(epoch: Epoch, mean_times: Any, duration: Any, rtol: Any) -> Solved:
    """Products go last. They damp the errors in the small T_ii of tiny demes, and carry a bound along."""
    method, margin = (krylov if epoch.growth is None else ode).mean_times_before, _margin(epoch, duration)
    older = epoch.after(margin)
    found, check = (
        method(older, mean_times, duration - margin, rtol, is_check) for is_check in (False, True)
    )
    # Larger times stay larger, so what remains of the runs' difference after the margin is the error.
    result, upper = (series.recede(epoch, x, margin, rtol) for x in (found, found + np.abs(found - check)))
    error = result.error + _disagreement(result.x, upper.x)
    if error > rtol and _affordable(epoch, duration, rtol):
        return series.recede(epoch, mean_times, duration, rtol)
    return Solved(result.x, error)


def _possible_pairs(epoch: Epoch, phi: Any) -> Any:
    """Where the pair can ever be. Anything that an implicit method puts elsewhere is rounding."""
    reach = np.isfinite(shortest_path(epoch.rates.to_scipy(), "D", unweighted=True)).astype(float)
    return (reach.T @ (phi > 0) @ reach > 0) & open_pairs(epoch.c)


class _Progress(NamedTuple):
    now: Any
    log_survival: Any
    found: Advance
    """Its curves hold up to `now`."""


def _continued(progress: _Progress, times: Any, until: Any, method: Any) -> _Progress:
    """Go on with `method(phi, times)`, which is given distinct, rising times that count from `now`."""
    now, log_survival, old = progress
    spans, position = np.unique(np.append(np.clip(times, now, until), until) - now, return_inverse=True)
    new, ahead = method(old.phi, spans), times >= now
    found = Advance(
        new.phi,
        np.where(ahead, log_survival + new.log_survival[position[:-1]], old.log_survival),  # type: ignore[arg-type]
        np.where(ahead, new.rate[position[:-1]], old.rate),  # type: ignore[arg-type]
        old.error + new.error,
    )
    return _Progress(until, log_survival + new.log_survival[-1], found)


def _implicitly(epoch: Epoch, phi: Any, times: Any, possible: Any, needs_phi: bool, rtol: Any) -> Advance:
    """Two runs of the implicit method, whose difference is the error. That of phi counts if `needs_phi`."""
    method, collisions = (krylov if epoch.growth is None else ode).path, epoch.collisions()

    def run(is_check: bool) -> Any:
        logs, rates, last = np.full(len(times), np.nan), np.full(len(times), np.nan), phi
        for k, (last, log_survival) in enumerate(method(epoch, phi, possible, times, rtol, is_check)):
            logs[k] = log_survival
            rates[k] = (collisions * last).sum() + epoch.c_at(times[k]) @ np.diag(last)
        return last, logs, rates

    (last, logs, rates), (other_last, other_logs, other_rates) = run(False), run(True)
    error: Any = max(
        _disagreement(np.exp(logs), np.exp(other_logs)),
        _disagreement(rates, other_rates),
        _disagreement(last, other_last) if needs_phi else 0,
    )
    return Advance(last, logs, rates, error)


def advance(epoch: Epoch, phi: Any, times: Any, needs_phi: bool, rtol: Any) -> Advance:
    """Products go first, until the pair has spread far enough to merge at a rate well above rounding."""
    possible, end = _possible_pairs(epoch, phi), times[-1]
    hazards = possible * epoch.hazards()

    def by_products(progress: _Progress, until: Any) -> _Progress:
        rest = epoch.after(progress.now)
        return _continued(progress, times, until, lambda phi, spans: series.advance(rest, phi, spans, rtol))

    def has_spread(phi: Any) -> bool:
        return (hazards * phi).sum() >= _LEAST_MEETING * hazards.sum() * phi.max()

    unknown = Advance(phi, log_survival=np.nan * times, rate=np.nan * times, error=xp.zeros(()))
    start = _Progress(now=0.0, log_survival=0.0, found=unknown)
    progress = by_products(start, _margin(epoch, end))
    while epoch.growth is None and not has_spread(progress.found.phi):
        # phi may stay uneven for good, so stop at the time that a walk needs to cross a line of N sites.
        if 2 * progress.now >= end or events(epoch, progress.now) > epoch.size**2:
            break
        if not _affordable(epoch, 2 * progress.now, rtol):
            break
        progress = by_products(progress, 2 * progress.now)

    rest = epoch.after(progress.now)
    found = _continued(
        progress, times, end, lambda phi, spans: _implicitly(rest, phi, spans, possible, needs_phi, rtol)
    ).found
    return by_products(progress, end).found if found.error > rtol and _affordable(epoch, end, rtol) else found
