"""The two sweeps through a history, and the choice of a method for each epoch.

`curves` advances a pair from the present into the past. `mean_times` recedes from the oldest epoch to the
present, with T_ij for all pairs at once. `history_types` says what a method must offer for each.
"""

import itertools
from collections.abc import Sequence
from typing import Literal, NamedTuple

import jax
from jax import Array

from jaxcopy.backend import evaluate, is_on_host, matmul, xp
from jaxcopy.errors import ConvergenceError
from jaxcopy.linalg.exponential import BASIS
from jaxcopy.linalg.linear_solve import Solved
from jaxcopy.memory import dense_bytes, require_memory
from jaxcopy.model.history_epoch import Epoch
from jaxcopy.model.validation import valid_numbers
from jaxcopy.operators.pairs import open_pairs, symmetric_part
from jaxcopy.solvers import history_series as series
from jaxcopy.solvers import history_squaring as squaring
from jaxcopy.solvers import history_stiff as stiff
from jaxcopy.solvers.history_krylov import TIMES_AT_ONCE
from jaxcopy.solvers.history_types import rounding, stop_gradient

_MOST_DENSE_DEMES = 40  # 820 states, whose squaring takes a few seconds.
_MOST_TRACED_DENSE_DEMES = 24  # Stiffness is then unknown, and products are far cheaper where they suffice.
_IMPLICIT_EVENTS = 8000  # So many products cost about as much as two runs of an implicit method.
_SERIES_ARRAYS, _KRYLOV_ARRAYS = 12, 40 + BASIS + 3 * TIMES_AT_ONCE  # N x N arrays at the peak.


def _method(epoch: Epoch, duration: Array) -> Literal["series", "squaring", "stiff"]:
    """The cheapest for this epoch. Its events are the hops and mergers that the fastest pair would have."""
    is_constant = epoch.growth is None
    if not is_on_host():
        return "squaring" if is_constant and epoch.size <= _MOST_TRACED_DENSE_DEMES else "series"
    events, states = stiff.events(epoch, duration), epoch.size * (epoch.size + 1) / 2
    if is_constant and epoch.size <= _MOST_DENSE_DEMES:
        # Squaring multiplies dense matrices over the states. It costs about as much as so many events.
        break_even = 64 + states**3 / 2e4
        return "squaring" if events > break_even else "series"
    if events <= _IMPLICIT_EVENTS:
        return "series"
    if is_constant or epoch.size <= _MOST_DENSE_DEMES:
        _require_room(epoch.size, _KRYLOV_ARRAYS)
        return "stiff"
    if events > stiff.most_events(epoch):
        raise ConvergenceError(
            f"The epoch that starts at time {epoch.start:g} has {epoch.size} demes, some of them growing, "
            f"and spans {events:.1e} hops or mergers. The limit is {stiff.most_events(epoch):.1e}. "
            "Replace the growth by a few epochs of constant size, which have no such limit."
        )
    return "series"


def _require_room(size: int, arrays: int) -> None:
    require_memory(dense_bytes(size, arrays), f"Following pairs among {size:,} demes", "Use fewer demes.")


def _checked(epoch: Epoch, end: Array) -> tuple[Epoch, Array, Array]:
    """The epoch in the widest floats, its duration, and 0 if it is valid or else NaN and no duration."""
    epoch = jax.tree.map(lambda leaf: leaf.astype(float) if leaf.dtype.kind == "f" else leaf, epoch)
    valid = valid_numbers(epoch.rates, epoch.c, xp.ones(())) & (end > epoch.start)
    return epoch, xp.where(valid, end - epoch.start, 0), xp.where(valid, 0, xp.nan)


def _error_allowance(rtol: Array, spent: Array) -> Array:
    """What one epoch may add to the error. Most add next to nothing, so it can be half of what is left."""
    return (rtol - spent) / 2


def _recede(epoch: Epoch, end: Array, later: Solved, entry: Array | None, rtol: Array) -> Solved:
    """T_ij at the start of an epoch, from those at the start of the older one, which `entry` leads into."""
    (epoch, duration, nan_if_invalid), rtol = _checked(epoch, end), _error_allowance(rtol, later.error)
    if is_on_host() and not rtol + nan_if_invalid > 0:
        return Solved(xp.full((epoch.size, epoch.size), xp.nan), xp.full((), xp.inf))
    times = later.x.astype(float) if entry is None else matmul(matmul(entry, later.x.astype(float)), entry.T)
    times, method = symmetric_part(times, open_pairs(epoch.c)), _method(epoch, duration)
    if method == "squaring":
        times, error = squaring.recede(epoch, times, duration)
    elif method == "stiff":
        times, error = stiff.recede(epoch, times, duration, rtol)
    else:
        times, error = series.recede(epoch, times, duration, rtol)
    # Every T_ij is a positive sum of the later ones, so relative errors only add up.
    return Solved(times, later.error + stop_gradient(error) + nan_if_invalid)


