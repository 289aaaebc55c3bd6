"""Which methods find T1 and T2, in what order, on which engine, and how long each may try."""

from collections.abc import Callable
from typing import Literal, NamedTuple

from jax.sharding import NamedSharding

from jaxcopy.backend import Engine, Hardware, is_staged, local_hardware
from jaxcopy.errors import TooLargeError
from jaxcopy.memory import require_memory
from jaxcopy.model.model import Model, stored_rates
from jaxcopy.operators.matrices import Matrix, Sparse
from jaxcopy.precision import float_type, is_double
from jaxcopy.solvers.plan.dissection import Dissection, by_name, if_it_pays
from jaxcopy.solvers.plan.engines import MOST_HOST_ROWS, numpy_engine, padded_rows
from jaxcopy.solvers.t2 import dissection, inverse, lanczos, power_arnoldi, spectral
from jaxcopy.solvers.types import Solution, Tuning, Wanted
from jaxcopy.tracing import is_traced


class Method(NamedTuple):
    solve: Callable[..., Solution]
    """Takes a `Prepared` model, a `Request`, and the `options` of its step."""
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
    "dissection": Method(dissection.solve, (0, 0), needs_balance=True, has_slopes=True),
}

# Numbers of sites, up to which ...
_SPECTRAL_FIRST = 256  # `spectral` is the quickest for almost any network, unless it must compile its `eigh`.
_SPECTRAL_FIRST_TRACED = 200  # it is the quickest even then.
_SPECTRAL_FIRST_GRADIENT = 400  # it is so in a program that needs P and Q only for a gradient.
_INVERSE_FIRST, _INVERSE_FIRST_TRACED = 12, 200  # Arnoldi's method is not worth trying.
_ITERATION_ALONE = 512  # the host rescues a slowly mixing model far sooner than a dense method compiles.
_MOST_KNOWN_SPECTRUM = 600  # eigenvectors that are found while tracing make a constant of only megabytes.
_MOST_EXPORTED_INVERSE = 2000  # an exported program can reserve the memory of `inverse`, run or not.
_MOST_EIGH_ON_CARD = 23_000  # cuSOLVER's `syevd` works. It is reported to fail beyond.
# ... and from which ...
_LEAST_FLOAT32_COMPILED = 512  # early or late steps in float32 save more than compiling them costs.
_LEAST_FLOAT32_LANCZOS = 256  # NumPy's Lanczos steps gain from float32.
_LEAST_THREADED_LANCZOS = 1000  # a strip of NumPy's takes long enough to hand to a thread.
_LEAST_KERNELS_ON_CPU = 870  # a CPU's fused sweeps repay their compilation, on sparse rates.

_MOST_THREADS = 8  # A pass is bound by the memory, which more threads would not speed up.
_SPARSE_FILL = 1 / 25  # The share of all links up to which NumPy keeps the rates sparse.
_GATHER_SECONDS = 2e-10  # For each number, on the core that `plan.dissection` counts in.
UNLIMITED = 200_000.0  # Products with B, for a method that has no other after it.


class Job(NamedTuple):
    """What a caller asks for. It can be hashed, and so be a static argument."""

    method: str | tuple[str, ...]
    """A name, "auto", or the names to try in turn."""
    rtol: float
    wanted: Wanted = "times"
    sharding: NamedSharding | None = None
    for_gradient: bool = False
    """Whether P and Q serve only for a first derivative, which needs fewer digits."""


class Step(NamedTuple):
    method: str
    engine: Engine
    budget: float
    """The products with B that it may expect to take before the next method would have been cheaper."""
    rows: int | None
    """The size to pad the model to, so that nearby sizes share a program or devices get equal parts."""
    tuning: Tuning
    options: tuple = ()


class Plan(NamedTuple):
    steps: tuple[Step, ...]
    """To try in turn, until one meets `rtol`. A program with none leaves everything to the host."""
    is_traced: bool = False
    ahead: Literal["t1", "spectrum"] | None = None
    """What the host finds of known rates while the program is being traced."""
    spare: tuple[Step, ...] | None = None
    """If the host rescues what the program misses: the steps that an exported program holds in its place."""
    is_hopeful: bool = False
    """Whether the program leaves it to the rescue to find a Q_k that is at all hard."""


