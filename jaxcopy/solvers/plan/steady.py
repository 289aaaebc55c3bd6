"""Which resolvents solve a linear system with B, and on which engines."""

from typing import NamedTuple

from jaxcopy.backend import Engine
from jaxcopy.memory import dense_bytes, device_memory, require_memory
from jaxcopy.model.model import Model
from jaxcopy.model.prepared import Prepared
from jaxcopy.precision import is_double
from jaxcopy.solvers.plan.engines import dense_engine, numpy_engine, padded_rows

_SPECTRAL_ARRAYS, _GENERAL_ARRAYS = 16, 40  # The N x N arrays that a solve holds at its peak.


class Attempt(NamedTuple):
    is_spectral: bool
    engine: Engine
    rows: int | None = None
    """The size to pad the model to."""


def require_room(model: Model, what: str, further_arrays: int = 0) -> None:
    arrays = further_arrays + (_SPECTRAL_ARRAYS if model.reversible else _GENERAL_ARRAYS)
    require_memory(
        dense_bytes(model.num_sites, arrays), f"{what} on {model.num_sites:,} sites", "Use a smaller problem."
    )


def attempts(model: Prepared, *, numpy_only: bool = False) -> list[Attempt]:
    """To try in turn. A traced program holds only the first, and the host rescues what that misses."""
    size, spectral = model.size, model.reversible and model.size > 1
    kinds = [spectral] + [False] * (spectral and dense_bytes(size, _GENERAL_ARRAYS) <= device_memory())
    in_numpy = [Attempt(kind, numpy_engine(size)) for kind in kinds]
    if numpy_only or (engine := dense_engine(size, model)).kind == "numpy":
        return in_numpy
    if engine.kind == "traced":
        return [Attempt(kind, engine) for kind in kinds]
    # What a card misses in float32, the host finds in float64.
    return [Attempt(kind, engine, padded_rows(size)) for kind in kinds] + in_numpy * (not is_double())
