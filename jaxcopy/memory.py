"""How much memory a device has, and the refusal of work that would not fit."""

from jaxcopy.backend import local_hardware
from jaxcopy.errors import TooLargeError
from jaxcopy.precision import float_type


def device_memory() -> int:
    """The bytes that the default device can hold."""
    return local_hardware().memory


def host_memory() -> int:
    """The bytes of RAM, or the share of them that a container is given."""
    return local_hardware().host_memory


def square_bytes(num_sites: int, arrays: float) -> float:
    """The size of so many N x N arrays in the working precision."""
    return arrays * num_sites**2 * float_type().itemsize


def dense_bytes(num_sites: int, arrays: float) -> float:
    """The same for a dense method. On a CPU that runs in NumPy, and so in float64."""
    return square_bytes(num_sites, arrays) if local_hardware().has_card else arrays * num_sites**2 * 8


def require_memory(needed: float, task: str, remedy: str, *, on_host: bool = False) -> None:
    """Refuse a task before it allocates more bytes than the device has, or the host if it runs `on_host`."""
    available, place = (host_memory(), "machine") if on_host else (device_memory(), "device")
    if needed > available:
        raise TooLargeError(
            f"{task} needs about {format_bytes(needed)}, "
            f"but the {place} has {format_bytes(available)}. {remedy}"
        )


def format_bytes(size: float) -> str:
    """A size in the largest unit, up to GB, of which it makes at least one."""
    for unit, scale in (("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if size >= scale:
            return f"{size / scale:,.1f} {unit}"
    return f"{size:.0f} bytes"
