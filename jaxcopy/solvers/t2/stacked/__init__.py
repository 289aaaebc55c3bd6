"""T1 and T2 of many small undirected networks of one size, in NumPy arrays with a leading axis of members.

Python's overhead is then shared, and nearly all the time is spent in LAPACK and BLAS, which let other threads
run. No member's digits depend on the others in its stack. One that misses is for the caller to solve again.
"""

import numpy as np

from jaxcopy.solvers.t2.stacked import by_modes, by_products
from jaxcopy.solvers.t2.stacked.stack import Found, Stack

# Once glibc has freed a block of this size, it reuses smaller ones. Fresh pages take a fifth of the time.
_RECYCLED_BYTES = 2**24


def solve(
    weights: np.ndarray, m: np.ndarray, c: np.ndarray, rtol: float, mode_rtol: float, with_structure: bool
) -> Found:
    """`weights` is (members, N, N), and is used up. `mode_rtol` is for the eigenvector, in the 2-norm."""
    np.empty(_RECYCLED_BYTES, np.uint8)
    count, size = weights.shape[:2]
    t1, t2, errors, elasticities = np.full((4, count), np.nan)
    structure = np.full((count, size, size) if with_structure else 0, np.nan)
    found = Found(t1, t2, errors, np.zeros(count, int), elasticities, structure)
    unit = m.max()  # In this unit of rate, no square leaves the range of the floats.
    stack = Stack.of(weights, m / unit)
    if mode_rtol == np.inf and not with_structure:
        by_products.fill_in(found, stack, c / unit, rtol)
    if (left := np.isnan(t2)).any():
        by_modes.fill_in(found, stack.only(left), c / unit, rtol, mode_rtol)
    return found._replace(t1=t1 / unit, t2=t2 / unit)
