"""Small tools for code that runs both eagerly and under JAX's transformations."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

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
    data, meta, drop = (
        [field.name for field in dataclasses.fields(made) if field.metadata.get("role") == role]
        for role in (None, "static", "dropped")
    )
    return jax.tree_util.register_dataclass(made, data, meta, drop)


def is_traced(*trees: Any) -> bool:
    """Whether any value is unknown until run time, so that nothing can be raised about it."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def float_type() -> np.dtype:
    """The working precision, which follows `jax_enable_x64`."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def epsilon() -> float:
    """The spacing of the working precision at 1."""
    return float(np.finfo(float_type()).eps)


def matmul(a: Array, b: Array) -> Array:
    """a @ b at full precision, which NVIDIA cards do not give to float32 unless asked."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def select(condition: Array, yes: T, no: T) -> T:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def update_if(condition: Array, update: Callable[[T], T], value: T) -> T:
    """`update(value)` if the condition holds, and otherwise `value`.

    Under `vmap` a `cond` always runs both branches. This loop of at most one turn is skipped unless
    some member of the batch needs it.
    """
    return lax.while_loop(
        lambda state: state[0], lambda state: (jnp.asarray(False), update(state[1])), (condition, value)
    )[1]


def repeat(start: Array | int, stop: Array | int, body: Callable[[Array, T], T], value: T) -> T:
    """`lax.fori_loop` over large arrays. With an `int` for `stop` it has a gradient, and must use its index.

    JAX 0.12 compiles a loop of simple operations for a single core of a CPU, however large its arrays. A sort
    is not simple, so the index goes through one.
    """
    if max(leaf.size for leaf in jax.tree.leaves(value)) < 2**14:
        return lax.fori_loop(start, stop, body, value)

    def sorted_index(k: Array) -> Array:
        return lax.platform_dependent(
            k, cpu=lambda k: lax.sort(jnp.stack([k + 1, k]))[0], default=lambda k: k
        )

    if isinstance(stop, int):
        return lax.fori_loop(start, stop, lambda k, value: body(sorted_index(k), value), value)
    first = (jnp.asarray(start), value)
    return lax.while_loop(lambda at: at[0] < stop, lambda at: (sorted_index(at[0] + 1), body(*at)), first)[1]
