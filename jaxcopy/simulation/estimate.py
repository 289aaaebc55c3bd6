"""`estimate_t2`: its arguments, its result, and what it says when it fails."""

import dataclasses
import math
import numbers

from jax import Array, lax

from jaxcopy.backend import compiled, evaluate, is_staged, to_device, xp
from jaxcopy.coalescent.timescales import relaxation_time
from jaxcopy.errors import ConvergenceError
from jaxcopy.memory import device_memory, require_memory, square_bytes
from jaxcopy.model.model import Model, require_model
from jaxcopy.model.prepared import Prepared, prepare
from jaxcopy.precision import is_double, tolerance
from jaxcopy.solvers.estimate.choice import run_methods
from jaxcopy.solvers.estimate.outcome import Budget, Outcome
from jaxcopy.solvers.estimate.probes.passes import BYTES_PER_SITE
from jaxcopy.solvers.estimate.randomness import open_stream
from jaxcopy.tracing import is_traced, pytree, static

_STANDARD_ERRORS_IN_RTOL = 3
_EXACT_ARRAYS = 12  # `timescales` has a method for every model that holds no more N x N arrays than this.


@pytree
class Estimate:
    """T1, and a sampled T2 with its elasticities, from `estimate_t2`. Times include the site size M.

    Example:
        >>> found = jc.estimate_t2(jax.random.key(0), jc.Model.from_network(jc.complete(50)))
        >>> print(f"{found.ratio:.3f} {found.elasticity_c:.1f} {found.elasticity_m:.1f}")
        0.013 -0.7 -0.3
    """

    t1: Array
    t2: Array
    standard_error: Array
    """Of T2. It includes the bias of the method as well as its noise."""
    converged: Array
    """False only under a JAX transformation, where T2 is then NaN."""
    horizon: Array
    """The length in time of each walk. It is 0 with probes."""
    walks: Array
    """How many pairs were walked that far. It is 0 with probes."""
    events: Array
    """All the steps of walks that were taken, discarded or not. Probes count work that takes as long."""
    elasticity_c: Array
    """d log T2 / d log c, with every c_i scaled together. It is 0 if c is infinite."""
    elasticity_error: Array
    """The standard error of either elasticity."""
    method: str = static()
    """What gave the answer: "walks" or "probes". It stays "auto" where a compiled program chooses."""

    @property
    def ratio(self) -> Array:
        """T1 / T2."""
        return self.t1 / self.t2

    @property
    def elasticity_m(self) -> Array:
        """d log T2 / d log m, with every m_ij scaled together. Scaling all rates divides T2."""
        return -1 - self.elasticity_c


def estimate_t2(
    key: Array, model: Model, *, rtol: float = 1e-2, max_events: float = 2e9, method: str = "auto"
) -> Estimate:
    """Estimate T2 and its elasticities by sampling, in memory proportional to the links.

    It is for networks whose N x N arrays would not fit, or would take too long. T1 is solved for, to `rtol`.
    The result carries no derivative.

    Args:
        key: one JAX random key. Under `jit` the same key gives other draws than outside it.
        model: the rates, from `Model.from_network`, `Model.from_rates` or `read_model`.
        rtol: sampling goes on until three standard errors lie within this share of T2.
        max_events: the most work to do, in steps of a walk. The default is a few minutes on a CPU.
        method: "walks" suits networks that mix fast, and needs T1 / T2 below 1/3. "probes" suits those that
            mix slowly, and needs detailed balance. "auto" chooses from T1 and the size.

    Returns:
        An `Estimate` of scalars: `t1`, `t2`, `standard_error`, `ratio`, `elasticity_c`, `elasticity_m` and
        `elasticity_error`, with the diagnostics `method`, `converged`, `events`, `horizon` and `walks`.

    Raises:
        ValueError: for a bad argument, or for probes without detailed balance.
        TooLargeError: if probes are asked for, and do not fit in memory.
        ConvergenceError: if the work would pass `max_events`, or no method suits the model. Under a JAX
            transformation T2 is NaN instead, and `converged` is false.

    Example:
        >>> ring = jc.Model.from_network(jc.ring(200))
        >>> found = jc.estimate_t2(jax.random.key(0), ring)
        >>> print(f"{found.method}: T1 / T2 = {found.ratio:.2f}")
        probes: T1 / T2 = 0.48
    """
    require_model(model)
    staged = is_staged(key, model)
    stream, rtol = open_stream(key, on_host=not staged), tolerance(1e-2 if rtol is None else rtol)
    if not isinstance(max_events, numbers.Real) or not 0 < max_events < math.inf:
        raise ValueError(f"max_events is {max_events!r}, but must be a plain, finite, positive number.")
    methods, prepared = _usable_methods(model, method), prepare(model)
    budget = Budget(rtol / _STANDARD_ERRORS_IN_RTOL, float(max_events))
    site_size = lax.stop_gradient(model.site_size) if is_traced(model) else model.site_size
    arguments = stream, prepared, site_size, _t1_for_walks(model, methods, rtol), budget, methods
    if staged:
        return compiled(_estimate, (4, 5))(*arguments)[0]

    estimate, outcome, by_probing = evaluate(_estimate, *arguments)
    estimate = dataclasses.replace(estimate, method="probes" if by_probing else "walks")
    if not estimate.converged:
        raise ConvergenceError(_explain(model, methods, estimate, outcome, rtol, max_events))
    return to_device(estimate)


