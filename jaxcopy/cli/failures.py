"""The errors that are no fault of the program, and so get a message in place of a traceback."""

import sys

from jaxcopy.errors import ConvergenceError, DisconnectedError, TooLargeError

_MOST_DETAIL = 300  # Characters of an error that is not our own.


def solver_failures(*also: type[Exception]) -> tuple[type[Exception], ...]:
    """For an `except`: what a solve of a valid model may raise, and `also` these."""
    return (ConvergenceError, TooLargeError, MemoryError, *_device_errors(), *also)


def explain(error: Exception) -> str:
    """What went wrong and what to do. The library's own errors already say both."""
    text = str(error)
    first_line = text.strip().partition("\n")[0][:_MOST_DETAIL].rstrip(".")  # XLA may list every buffer.
    detail = f" ({first_line})" if first_line else ""
    from_device = isinstance(error, _device_errors())
    # JAX raises some failures to allocate as a ValueError.
    exhausted = text.startswith("RESOURCE_EXHAUSTED") or (from_device and "out of memory" in text.lower())
    if exhausted or isinstance(error, MemoryError):
        return f"The memory ran out{detail}. Close other programs that use it, or try a smaller problem."
    if from_device:
        return f"The device failed{detail}. If it is a GPU, set JAX_PLATFORMS=cpu to run without it."
    if isinstance(error, DisconnectedError):
        return f"{text.rpartition(', as read_network')[0]} with --largest-component."
    return text


def _device_errors() -> tuple[type[Exception], ...]:
    """No device has failed if JAX was never loaded, and `--help` must not load it."""
    errors = sys.modules.get("jax.errors")
    return (errors.JaxRuntimeError,) if errors else ()
