"""Which engine runs dense algebra on N x N arrays, and the sizes that its programs are compiled for."""

import math
from typing import Any

from jaxcopy.backend import MOST_ROWS_FOR_ONE_CORE, Engine, is_staged, local_hardware
from jaxcopy.memory import dense_bytes, device_memory
from jaxcopy.model.prepared import Prepared
from jaxcopy.solvers.t1 import DENSE_SITES

# Up to here NumPy takes a fifth of a second at most, so that twenty networks are solved before a card's
# program would have compiled.
MOST_HOST_ROWS = 768
_LEAST_THREADED_ROWS = 26  # LAPACK's `eigh` starts threads from here on.
_LEAST_T1_ON_CARD = 100_000  # Sites. With fewer, the host finds T1 before a compiler would.
_MOST_DENSE_T1, _DENSE_T1_ARRAYS = 10_000, 12  # Beyond so many sites, LAPACK would take many minutes.
_ROW_STEP, _LADDER_START = 48, 21  # Rungs are multiples of 48, and one holds 1000 sites.
_RUNGS_PER_DOUBLING = 6  # Padding then adds 12% to a pass over N x N numbers, on average.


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
    return Engine("numpy", one_thread=_LEAST_THREADED_ROWS <= size <= MOST_ROWS_FOR_ONE_CORE, double=True)


def relaxation_engines(model: Prepared) -> tuple[Engine, Engine | None]:
    """For T1 alone: that of the matrix-free method, and that of the dense one if it is worth trying after."""
    size, dense = model.size, dense_engine(model.size, model)
    first = numpy_engine(size) if dense.kind == "device" and size < _LEAST_T1_ON_CARD else dense
    fits = size <= _MOST_DENSE_T1 and dense_bytes(size, _DENSE_T1_ARRAYS) <= device_memory()
    return first, dense if fits and (model.reversible or size > DENSE_SITES) else None


def padded_rows(size: int) -> int:
    """The first rung of a ladder that holds so many sites. Networks on one rung share their programs."""
    rung = math.floor(_RUNGS_PER_DOUBLING * math.log2(size / _ROW_STEP / _LADDER_START))
    while (rows := _ROW_STEP * round(_LADDER_START * 2 ** (rung / _RUNGS_PER_DOUBLING))) < size:
        rung += 1
    return rows
