"""Writing to the terminal. Results go to standard output, and everything else to standard error."""

import json
import math
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_HEARTBEAT_SECONDS = 10.0  # A quick run leaves no such line in a log, and a long one does not seem stuck.


def printable(text: str) -> str:
    """Text with its control characters spelled out, so that a label cannot drive the terminal."""
    return "".join(char if char.isprintable() or char == "\n" else ascii(char)[1:-1] for char in text)


def _write(text: str, stream: Any) -> None:
    """Characters that the stream cannot encode are spelled out, so that no label can fail a run."""
    encoding = stream.encoding or "utf-8"
    print(printable(text).encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def show(text: str) -> None:
    """Print a result, on standard output."""
    _write(text, sys.stdout)


def tell(text: str) -> None:
    """Print a note, a warning or an error, on standard error."""
    _write(text, sys.stderr)


@contextmanager
def telling_warnings() -> Iterator[None]:
    """Show the library's warnings at once, as plain lines."""
    with warnings.catch_warnings(action="always", category=RuntimeWarning):
        warnings.showwarning = lambda message, *_, **__: tell(f"Warning: {message}")
        yield


def strict_json(report: dict[str, Any]) -> str:
    """One object of strict JSON, in which a number that is not finite is null."""

    def strict(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: strict(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [strict(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(strict(report), indent=2)


def show_json(report: dict[str, Any]) -> None:
    """Print a result as JSON."""
    show(strict_json(report))


@contextmanager
def working(task: str, status: Callable[[], str] = str) -> Iterator[Callable[[int, int], None]]:
    """Show that a task is alive: a bar on a terminal, and an occasional line in a log.

    The task may report how far it has come by calling the yielded function with (done, total). What
    `status` returns is shown after it.
    """
    if sys.stderr.isatty():
        from rich import progress as bars
        from rich.console import Console
        from rich.text import Text

        class Description(bars.ProgressColumn):
            def render(self, _: bars.Task) -> Text:
                return Text(printable(task + status()))

        columns = (
            bars.SpinnerColumn(),
            Description(),
            bars.BarColumn(),
            bars.TaskProgressColumn(),
            bars.TimeElapsedColumn(),
        )
        with bars.Progress(*columns, console=Console(stderr=True), transient=True) as bar:
            row = bar.add_task(task, total=None)
            yield lambda done, total: bar.update(row, completed=done, total=total)
        return

    started, finished, reached = time.monotonic(), threading.Event(), ""

    def advance(done: int, total: int) -> None:
        nonlocal reached
        reached = f", {done} of {total}"

    def beat() -> None:
        while not finished.wait(_HEARTBEAT_SECONDS):
            tell(f"{task}: {time.monotonic() - started:.0f} s so far{reached}{status()}")

    threading.Thread(target=beat, daemon=True).start()
    try:
        yield advance
    finally:
        finished.set()


def _error_in_words(error: float) -> str:
    return f"the error is {error:.1e}" if math.isfinite(error) else "no error bound yet"


@contextmanager
def solving(task: str, in_words: Callable[[float], str] = _error_in_words) -> Iterator[None]:
    """`working`, with the number that the solver last reported. That is usually its error."""
    from jaxcopy.progress import watching

    status = ""

    def note(stage: str, value: float) -> None:
        nonlocal status
        status = f"; {stage}: {in_words(value)}"

    with working(task, lambda: status), watching(note):
        yield
