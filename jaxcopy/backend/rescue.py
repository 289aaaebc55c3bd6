"""Handing the rare member that a compiled program fails on to NumPy, so that the program can stay small."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcopy.backend.loops import update_if
from jaxcopy.backend.namespace import on_host
from jaxcopy.backend.targets import by_target
from jaxcopy.precision import is_double

T = TypeVar("T")


def rescued(
    answer: T, missed: Array, problem: Any, in_numpy: Callable[..., T], traced: Callable[..., T]
) -> T:
    """`answer`, or if it has `missed`, `in_numpy(answer, problem)`. `jax.export` takes `traced` instead.

    A batch goes to the host only if some member missed, and only those members are solved there. `in_numpy`
    must not compute with JAX, which could wait for the very program that called it.
    """

    def by_callback(answer: T, missed: Array, problem: Any) -> T:
        return _on_batch(in_numpy, is_double())(answer, missed, problem)

    def in_program(answer: T, missed: Array, problem: Any) -> T:
        return update_if(missed, lambda answer: traced(answer, problem), answer)

    answer = jax.tree.map(jnp.asarray, answer)
    return by_target(answer, answer, missed, problem, cpu=by_callback, card=by_callback, exported=in_program)


def _on_batch(in_numpy: Callable, double: bool) -> Callable:
    """The rescue of arguments with the leading axes of `missed`. The problem may broadcast along them."""

    def on_the_host(answer: Any, missed: Any, problem: Any) -> Any:
        answer, missed = jax.tree.map(np.array, answer), np.asarray(missed)
        problem = jax.tree.map(
            lambda leaf: np.broadcast_to(leaf, missed.shape + leaf.shape[missed.ndim :]), problem
        )
        for place in map(tuple, np.argwhere(missed)):
            member = jax.tree.map(lambda leaf: np.array(leaf[place])[()], (answer, problem))  # noqa: B023
            with jax.enable_x64(double), on_host():
                for whole, part in zip(*map(jax.tree.leaves, (answer, in_numpy(*member))), strict=True):
                    whole[place] = part
        return answer

    @jax.custom_batching.custom_vmap
    def rescue(answer: Any, missed: Array, problem: Any) -> Any:
        return lax.cond(
            missed.any(), lambda: call_on_host(on_the_host, answer, missed, problem), lambda: answer
        )

    @rescue.def_vmap
    def of_batch(size: int, batched: Any, *arguments: Any) -> tuple:
        answer, missed, problem = jax.tree.map(
            lambda x, b: x if b else x[None], list(arguments), list(batched)
        )
        answer, missed = jax.tree.map(lambda x: jnp.broadcast_to(x, (size, *x.shape[1:])), (answer, missed))
        found = rescue(answer, missed, problem)
        return found, jax.tree.map(lambda _: True, found)

    return rescue


def call_on_host(function: Callable, answer: Any, *others: Any) -> Any:
    """`function(answer, *others)` on the host, which gives a new answer."""
    if jax.enable_x64.get_global() or not is_double():
        return jax.pure_callback(function, answer, answer, *others)
    # The callback's thread does not see `with jax.enable_x64()`, and JAX would round to 32 bits on the way.
    # So the arrays travel as bytes.
    like = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), (answer, *others))

    def on_bytes(*packed: Any) -> Any:
        found = function(
            *jax.tree.map(lambda x, was: np.array(x).view(was.dtype).reshape(was.shape), packed, like)
        )
        return jax.tree.map(lambda leaf: leaf.ravel().view(np.uint8), found)

    packed = jax.tree.map(lambda leaf: leaf.ravel().view(np.uint8), (answer, *others))
    found = jax.pure_callback(on_bytes, packed[0], *packed)
    return jax.tree.map(lambda leaf, was: leaf.view(was.dtype).reshape(was.shape), found, like[0])
