"""How the members of an ensemble are shared among stacks, threads, worker processes and a card's batches.

On a CPU nothing is compiled unless the caller insists. How a member is solved never depends on the number
of cores, so neither do its digits. The times are those of a core of about 2020, and matter only roughly.
"""

import multiprocessing
import threading
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from jaxcopy.backend import Engine, default_device, is_staged, local_hardware
from jaxcopy.memory import square_bytes
from jaxcopy.solvers.plan.dissection import least_bytes
from jaxcopy.solvers.plan.engines import MOST_HOST_ROWS

ARRAYS_PER_SOLVE = 12
"""The N x N arrays that one member holds at its peak, when it is solved for its times."""
ARRAYS_PER_GRADIENT = 20
"""The same with derivatives, or with P_d."""
MOST_DENSE_SITES = 200  # Up to here, a card's sparse product saves less than compiling it for each p costs.
WORKER_SECONDS = 1.5  # To start a process and import JAX in it.
AROUND_THREADS = Engine("numpy", one_thread=True)
"""Runs a pool of threads. Only the thread that starts them can hold BLAS to one core for them all."""

_MOST_STACKED_SITES = 256  # Beyond this, Lanczos' method alone is usually quicker than `eigh`.
_PAIRS_PER_STACK = 2**18  # Enough work that threads seldom queue for Python, in arrays that stay cached.
# Threads overlap only inside NumPy's larger calls. With fewer sites to a call, or more threads, they queue
# for Python. With more sites, one member is shared among the cores.
_LEAST_THREADED_SITES, _MOST_THREADED_SITES, _MOST_THREADS = 90, 512, 4
_MOST_WORKER_SITES = 1024  # A larger network fills the cores alone, and many at once would fill the memory.
_BYTES_PER_WORKER = 10**9  # Twice what one holds with such a network, to leave the caller half of the memory.

# A part is what a worker is handed, and all that an interruption loses. It is half a second of a core's
# work, or several batches that each fill a card. Tiny networks cost more than their pairs suggest.
_PAIRS_PER_PART, _PAIRS_PER_CARD_PART, _LARGEST_PART = 2**21, 2**30, 2048
# Of networks that are read ahead: enough that mixed sizes find fellows for a stack, or for a card's batch.
_WAITING_PAIRS, _WAITING_PAIRS_FOR_A_CARD = 2**23, 2**25
_SITES_PER_ESTIMATED_PART, _LARGEST_ESTIMATED_PART = 2**16, 8  # Walks take as long on a small network.

_COMPILING_SECONDS = 8.0  # For a card.
_SHARE_OF_A_CARD = 1 / 2  # The rest is for the caller's arrays, libraries' workspace and fragmentation.
# Smaller networks deserve no programs of their own, and larger ones multiply faster by their links alone.
_LEAST_PADDED_SITES, _MOST_PADDED_SITES = 16, 2048


def bytes_for_one(n: int, random_links: float, profile: bool) -> float:
    """The least that solving a network alone may take. Without P_d, one that is easily cut needs no pairs."""
    return min(square_bytes(n, ARRAYS_PER_SOLVE), np.inf if profile else least_bytes(n, random_links))


def stack_size(n: int) -> int:
    """How many undirected networks of n sites NumPy solves at once. It is 0 if each goes alone."""
    return _PAIRS_PER_STACK // n**2 if 2 <= n <= _MOST_STACKED_SITES else 0


def _free_cores() -> int:
    """In another thread or process than the first, an executor has shared out the cores already."""
    is_first = threading.current_thread() is threading.main_thread() and not multiprocessing.parent_process()
    return local_hardware().cores if is_first else 1


def host_threads() -> int:
    return min(_free_cores(), _MOST_THREADS)


def suits_a_thread(n: int, members: int = 1) -> bool:
    """Whether a call that solves so many networks of n sites leaves Python free for most of its time."""
    return members * n**2 >= _LEAST_THREADED_SITES**2 and n <= _MOST_THREADED_SITES


