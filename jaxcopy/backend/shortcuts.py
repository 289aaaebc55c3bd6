"""Work that NumPy skips after a look at the values. A compiled program has fixed shapes, and does it all."""

from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from jaxcopy.backend.namespace import is_on_host
from jaxcopy.precision import epsilon

T = TypeVar("T")

_ROUNDING_OF_SUMS = 1e-12  # Of a hub's rates in float64.


def subset(wanted: Array, most: float = 1.0) -> Any:
    """The places that are `wanted`, or None for all places if they are more than the share `most`."""
    few = is_on_host() and np.count_nonzero(wanted) <= most * len(wanted)
    return np.flatnonzero(wanted) if few else None


def take_subset(tree: T, places: Any) -> T:
    """Of each array, along its last axis."""
    return tree if places is None else jax.tree.map(lambda leaf: leaf.take(places, axis=-1), tree)


def put_subset(tree: T, places: Any, new: T) -> T:
    """`tree` with `new` in these places. The old arrays must not be used again."""
    if places is None:
        return new
    for old, part in zip(jax.tree.leaves(tree), jax.tree.leaves(new), strict=True):
        old[..., places] = part
    return tree


def one_if_alike(values: Any) -> Any:
    """One number for positive values that differ only by rounding, or else the array."""
    alike = is_on_host() and values.max() <= values.min() * (1 + max(16 * epsilon(), _ROUNDING_OF_SUMS))
    return np.float64(values.min()) if alike else values