def plan(model: Model, job: Job, hardware: Hardware | None = None, *, numpy_only: bool = False) -> Plan:
    """The plan for a job, or an error if no method can serve. A rescue is `numpy_only`."""
    hardware, size = hardware or local_hardware(), model.num_sites
    if not numpy_only and is_staged(model):
        return _traced_plan(model, job, hardware)
    names = _named(model, job) or _automatic(model, job, hardware, _SPECTRAL_FIRST, _INVERSE_FIRST)
    on_card = hardware.has_card and size > MOST_HOST_ROWS and not numpy_only
    place: Place = "card" if on_card else "numpy" if numpy_only else "cpu"
    cuts = _dissection(model, job, hardware._replace(platform="cpu") if numpy_only else hardware, names)
    chain = names
    if cuts and "dissection" not in names:
        # Lanczos' method goes first if it fits, and gives way unless it would be quick.
        fits = _bytes_needed("lanczos", model, job, double=True) <= hardware.memory
        chain = [*names[:1] * fits, "dissection", *names[1:]]
    steps = _steps(model, job, hardware, chain, place, cuts=cuts)
    if on_card and job.method == "auto" and not is_double() and not job.sharding:
        # What float32 misses, the host finds in float64.
        steps += _steps(model, job, hardware, names, "numpy", required=False)
    return Plan(steps)


def _traced_plan(model: Model, job: Job, hardware: Hardware) -> Plan:
    """Every method of a program is compiled, run or not. So it holds few, and the host rescues the rest."""
    size, known = model.num_sites, not is_traced(stored_rates(model)) and model.num_sites > 1
    spectral_first = _SPECTRAL_FIRST if known else _SPECTRAL_FIRST_TRACED
    if job.for_gradient and job.wanted == "vectors":
        spectral_first = _SPECTRAL_FIRST_GRADIENT
    names = _named(model, job) or _automatic(model, job, hardware, spectral_first, _INVERSE_FIRST_TRACED)
    if (
        _dissection(model, job, hardware._replace(platform="cpu"), names, traced=True)
        or "dissection" in names
    ):
        others = [name for name in names[:2] if name != "dissection"]
        return Plan((), True, spare=_steps(model, job, hardware, others, "traced", required=False))
    rescued, spare = job.method == "auto" and not job.sharding and size > 1, None
    if rescued:
        should_mix = names[0] == "arnoldi" or (getattr(stored_rates(model), "has_hubs", False) and not known)
        alone = names[0] == "spectral" or (should_mix and size <= _ITERATION_ALONE)
        names, left_out = names[: 1 if alone else 2], names[1 if alone else 2 :]
        left_out = left_out if size <= _MOST_EXPORTED_INVERSE else ["spectral"] * model.reversible
        spare = _steps(model, job, hardware, left_out, "traced", required=False)
    steps = _steps(model, job, hardware, names, "traced", rescued=rescued)

    ahead: Literal["t1", "spectrum"] | None = None
    if known and "spectral" in names and size <= _MOST_KNOWN_SPECTRUM:
        ahead = "spectrum"
    elif known and not METHODS[names[0]].is_dense:
        ahead = "t1"
    if rescued and (is_double() or ahead == "spectrum"):  # An `eigh` in float64 seldom needs mending.
        lean = {"polish": False, "refine": not (job.for_gradient and is_double())}
        steps = tuple(step._replace(tuning=step.tuning._replace(**lean)) for step in steps)
    return Plan(steps, True, ahead, spare, is_hopeful=rescued and (model.reversible or names == ["arnoldi"]))


def _automatic(
    model: Model, job: Job, hardware: Hardware, spectral_first: int, inverse_first: int
) -> list[str]:
    """An iterative method gives way at once if T1 shows that the dense one after it would cost less."""
    if job.sharding:
        return ["lanczos" if model.reversible else "power"]
    if model.reversible and model.num_sites <= spectral_first:
        return ["spectral", "lanczos", "inverse"]
    if model.reversible:
        return ["lanczos", "spectral", "inverse"]
    if _bytes_needed("arnoldi", model, job, double=not hardware.has_card) > hardware.memory:
        return ["power"]
    return ["arnoldi"] * (model.num_sites > inverse_first) + ["inverse"]


def _dissection(
    model: Model, job: Job, hardware: Hardware, names: list[str], traced: bool = False
) -> Dissection | None:
    """Where the links are known, and the method is named or is worth a place in `auto`'s chain."""
    rates, named = stored_rates(model), "dissection" in names
    automatic = (
        job.method == "auto" and names[0] == "lanczos" and job.wanted != "vectors" and not job.sharding
    )
    if not (named or automatic) or is_traced(rates):
        return None
    dense_fits = _bytes_needed("spectral", model, job, double=True) <= hardware.memory
    return by_name(rates, hardware, dense_fits) if named else if_it_pays(rates, hardware, dense_fits, traced)


def _named(model: Model, job: Job) -> list[str]:
    """The methods that the job names, if any."""
    name = job.method
    if isinstance(name, tuple) or name == "auto":
        return [] if name == "auto" else list(name)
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
    if name == "dissection" and job.wanted == "vectors":
        raise ValueError(
            "The dissection method finds no P and Q, on which second derivatives and those by single rates "
            "rest too. Use the method auto."
        )
    return [name]


def _one_of(names: list[str]) -> str:
    return f"{', '.join(['auto', *names[:-1]])} or {names[-1]}"


