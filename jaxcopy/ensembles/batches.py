"""Compiled batches of members, spread over the devices."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxcopy.ensembles.members import Columns, is_out_of_memory, join, pick
from jaxcopy.solvers.plan.batches import Batching


def filled_up(indices: np.ndarray, size: int) -> np.ndarray:
    """The last index is repeated to fill the last batch, so that one program serves them all."""
    return np.pad(indices, (0, -len(indices) % size), mode="edge")


@functools.lru_cache(maxsize=32)
def program(function: Callable, options: tuple, layout: Any, batching: Batching) -> Callable:
    """`function(*options, member, shared)` for a batch of members, of which each device takes a share.

    Each device runs its own loops, and does not wait for the slowest member on another. Only recent programs
    are kept, or a long scan would pile them up. `layout` is no more than a key of this cache: it gives each
    shape of the arguments an entry of its own, which can be dropped alone.
    """
    batched = jax.vmap(functools.partial(function, *options), (0, None))
    if len(batching.devices) == 1:
        return jax.jit(batched)
    mesh, split = Mesh(np.array(batching.devices), "batch"), PartitionSpec("batch")
    specs = (split, PartitionSpec())
    return jax.jit(jax.shard_map(batched, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False))


def run_batches(
    solve: Callable[[np.ndarray, Batching], Any], indices: np.ndarray, batching: Batching
) -> Columns:
    """`solve` of each batch of the indices, joined as NumPy arrays. One that runs out of memory is halved."""
    parts, done = [], 0
    while done < len(indices):
        size = batching.size * len(batching.devices)
        try:
            parts.append(jax.device_get(solve(filled_up(indices[done : done + size], size), batching)))
            done += size
        except (ValueError, RuntimeError) as error:
            if batching.size == 1 or not is_out_of_memory(error):
                raise
            batching = batching._replace(size=batching.size // 2)
    return pick(join(parts), slice(len(indices)))
