"""Running a function that is written against `xp`: on the host, compiled whole, or as a kernel."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from contextvars import ContextVar
from typing import Any, Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxcopy.backend.devices import device_arrays, in_working_precision, to_host
from jaxcopy.backend.namespace import is_on_host, on_host, using
from jaxcopy.backend.threads import one_blas_thread
from jaxcopy.precision import is_double
from jaxcopy.tracing import is_traced

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])


class Engine(NamedTuple):
    """Where a function that is written against `xp` runs. `solvers.plan` chooses it."""

    kind: Literal["numpy", "kernels", "device", "traced"]
    """NumPy alone; Python's loops around compiled kernels; compiled whole; or within the user's program."""
    one_thread: bool = False
    """Whether BLAS is held to one thread meanwhile."""
    double: bool = False
    """Whether it computes, and judges its errors, in float64 even if the working precision is float32."""
    threads: int = 1
    """How many share the passes over a large array that NumPy would leave to one."""

    def run(self, function: Callable[..., T], *arguments: Any, static: tuple[int, ...] = ()) -> T:
        """`function(*arguments)`. Those at `static` must be hashable, and are part of a compiled program."""
        if self.kind == "traced":
            return compiled(function, static)(*arguments)
        with ExitStack() as settings:
            if self.one_thread:
                settings.enter_context(one_blas_thread)
            if self.double and not is_double():
                settings.enter_context(jax.enable_x64(True))
                arguments = jax.tree.map(_widened, to_host(arguments))
            pool = settings.enter_context(ThreadPoolExecutor(self.threads)) if self.threads > 1 else None
            settings.callback(_running.reset, _running.set(_Running(self.kind == "kernels", pool)))
            if self.kind == "device":
                return _launch(function, arguments, static, ())
            return evaluate(function, *arguments, static=static)


class _Running(NamedTuple):
    has_kernels: bool = False
    pool: ThreadPoolExecutor | None = None


_running = ContextVar("running", default=_Running())  # noqa: B039


def has_kernels() -> bool:
    """Whether a loop on the host should keep its large arrays on the device."""
    return is_on_host() and _running.get().has_kernels


def sum_in_threads(term: Callable[[int], Any], count: int) -> Any:
    """The sum of term(k) for k below `count`, on the engine's threads. Their number does not change it."""

    def quietly(k: int) -> Any:
        with np.errstate(all="ignore"):  # A new thread does not inherit this.
            return term(k)

    pool = _running.get().pool
    return sum(pool.map(quietly, range(count)) if pool else map(term, range(count)))


def _widened(leaf: Any) -> Any:
    return leaf.astype(np.float64) if getattr(leaf, "dtype", None) == np.float32 else leaf


@functools.cache
def compiled(function: F, static: tuple[int, ...] = (), donate: tuple[int, ...] = ()) -> F:
    """`jax.jit` of a function that is written against `xp`. It may be called from inside `on_host`."""
    jitted = jax.jit(function, static_argnums=static, donate_argnums=donate)

    def call(*arguments: Any) -> Any:
        with using(jnp):
            return jitted(*arguments)

    return call  # type: ignore[return-value]


def evaluate(function: Callable[..., T], *arguments: Any, static: tuple[int, ...] = ()) -> T:
    """`function(*arguments)`: on the host if the arguments are known, and otherwise compiled."""
    held = device_arrays(arguments)
    if held and is_traced(held):
        return compiled(function, static)(*arguments)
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