Place = Literal["numpy", "cpu", "card", "traced"]


def _steps(
    model: Model,
    job: Job,
    hardware: Hardware,
    names: list[str],
    place: Place,
    *,
    required: bool = True,
    rescued: bool = False,
    cuts: Dissection | None = None,
) -> tuple[Step, ...]:
    """The steps of those methods that fit. If the first does not and is `required`, that is an error."""
    size, rates, engines = model.num_sites, stored_rates(model), dict[str, Engine]()
    for name in names:
        engine = _engine(name, rates, job, hardware, place)
        needed, in_numpy = _bytes_needed(name, model, job, engine.double), engine.kind == "numpy"
        needs_eigh = METHODS[name].is_dense and model.reversible
        beyond_eigh = needs_eigh and size > _MOST_EIGH_ON_CARD and hardware.has_card and not in_numpy
        if required and not engines:
            task = f"The {name} method on {size:,} sites"
            remedy = "Estimate T2 in memory proportional to the links (estimate_t2, or --estimate)."
            require_memory(needed, task, remedy, on_host=in_numpy)
            if beyond_eigh:
                raise TooLargeError(
                    f"{task} is beyond the card's eigensolver. Use the method auto or lanczos."
                )
        if needed <= (hardware.host_memory if in_numpy else hardware.memory) and not beyond_eigh:
            engines[name] = engine

    def step(name: str, following: str | None) -> Step:
        engine, rows = engines[name], None
        if job.sharding and size > 1:
            rows = size + -size % job.sharding.num_devices
        elif engine.kind in ("kernels", "device") and size > 1:
            rows = padded_rows(size)
        is_plain_lanczos = engine.kind == "numpy" and name == "lanczos"
        tuning = Tuning(
            float32_steps=size >= (_LEAST_FLOAT32_LANCZOS if is_plain_lanczos else _LEAST_FLOAT32_COMPILED),
            # Lanczos' short way to the slopes has room for only so many steps, so it needs a method behind
            # it.
            short_slopes=METHODS[name].has_slopes and (name != "lanczos" or rescued or bool(following)),
        )
        following = following or (
            {"arnoldi": "inverse", "lanczos": "spectral"}.get(name) if rescued else None
        )
        options = (lambda: cuts.setup,) if cuts and name == "dissection" else ()
        return Step(name, engine, _budget(rates, job, following, cuts), rows, tuning, options)

    return tuple(map(step, engines, [*list(engines)[1:], None]))


def _engine(name: str, rates: Matrix, job: Job, hardware: Hardware, place: Place) -> Engine:
    size = rates.size
    if place == "traced":
        return Engine("traced")
    if name == "dissection":  # It has threads of its own, and sends its large fronts to a card itself.
        return Engine("numpy", one_thread=True, double=True)
    if job.sharding or (place == "card" and METHODS[name].is_dense):
        return Engine("device")
    # Idle BLAS threads spin for a while, which would take a core from the passes that follow T1.
    if place == "card":
        return Engine("kernels", one_thread=True)
    if (
        not METHODS[name].is_dense
        and isinstance(rates, Sparse)
        and rates.starts[-1] <= _SPARSE_FILL * size**2
    ):
        if name == "lanczos":
            threads = min(hardware.cores, _MOST_THREADS) if size >= _LEAST_THREADED_LANCZOS else 1
            return Engine("numpy", one_thread=True, double=True, threads=threads)
        if place == "cpu" and size >= _LEAST_KERNELS_ON_CPU:
            return Engine("kernels", one_thread=True, double=True)
    return numpy_engine(size)


def _bytes_needed(name: str, model: Model, job: Job, double: bool) -> float:
    method, devices = METHODS[name], job.sharding.num_devices if job.sharding else 1
    with_vectors = job.wanted == "vectors" or (job.wanted == "slopes" and not method.has_slopes)
    arrays = method.arrays[with_vectors] / devices + (0 if isinstance(stored_rates(model), Sparse) else 4)
    return arrays * model.num_sites**2 * (8 if double else float_type().itemsize)


def _budget(rates: Matrix, job: Job, following: str | None, cuts: Dissection | None) -> float:
    """How many products with B cost as much as the following method, in gathers of N x N numbers."""
    if following is None:
        return UNLIMITED
    size = rates.size
    # The rest of a step costs 20 gathers. A dense product does 14 multiplications in the time of one.
    per_product = 20 + (len(rates.values) / size if isinstance(rates, Sparse) else size / 14)
    dense_cost = (16 * size if following == "inverse" else size + 2000) + 2e7 / size**2
    if cuts and following == "dissection" and not cuts.is_tangled:
        dense_cost = cuts.seconds / _GATHER_SECONDS / size**2
    return min(dense_cost / per_product / (1 if job.wanted == "times" else 2), UNLIMITED)
