"""How many realisations to solve at once, and how to spread them over the local devices."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxcopy.memory import device_memory, square_bytes

ARRAYS_PER_SOLVE = 12  # N x N arrays that one realisation holds at its peak.
_CACHE_BYTES = 2**21
_LARGEST_CPU_BATCH = 32


def local_devices() -> tuple[Any, ...]:
    """The default device and the others of its kind."""
    return tuple(jax.local_devices(backend=jnp.zeros(()).device.platform))


def batch_per_device(n: int, count: int) -> int:
    """A batch that fills a quarter of an accelerator's memory, or that stays in a CPU's cache."""
    each = square_bytes(n, ARRAYS_PER_SOLVE)
    if jax.default_backend() == "cpu":
        # Padding a small batch costs less than compiling for a new size, so the count plays no part.
        return int(np.clip(_CACHE_BYTES // each, 1, _LARGEST_CPU_BATCH))
    return int(np.clip(device_memory() // (4 * each), 1, 1 << (count - 1).bit_length()))


def in_batches(indices: np.ndarray, size: int) -> np.ndarray:
    """One batch in each row. The last index fills the last row, so that one program serves them all."""
    return np.pad(indices, (0, -len(indices) % size), mode="edge").reshape(-1, size)


def spread(function: Callable[[Any, Any], Any], devices: tuple[Any, ...]) -> Callable[[Any, Any], Any]:
    """Compile `function(member, shared)` for a batch of members, of which each device takes a share.

    Each device runs its own loops, and does not wait for the slowest member on another.
    """
    batched = jax.vmap(function, in_axes=(0, None))
    if len(devices) > 1:
        mesh, split = Mesh(np.array(devices), "batch"), PartitionSpec("batch")
        specs = (split, PartitionSpec())
        batched = jax.shard_map(batched, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    return jax.jit(batched)
