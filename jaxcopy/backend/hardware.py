"""What this process computes on, as a value that the plan reads and that a test can replace."""

import contextlib
import functools
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import psutil

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_ASSUMED_CARD_MEMORY = 16 * 10**9  # Where the allocator states no limit: that of a modest workstation card.


class Hardware(NamedTuple):
    platform: str
    """JAX's name for the default device: "cpu", "gpu" or "tpu"."""
    memory: int
    """Of each device, in bytes."""
    host_memory: int
    """The bytes of RAM, or the share of them that a container is given."""
    cores: int
    devices: int = 1

    @property
    def has_card(self) -> bool:
        """Whether JAX computes somewhere other than where NumPy does."""
        return self.platform != "cpu"


_pretended: list[Hardware] = []


def local_hardware() -> Hardware:
    return _pretended[-1] if _pretended else _hardware_of(default_device())


@contextlib.contextmanager
def pretending(hardware: Hardware) -> Iterator[None]:
    """Plan for other hardware, in every thread. The work still runs on the real devices."""
    _pretended.append(hardware)
    try:
        yield
    finally:
        _pretended.pop()


def default_device() -> Any:
    device = jax.default_device.value
    return _first_device(device) if device is None or isinstance(device, str) else device


@functools.cache
def _first_device(platform: str | None) -> Any:
    return jax.local_devices(backend=platform)[0]


@functools.cache
def _hardware_of(device: Any) -> Hardware:
    memory = ram = psutil.virtual_memory().total
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):  # No such file, or "max" in it.
            memory = ram = min(ram, int(Path(path).read_text()))
    if device.platform != "cpu":
        memory = (device.memory_stats() or {}).get("bytes_limit") or _ASSUMED_CARD_MEMORY
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return Hardware(device.platform, memory, ram, cores, jax.local_device_count(device.platform))
