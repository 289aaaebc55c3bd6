"""The two sweeps through a history.

`curves` advances one pair from the present into the past. `mean_times` recedes from the oldest epoch to the
present, with T_ij for all pairs at once. Known epochs are solved in NumPy, and traced ones are compiled.
"""

import dataclasses
import itertools
import math
from collections.abc import Sequence

import jax
from jax import Array

from jaxcopy.backend import evaluate, matmul, xp
from jaxcopy.linalg.linear_solve import Solved
from jaxcopy.model.epochs.epoch import Epoch, Moment
from jaxcopy.model.validation import valid_numbers
from jaxcopy.operators.pairs import open_pairs, symmetric_part
from jaxcopy.precision import epsilon
from jaxcopy.solvers.history import series, squaring, stiff
from jaxcopy.solvers.history.progress import Progress
from jaxcopy.solvers.plan import history as plan
from jaxcopy.tracing import held_fixed

_METHODS = {"series": series, "squaring": squaring, "stiff": stiff}


def mean_times(epochs: Sequence[Epoch], oldest: Array, rtol: float) -> Solved:
    """T_ij at present, from those within the oldest epoch."""
    found = Solved(oldest, evaluate(_nan_unless_present, epochs[0].start))
    for epoch, older in reversed(list(itertools.pairwise(epochs))):
        given = (epoch, older.start, found, older.entry)
        found = plan.engine(given).run(_recede, *given, rtol)
    return found


def curves(epochs: Sequence[Epoch], pair: tuple[int, int], times: Moment, rtol: float) -> Progress:
    """The survival and coalescence rate of lineages from a pair of present demes."""
    plan.require_room_for_curves(epochs, times)
    found = evaluate(_present, epochs[0].start, times.rounded, epochs[0].size, pair, static=(2, 3))
    for epoch, end in zip(epochs, [*(older.start for older in epochs[1:]), Moment(math.inf)], strict=True):
        found = plan.engine(epoch, end, found, times).run(_advance, epoch, end, found, times, rtol)
    return found


def _nan_unless_present(start: Moment) -> Array:
    """The error that a sweep begins with: 0, or NaN if the first epoch does not start at time 0."""
    return xp.where(start.rounded == 0, 0.0, xp.nan)


def _present(start: Moment, times: Array, size: int, pair: tuple[int, int]) -> Progress:
    """The state at time 0, when the pair is surely on its two demes."""
    phi = xp.outer(xp.arange(size) == pair[0], xp.arange(size) == pair[1]).astype(float)
    error = _nan_unless_present(start) + xp.where(((times >= 0) & (times < xp.inf)).all(), 0, xp.nan)
    unknown = xp.full(len(times), xp.nan)
    return Progress((phi + phi.T) / 2, error, xp.zeros(()), xp.zeros(()), unknown, unknown, unknown)


def _entered(epoch: Epoch, end: Moment, error: Array, rtol: Array) -> tuple[Epoch, Array, Array]:
    """The epoch in the widest floats; the error so far, or NaN if it is not valid; and the error allowed.

    Most epochs add next to nothing, so each may use half of what is left of `rtol`.
    """
    epoch = jax.tree.map(lambda leaf: leaf.astype(float) if leaf.dtype.kind == "f" else leaf, epoch)
    epoch = dataclasses.replace(epoch, duration=end.since(epoch.start))
    error = xp.where(valid_numbers(epoch.rates, epoch.c, xp.ones(())) & (epoch.duration > 0), error, xp.nan)
    return epoch, error, (error + rtol) / 2


def _recede(epoch: Epoch, end: Moment, later: Solved, entry: Array | None, rtol: Array) -> Solved:
    """T_ij at the start of an epoch, from those at the start of the older one, which `entry` leads into."""
    (epoch, error, allowed), times = _entered(epoch, end, later.error, rtol), later.x.astype(float)
    times = times if entry is None else matmul(matmul(entry, times), entry.T)
    found = Progress(symmetric_part(times, open_pairs(epoch.c)), error, xp.zeros(()))
    epoch, until = epoch.mirrored(), xp.where(error < allowed, epoch.duration, 0)
    found = _METHODS[plan.method(epoch, until)].recede(epoch, found, until, allowed)
    return Solved(found.x, held_fixed(xp.where(until > 0, found.error, error + xp.inf)))


def _advance(epoch: Epoch, end: Moment, found: Progress, times: Moment, rtol: Array) -> Progress:
    """Fill in the curves at those of the times that lie in this epoch."""
    epoch, error, allowed = _entered(epoch, end, found.error, rtol)
    phi = found.x if epoch.entry is None else matmul(matmul(epoch.entry.T, found.x), epoch.entry)
    phi = symmetric_part(phi, open_pairs(epoch.c))  # Where c is infinite, some pairs merge on entering.
    spans, beyond = times.since(epoch.start), times.since(end) >= 0
    spans = xp.where(beyond, -1, xp.where(spans > epoch.duration, epoch.duration, spans))
    log_reached = found.log_reached + xp.log(phi.sum())
    found = Progress(phi / phi.sum(), error, xp.zeros(()), log_reached, spans, found.log_survival, found.rate)

    # Some time must pass even if only the start is asked for, or the curves would have no slope.
    moment = xp.minimum(epoch.duration, 1 / xp.where(epoch.fastest() > 0, epoch.fastest(), 1))
    last = held_fixed(xp.where(spans.max() == 0, moment, xp.maximum(spans.max(), 0)))
    until = xp.where(error < allowed, xp.where(beyond.any(), epoch.duration, last), 0)
    found = _METHODS[plan.method(epoch, until)].advance(epoch, found, until, allowed)
    # exp turns the rounding of a logarithm into a relative error, until it underflows.
    decay = xp.where(until > 0, xp.minimum(-found.log_reached, -xp.log(xp.finfo(phi.dtype).tiny)), 0)
    return found._replace(error=held_fixed(found.error + 2 * epsilon() * decay))
