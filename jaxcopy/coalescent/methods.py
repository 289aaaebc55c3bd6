"""The methods for T2 by name, and the one place that decides what `auto` does."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.sharding import NamedSharding

from jaxcopy.backend import (
    blas_threads_for,
    evaluate,
    has_accelerator,
    is_staged,
    kernel,
    one_blas_thread,
    prefers_device,
    select,
    try_in_turn,
    xp,
)
from jaxcopy.errors import TooLargeError
from jaxcopy.memory import dense_bytes, device_memory, require_memory, square_bytes
from jaxcopy.model.model import Model, stored_rates
from jaxcopy.model.prepared import Prepared, prepare
from jaxcopy.operators.matrices import Sparse
from jaxcopy.operators.row_groups import step_cost
from jaxcopy.operators.tiled import is_compiled
from jaxcopy.precision import derivative_tolerance
from jaxcopy.solvers import t1
from jaxcopy.solvers.t2 import inverse, lanczos, power_arnoldi, spectral
from jaxcopy.solvers.types import Request, Slopes, Solution, Vectors, Wanted
from jaxcopy.tracing import is_traced


class Method(NamedTuple):
    solve: Callable[[Prepared, Request], Solution]
    arrays: tuple[int, int]
    """The N x N arrays that it holds at its peak, without and with eigenvectors."""
    needs_balance: bool
    """Whether it is only for reversible models. There is no default, since a wrong one would be silent."""
    is_dense: bool = False
    """Whether it factorises N x N matrices, rather than only multiplying by B."""
    can_shard: bool = False
    has_slopes: bool = False
    """Whether it finds the slopes in c without the eigenvectors."""


METHODS = {
    "power": Method(power_arnoldi.solve_by_power, (8, 10), needs_balance=False, can_shard=True),
    "lanczos": Method(lanczos.solve, (5, 10), needs_balance=True, can_shard=True, has_slopes=True),
    "arnoldi": Method(power_arnoldi.solve_by_arnoldi, (40, 42), needs_balance=False),
    "spectral": Method(spectral.solve, (10, 18), needs_balance=True, is_dense=True, has_slopes=True),
    "inverse": Method(inverse.solve, (40, 56), needs_balance=False, is_dense=True),
}

_UNLIMITED = 200_000.0  # Products with B.
_SPECTRAL_FIRST = 256  # Sites. Up to here it is the quickest on the host for almost any network.
_LEAST_TRACED_SPECTRAL = 129  # With fewer sites it would save less than compiling it costs.
_INVERSE_FIRST, _INVERSE_FIRST_TRACED = 12, 200  # Sites. Up to here Arnoldi's method is not tried.
_MOST_TRACED_INVERSE = 2000  # Sites. A traced fallback reserves its memory even if it never runs.
_MOST_EIGH_ON_CARD = 23_000  # cuSOLVER's `syevd` is reported to fail from about this size.


class Job(NamedTuple):
    """What a caller asks for. It can be hashed, and so be a static argument."""

    method: str | tuple[str, ...]
    """A name, "auto", or the names to try in turn."""
    rtol: float
    wanted: Wanted = "times"
    sharding: NamedSharding | None = None


class Answer(NamedTuple):
    model: Prepared
    solution: Solution
    method: str
    """The last one that ran. Under a transformation, the one that was asked for."""


def column_sharding(devices: object) -> NamedSharding | None:
    if devices is None:
        return None
    if not (
        isinstance(devices, list | tuple) and devices and all(isinstance(d, jax.Device) for d in devices)
    ):
        raise ValueError(f"devices is {devices!r}. Give a list of devices, such as jax.local_devices().")
    return NamedSharding(jax.sharding.Mesh(list(devices), "columns"), jax.P("columns"))


def _automatic(model: Model, job: Job, traced: bool) -> list[str]:
    """The methods that `auto` tries in turn, until one meets `rtol`.

        several devices                 lanczos if reversible, and otherwise power
        reversible, known
            up to 256 sites             spectral, lanczos, inverse
            larger                      lanczos, spectral, inverse
        reversible, traced              (every method is compiled and its memory reserved, run or not)
            up to 128 sites             lanczos, inverse
            up to 2000                  lanczos, spectral, inverse
            larger                      lanczos, spectral
        not reversible
            arnoldi would not fit       power
            up to 12 sites, 200 traced  inverse
            larger                      arnoldi, inverse

    A later method that would not fit is left out. An iterative one gives way at once if T1 shows that it
    would cost more than the dense one after it.
    """
    size = model.num_sites
    if job.sharding:
        return ["lanczos" if model.reversible else "power"]
    if model.reversible and not traced and size <= _SPECTRAL_FIRST:
        return ["spectral", "lanczos", "inverse"]
    if model.reversible and traced and size < _LEAST_TRACED_SPECTRAL:
        return ["lanczos", "inverse"]
    if model.reversible:
        return ["lanczos", "spectral"] + ["inverse"] * (not traced or size <= _MOST_TRACED_INVERSE)
    if _bytes_needed("arnoldi", model, job) > device_memory():
        return ["power"]
    return ["arnoldi"] * (size > (_INVERSE_FIRST_TRACED if traced else _INVERSE_FIRST)) + ["inverse"]


def plan(model: Model, job: Job, traced: bool) -> list[str]:
    """The methods to try in turn, or an error if none can serve."""
    if isinstance(job.method, tuple):
        first, *later = job.method
    elif job.method == "auto":
        first, *later = _automatic(model, job, traced)
    else:
        first, later = _checked_name(job.method, model, job), []
    task = f"The {first} method on {model.num_sites:,} sites"
    remedy = "Estimate T2 in memory proportional to the links (estimate_t2, or --estimate)."
    require_memory(_bytes_needed(first, model, job), task, remedy)
    if _beyond_eigh(first, model):
        raise TooLargeError(f"{task} is beyond the card's eigensolver. Use the method auto or lanczos.")
    fitting = (name for name in later if _bytes_needed(name, model, job) <= device_memory())
    return [first, *(name for name in fitting if not _beyond_eigh(name, model))]


def _checked_name(name: str, model: Model, job: Job) -> str:
    if name not in METHODS:
        raise ValueError(f"method is {name!r}. Choose one of: auto, {', '.join(METHODS)}.")
    if METHODS[name].needs_balance and not model.reversible:
        general = sorted(other for other, method in METHODS.items() if not method.needs_balance)
        raise ValueError(
            f"The {name} method needs detailed balance, which this model lacks or does not declare. "
            f"Use the method {_one_of(general)}."
        )
    if job.sharding and not METHODS[name].can_shard:
        sharding = sorted(other for other, method in METHODS.items() if method.can_shard)
        raise ValueError(f"The {name} method runs on one device. Use {_one_of(sharding)} with devices.")
    return name


def _one_of(names: list[str]) -> str:
    return f"{', '.join(['auto', *names[:-1]])} or {names[-1]}"


def _beyond_eigh(name: str, model: Model) -> bool:
    needs_eigh = METHODS[name].is_dense and model.reversible
    return needs_eigh and model.num_sites > _MOST_EIGH_ON_CARD and has_accelerator()


def _bytes_needed(name: str, model: Model, job: Job) -> float:
    method, devices = METHODS[name], job.sharding.num_devices if job.sharding else 1
    with_vectors = job.wanted == "vectors" or (job.wanted == "slopes" and not method.has_slopes)
    arrays = method.arrays[with_vectors] / devices + (0 if isinstance(stored_rates(model), Sparse) else 4)
    return (dense_bytes if method.is_dense else square_bytes)(model.num_sites, arrays)


def _budget(model: Prepared, job: Job, later: list[str]) -> float:
    """How many products with B cost as much as the next method. Costs are in gathers of an N x N array."""
    if not later:
        return _UNLIMITED
    size, rates = model.size, model.rates
    # A dense product does 14 multiplications in the time of a gather.
    per_product = step_cost(rates.row_groups if isinstance(rates, Sparse) else ((size, size // 14),))
    if later[0] == "inverse":
        dense_cost = 16 * size + 2e7 / size**2
    elif is_traced(model) or is_compiled(rates):
        dense_cost = size + 2000 + 2e7 / size**2
    else:  # NumPy's products are slower than compiled ones, and its `eigh` is not.
        dense_cost = 2 * size + 700
    return min(dense_cost / per_product / (1 if job.wanted == "times" else 2), _UNLIMITED)


def solve(model: Model, job: Job, *, strict: bool = True) -> Answer:
    """Run methods until one meets the tolerance. With `strict`, a known model that is not valid raises."""
    traced = is_staged(model)
    names = plan(model, job, traced)
    prepared = prepare(model, strict=strict, staged=traced)
    tried: list[str] = []

    def attempt(place: int, earlier: Solution | None = None) -> Solution:
        name, budget = names[place], _budget(prepared, job, names[place + 1 :])
        tried.append(name)
        # Lanczos' short way to the slopes has room for only so many steps, so it needs a method behind it.
        via_vectors = job.wanted == "slopes" and len(names) == 1
        request = Request(job.rtol, budget, job.wanted, job.sharding, earlier and earlier.relaxation)  # type: ignore[arg-type]
        on_device = job.sharding is not None or (METHODS[name].is_dense and prefers_device(prepared.size))
        # Idle BLAS threads spin for a while, which would take a core from the kernels that follow T1.
        in_kernels = not (traced or METHODS[name].is_dense) and is_compiled(prepared.rates)
        with one_blas_thread if in_kernels else blas_threads_for(prepared.size):
            found = evaluate(_run, name, via_vectors, prepared, request, static=(0, 1), on_device=on_device)
        return found if earlier is None else _best_of(earlier, found)

    def missed(found: Solution) -> Array:
        return _falls_short(found, job.rtol) & (prepared.error <= job.rtol)

    try:
        found = try_in_turn(attempt(0), [functools.partial(attempt, k) for k in range(1, len(names))], missed)
    except jax.errors.JaxRuntimeError:  # The device ran out of memory, or its library failed.
        if not (others := tuple(name for name in names[: len(tried)] if name != tried[-1])):
            raise
        return solve(model, job._replace(method=others), strict=strict)
    return Answer(prepared, found, job.method if traced and isinstance(job.method, str) else tried[-1])


def _run(name: str, via_vectors: bool, model: Prepared, request: Request) -> Solution:
    """One method, with the error of Q_k added to its own. An error that is NaN becomes infinite.

    With `via_vectors`, any slopes come from the whole of P and Q, even if the method has a shorter way.
    """
    method = METHODS[name]
    via_vectors = request.wanted == "slopes" and (via_vectors or not method.has_slopes or model.size == 1)
    asked = dataclasses.replace(request, wanted="vectors") if via_vectors else request
    relaxation, rate, error, steps, vectors, slopes = (_single_site if model.size == 1 else method.solve)(
        model, asked
    )

    def total(error: Array) -> Array:
        return xp.where((error >= 0) & model.valid, error + model.error, xp.inf)

    if vectors is not None:
        vectors = vectors._replace(error=total(xp.where(vectors.defined, vectors.error, xp.inf)))
        if via_vectors:
            slopes, vectors = Slopes(_diagonal_products(vectors.right, vectors.left), vectors.error), None
    elif slopes is not None:
        slopes = slopes._replace(error=total(slopes.error))
    relaxation = relaxation._replace(error=total(relaxation.error))
    return Solution(relaxation, rate, total(error), steps.astype(int), vectors, slopes)


@kernel()
def _diagonal_products(right: Array, left: Array) -> Array:
    return xp.diag(right) * xp.diag(left)


def _single_site(model: Prepared, request: Request) -> Solution:
    zero, one = xp.zeros(()), xp.ones((1, 1))
    vectors = Vectors(one, one, zero, xp.isfinite(model.c[0])) if request.wanted == "vectors" else None
    return Solution(t1.of_single_site(), model.c[0], zero, xp.asarray(0), vectors)


def _falls_short(found: Solution, rtol: float) -> Array:
    short = (found.error > rtol) | (found.relaxation.error > rtol)
    if found.vectors is not None:
        return short | (found.vectors.defined & (found.vectors.error > rtol))
    return short if found.slopes is None else short | (found.slopes.error > derivative_tolerance())


def _best_of(old: Solution, new: Solution) -> Solution:
    """Keep whichever of T1, T2 and the vectors or slopes is better in each."""

    def better(old: Any, new: Any) -> Any:
        return new and select(new.error <= old.error, new, old)

    rate, error, steps = select(new.error <= old.error, *((x.rate, x.error, x.steps) for x in (new, old)))
    parts = (better(old.vectors, new.vectors), better(old.slopes, new.slopes))
    return Solution(better(old.relaxation, new.relaxation), rate, error, steps, *parts)
