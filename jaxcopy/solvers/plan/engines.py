"""Which engine runs dense algebra on N x N arrays."""

from typing import Any

from jaxcopy.backend import MOST_ROWS_FOR_ONE_CORE, Engine, is_staged, local_hardware

MOST_HOST_ROWS = 256  # Up to here NumPy answers in a tenth of a second, long before a card's compiler.
_LEAST_THREADED_ROWS = 26  # LAPACK's `eigh` starts threads from here on.


def dense_engine(size: int, *values: Any) -> Engine:
    """For factorisations and products of `size` x `size` arrays that are made from these values.

    On a CPU known values are never worth compiling, since NumPy has the same cores and the same LAPACK.
    """
    if is_staged(*values):
        return Engine("traced")
    if size > MOST_HOST_ROWS and local_hardware().has_card:
        return Engine("device")
    return numpy_engine(size)


def numpy_engine(size: int) -> Engine:
    """Small arrays gain nothing from BLAS's threads, and on a busy machine lose severalfold."""
    return Engine("numpy", one_thread=_LEAST_THREADED_ROWS <= size <= MOST_ROWS_FOR_ONE_CORE)
