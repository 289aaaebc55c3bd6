"""Loops and branches: Python's on the host, and otherwise JAX's."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcopy.backend.devices import to_host
from jaxcopy.backend.namespace import is_on_host

T = TypeVar("T")


def while_loop(unfinished: Callable[[T], Any], step: Callable[[T], T], state: T) -> T:
    if not is_on_host():
        return lax.while_loop(unfinished, step, state)
    while unfinished(state):
        state = step(state)
    return state


def bounded_loop(unfinished: Callable[[T], Any], step: Callable[[T], T], state: T, *widths: int) -> T:
    """A `while_loop` with derivatives in both modes. Traced, it stops after the product of `widths` steps.

    It is then a nest of scans that skip their work once it is done. A gradient stores the sum of `widths`
    states, and computes the rest again.
    """
    if is_on_host():
        return while_loop(unfinished, step, state)
    width, *inner = widths

    def block(state: T) -> T:
        return bounded_loop(unfinished, step, state, *inner) if inner else step(state)

    guarded = jax.checkpoint(lambda state: update_if(unfinished(state), block, state), prevent_cse=False)
    return lax.scan(lambda state, _: (guarded(state), None), state, length=width)[0]


def known_or(count: Any, most: int) -> int:
    """A count that was computed, to size an array by. A compiled program has one shape, and gets `most`."""
    return int(count) if is_on_host() else most


def fori_loop(start: Any, stop: Any, step: Callable[[Any, T], T], state: T) -> T:
    if not is_on_host():
        return lax.fori_loop(start, stop, step, state)
    for index in range(int(start), int(stop)):
        state = step(index, state)
    return state


def scan(step: Callable[[T, Any], tuple[T, Any]], state: T, rows: Any) -> tuple[T, Any]:
    """`lax.scan`: step through the rows, and stack what each step gives beside the state."""
    if not is_on_host():
        return lax.scan(step, state, rows)
    columns, structure = jax.tree.flatten(rows)
    outputs = []
    for row in zip(*columns, strict=True):
        state, output = step(state, jax.tree.unflatten(structure, row))
        outputs.append(output)
    return state, jax.tree.map(lambda *parts: np.stack(parts), *outputs)


def cond(condition: Any, yes: Callable[[], T], no: Callable[[], T]) -> T:
    if is_on_host():
        return yes() if condition else no()
    return lax.cond(condition, yes, no)


def shortcut(is_safe: Callable[[], Any], quick: Callable[[], T], general: Callable[[], T]) -> T:
    """`quick()` where that is safe. A compiled program holds only `general`, to keep it small."""
    return quick() if is_on_host() and is_safe() else general()


def select(condition: Any, yes: T, no: T) -> T:
    """`yes` or `no`, which are pytrees of one structure."""
    if is_on_host() or not isinstance(condition, Array):
        return yes if condition else no
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def update_if(condition: Any, update: Callable[[T], T], value: T) -> T:
    """`update(value)` if the condition holds, and otherwise `value`. A known condition compiles nothing.

    Under `vmap` a plain `cond` always runs both branches. This one is skipped unless some member needs it.
    Then it runs for all of them, so its loops should end at once for the others.
    """
    if not isinstance(condition, jax.core.Tracer):
        return update(value) if (to_host(condition) if isinstance(condition, Array) else condition) else value
    in_any, in_this = _in_batch(condition)
    return lax.cond(in_any, lambda: select(in_this, update(value), value), lambda: value)


@jax.custom_batching.custom_vmap
def _in_batch(condition: Array) -> tuple[Array, Array]:
    """Whether it holds for any member; and if so, whether for this one, which alone is no question."""
    return condition, jnp.asarray(True)


@_in_batch.def_vmap
def _reduce_over_members(_size: int, _batched: Any, condition: Array) -> tuple:
    return (_in_batch(condition.any())[0], condition), (False, True)


def try_in_turn(first: T, fallbacks: Iterable[Callable[[T], T]], missed: Callable[[T], Any]) -> T:
    """Hand a result to each fallback in turn, for as long as it has `missed` its goal."""
    for fallback in fallbacks:
        first = update_if(missed(first), fallback, first)
    return first


def placeholder(function: Callable[..., T], *arguments: Any) -> T:
    """What a loop holds until it first calls `function`, so that the call is compiled only once."""
    if is_on_host():
        return None  # type: ignore[return-value]
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *arguments))
