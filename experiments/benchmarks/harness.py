"""What every benchmark shares: the row that it reports, and how it is timed."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np


@dataclass(frozen=True)
class Row:
    """One comparison. Times are in seconds; leave `peer` empty for a figure that stands alone."""

    case: str
    seconds: float
    compile_seconds: float = 0.0
    peer: str = ""
    peer_seconds: float = float("nan")
    note: str = ""


class Timing(NamedTuple):
    result: Any
    seconds: float
    """The best warm run."""
    compile_seconds: float
    """What the first run took beyond that."""


def timed(run: Callable[[], Any], *, repeats: int = 5, patience: float = 4.0, warm_up: bool = True) -> Timing:
    """Time up to `repeats` runs, starting none after `patience` seconds. A peer needs no warm-up."""

    def once() -> tuple[Any, float]:
        start = time.perf_counter()
        result = jax.block_until_ready(run())
        return result, time.perf_counter() - start

    result, first = once()
    times = [] if warm_up else [first]
    while len(times) < repeats and sum(times) < patience:
        times.append(once()[1])
    return Timing(result, min(times), max(first - min(times), 0.0))


def require_agreement(ours: Any, theirs: Any, rtol: float) -> None:
    """A comparison counts only if both sides found the same answer."""
    np.testing.assert_allclose(ours, theirs, rtol=rtol)