def mean_times(epochs: Sequence[Epoch], oldest: Array, rtol: float) -> Solved:
    """T_ij at present, from those within the oldest epoch."""
    found = Solved(oldest, evaluate(_nan_unless_present, epochs[0].start))
    for epoch, older in reversed(list(itertools.pairwise(epochs))):
        found = evaluate(_recede, epoch, older.start, found, older.entry, rtol)
    return found


def _nan_unless_present(start: Array) -> Array:
    """The error that a sweep begins with: 0, or NaN if the first epoch does not start at time 0."""
    return xp.where(start == 0, 0.0, xp.nan)


class Curves(NamedTuple):
    """The survival and coalescence rate at each time, and the state that the next epoch goes on from."""

    log_survival: Array
    rate: Array
    error: Array
    phi: Array
    """At the end of the epochs so far, given survival."""
    log_reached: Array
    """The logarithm of that survival."""


def _advance(epoch: Epoch, end: Array, earlier: Curves, times: Array, rtol: Array) -> Curves:
    """Fill in the curves from the start of an epoch onwards. Older epochs will overwrite their part."""
    (epoch, duration, nan_if_invalid), rtol = _checked(epoch, end), _error_allowance(rtol, earlier.error)
    times, phi = times.astype(float), earlier.phi
    reached, goes_on = times >= epoch.start, (times >= end).any()
    if is_on_host() and not (reached.any() and rtol + nan_if_invalid > 0):
        return earlier._replace(error=earlier.error + nan_if_invalid)
    phi = phi if epoch.entry is None else matmul(matmul(epoch.entry.T, phi), epoch.entry)
    phi = symmetric_part(phi, open_pairs(epoch.c))  # Where c is infinite, some pairs merge on entering.
    mass = phi.sum()

    spans = xp.where(reached & (times < end), times - epoch.start, 0)
    # Some time must pass even if none is asked for, or the curves would have no slope.
    moment = xp.minimum(duration, 1 / xp.where(epoch.fastest > 0, epoch.fastest, 1))
    last = xp.where(goes_on, duration, stop_gradient(xp.where(spans.max() > 0, spans.max(), moment)))
    # One more time is added, at which the next epoch takes over. The curves below leave it out.
    spans, method = xp.append(spans, last), _method(epoch, last)
    if method == "squaring":
        found = squaring.advance(epoch, phi / mass, spans)
    elif method == "stiff":
        found = stiff.advance(epoch, phi / mass, spans, bool(goes_on), rtol)
    else:
        found = series.advance(epoch, phi / mass, spans, rtol)

    logs = earlier.log_reached + xp.log(mass) + found.log_survival
    # exp turns the rounding of a logarithm into a relative error, until it underflows.
    decay = xp.minimum(-logs[-1], -xp.log(xp.finfo(logs.dtype).tiny))
    return Curves(
        log_survival=xp.where(reached, logs[:-1], earlier.log_survival),
        rate=xp.where(reached, found.rate[:-1], earlier.rate),
        error=earlier.error + stop_gradient(found.error + 2 * rounding() * decay) + nan_if_invalid,
        phi=found.phi,
        log_reached=logs[-1],
    )


def _present(start: Array, times: Array, size: int, pair: tuple[int, int]) -> Curves:
    """The state at time 0, when the pair is surely on its two demes."""
    first, second = (xp.arange(size) == deme for deme in pair)
    phi = xp.outer(first, second).astype(float)
    error = _nan_unless_present(start) + xp.where(((times >= 0) & (times < xp.inf)).all(), 0, xp.nan)
    return Curves(xp.zeros(len(times)), xp.zeros(len(times)), error, (phi + phi.T) / 2, xp.zeros(()))


def curves(epochs: Sequence[Epoch], pair: tuple[int, int], times: Array, rtol: float) -> Curves:
    """The survival and coalescence rate of lineages from a pair of present demes."""
    _require_room(max(epoch.size for epoch in epochs), _SERIES_ARRAYS)
    found = evaluate(_present, epochs[0].start, times, epochs[0].size, pair, static=(2, 3))
    for epoch, end in zip(epochs, [*(older.start for older in epochs[1:]), float("inf")], strict=True):
        found = evaluate(_advance, epoch, end, found, times, rtol)
    return found
