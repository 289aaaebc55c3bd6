"""Where arrays live, and moving them between NumPy and JAX."""

from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from jaxcopy.backend.hardware import local_hardware
from jaxcopy.precision import float_type, is_double

T = TypeVar("T")

MOST_ROWS_FOR_ONE_CORE = 512  # Beyond this, BLAS and the compiler do well to share one array among the cores.
_NUMPY_VALUES = (np.ndarray, np.generic, float, int, str)


def _is_device_array(leaf: Any) -> bool:
    """Tracers count. Asking NumPy's types first is several times faster."""
    return not isinstance(leaf, _NUMPY_VALUES) and isinstance(leaf, Array)


def device_arrays(tree: Any) -> list[Array]:
    return list(filter(_is_device_array, jax.tree.leaves(tree)))


def to_host(tree: T) -> T:
    """Known arrays as NumPy's. On a CPU they share their memory with the originals."""
    fetch = jax.device_get if local_hardware().has_card else np.asarray
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(
        structure, [fetch(leaf)[()] if _is_device_array(leaf) else leaf for leaf in leaves]
    )


def to_device(tree: T) -> T:
    """Arrays as JAX's, in the working precision. Known values stay known, even inside `jit`.

    On a CPU the result may share memory with the original, which must not be changed afterwards.
    """
    leaves, structure = jax.tree.flatten(narrowed(tree))
    with jax.ensure_compile_time_eval():
        # Unlike `jnp.asarray`, this compiles nothing for a new shape.
        moved = iter(jax.device_put([np.asarray(leaf) for leaf in leaves if not _is_device_array(leaf)]))
    return jax.tree.unflatten(structure, [leaf if _is_device_array(leaf) else next(moved) for leaf in leaves])


def narrowed(tree: T) -> T:
    """NumPy's arrays in the working precision, or an error if that cannot hold them."""
    if is_double():
        return tree
    try:
        with np.errstate(all="ignore", over="raise"):
            return jax.tree.map(in_working_precision, tree)
    except FloatingPointError:
        raise ValueError(
            "A result is beyond the range of float32. Change the unit, or use float64 (jax_enable_x64)."
        ) from None


def in_working_precision(leaf: Any) -> Any:
    if _is_device_array(leaf):
        return leaf
    leaf = np.asarray(leaf)
    return leaf.astype(float_type(), copy=False) if leaf.dtype == np.float64 else leaf
