"""Classes that JAX can transform, and whether a value is being transformed."""

import dataclasses
import functools
from typing import Any, TypeVar, dataclass_transform

import jax
from jax.tree_util import tree_leaves

T = TypeVar("T")


def static(**options: Any) -> Any:
    """Mark a field of a `pytree` as part of its structure, and so of the compilation key."""
    return dataclasses.field(metadata={"role": "static"}, **options)


def dropped() -> Any:
    """Mark a field of a `pytree` that flattening forgets: it comes back as None."""
    return dataclasses.field(default=None, repr=False, metadata={"role": "dropped"})


@dataclass_transform(frozen_default=True)
def pytree(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass that JAX can transform."""
    made: Any = dataclasses.dataclass(frozen=True, eq=False)(cls)
    return jax.tree_util.register_dataclass(
        made, *(fields_of(made, role) for role in (None, "static", "dropped"))
    )


@functools.cache
def fields_of(cls: Any, role: str | None = None) -> tuple[str, ...]:
    """The names of a `pytree`'s fields in one role. Those without a role hold its arrays."""
    return tuple(field.name for field in dataclasses.fields(cls) if field.metadata.get("role") == role)


def is_traced(*trees: Any) -> bool:
    """Whether any value is unknown until run time, so that nothing can be raised about it."""
    return any(map(_is_tracer_type, map(type, tree_leaves(trees))))


@functools.cache
def _is_tracer_type(kind: type) -> bool:
    """A small solve asks this a hundred times, and a cache answers without running any Python."""
    return issubclass(kind, jax.core.Tracer)
