"""The float type, `rtol`, and the tolerances that follow from the precision."""

import numbers
from collections.abc import Callable

import jax
import numpy as np

from jaxcopy.tracing import is_traced

_FLOAT64, _FLOAT32 = np.dtype(np.float64), np.dtype(np.float32)
_EPSILON = {dtype: float(np.finfo(dtype).eps) for dtype in (_FLOAT64, _FLOAT32)}


def is_double() -> bool:
    """Whether the working precision is float64. It follows `jax_enable_x64`."""
    return bool(jax.enable_x64.value)


def float_type() -> np.dtype:
    return _FLOAT64 if is_double() else _FLOAT32


def epsilon() -> float:
    """The spacing of the working precision at 1."""
    return _EPSILON[float_type()]


def tolerance(rtol: float | None) -> float:
    """The relative error to aim for: the precision's default, or `rtol` if the precision can reach it."""
    if rtol is None:
        return 1e-9 if is_double() else 1e-4
    if is_traced(rtol) or not isinstance(rtol, numbers.Real) or not 0 < float(rtol) < 1:
        raise ValueError(f"rtol is {rtol!r}, but must be a plain number between 0 and 1.")
    if rtol < 64 * epsilon():
        remedy = "." if is_double() else ", or use float64 (jax_enable_x64)."
        raise ValueError(
            f"rtol = {rtol:g} is beyond {float_type()}. Ask for {80 * epsilon():.0e} or more{remedy}"
        )
    return float(rtol)


def derivative_tolerance() -> float:
    """The relative error that a derivative must be within, or else be NaN. Its solves aim far lower."""
    return 1e-7 if is_double() else 1e-3


def balance_tolerance() -> float:
    """The largest |log(Q_i m_ij / Q_j m_ji)| that rounding along a long path of links can explain."""
    return 1e-11 if is_double() else 2e-5


def _share_of_digits(share: float) -> Callable[[], float]:
    """A tolerance that keeps this share of the precision's digits. Its value in float64 stands beside it."""
    return lambda: epsilon() ** share


near_shift = _share_of_digits(0.375)  # 1e-6
"""How far from a known eigenvalue to shift, relative to it. A step of inverse iteration gains this factor,
and the shifted matrix still has over half of its digits."""

eigenvalue_offset = _share_of_digits(0.7)  # 1e-11
"""The same for a dense matrix, whose eigenvalue is known to rounding: just enough to avoid a zero pivot."""

least_overlap = _share_of_digits(0.5)  # 1e-8
"""Of unit left and right eigenvectors. Rounding splits a defective eigenvalue into two with this overlap."""

eigenvalue_tie = _share_of_digits(0.6)  # 4e-10
"""Decay rates this close count as equal, beyond what their own errors allow."""

well_resolved = _share_of_digits(0.3)  # 2e-5
"""An eigenvalue must be known this well before we conclude anything from where it lies."""

inner_solve = _share_of_digits(0.5)  # 1e-8
"""The goal of a solve for a correction. Two corrections then reach rounding."""

loose_inner_solve = _share_of_digits(0.25)  # 1e-4
"""The same where the correction is already tiny. It is also the error allowed for in an `inner_solve`."""

tight_inner_solve = _share_of_digits(0.8)  # 3e-13
"""The same where one solve should finish the job. Rounding would stall it just beyond."""

derivative_solve = _share_of_digits(0.65)  # 7e-11
"""The goal of a solve within a derivative, a thousand times below `derivative_tolerance`."""

smallest_tracked_entry = _share_of_digits(0.375)  # 1e-6
"""Entries of a positive solution down to this share of the largest get a relative error of their own."""

negligible_remainder = _share_of_digits(0.25)  # 1e-4
"""Where the squaring of a Lyapunov remainder stops. What is left out is the square of this."""

regularising_shift = _share_of_digits(0.25)  # 1e-4
"""Over the slowest rate: it makes a singular preconditioner regular, and refinement removes it."""

least_survival = _share_of_digits(1.25)  # 3e-20
"""A small matrix exponential that decays by more than this in one step loses its relative accuracy."""
