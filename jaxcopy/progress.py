"""How a long solve tells whoever is watching that its error is falling."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from jaxcopy.tracing import is_traced

Watcher = Callable[[str, float], None]
"""Takes the stage of the work, and its relative error so far."""

_watcher: ContextVar[Watcher | None] = ContextVar("watcher", default=None)


@contextmanager
def watching(watcher: Watcher) -> Iterator[None]:
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


def report(stage: str, error: Any) -> None:
    """A compiled loop cannot be watched, so there this does nothing."""
    if (watcher := _watcher.get()) and not is_traced(error):
        watcher(stage, float(error))
