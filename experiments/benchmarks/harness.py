"""What every benchmark shares: the row that it reports, and how it is timed."""

import ctypes
import multiprocessing
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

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
    peak_bytes: float = float("nan")
    is_yardstick: bool = False
    """Whether `peer` is a unit of cost, such as one `eigh`, and not a rival that does the same job."""


@dataclass(frozen=True)
class Timing:
    result: Any
    seconds: float
    """The best warm run."""
    compile_seconds: float
    """What the first run took beyond that."""
    peak_bytes: float
    """The most memory that a warm run added to the process. It is measured on the CPU only."""

    def row(self, case: str, peer: str = "", peer_seconds: float = float("nan"), note: str = "") -> Row:
        return Row(case, self.seconds, self.compile_seconds, peer, peer_seconds, note, self.peak_bytes)

    def in_units(self, case: str, yardstick: str, seconds: float, note: str = "") -> Row:
        return replace(self.row(case, yardstick, seconds, note), is_yardstick=True)


def _resident(field: str) -> float:
    return 1024.0 * int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def peak_of_process() -> float:
    """The most bytes that this process has held. `getrusage` would count its parent's peak too."""
    return _resident("VmHWM") if sys.platform == "linux" else float("nan")


def _watch_memory() -> Callable[[], float]:
    """Reset Linux's high-water mark, and return a function that tells how far it has risen since."""
    try:
        ctypes.CDLL("libc.so.6").malloc_trim(0)  # Or memory that was freed but kept would hide the rise.
        Path("/proc/self/clear_refs").write_text("5")
    except OSError:
        return lambda: float("nan")
    before = _resident("VmRSS")
    return lambda: peak_of_process() - before if jax.default_backend() == "cpu" else float("nan")


def timed(run: Callable[[], Any], *, repeats: int = 5, patience: float = 4.0, warm_up: bool = True) -> Timing:
    """Time up to `repeats` runs, starting none after `patience` seconds. A peer needs no warm-up."""

    def once() -> tuple[Any, float]:
        start = time.perf_counter()
        result = jax.block_until_ready(run())
        return result, time.perf_counter() - start

    peak = _watch_memory()
    result, first = once()
    times, peak = ([], _watch_memory()) if warm_up else ([first], peak)
    while len(times) < repeats and sum(times) < patience:
        times.append(once()[1])
    return Timing(result, min(times), max(first - min(times), 0.0), peak())


def timed_again(earlier: Timing, run: Callable[[], Any]) -> Timing:
    """The better of an earlier timing and a new one. Taken on both sides of a rival's, it evens out drift."""
    return replace(earlier, seconds=min(earlier.seconds, timed(run, repeats=10, warm_up=False).seconds))


def in_new_process(*arguments: str, one_blas_thread: bool = False) -> tuple[float, str]:
    """Run Python with an empty cache of compiled programs. Gives the seconds, and what it printed.

    A loop of ARPACK over small networks is much quicker on one BLAS thread, so such a rival is given that.
    """
    threads = {"OPENBLAS_NUM_THREADS": "1"} if one_blas_thread else {}
    with tempfile.TemporaryDirectory() as cache:
        settings, start = os.environ | threads | {"JAX_COMPILATION_CACHE_DIR": cache}, time.perf_counter()
        run = subprocess.run(
            [sys.executable, *arguments], env=settings, check=True, capture_output=True, text=True
        )
        return time.perf_counter() - start, run.stdout


def in_own_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """The result of a call in a process of its own, whose peak memory is then that of this work alone."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(function, *arguments).result()


def first_run(*arguments: str) -> Row:
    """A command of jaxcopy, in units of the import of JAX that it cannot avoid. Each is the best of three."""
    ours, floor = (
        min(in_new_process(*command)[0] for _ in range(3))
        for command in (("-m", "jaxcopy", *arguments), ("-c", "import jax"))
    )
    case = " ".join(["jaxcopy", *(Path(word).name for word in arguments)])
    return Row(f"`{case}`", ours, 0, "import jax", floor, is_yardstick=True)


def cores_used(ours: float, theirs: float) -> str:
    """A note on each side's CPU time over its wall time."""
    return f"cores used: {ours:.1f} against {theirs:.1f}"


def require_agreement(ours: Any, theirs: Any, rtol: float) -> None:
    """A comparison counts only if both sides found the same answer."""
    np.testing.assert_allclose(ours, theirs, rtol=rtol)
