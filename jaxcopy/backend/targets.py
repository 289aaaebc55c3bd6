"""Code that depends on what a program is lowered for, which is not known until after it has been traced."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from jaxcopy.backend.namespace import using
from jaxcopy.precision import is_double

T = TypeVar("T")

_choice = Primitive("by_target")
_choice.multiple_results = True


def by_target(like: T, *arguments: Any, cpu: Callable, card: Callable, exported: Callable) -> T:
    """One of three functions of the arguments, which each give a result in the shapes and types of `like`.

    Unlike `lax.platform_dependent` it traces only the one that is used, and knows of `jax.export`, which
    allows neither callbacks nor most of XLA's own routines. It has no derivative, and the functions must
    close over no tracer.
    """
    (leaves, structure), (results, result_structure) = jax.tree.flatten(arguments), jax.tree.flatten(like)
    double = is_double()

    def flat(function: Callable) -> Callable:
        def call(*leaves: Any) -> list:
            with jax.enable_x64(double), using(jnp):  # The caller may have left either by now.
                return jax.tree.leaves(function(*jax.tree.unflatten(structure, leaves)))

        return call

    types = tuple(jax.core.ShapedArray(result.shape, result.dtype) for result in results)
    found = _choice.bind(*leaves, functions=(flat(cpu), flat(card), flat(exported)), types=types)
    return jax.tree.unflatten(result_structure, found)


def _will_run_here(module: Any) -> bool:
    """A program for a platform that this process lacks can only be exported or read."""
    try:
        return not module.lowering_parameters.for_export and module.get_backend(optional=True) is not None
    except RuntimeError:
        return False


def _lowering(place: int) -> Callable:
    def lower(context: Any, *values: Any, functions: tuple, types: tuple) -> Any:
        function = functions[place if _will_run_here(context.module_context) else -1]
        return mlir.lower_fun(function, multiple_results=True)(context, *values)

    return lower


def _batched(values: tuple, axes: tuple, *, functions: tuple, types: tuple) -> tuple:
    size = next(value.shape[axis] for value, axis in zip(values, axes, strict=True) if axis is not None)
    functions = tuple(jax.vmap(function, tuple(axes)) for function in functions)
    types = tuple(jax.core.ShapedArray((size, *each.shape), each.dtype) for each in types)
    return _choice.bind(*values, functions=functions, types=types), [0] * len(types)


_choice.def_abstract_eval(lambda *_, functions, types: types)
_choice.def_impl(lambda *values, functions, types: functions[jax.default_backend() != "cpu"](*values))
mlir.register_lowering(_choice, _lowering(0), platform="cpu")
mlir.register_lowering(_choice, _lowering(1))
batching.primitive_batchers[_choice] = _batched
