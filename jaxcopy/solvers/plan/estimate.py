"""How `estimate_t2` goes about it: by walks or by probes, on which engine, and at what cost.

Work is counted in events. One is a step of a walk, and other work counts as what takes as long on a CPU.
Rates and times are in the unit of a `Prepared` model.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse.csgraph
from jax import Array

from jaxcopy.backend import Engine, is_staged, local_hardware, to_device, xp
from jaxcopy.linalg.cauchy import Factors, cauchy_factors, factors_needed
from jaxcopy.linalg.chebyshev import Interval, resolvent_degree
from jaxcopy.memory import dense_bytes, device_memory, require_memory
from jaxcopy.model.prepared import Prepared
from jaxcopy.tracing import is_traced

LARGEST_RATIO = 1 / 3  # Of T1 to T2, for walks. Beyond it most pairs merge before their hazard settles.
LEAST_BATCH = 2048  # Of walks: enough for a first variance, and the only size in a compiled program.
_LARGEST_BATCH = 32768  # NumPy's cost for each call is then small, and its arrays still fit the cache.
_HOPS_FOR_UNIT_VARIANCE = 100  # In T1. Pairs that mix faster seldom meet again, so their weights vary less.

SLOW_MODES = 24  # Their 300 pairs make a dense problem that still costs less than a pass of probes.
BLOCK = 32  # The modes beyond the slow ones speed up their convergence, and show where the fast ones begin.
PROBES = 16  # In each half of a pass.
BYTES_PER_SITE = 10_000  # Of probes: the peak of a program that is compiled for a card. The host holds less.
_TRACED_FACTORS = 12  # A compiled program fixes their number. These give 3e-4 where rates span 1e5.
_LEAST_TRACED_SPAN = 1e3  # So many on a narrower span would crowd, and cancel beyond float32's digits.
_FAST_OVER_SLOWEST = 3  # A cautious guess at the first fast rate over 1 / T1. On a square lattice it is 8.
_USUAL_PASSES, _USUAL_ROUNDS = 4, 6  # At the default rtol. They serve only to forecast the cost.
BUDGET_OVER_TRIAL = 10  # A tenth of the budget may go on testing a forecast of up to ten times the budget.

MULTIPLICATIONS_PER_EVENT = 128
_EVENTS_PER_CALL = 500  # What a product costs however small it is.
_EVENTS_PER_PASS, _EVENTS_PER_PASS_AND_SITE = 1e6, 150  # The dense problem of the slow pairs.
_COLUMNS_PER_T1_STEP = {True: 4, False: 12}  # A step of Lanczos' method, or Arnoldi's, costs such a block.
_CUBES_PER_EVENT, _DENSE_T1_ARRAYS = 50, 12  # T1 by `eig`.

# With fewer sites the host should be done before a card's programs are compiled.
_LEAST_SITES_FOR_A_CARD = {"probes": 20_000, "t1": 100_000}
_HOST = Engine("numpy", double=True)


class Plan(NamedTuple):
    methods: tuple[str, ...]
    """Those that may be used, of "walks" and "probes"."""
    rtol: float
    max_events: float
    engine: Engine
    t1_engine: Engine
    dense_t1: bool
    """Whether `eig` may find T1 if Arnoldi's method does not."""
    products_on_card: bool

    @property
    def goal(self) -> float:
        """The relative standard error that is good enough: three of them lie within `rtol`."""
        return self.rtol / 3


def can_probe(model: Prepared) -> bool:
    return model.reversible and BYTES_PER_SITE * model.size < device_memory()


def plan_estimate(model: Prepared, stream: Array, method: str, rtol: float, max_events: float) -> Plan:
    """Known values stay in NumPy, since the compiler takes longer than most estimates."""
    if method not in ("auto", "walks", "probes"):
        raise ValueError(f"method is {method!r}. Choose one of: auto, walks, probes.")
    if method == "probes":
        if not model.reversible:
            raise ValueError(
                "Probes need detailed balance, which this model lacks or does not declare. "
                "Use the method auto."
            )
        require_memory(BYTES_PER_SITE * model.size, f"Probing {model.size:,} sites", "Use the method auto.")
    methods = (method,) if method != "auto" else ("walks", "probes") if can_probe(model) else ("walks",)
    staged, has_card = is_staged(stream, model), local_hardware().has_card
    on_card = {job: has_card and model.size >= least for job, least in _LEAST_SITES_FOR_A_CARD.items()}
    eig_fits = dense_bytes(model.size, _DENSE_T1_ARRAYS) <= device_memory()
    return Plan(
        methods,
        rtol,
        max_events,
        engine=Engine("traced") if staged else _HOST,
        t1_engine=Engine("traced") if is_traced(model) else Engine("device") if on_card["t1"] else _HOST,
        dense_t1=not model.reversible and eig_fits and model.size**3 < _CUBES_PER_EVENT * max_events,
        products_on_card=on_card["probes"] and not staged,
    )


def prefers_probes(model: Prepared, t1: Array, plan: Plan) -> Array:
    """Whether probes should cost less, or walks may find the timescales too close."""
    probing = probe_events(model, _FAST_OVER_SLOWEST / t1, plan)
    too_close = (t1 * model.mean_field_rate > LARGEST_RATIO) & (probing < plan.max_events)
    return ("probes" in plan.methods) & (~(walk_events(model, t1, plan) < probing) | too_close)


