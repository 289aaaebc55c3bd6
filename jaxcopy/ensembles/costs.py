"""What members cost in time and memory, and so whether to compile a batch for them or solve each alone.

The times are those of a CPU core of about 2020. Only their ratios matter, and only roughly.
"""

import os
from collections import Counter
from collections.abc import Hashable
from typing import NamedTuple

import jax

from jaxcopy.backend import default_device, has_accelerator
from jaxcopy.memory import device_memory

ARRAYS_PER_SOLVE = 12
"""The N x N arrays that one member holds at its peak, when it is solved for its times."""
ARRAYS_PER_GRADIENT = 20
"""The same with derivatives, or with P_d."""

MOST_DENSE_SITES = 200  # Up to here, a sparse product saves less than compiling it for each p costs.
_MOST_BATCHED_SITES = 870  # A larger network fills a CPU alone, through kernels that many sizes share.
_MOST_PADDED_SITES = 2048  # Beyond this, even a card multiplies faster by the links alone.
_COMPILING_SECONDS, _COMPILING_SECONDS_FOR_A_CARD = 3.0, 8.0
_BUILDING_SECONDS = 1.3e-3  # Drawing a network on the host, and making its model.

_forgone: Counter[Hashable] = Counter()
"""For each program, the seconds that it would have saved so far in this process."""


class Hardware(NamedTuple):
    """What one process computes on."""

    is_card: bool
    """Whether the devices are accelerators, such as GPUs."""
    devices: int
    cores: int
    memory: int
    """Of each device, in bytes."""


def local_hardware() -> Hardware:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    devices = jax.local_device_count(default_device().platform)
    return Hardware(has_accelerator(), devices, cores, device_memory())


def seconds_saved(n: int, hardware: Hardware, *, drawn_in_batch: bool) -> float:
    """By solving one member in a compiled batch, rather than alone. It is 0 where a batch would not help.

    A batch draws its own small worlds, and keeps large ones sparse. Other networks are padded and dense.
    """
    # Each time is a fixed overhead plus work that grows with n: as n^2 if sparse, and as n^3 if dense.
    alone = 1.5e-3 + 1.5e-7 * n**2 + _BUILDING_SECONDS * drawn_in_batch
    if hardware.is_card:  # A member's time on a card counts as nothing beside its time on the host.
        return alone if drawn_in_batch or n <= _MOST_PADDED_SITES else 0
    if n > _MOST_BATCHED_SITES and hardware.devices == 1:
        return 0
    products = 1e-7 * n**2 if drawn_in_batch and n > MOST_DENSE_SITES else 2e-9 * n**3
    in_batch = (1e-4 + products) / hardware.cores
    return max(alone - in_batch, 0)


def worth_compiling(seconds: float, hardware: Hardware, program: Hashable = None) -> bool:
    """Whether a program that would save so many seconds repays its compilation.

    For a named `program`, what earlier calls went without counts too. So a loop of small ensembles compiles
    once it has lost as much as that costs, and takes at most twice as long as it would with foresight.
    """
    if program is not None and seconds > 0:
        _forgone[program] += seconds  # type: ignore[assignment]
        seconds = _forgone[program]
    return seconds > (_COMPILING_SECONDS_FOR_A_CARD if hardware.is_card else _COMPILING_SECONDS)
