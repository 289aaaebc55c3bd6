"""What a caller asks of a method. It is static, so each request compiles once for each shape of model."""

from dataclasses import dataclass

import jax
from jax.sharding import NamedSharding


@dataclass(frozen=True)
class Request:
    rtol: float
    vectors: bool
    """Whether P and Q are wanted too."""
    sharding: NamedSharding | None = None


def column_sharding(devices: object) -> NamedSharding | None:
    if devices is None:
        return None
    if (
        not isinstance(devices, list | tuple)
        or not devices
        or not all(isinstance(d, jax.Device) for d in devices)
    ):
        raise ValueError(f"devices is {devices!r}. Give a list of devices, such as jax.local_devices().")
    return NamedSharding(jax.sharding.Mesh(list(devices), "columns"), jax.P("columns"))
