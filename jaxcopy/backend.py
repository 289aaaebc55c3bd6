"""One source for two engines: NumPy, which starts at once, and JAX, which compiles first.

Numerical code is written against `xp` and the loops of this module. They are JAX's, except inside `on_host`,
where they are NumPy's and Python's. So a small known problem waits for no compiler, and the same lines run
under `jit`, `vmap` and `grad`. A large known problem keeps its loops on the host, and hands each pass over
its large arrays to a `kernel`.

Code that runs on both engines keeps three rules:

- No `x += y` on an array: NumPy would change the caller's copy too.
- No index beyond an array's end, which JAX forgives and NumPy does not.
- `~` only on the comparisons of arrays, since for a Python bool it gives -1 or -2.
"""

import functools
import operator
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name
from threadpoolctl import ThreadpoolController

from jaxcopy.precision import float_type
from jaxcopy.tracing import is_traced

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

MOST_HOST_ROWS = 256  # Up to here NumPy answers in a tenth of a second, long before any compiler.
MOST_ROWS_FOR_ONE_CORE = 512  # Beyond this, BLAS and the compiler do well to share one array among the cores.
_LEAST_THREADED_BY_BLAS = 26  # LAPACK's `eigh` starts threads from here on.
_CACHED_ROWS = 128  # One line of the cache for each of so many rows fits beside the rest.


class _Engine(threading.local):
    """Stands for `numpy` or `jax.numpy`, whichever this thread is using."""

    arrays: Any = jnp

    def __getattr__(self, name: str) -> Any:
        found = getattr(self.arrays, name)
        # From now on the name is looked up without running any Python, which saves 4% of a small solve.
        setattr(_Engine, name, property(operator.attrgetter(f"arrays.{name}")))
        return found


_engine = _Engine()

if TYPE_CHECKING:
    import jax.numpy as xp
else:
    xp = _engine

_NUMPY_VALUES = (np.ndarray, np.generic, float, int, str)


def _device_arrays(tree: Any) -> list[Array]:
    """JAX's arrays among the leaves, tracers included. Asking NumPy's types first is several times faster."""
    leaves = jax.tree.leaves(tree)
    return [leaf for leaf in leaves if not isinstance(leaf, _NUMPY_VALUES) and isinstance(leaf, Array)]


def is_on_host() -> bool:
    return _engine.arrays is np


@contextmanager
def _using(arrays: Any) -> Iterator[None]:
    outer, _engine.arrays = _engine.arrays, arrays
    try:
        yield
    finally:
        _engine.arrays = outer


@contextmanager
def on_host() -> Iterator[None]:
    """Compute with NumPy. As in JAX, NaN and infinity are values and raise no warning.

    NumPy makes float64 arrays whatever the working precision, so it may keep more digits than `epsilon` says.
    """
    with _using(np), np.errstate(all="ignore"):
        yield


class _SingleBlasThread:
    """Holds BLAS to one thread while anyone is inside. The setting belongs to the whole process."""

    def __init__(self) -> None:
        self._lock, self._inside = threading.Lock(), 0

    @functools.cached_property
    def _libraries(self) -> ThreadpoolController:
        return ThreadpoolController()

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                self._limit = self._libraries.limit(limits=1, user_api="blas")
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                self._limit.restore_original_limits()


one_blas_thread = _SingleBlasThread()


def blas_threads_for(size: int) -> AbstractContextManager[None]:
    """One for `size` x `size` arrays that gain nothing from more, and on a busy machine lose severalfold."""
    return one_blas_thread if _LEAST_THREADED_BY_BLAS <= size <= MOST_ROWS_FOR_ONE_CORE else nullcontext()


def is_staged(*trees: Any) -> bool:
    """Whether work on these values would be traced: one is a tracer, or an enclosing `jit` records all."""
    # Naming a value does nothing to it, so it is the cheapest operation that a trace records.
    return is_traced(*trees) or (not is_on_host() and is_traced(checkpoint_name(np.False_, "probe")))


def default_device() -> Any:
    device = jax.default_device.value
    return _first_device(device) if device is None or isinstance(device, str) else device


@functools.cache
def _first_device(platform: str | None) -> Any:
    return jax.local_devices(backend=platform)[0]


def has_accelerator() -> bool:
    """Whether JAX computes somewhere other than where NumPy does."""
    return default_device().platform != "cpu"


def to_host(tree: T) -> T:
    """Known arrays as NumPy's. On a CPU they share their memory with the originals."""
    fetch = jax.device_get if has_accelerator() else np.asarray
    return jax.tree.map(lambda leaf: fetch(leaf)[()] if isinstance(leaf, Array) else leaf, tree)


def to_device(tree: T) -> T:
    """Arrays as JAX's, in the working precision. Known values stay known, even inside `jit`.

    On a CPU the result may share memory with the original, which must not be changed afterwards.
    """
    leaves, structure = jax.tree.flatten(tree)
    try:
        with np.errstate(over="raise"):
            on_host = [_in_working_precision(leaf) for leaf in leaves if not isinstance(leaf, Array)]
    except FloatingPointError:
        raise ValueError(
            "A result is beyond the range of float32. Change the unit, or use float64 (jax_enable_x64)."
        ) from None
    with jax.ensure_compile_time_eval():
        moved = iter(jax.device_put(on_host))  # Unlike `jnp.asarray`, this compiles nothing for a new shape.
    return jax.tree.unflatten(
        structure, [leaf if isinstance(leaf, Array) else next(moved) for leaf in leaves]
    )