def longest_useful_t1(model: Prepared, plan: Plan) -> Array:
    """Beyond this no walk would be taken, so the search for T1 may stop."""
    times = 2 ** xp.arange(0, 60, 0.5)
    walked = (LEAST_BATCH * walk_steps(model, times) < plan.max_events) & ~prefers_probes(model, times, plan)
    return 2**0.5 * xp.where(walked, times, 1).max()


def t1_step_events(model: Prepared) -> float:
    return product_events(model, _COLUMNS_PER_T1_STEP[model.reversible])


def first_horizon(model: Prepared, t1: Array) -> Array:
    """Only detailed balance proves that no mode but the slowest outlives T1. Without it, allow for 2 T1."""
    return 4 * t1 if model.reversible else 6 * t1


def walk_steps(model: Prepared, t1: Array) -> Array:
    """The hops of one pair, up to the first horizon."""
    return 2 * (model.stationary * model.exits).sum() * first_horizon(model, t1)


def walk_events(model: Prepared, t1: Array, plan: Plan) -> Array:
    """A forecast of the walks' work."""
    steps = walk_steps(model, t1)
    variance = xp.minimum(steps * t1 / first_horizon(model, t1) / _HOPS_FOR_UNIT_VARIANCE, 1)  # Roughly.
    return xp.maximum(variance / plan.goal**2, LEAST_BATCH) * steps


def walks_are_hopeless(forecast: Array, spent: Array, budget: Array) -> Array:
    """A forecast is rough, and a few walks may misjudge the variance, so it gets a margin and a trial."""
    return (forecast > 1.5 * budget) & (spent > budget / 50)


def batch_size(walks: Array, error: Array, plan: Plan) -> int:
    """As many walks as seem to be missing."""
    if plan.engine.kind == "traced" or walks == 0:
        return LEAST_BATCH
    return int(np.clip(walks * ((error / plan.goal) ** 2 - 1), LEAST_BATCH, _LARGEST_BATCH))


def product_events(model: Prepared, columns: int) -> float:
    return columns * (model.rates.values.size + model.size) / MULTIPLICATIONS_PER_EVENT + _EVENTS_PER_CALL


def pass_events(model: Prepared, degree: Array) -> Array:
    products = 2 * (product_events(model, SLOW_MODES) + product_events(model, PROBES))
    return degree * products + _EVENTS_PER_PASS + _EVENTS_PER_PASS_AND_SITE * float(model.size)


def fast_interval(model: Prepared, lowest: Array) -> Interval:
    """Ritz values lie a little above the true ones. A wide interval limits the growth of the slow modes."""
    return Interval(0.95 * lowest, xp.maximum(2 * model.exits.max(), 4 * lowest))


def series_degree(interval: Interval, rate: Array | float, plan: Plan) -> Array:
    """The slowest series is that of the null vector, whose shift is -rate. It gets a third of the goal."""
    return resolvent_degree(interval, -xp.asarray(rate), plan.goal / 3)


def probe_events(model: Prepared, lowest_fast: Array, plan: Plan, has_modes: Array | bool = False) -> Array:
    """A forecast of the probes' work: the passes, and the search for the slow modes."""
    degree = series_degree(fast_interval(model, lowest_fast), 0.0, plan)
    passes, rounds = _USUAL_PASSES * max(1, 1e-3 / plan.goal) ** 2, xp.where(has_modes, 0, _USUAL_ROUNDS)
    return passes * pass_events(model, degree) + rounds * degree * product_events(model, 2 * BLOCK)


def least_probe_events(model: Prepared, plan: Plan) -> Array:
    """A forecast before any product. It errs low, by a factor of 2 on a ring and 4 on a square lattice.

    Sites at one distance from the first are lumped into a chain, whose rates are upper bounds on the model's.
    """
    lowest_fast = 2 * model.exits.max()
    if plan.engine.kind != "traced" and model.valid:
        links = model.rates.to_scipy()
        level = scipy.sparse.csgraph.dijkstra(links, unweighted=True, indices=0).astype(int)
        links, mass = links.tocoo(), np.bincount(level, model.stationary)
        outward = model.stationary[links.row] * links.data * (level[links.col] > level[links.row])
        flow = np.bincount(level[links.row], outward)
        exits, hops = (flow + np.roll(flow, 1)) / mass, flow[:-1] / np.sqrt(mass[1:] * mass[:-1])
        if len(mass) > SLOW_MODES and np.isfinite(hops).all():
            (lowest_fast,) = scipy.linalg.eigvalsh_tridiagonal(exits, hops, "i", (SLOW_MODES, SLOW_MODES))
    return probe_events(model, xp.maximum(lowest_fast, np.finfo(float).eps), plan)


def pair_factors(low: Array, high: Array, plan: Plan) -> Factors:
    """Of 1 / (x + y). They get a tenth of the goal, and each pass counts what they reach as bias."""
    if plan.engine.kind == "traced":
        return cauchy_factors(low, xp.maximum(high, _LEAST_TRACED_SPAN * low), _TRACED_FACTORS)
    return cauchy_factors(low, high, factors_needed(float(low), float(high), plan.goal / 10))


def product_type(interval: Interval, plan: Plan) -> Any:
    """float32 is twice as fast, and will do if it rounds the fast rates by less than half the goal."""
    if plan.engine.kind == "traced":
        return interval.low.dtype
    rounding = np.finfo(np.float32).eps * interval.high / interval.low
    return np.float32 if rounding < plan.goal / 2 else np.float64


def placed(matrix: Any, plan: Plan) -> Any:
    """A large known matrix goes to a card, and its products with it."""
    return to_device(matrix) if plan.products_on_card else matrix