def _probe_bytes(model: Model) -> float:
    return float(BYTES_PER_SITE) * model.num_sites


def _usable_methods(model: Model, method: str) -> tuple[str, ...]:
    if method not in ("auto", "walks", "probes"):
        raise ValueError(f"method is {method!r}. Choose one of: auto, walks, probes.")
    if method == "auto":
        return (
            ("walks", "probes") if model.reversible and _probe_bytes(model) < device_memory() else ("walks",)
        )
    if method == "probes":
        if not model.reversible:
            raise ValueError(
                "Probes need detailed balance, which this model lacks or does not declare. "
                "Use the method auto."
            )
        require_memory(_probe_bytes(model), f"Probing {model.num_sites:,} sites", "Use the method auto.")
    return (method,)


def _t1_for_walks(model: Model, methods: tuple[str, ...], rtol: float) -> Array | float:
    """T1, or NaN if it is left to the probes, which find it from their own slow modes."""
    if "walks" not in methods:
        return math.nan
    try:
        return relaxation_time(model, rtol=rtol)
    except ConvergenceError as error:
        if "probes" in methods:
            return math.nan
        raise ConvergenceError(
            f"Walks need T1 for their length. {error} {_other_way(model, methods)}"
        ) from None


def _estimate(
    stream: Array, model: Prepared, site_size: Array, t1: Array, budget: Budget, methods: tuple[str, ...]
) -> tuple[Estimate, Outcome, Array]:
    """The estimate in the user's unit of time, the outcome behind it, and whether that came from probes."""
    tick = site_size / model.unit
    found, by_probing = run_methods(stream, model, xp.asarray(t1 / tick), budget, methods)
    one_or_nan = xp.where(found.meets(budget), 1.0, xp.nan)
    t2 = one_or_nan * tick / found.rate
    estimate = Estimate(
        t1=tick * found.t1,
        t2=t2,
        standard_error=t2 * found.error,
        converged=found.meets(budget),
        horizon=tick * found.horizon,
        walks=found.walks.astype(int),
        events=found.events,
        elasticity_c=one_or_nan * xp.where(found.elasticity_c == 0, 0.0, found.elasticity_c),  # Never -0.
        elasticity_error=one_or_nan * found.elasticity_error,
        method="auto" if len(methods) > 1 else methods[0],
    )
    return estimate, found, by_probing


def _explain(
    model: Model, methods: tuple[str, ...], estimate: Estimate, found: Outcome, rtol: float, max_events: float
) -> str:
    seen = "" if math.isnan(estimate.t1) else f" T1 is {estimate.t1:.4g}."
    if found.error < 0.25:
        seen += f" T1 / T2 is about {found.t1 * found.rate:.2g}."
    if not found.unsuited:
        reason = (
            f"Estimating T2 to rtol = {rtol:g} by {estimate.method} would take more than max_events = "
            f"{max_events:g} steps: about {found.expected_events:.1e}, and perhaps more.{seen} "
            "Raise rtol, or max_events in estimate_t2."
        )
        if estimate.method == "walks":
            reason += " Walks are long and noisy where lineages mix slowly or the timescales are too close."
    elif estimate.method == "walks":
        reason = f"The timescales are too close to estimate T2 from short walks.{seen}"
    else:
        remedy = "" if is_double() else " Use float64."
        reason = f"The slowest rate is lost in the rounding of the fastest, so probes cannot find T2.{remedy}"
    return f"{reason} {_other_way(model, methods)}"


def _other_way(model: Model, methods: tuple[str, ...]) -> str:
    """What else to try. It names the exact solver only if that fits, since otherwise it points back here."""
    can_probe = model.reversible and _probe_bytes(model) < device_memory()
    if can_probe and "probes" not in methods:
        return "The method auto would also try probes, which suit slow mixing."
    if square_bytes(model.num_sites, _EXACT_ARRAYS) < device_memory():
        return "The exact solver fits in memory: use timescales, or leave out --estimate."
    if not model.reversible:
        return "No other method serves a network that is this large, mixes slowly and lacks detailed balance."
    return f"No {'exact' if can_probe else 'other'} method fits in this device's memory."
