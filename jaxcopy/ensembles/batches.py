"""How many members to solve at once, and how to spread them over devices and cores."""

import functools
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from jaxcopy.backend import MOST_ROWS_FOR_ONE_CORE, blas_threads_for, default_device, has_accelerator
from jaxcopy.ensembles.costs import local_hardware
from jaxcopy.ensembles.members import Columns, Row, join, pick
from jaxcopy.memory import square_bytes

_SHARE_OF_A_CARD = 1 / 2  # The rest is for the caller's arrays, libraries' workspace and fragmentation.
_PAIRS_PER_CPU_CALL = 2**16  # Milliseconds of work, beside which the call itself costs little.
_LARGEST_CPU_BATCH = 32  # A last batch is filled up with repeats, so a larger one would waste more.
# Threads overlap only inside NumPy's larger calls. With fewer sites, or more threads, they queue for Python.
_LEAST_THREADED_SITES, _MOST_HOST_THREADS = 90, 3


class Batching(NamedTuple):
    """How the members of one ensemble are divided among devices, batches and threads."""

    devices: tuple[Any, ...]
    size: int
    """The members of a batch on each device."""
    vectorised: bool
    """Whether they are solved together under `vmap`, or in turn."""
    threads: int
    """How many batches are under way at once."""

    def map(self, function: Callable[[Any], Any], members: Any) -> Any:
        return jax.vmap(function)(members) if self.vectorised else lax.map(function, members)


def plan_batches(
    n: int, count: int, arrays: int, batch_size: int | None, *, one_device: bool = False
) -> Batching:
    """Batches for `count` members that each hold so many n x n arrays, on the default kind of device."""
    default, hardware = default_device(), local_hardware()
    devices = (default,) if one_device else tuple(jax.local_devices(backend=default.platform))
    per_device = -(-count // len(devices))  # Rounded up.
    if batch_size:
        return Batching(devices, min(batch_size, per_device), vectorised=True, threads=1)
    if hardware.is_card:
        fits = _SHARE_OF_A_CARD * hardware.memory // square_bytes(n, arrays)
        next_power_of_2 = 1 << (per_device - 1).bit_length()  # So that nearby counts share a program.
        return Batching(devices, int(np.clip(fits, 1, next_power_of_2)), vectorised=True, threads=1)
    # On a CPU one network at a time stays in the cache, waits for no other, and compiles sooner than `vmap`.
    size = int(np.clip(_PAIRS_PER_CPU_CALL // n**2, 1, _LARGEST_CPU_BATCH))
    threads = max(hardware.cores // len(devices), 1) if n <= MOST_ROWS_FOR_ONE_CORE else 1
    return Batching(devices, size, vectorised=False, threads=threads)


def in_batches(indices: np.ndarray, size: int) -> np.ndarray:
    """One batch in each row. The last index fills the last row, so that one program serves them all."""
    return np.pad(indices, (0, -len(indices) % size), mode="edge").reshape(-1, size)


def compile_batched(function: Callable[[Any, Any], Any], batching: Batching) -> Callable[[Any, Any], Any]:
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


@functools.lru_cache(maxsize=32)
def program(function: Callable, options: tuple, layout: Any, batching: Batching) -> Callable:
    """`compile_batched` of `function(*options, member, shared)`, for each `layout`.

    Only recent programs are kept, or a long scan would pile them up. `layout` is no more than a key of this
    cache: it gives each shape of the arguments an entry of its own, which can be dropped alone.
    """
    return compile_batched(functools.partial(function, *options), batching)


def run_batches(solve: Callable[[np.ndarray], Any], indices: np.ndarray, batching: Batching) -> Columns:
    """`solve` of each batch of the indices, joined in order as NumPy arrays."""
    first, *rest = in_batches(indices, batching.size * len(batching.devices))

    def fetch(batch: np.ndarray) -> Columns:
        return jax.device_get(solve(batch))

    # The first goes alone, so that it compiles for all.
    return pick(join([fetch(first), *_in_threads(fetch, rest, batching.threads)]), slice(len(indices)))


def shares_cores(n: int) -> bool:
    """Whether members of n sites that are solved alone do best with one core each."""
    return _LEAST_THREADED_SITES <= n <= MOST_ROWS_FOR_ONE_CORE and not has_accelerator()


def each_alone(solve: Callable[[Any], Row], members: Iterable[Any], n: int) -> list[Row]:
    """`solve` of each member of about n sites, in order."""
    # Off the main thread, an executor has shared out the cores already.
    shared = shares_cores(n) and threading.current_thread() is threading.main_thread()
    with blas_threads_for(n):
        return _in_threads(solve, members, min(local_hardware().cores, _MOST_HOST_THREADS) if shared else 1)


def _in_threads(function: Callable[[Any], Any], items: Iterable[Any], threads: int) -> list:
    if threads == 1:
        return list(map(function, items))
    config: Any = jax.config
    x64, partitionable = config.jax_enable_x64, config.jax_threefry_partitionable
    device = config.jax_default_device

    def call(item: Any) -> Any:
        # A thread inherits none of these.
        with jax.enable_x64(x64), jax.threefry_partitionable(partitionable), jax.default_device(device):
            return function(item)

    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(call, items))
