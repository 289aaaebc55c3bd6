"""More than two lineages: whether their states fit, which engine takes each level, and how far to solve."""

import math
from typing import Any, NamedTuple

from jaxcopy.backend import Engine, is_staged, local_hardware
from jaxcopy.errors import TooLargeError
from jaxcopy.memory import require_memory
from jaxcopy.operators.lineages import count_states
from jaxcopy.precision import is_double

_MOST_HOST_STATES = 120_000  # Up to here NumPy is done before a compiler would have paid for itself.
_MOST_BESIDE_A_CARD = 50_000  # A guess: a card's products are nearly free, but not its compiler.
_FEW_STATES = 5000  # Padding a level to so many costs less than compiling a program for it.
_MOST_PADDING = 4  # Beyond them, a level shares the program of one that has up to this many times its states.
_LARGEST_SPECTRUM = 30  # Of a larger sample's spectrum, cancellation leaves no digit even in float64.
_MOST_PLACES = 2**31  # The tables hold 32-bit numbers.

# Bytes for each state at the peak: the solver's vectors, and for each slot the tables and the product.
_STATE_BYTES, _SLOT_BYTES, _TABLE_BYTES, _SUBSAMPLE_BYTES = 200, 50, 20, 24


class Stage(NamedTuple):
    """Consecutive levels, which are padded to one size and solved by one program."""

    levels: range
    engine: Engine


def require_room(num_sites: int, lineages: int, *, every_level: bool) -> None:
    """Refuse a state space before any of it is allocated."""
    logarithm = math.lgamma(num_sites + lineages) - math.lgamma(num_sites) - math.lgamma(lineages + 1)
    digits = logarithm / math.log(10)
    states = count_states(num_sites, lineages) if digits < 15 else math.inf
    size = f"{states:,}" if states < math.inf else f"about 10^{digits:.0f}"
    task = f"Following {lineages:,} lineages on {num_sites:,} sites, which have {size} states,"
    remedy = "Take fewer lineages, or sample their genealogies with simulate_lineages."
    slots = min(num_sites, lineages)
    if max(states * slots, lineages * 1000) >= _MOST_PLACES:
        raise TooLargeError(f"{task} is out of reach. {remedy}")
    each = _STATE_BYTES + _SLOT_BYTES * slots
    if every_level:
        held = len(stages(num_sites, lineages)[-1].levels)
        each += _SUBSAMPLE_BYTES * subsample_sizes(lineages) + _TABLE_BYTES * slots * (held - 1)
    require_memory(states * each, task, remedy)


def level_engine(states: int, *values: Any) -> Engine:
    if is_staged(*values):
        return Engine("traced")
    most = _MOST_BESIDE_A_CARD if local_hardware().has_card else _MOST_HOST_STATES
    # A product between two gathers is too brief for BLAS's threads to help.
    return (
        Engine("device") if states > most else Engine("numpy", one_thread=states > _FEW_STATES, double=True)
    )


def stages(num_sites: int, lineages: int, *values: Any) -> list[Stage]:
    """For the levels of 2 .. `lineages`, in that order."""
    falling: list[Stage] = []
    padded = 0
    for k in range(lineages, 1, -1):
        states = count_states(num_sites, k)
        engine = level_engine(states, *values)
        fits = padded <= max(_FEW_STATES, _MOST_PADDING * states)
        if falling and fits and engine == falling[-1].engine and engine.kind != "numpy":
            falling[-1] = Stage(range(k, falling[-1].levels.stop), engine)
        else:
            falling.append(Stage(range(k, k + 1), engine))
            padded = states
    return falling[::-1]


def most_steps(num_sites: int, lineages: int) -> int:
    """For one pass of a linear solve. The hardest networks, uneven one-way rings, take about 12 a site."""
    return 500 + 40 * num_sites + 10 * lineages


def subsample_sizes(lineages: int) -> int:
    """How many sizes of subsample to follow: all for the spectrum, unless that is hopeless."""
    return lineages if lineages <= _LARGEST_SPECTRUM else 1


def spectrum_tolerance(rtol: float) -> float:
    return max(rtol, 1e-6 if is_double() else 1e-3)


def level_goal(lineages: int, rtol: float) -> float:
    """The error that each level aims for. Their errors add up, and the spectrum magnifies the sum.

    It does so by less than 3^n. A further factor of 100 is for entries that are far below the largest.
    """
    if subsample_sizes(lineages) > 1:
        rtol = min(rtol, spectrum_tolerance(rtol) / 3**lineages / 100)
    return rtol / (lineages + 2)
