"""How many realisations to solve at once, and how to spread them over devices and cores."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from jaxcopy.memory import device_memory, square_bytes

ARRAYS_PER_SOLVE = 12  # N x N arrays that one realisation holds at its peak.
_PAIRS_PER_CPU_CALL = 2**16  # Milliseconds of work, beside which the call itself costs little.
_LARGEST_CPU_BATCH = 32
_MOST_SITES_FOR_ONE_CORE = 512  # Beyond this, the compiler shares one network among the cores.


class Batching(NamedTuple):
    devices: tuple[Any, ...]
    size: int
    """The members of a batch on each device."""
    vectorised: bool
    """Whether they are solved together under `vmap`, or in turn."""
    threads: int

    def map(self, function: Callable[[Any], Any], members: Any) -> Any:
        return jax.vmap(function)(members) if self.vectorised else lax.map(function, members)


def plan_batches(n: int, count: int, batch_size: int | None, *, one_device: bool = False) -> Batching:
    """Batches for `count` networks of n sites, on the default device and the others of its kind."""
    with jax.ensure_compile_time_eval():
        (default,) = jnp.zeros(()).devices()
    devices = (default,) if one_device else tuple(jax.local_devices(backend=default.platform))
    share = -(-count // len(devices))
    if batch_size:
        return Batching(devices, min(batch_size, share), True, 1)
    if default.platform != "cpu":
        fits = device_memory() // (4 * square_bytes(n, ARRAYS_PER_SOLVE))
        return Batching(devices, int(np.clip(fits, 1, 1 << (share - 1).bit_length())), True, 1)
    # On a CPU one network at a time stays in the cache, waits for no other, and compiles sooner than `vmap`.
    size = int(np.clip(_PAIRS_PER_CPU_CALL // n**2, 1, _LARGEST_CPU_BATCH))
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return Batching(
        devices, size, False, max(cores // len(devices), 1) if n <= _MOST_SITES_FOR_ONE_CORE else 1
    )


def in_batches(indices: np.ndarray, size: int) -> np.ndarray:
    """One batch in each row. The last index fills the last row, so that one program serves them all."""
    return np.pad(indices, (0, -len(indices) % size), mode="edge").reshape(-1, size)


def spread(function: Callable[[Any, Any], Any], batching: Batching) -> Callable[[Any, Any], Any]:
    """Compile `function(member, shared)` for a batch of members, of which each device takes a share.

    Each device runs its own loops, and does not wait for the slowest member on another.
    """

    def batched(members: Any, shared: Any) -> Any:
        return batching.map(lambda member: function(member, shared), members)

    if len(batching.devices) == 1:
        return jax.jit(batched)
    mesh, split = Mesh(np.array(batching.devices), "batch"), PartitionSpec("batch")
    specs = (split, PartitionSpec())
    return jax.jit(jax.shard_map(batched, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False))


def run_batches(solve: Callable[[np.ndarray], Any], indices: np.ndarray, batching: Batching) -> list[Any]:
    """`solve` of each batch, in order."""
    first, *rest = in_batches(indices, batching.size * len(batching.devices))
    if batching.threads == 1:
        return [solve(batch) for batch in (first, *rest)]
    config: Any = jax.config
    x64, partitionable = config.jax_enable_x64, config.jax_threefry_partitionable
    device = config.jax_default_device

    def in_thread(batch: np.ndarray) -> Any:
        # A thread inherits none of these.
        with jax.enable_x64(x64), jax.threefry_partitionable(partitionable), jax.default_device(device):
            return solve(batch)

    with ThreadPoolExecutor(batching.threads) as pool:
        # The first goes alone, so that it compiles for all.
        return [in_thread(first), *pool.map(in_thread, rest)]
