"""Worker processes, for a job that proves long enough to repay them.

loky starts fresh interpreters: it neither forks JAX nor runs the user's script again, and it can send
lambdas. This file imports no JAX, so that a new worker is deaf to Ctrl-C before that slow import begins.
"""

import logging
import os
import signal
import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from importlib import import_module
from typing import Any, TypeVar

import psutil

Part = TypeVar("Part")

_WORKER_SETTINGS = {"JAX_PLATFORMS": "cpu", "OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}


def share_out(
    solve: Callable[[Part], Any],
    parts: Iterable[Part],
    may_leave: Callable[[Part], bool],
    workers: int,
    starting_seconds: float,
) -> Generator[tuple[Part, Any], None, None]:
    """Each part with its result, as soon as it is done. Closing the iterator ends the workers.

    This process solves the parts until its cores have idled for as long as starting the workers would take
    them, and goes on until they are ready. Whatever a worker fails at is solved here, where a real error
    shows with its own traceback.
    """
    began, busy_before = time.monotonic(), time.process_time()
    pool: _Pool | None = None
    try:
        for part in parts:
            leaves = workers > 1 and may_leave(part)
            idle = workers * (time.monotonic() - began) - (time.process_time() - busy_before)
            if leaves and pool is None and idle >= workers * starting_seconds:
                pool = _Pool(solve, workers)
            if pool and leaves and pool.accepts(part):
                yield from pool.finish(leaving=2 * workers - 1)  # Each has its next part at hand.
                continue
            if pool:
                yield from pool.finish()
            yield part, solve(part)
        if pool:
            yield from pool.finish()
    finally:
        if pool and pool.executor:
            pool.executor.shutdown(kill_workers=True)


class _Pool:
    def __init__(self, solve: Callable[[Any], Any], workers: int) -> None:
        import loky

        self.solve, self.executor = solve, None
        self.running: dict[Future, Any] = {}
        self.ready: Future | None = None
        if (workers := min(workers, loky.cpu_count())) < 2:  # loky also knows a container's quota.
            return
        try:
            self.executor = loky.ProcessPoolExecutor(
                workers, initializer=_begin_worker, initargs=(os.getpid(),), env=_WORKER_SETTINGS
            )
            self.ready = self.executor.submit(int)
        except (OSError, RuntimeError) as error:
            self._give_up(error)

    def accepts(self, part: Any) -> bool:
        if not (self.executor and self.ready and self.ready.done()):
            return False
        try:
            self.running[self.executor.submit(self.solve, part)] = part
        except (OSError, RuntimeError) as error:
            self._give_up(error)
        return self.ready is not None

    def finish(self, leaving: int = 0) -> Iterator[tuple[Any, Any]]:
        """The parts that end until only so many are running."""
        while len(self.running) > leaving:
            for future in wait(self.running, return_when=FIRST_COMPLETED).done:
                part = self.running.pop(future)
                if (error := future.exception()) and self.ready:
                    self._give_up(error)
                yield part, self.solve(part) if error else future.result()

    def _give_up(self, error: BaseException) -> None:
        message = "Worker processes cannot be used, so the work goes on in this one: %r"
        logging.getLogger("jaxcopy.ensembles").warning(message, error)
        self.ready = None


def _begin_worker(parent: int) -> None:
    """Leave Ctrl-C to the parent, and end with it even if it is killed."""

    def end_with_parent() -> None:
        try:
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.5)
        finally:
            os.kill(os.getpid(), signal.SIGTERM)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=end_with_parent, daemon=True).start()
    import_module("jaxcopy.ensembles.ensemble")
