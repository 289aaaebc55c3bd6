"""How exp(t B) is found: the method for each epoch of a history, and how far products take `diversity`.

The measure of an epoch is its *events*: about how many times the fastest pair would hop or merge in it.
"""

from collections.abc import Sequence
from typing import Any, Literal

from jax import Array

from jaxcopy.backend import Engine, is_on_host, xp
from jaxcopy.errors import ConvergenceError
from jaxcopy.linalg.exponential import BASIS
from jaxcopy.memory import require_memory, square_bytes
from jaxcopy.model.epochs.epoch import Epoch, Moment
from jaxcopy.operators.generator import exit_rates
from jaxcopy.precision import epsilon, is_double
from jaxcopy.tracing import is_traced

TIMES_AT_ONCE = 12  # For one Krylov basis of a history. Each takes three N x N arrays.
_MOST_DENSE_DEMES = 40  # 820 states, whose squaring takes a few seconds.
_MOST_TRACED_DENSE_DEMES = 24  # Stiffness is then unknown, and products are far cheaper where they suffice.
_IMPLICIT_EVENTS = 8000  # So many products cost about as much as two runs of an implicit method.
_MOST_EVENTS = 1e6  # Minutes of products on a few demes.
_MOST_WORK = 2e10  # Events times N^2: a quarter of an hour of them on many.
_SERIES_ARRAYS, _KRYLOV_ARRAYS = 12, 40 + BASIS + 3 * TIMES_AT_ONCE  # N x N arrays at the peak.


def engine(*values: Any) -> Engine:
    """For one epoch. Known values are never worth compiling: each epoch would need a program of its own."""
    return Engine("traced") if is_traced(values) else Engine("numpy", double=True)


def method(epoch: Epoch, until: Array) -> Literal["series", "squaring", "stiff"]:
    """The cheapest way from the epoch's start to the time `until`."""
    is_constant, is_small = epoch.growth is None, epoch.size <= _MOST_DENSE_DEMES
    if not is_on_host():
        return "squaring" if is_constant and epoch.size <= _MOST_TRACED_DENSE_DEMES else "series"
    count, states = events(epoch, until), epoch.size * (epoch.size + 1) / 2
    if is_constant and is_small:  # Squaring multiplies dense matrices over the states.
        return "squaring" if count > 64 + states**3 / 2e4 else "series"
    if not count > _IMPLICIT_EVENTS:
        return "series"
    if is_constant or is_small:
        _require_room(epoch.size, _KRYLOV_ARRAYS, on_host=True)
        return "stiff"
    if count > _most_events(epoch):
        raise ConvergenceError(
            f"The epoch that starts at time {epoch.start.rounded:g} has {epoch.size} demes, some of them "
            f"growing, and spans {count:.1e} hops or mergers. The limit is {_most_events(epoch):.1e}. "
            "Replace the growth by a few epochs of constant size, which have no such limit."
        )
    return "series"


def events(epoch: Epoch, until: Any) -> Any:
    """Of a known epoch, from its start."""
    if epoch.growth is None or not until > 0:
        return epoch.fastest() * until
    return (2 * exit_rates(epoch.rates) * until + epoch.c_until(until)).max()


def events_per_step() -> int:
    """Of the series. Its terms grow to exp(events), far from overflow."""
    return 64 if is_double() else 16


def margin(epoch: Epoch, until: Any) -> Any:
    """The time at the younger end of a stiff epoch that is left to the series: about one step of it."""
    time = until / 2
    while events(epoch, time) > events_per_step():
        time /= 2
    return time


def series_affords(epoch: Epoch, until: Any, rtol: Any) -> bool:
    """Whether it would end soon enough, and with its rounding within `rtol`."""
    return events(epoch, until) <= min(_most_events(epoch), rtol / epsilon() / 2)


def events_by_products(size: int, rtol: Array) -> Array:
    """So many cost less than one Krylov basis of resolvents, and their rounding stays within `rtol`."""
    return xp.minimum(50 + size, rtol / epsilon() / 8)


def require_room_for_curves(epochs: Sequence[Epoch], times: Moment) -> None:
    _require_room(max(epoch.size for epoch in epochs), _SERIES_ARRAYS, on_host=not is_traced(epochs, times))


def _most_events(epoch: Epoch) -> float:
    return min(_MOST_EVENTS, _MOST_WORK / epoch.size**2)


def _require_room(size: int, arrays: int, *, on_host: bool) -> None:
    needed = 8 * arrays * size**2 if on_host else square_bytes(size, arrays)
    require_memory(needed, f"Following pairs among {size:,} demes", "Use fewer demes.", on_host=on_host)
