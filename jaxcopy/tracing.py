"""Classes that JAX can transform, whether a value is being transformed, and results with no derivative."""

import dataclasses
import functools
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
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


def held_fixed(tree: T) -> T:
    """`stop_gradient` that leaves known values as they are."""
    return jax.lax.stop_gradient(tree) if is_traced(tree) else tree


def without_derivative(result: T, *inputs: Any) -> T:
    """`result`, which was found from `held_fixed` inputs, with NaN for its derivative by any of them.

    It would otherwise be a silent zero. A derivative that does not depend on the result stays as it is.
    """
    moving = [leaf for leaf in tree_leaves(inputs) if is_traced(leaf) and _is_float(leaf)]
    if not moving:
        return result
    return jax.tree.map(lambda leaf: _tied(jnp.asarray(leaf), moving) if _is_float(leaf) else leaf, result)


def _is_float(leaf: Any) -> bool:
    return jnp.issubdtype(getattr(leaf, "dtype", type(leaf)), jnp.floating)


@jax.custom_jvp
def _tied(value: jax.Array, inputs: list[jax.Array]) -> jax.Array:
    return value


@functools.partial(_tied.defjvp, symbolic_zeros=True)
def _tied_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    value, inputs = primals
    one = _tied(jnp.ones((), value.dtype), inputs)  # Through this, higher derivatives are NaN too.

    def marked(change: jax.Array) -> jax.Array:
        return _nan_product.bind(change, jnp.full(change.shape, one, change.dtype))

    # Once on each side of the sum, so that changes cannot cancel in either mode.
    total = sum(marked(jnp.asarray(d)).sum() for d in tree_leaves(tangents) if type(d) is not SymbolicZero)
    return _tied(value, inputs), marked(jnp.full(value.shape, total, value.dtype))


def _nan_unless_zero(a: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.where((a == 0) | (b == 0), jnp.zeros_like(a), jnp.nan)


def _batched_product(factors: tuple, axes: tuple) -> tuple[jax.Array, int]:
    pairs = zip(factors, axes, strict=True)
    in_front = (x[None] if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs)
    return _nan_product.bind(*jnp.broadcast_arrays(*in_front)), 0


# a x b x NaN, in which a zero wins. JAX fills in zeros for what a loop or a Jacobian only carries along,
# and a plain product would spread NaN from those. Only a primitive can be declared linear.
_nan_product = Primitive("nan_product")
_nan_product.def_impl(_nan_unless_zero)
_nan_product.def_abstract_eval(lambda a, _: a)
ad.defjvp(_nan_product, lambda d, _, b: _nan_product.bind(d, b), lambda d, a, _: _nan_product.bind(d, a))
ad.primitive_transposes[_nan_product] = lambda d, _, b: [_nan_product.bind(ad.instantiate_zeros(d), b), None]
batching.primitive_batchers[_nan_product] = _batched_product
mlir.register_lowering(_nan_product, mlir.lower_fun(_nan_unless_zero, multiple_results=False))
