"""Checks of arguments that every layer shares. Traced values pass, and are checked on the device."""

import numbers
import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopy.backend import to_device
from jaxcopy.precision import float_type, is_double
from jaxcopy.tracing import is_traced


def whole_number(name: str, value: Any, least: int = 1) -> int:
    """`value` as an int, or an error if it is no whole number of at least `least`."""
    if is_traced(value):
        raise ValueError(f"{name} fixes the shapes of arrays, so it cannot be traced. Make it static.")
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} is {value!r}, but must be a whole number of at least {least}.")
    return int(value)


def real_array(name: str, value: Any) -> Any:
    """`value` as a float64 NumPy array that the working precision could hold, or else as a tracer."""
    if is_traced(value):
        return jnp.asarray(value, float_type())
    try:
        given = np.asarray(value)
        if value is None or np.iscomplexobj(given):
            raise TypeError
        given = given.astype(np.float64, copy=False)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must hold real numbers, but is {value!r:.80}.") from None
    limits, size = np.finfo(float_type()), np.abs(given)
    lost = np.isfinite(given) & (size > 0) & ((size < limits.tiny) | (size > limits.max))
    if lost.any():
        raise ValueError(
            f"{name} holds {given[lost][0]:g}, which is beyond the range of {limits.dtype}. "
            "Change the unit, or use float64 (jax_enable_x64)."
        )
    return given


def non_negative(name: str, value: Any, *, infinite: bool = False) -> Any:
    """`real_array`, refusing NaN, negative entries and, unless allowed, infinite ones."""
    if type(value) is float and 1e-30 < value < 1e30:  # The usual case, which either precision holds.
        return np.asarray(value)
    array = real_array(name, value)
    if not is_traced(array):
        bad = ~(array >= 0) | (np.isinf(array) & (not infinite))
        if bad.any():
            index = tuple(np.argwhere(bad)[0])
            where = f"[{', '.join(map(str, index))}]" if index else ""
            allowed = "zero, positive or infinite" if infinite else "finite, and zero or positive"
            raise ValueError(f"{name}{where} is {array[index]:g}, but must be {allowed}.")
    return array


def per_site(name: str, value: Any, num_sites: int, *, infinite: bool = False) -> Any:
    """One non-negative rate for each site, from a scalar or a vector: a NumPy array, or a tracer."""
    array = non_negative(name, value, infinite=infinite)
    if array.shape not in ((), (num_sites,)):
        raise ValueError(
            f"{name} has shape {array.shape}. Give one number, or one for each of the {num_sites} sites."
        )
    return jnp.broadcast_to(array, (num_sites,)) if is_traced(array) else np.full(num_sites, array)


def site_numbers(sites: Any, num_sites: int, *, several: bool = False) -> Any:
    """The sites of a sample of two or more, or of `several` samples in rows: a NumPy array, or a tracer."""
    try:
        given = jnp.asarray(sites) if is_traced(sites) else np.asarray(sites)
    except ValueError:  # Rows of different lengths.
        given = np.zeros(())
    fits = 1 <= given.ndim <= 1 + several and given.size and given.shape[-1] >= 2
    if not fits or given.dtype.kind not in "iu":
        raise ValueError(
            f"sites is {sites!r:.60}. Give a list of two or more site numbers (places in model.labels)"
            f"{', or several such lists of one length' * several}."
        )
    if not is_traced(given) and (bad := given[(given < 0) | (given >= num_sites)]).size:
        raise ValueError(f"sites holds {bad[0]}, but the sites are numbered from 0 to {num_sites - 1}.")
    return given.astype(np.int32)


def warn_if_rounded(name: str, *arrays: Any) -> None:
    """Arrays that were made in float32 would limit an answer in float64, and its error would not show it."""
    narrow = [array for array in arrays if array.dtype == np.float32] if is_double() else []
    # A number that needs only half of its bits is taken to be exact.
    if narrow and (
        is_traced(narrow) or any((np.modf(np.frexp(array)[0] * 2**12)[0] > 0).any() for array in narrow)
    ):
        warnings.warn(
            f"The {name} was rounded to float32 before float64 was turned on, so its answers are good to "
            "only about 1e-7, whatever their residual says. Build it again.",
            RuntimeWarning,
            stacklevel=3,
        )


def on_device(array: Any) -> Array:
    """A copy on the device of an array that its owner may go on changing."""
    copy: Any = array if is_traced(array) else np.array(array)
    return to_device(copy)
