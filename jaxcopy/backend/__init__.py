"""One source for NumPy, which starts at once, and for JAX, which compiles first.

Numerical code is written against `xp` and the loops of this package. They are JAX's, except inside `on_host`,
where they are NumPy's and Python's. So a small known problem waits for no compiler, and the same lines run
under `jit`, `vmap` and `grad`. An `Engine` says which of them runs a function, and on what.

Code that runs on both keeps three rules:

- No `x += y` on an array: NumPy would change the caller's copy too.
- No index beyond an array's end, which JAX forgives and NumPy does not.
- `~` only on the comparisons of arrays, since for a Python bool it gives -1 or -2.
"""

from jaxcopy.backend.arrays import (
    inner,
    least_at,
    log_sum_exp,
    masked,
    matmul,
    overwrite,
    put,
    search_sorted,
    transposed,
    weighted_columns,
)
from jaxcopy.backend.deferred import Deferrable, deferred, unsent
from jaxcopy.backend.devices import (
    MOST_ROWS_FOR_ONE_CORE,
    to_device,
    to_host,
)
from jaxcopy.backend.engines import Engine, compiled, evaluate, has_kernels, kernel, sum_in_threads
from jaxcopy.backend.hardware import Hardware, default_device, local_hardware, pretending
from jaxcopy.backend.loops import (
    bounded_loop,
    cond,
    fori_loop,
    known_or,
    placeholder,
    scan,
    select,
    shortcut,
    try_in_turn,
    update_if,
    while_loop,
)
from jaxcopy.backend.namespace import is_on_host, is_staged, on_host, xp
from jaxcopy.backend.threads import one_blas_thread

__all__ = [
    "MOST_ROWS_FOR_ONE_CORE",
    "Deferrable",
    "Engine",
    "Hardware",
    "bounded_loop",
    "compiled",
    "cond",
    "default_device",
    "deferred",
    "evaluate",
    "fori_loop",
    "has_kernels",
    "inner",
    "is_on_host",
    "is_staged",
    "kernel",
    "known_or",
    "least_at",
    "local_hardware",
    "log_sum_exp",
    "masked",
    "matmul",
    "on_host",
    "one_blas_thread",
    "overwrite",
    "placeholder",
    "pretending",
    "put",
    "scan",
    "search_sorted",
    "select",
    "shortcut",
    "sum_in_threads",
    "to_device",
    "to_host",
    "transposed",
    "try_in_turn",
    "unsent",
    "update_if",
    "weighted_columns",
    "while_loop",
    "xp",
]
