"""Networks and models that keep their NumPy arrays, and send them to the device only when they are read.

Both are built, checked and prepared by NumPy, in float64 whatever the working precision. Sending the arrays
to the device and back between those steps would lose digits, and a sixth of a loop over small networks.
"""

import dataclasses
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import jax

from jaxcopy.backend.devices import device_arrays, to_device
from jaxcopy.backend.namespace import is_on_host
from jaxcopy.precision import is_double
from jaxcopy.tracing import fields_of, is_traced


class _Waiting(NamedTuple):
    on_host: Any
    """The same object, with NumPy's arrays."""
    is_double: bool
    device: Any
    """JAX's settings when it was built, which may be others by the time that it is read."""


class Deferrable:
    """Base of a `pytree` that `deferred` may leave without its arrays. Reading one of them sends them all."""

    if not TYPE_CHECKING:  # Or the type checker would allow any attribute.

        def __getattr__(self, name: str) -> Any:
            sent = self._send() if name in fields_of(type(self)) else {}
            return sent[name] if name in sent else object.__getattribute__(self, name)

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *vars(unsent(self))})

    def __getstate__(self) -> dict[str, Any]:
        if not (waiting := vars(self).get("_waiting")):
            return vars(self)
        kept = {name: value for name, value in vars(self).items() if name not in _arrays(waiting.on_host)}
        return kept | {"_waiting": waiting._replace(device=None)}

    def _send(self) -> dict[str, Any]:
        if not (waiting := vars(self).get("_waiting")):
            return {}
        with jax.enable_x64(waiting.is_double), jax.default_device(waiting.device):
            sent = to_device(_arrays(waiting.on_host))
        if not is_traced(sent):  # A `shard_map` outside `jit` traces even known values.
            vars(self).update(sent)
        return sent


T = TypeVar("T", bound=Deferrable)


def _arrays(value: Any) -> dict[str, Any]:
    kind: Any = type(value)
    return {name: getattr(value, name) for name in fields_of(kind)}


def deferred(built: Any) -> Any:
    """`built` with arrays that read as JAX's, or inside `on_host` as NumPy's.

    It takes over the NumPy arrays, which the caller must not change afterwards.
    """
    arrays = _arrays(built)
    if not is_on_host() and device_arrays(arrays):
        return dataclasses.replace(built, **to_device(arrays))
    if is_on_host():
        return built
    result = object.__new__(type(built))
    vars(result).update({name: value for name, value in vars(built).items() if name not in arrays})
    vars(result)["_waiting"] = _Waiting(built, is_double(), jax.default_device.value)
    return result


def unsent(value: T) -> T:
    """`value` with its own NumPy arrays, only to be read, if it was built from them. Otherwise itself."""
    waiting = vars(value).get("_waiting")
    return waiting.on_host if waiting else value
