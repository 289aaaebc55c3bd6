"""Running a function that is written against `xp`: on the host, compiled whole, or as a kernel."""

import functools
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from jaxcopy.backend.devices import device_arrays, in_working_precision, to_host
from jaxcopy.backend.namespace import is_on_host, on_host, using
from jaxcopy.backend.threads import one_blas_thread
from jaxcopy.tracing import is_traced

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])


class Engine(NamedTuple):
    """Where a function that is written against `xp` runs. `solvers.plan` chooses it."""

    kind: Literal["numpy", "kernels", "device", "traced"]
    """NumPy alone; Python's loops around compiled kernels; compiled whole; or within the user's program."""
    one_thread: bool = False
    """Whether BLAS is held to one thread meanwhile."""

    def run(self, function: Callable[..., T], *arguments: Any, static: tuple[int, ...] = ()) -> T:
        """`function(*arguments)`. Those at `static` must be hashable, and are part of a compiled program."""
        if self.kind == "traced":
            return compiled(function, static)(*arguments)
        with one_blas_thread if self.one_thread else nullcontext():
            return evaluate(function, *arguments, static=static, on_device=self.kind == "device")


@functools.cache
def compiled(function: F, static: tuple[int, ...] = (), donate: tuple[int, ...] = ()) -> F:
    """`jax.jit` of a function that is written against `xp`. It may be called from inside `on_host`."""
    # An argument that is dropped as unused, as a workspace would be, lends no memory.
    jitted = jax.jit(function, static_argnums=static, donate_argnums=donate, keep_unused=bool(donate))

    def call(*arguments: Any) -> Any:
        with using(jnp):
            return jitted(*arguments)

    return call  # type: ignore[return-value]


def evaluate(
    function: Callable[..., T], *arguments: Any, static: tuple[int, ...] = (), on_device: bool = False
) -> T:
    """`function(*arguments)`: on the host if the arguments are known, and otherwise compiled.

    With `on_device` it is compiled for known arguments too, and its result comes back as a `kernel`'s does.
    """
    held = device_arrays(arguments)
    if held and is_traced(held):
        return compiled(function, static)(*arguments)
    if on_device:
        return _launch(function, arguments, static, ())
    with on_host():
        return function(*(to_host(arguments) if held else arguments))


def kernel(*, static: tuple[int, ...] = (), donate: tuple[int, ...] = ()) -> Callable[[F], F]:
    """Mark a pass over large arrays. A loop on the host runs it compiled if they are on the device.

    Scalars and vectors then come back as NumPy's, and larger arrays stay on the device. The arguments at
    `donate` lend their memory to the result, and must not be used again.
    """

    def decorate(function: F) -> F:
        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            if is_on_host() and device_arrays(arguments):
                return _launch(function, arguments, static, donate)
            return function(*arguments)

        return call  # type: ignore[return-value]

    return decorate


def workspace_like(array: Any) -> Any:
    """An array that a loop on the host donates to each call of a kernel, or None where there is no kernel.

    The kernel returns its largest temporary array in that one's place. Otherwise a CPU takes fresh pages for
    it at each call, which on JAX 0.12.1 adds half to the time of a Lanczos step at N = 4000.
    """
    return compiled(jnp.zeros_like)(array) if is_on_host() and device_arrays(array) else None


def _launch(function: Callable[..., T], arguments: tuple, static: tuple, donate: tuple) -> T:
    # A Python number and a NumPy one would each get a program of their own.
    uniform = (
        argument if k in static else jax.tree.map(in_working_precision, argument)
        for k, argument in enumerate(arguments)
    )
    result = compiled(function, static, donate)(*uniform)
    if is_traced(result):
        return result
    return jax.tree.map(lambda leaf: to_host(leaf) if leaf.ndim < 2 else leaf, result)