def most_workers() -> int:
    """A card belongs to one process, so with one there are no others."""
    hardware = local_hardware()
    return 1 if hardware.has_card else min(_free_cores(), hardware.host_memory // _BYTES_PER_WORKER)


def suits_a_worker(n: float) -> bool:
    return n <= _MOST_WORKER_SITES


def part_size(n: int, *, estimate: bool = False) -> int:
    """How many realisations of n sites to solve, and in a scan to save, as one part."""
    if estimate:
        return int(np.clip(_SITES_PER_ESTIMATED_PART // n, 1, _LARGEST_ESTIMATED_PART))
    hardware = local_hardware()
    if hardware.has_card:
        return hardware.devices * int(np.clip(_PAIRS_PER_CARD_PART // n**2, 1, _LARGEST_PART))
    return int(np.clip(_PAIRS_PER_PART // n**2, 1, _LARGEST_PART))


def fills_a_part(members: int, pairs: int) -> bool:
    """The same for networks that are read from a stream. `pairs` is the sum of their N^2."""
    most = _WAITING_PAIRS_FOR_A_CARD if local_hardware().has_card else _WAITING_PAIRS
    return members >= _LARGEST_PART or pairs >= most


def padded_size(num_sites: int) -> int:
    """The next of 16, 24, 32, 48, 64, 96, ..., so that nearby sizes share a compiled batch."""
    power = max(1 << (num_sites - 1).bit_length(), _LEAST_PADDED_SITES)
    return power * 3 // 4 if power > _LEAST_PADDED_SITES and num_sites <= power * 3 // 4 else power


def repays_compiling(n: int, count: int, *, padded: bool) -> bool:
    """Whether the host would take longer over so many members than compiling their batch does.

    A member's time on a card counts as nothing beside that. Small worlds are drawn there, and not `padded`.
    """
    if not local_hardware().has_card or (padded and n > _MOST_PADDED_SITES):
        return False
    return count * (2e-4 + 2e-7 * n**2) > _COMPILING_SECONDS


def route_of_worlds(
    n: int, count: int, batch_size: int | None, *values: Any
) -> Literal["traced", "compiled", "host"]:
    """Where so many small worlds are solved, whose key and rates are these values."""
    if is_staged(*values):
        return "traced"
    return "compiled" if batch_size or repays_compiling(n, count, padded=False) else "host"


def is_plain_call(*values: Any) -> bool:
    """Whether no transformation is at work, so that a stream of networks can be solved as it is read."""
    return not is_staged(*values)


def route_of_networks(
    most_sites: int, values: Any, *, by_site: bool
) -> Literal["traced", "callback", "host"]:
    """Where known networks are solved under a transformation. `values` are m and c without their derivatives.

    The host knows no derivative `by_site`. In a callback it may not use JAX, as a large network would.
    """
    if by_site:
        return "traced"
    if not is_staged(values):
        return "host"
    return "callback" if most_sites <= MOST_HOST_ROWS else "traced"


class Batching(NamedTuple):
    """How the members of one ensemble are divided among devices and compiled batches."""

    devices: tuple[Any, ...]
    size: int
    """The members under one `vmap` on each device."""

    def map(self, function: Callable[[Any], Any], members: Any) -> Any:
        """`function` of each member, a batch at a time, on one device. The last batch must be full."""
        return jax.lax.map(function, members, batch_size=self.size if self.size > 1 else None)


def plan_batches(
    n: int, count: int, arrays: int, batch_size: int | None, *, traced: bool = False
) -> Batching:
    """Batches for `count` members that each hold so many n x n arrays. A traced program has one device."""
    default, hardware = default_device(), local_hardware()
    devices = (default,) if traced else tuple(jax.local_devices(backend=default.platform))
    per_device = -(-count // len(devices))  # Rounded up.
    if batch_size:
        return Batching(devices, min(batch_size, per_device))
    if not hardware.has_card:  # One network at a time stays in the cache, and waits for no other.
        return Batching(devices, 1)
    fits = _SHARE_OF_A_CARD * hardware.memory // square_bytes(n, arrays)
    next_power_of_2 = 1 << (per_device - 1).bit_length()  # So that nearby counts share a program.
    return Batching(devices, int(np.clip(fits, 1, per_device if traced else next_power_of_2)))