def for_caller(tree: T) -> T:
    """`to_device`, except inside `on_host`, whose code would only fetch the arrays back."""
    return jax.tree.map(_in_working_precision, tree) if is_on_host() else to_device(tree)


def _in_working_precision(leaf: Any) -> Any:
    if isinstance(leaf, Array):
        return leaf
    leaf = np.asarray(leaf)
    return leaf.astype(float_type(), copy=False) if leaf.dtype == np.float64 else leaf


@functools.cache
def compiled(function: F, static: tuple[int, ...] = (), donate: tuple[int, ...] = ()) -> F:
    """`jax.jit` of a function that is written against `xp`. It may be called from inside `on_host`."""
    jitted = jax.jit(function, static_argnums=static, donate_argnums=donate)

    def call(*arguments: Any) -> Any:
        with _using(jnp):
            return jitted(*arguments)

    return call  # type: ignore[return-value]


def prefers_device(size: int) -> bool:
    """Whether dense algebra on known `size` x `size` arrays is worth compiling.

    On a CPU it never is, since NumPy has the same cores and the same LAPACK.
    """
    return size > MOST_HOST_ROWS and has_accelerator()


def evaluate(
    function: Callable[..., T], *arguments: Any, static: tuple[int, ...] = (), on_device: bool = False
) -> T:
    """`function(*arguments)`: on the host if the arguments are known, and otherwise compiled.

    With `on_device` it is compiled for known arguments too, and its result comes back as a `kernel`'s does.
    """
    held = _device_arrays(arguments)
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
            if is_on_host() and _device_arrays(arguments):
                return _launch(function, arguments, static, donate)
            return function(*arguments)

        return call  # type: ignore[return-value]

    return decorate


def _launch(function: Callable[..., T], arguments: tuple, static: tuple, donate: tuple) -> T:
    # A Python number and a NumPy one would each get a program of their own.
    uniform = (
        argument if k in static else jax.tree.map(_in_working_precision, argument)
        for k, argument in enumerate(arguments)
    )
    result = compiled(function, static, donate)(*uniform)
    if is_traced(result):
        return result
    return jax.tree.map(lambda leaf: to_host(leaf) if leaf.ndim < 2 else leaf, result)


def while_loop(unfinished: Callable[[T], Any], step: Callable[[T], T], state: T) -> T:
    if not is_on_host():
        return lax.while_loop(unfinished, step, state)
    while unfinished(state):
        state = step(state)
    return state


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
    return lax.cond(_in_any_member(condition), lambda: select(condition, update(value), value), lambda: value)


@jax.custom_batching.custom_vmap
def _in_any_member(condition: Array) -> Array:
    return condition


@_in_any_member.def_vmap
def _reduce_over_members(_size: int, _batched: Any, condition: Array) -> tuple[Array, bool]:
    return _in_any_member(condition.any()), False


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


def put(array: Any, index: Any, value: Any) -> Array:
    """A copy of `array` with `value` at `index`."""
    return overwrite(np.array(array) if is_on_host() else array, index, value)


def overwrite(array: Any, index: Any, value: Any) -> Array:
    """`put` without the copy. `array` must not be used again."""
    if not is_on_host():
        return jnp.asarray(array).at[index].set(value)
    array[index] = value
    return array


def least_at(array: Any, index: Any, values: Any) -> Array:
    """A copy of `array`, lowered at each index to the least of the values that are given for it."""
    if not is_on_host():
        return array.at[index].min(values)
    array = np.array(array)
    np.minimum.at(array, index, values)
    return array


def matmul(a: Any, b: Any) -> Array:
    """a @ b at full precision, which NVIDIA cards do not give to float32 unless asked."""
    return a @ b if is_on_host() else jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def transposed(matrix: Any) -> Array:
    """`matrix.T`, for elementwise work. NumPy reads a large one twice as fast if it is copied in strips."""
    if not is_on_host() or len(matrix) <= MOST_ROWS_FOR_ONE_CORE:
        return matrix.T
    copy = np.empty(matrix.shape[::-1], matrix.dtype)
    for first in range(0, len(matrix), _CACHED_ROWS):
        copy[:, first : first + _CACHED_ROWS] = matrix[first : first + _CACHED_ROWS].T
    return copy  # type: ignore[return-value]


def masked(keep: Array, x: Array, other: float = 0) -> Array:
    """`where(keep, x, other)` for a mask that is usually all true. The host then saves the pass."""
    return x if is_on_host() and keep.all() else xp.where(keep, x, other)


def inner(a: Any, b: Any) -> Array:
    """The sum of a * b, added up in the working precision even if the arrays are in a lower one."""
    if not is_on_host():
        product = a * b
        return jnp.sum(product.astype(jnp.promote_types(product.dtype, float_type())))
    if a.ndim > 1 and a.size > 4096 and a.dtype.kind != "c":  # One running sum so long would lose digits.
        return np.vecdot(a, b).sum(dtype=np.result_type(b, np.float64))
    return a.ravel() @ b.ravel()


def log_sum_exp(logs: Any) -> Array:
    """log(sum(exp(logs))), for terms beyond the range of the floats."""
    largest = logs.max()
    largest = xp.where(xp.isfinite(largest), largest, 0)
    return largest + xp.log(xp.exp(logs - largest).sum())
