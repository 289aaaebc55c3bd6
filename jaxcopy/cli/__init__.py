"""The command line: arguments and printing. Commands import JAX only once they run."""

import atexit
import gc
import sys

from jaxcopy.errors import ConvergenceError


def main() -> None:
    # Importing and tracing make many objects and little garbage, so collect rarely, and not at exit.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    from jaxcopy.cli.app import app
    from jaxcopy.cli.terminal import tell

    try:
        app(prog_name="jaxcopy")
    except (ValueError, OSError, MemoryError, ConvergenceError) as error:
        tell(f"Error: {error or 'out of memory'}")
        sys.exit(1)
