"""`estimate_t2`: its arguments, its result, its derivatives, and what it says when it fails."""

import dataclasses
import math
import numbers

import jax
from jax import Array

from jaxcopy.backend import to_device, xp
from jaxcopy.backend.streams import open_stream
from jaxcopy.errors import ConvergenceError
from jaxcopy.memory import device_memory, square_bytes
from jaxcopy.model.model import Model, common_and_other_rates, in_units_of_m, require_model
from jaxcopy.model.prepared import Prepared, prepare
from jaxcopy.precision import tolerance
from jaxcopy.solvers.estimate.choice import run_methods, t1_for_walks
from jaxcopy.solvers.estimate.outcome import Outcome
from jaxcopy.solvers.plan.estimate import MULTIPLICATIONS_PER_EVENT, Plan, can_probe, plan_estimate
from jaxcopy.solvers.types import Relaxation
from jaxcopy.tracing import held_fixed, is_traced, pytree, static, without_derivative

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
    T1 and T2 have a first derivative by an m or a c that is one number for all sites, and by the site size.
    Every other derivative is NaN.

    Args:
        key: one JAX random key. Under `jit` the same key gives other draws than outside it.
        model: the rates, from `Model.from_network`, `Model.from_rates` or `read_model`.
        rtol: sampling goes on until three standard errors lie within this share of T2.
        max_events: the most work to do, T1's included, in steps of a walk. The default is a few minutes.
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
    stream, rtol = open_stream(key), tolerance(1e-2 if rtol is None else rtol)
    if not isinstance(max_events, numbers.Real) or not 0 < max_events < math.inf:
        raise ValueError(f"max_events is {max_events!r}, but must be a plain, finite, positive number.")
    scaled = in_units_of_m(model)
    prepared = prepare(scaled, strict=not is_traced(scaled), most_work=MULTIPLICATIONS_PER_EVENT * max_events)
    plan = plan_estimate(prepared, stream, method, rtol, float(max_events))
    slowest = plan.t1_engine.run(t1_for_walks, prepared, plan, static=(1,))
    arguments = stream, prepared, slowest, held_fixed(scaled.site_size), plan
    estimate, found = plan.engine.run(_estimate, *arguments, static=(4,))
    if not is_traced(found):
        estimate = dataclasses.replace(estimate, method="probes" if found.by_probes else "walks")
    if not is_traced(found, scaled) and not estimate.converged:
        raise ConvergenceError(_explain(prepared, plan, estimate, found))
    return _with_derivatives(to_device(estimate), model) if is_traced(scaled) else to_device(estimate)


def _estimate(
    stream: Array, model: Prepared, slowest: Relaxation | None, site_size: Array, plan: Plan
) -> tuple[Estimate, Outcome]:
    """The estimate in the user's unit of time, and the outcome behind it."""
    found, tick = run_methods(stream, model, slowest, plan), site_size / model.unit
    one_or_nan = xp.where(found.meets(plan.goal), 1.0, xp.nan)
    t2 = one_or_nan * tick / found.rate
    estimate = Estimate(
        t1=tick * found.t1,
        t2=t2,
        standard_error=t2 * found.error,
        converged=found.meets(plan.goal),
        horizon=tick * found.horizon,
        walks=found.walks.astype(int),
        events=found.events,
        elasticity_c=one_or_nan * xp.where(found.elasticity_c == 0, 0.0, found.elasticity_c),  # Never -0.
        elasticity_error=one_or_nan * found.elasticity_error,
        method="auto" if len(plan.methods) > 1 else plan.methods[0],
    )
    return estimate, found


def _with_derivatives(estimate: Estimate, model: Model) -> Estimate:
    m, c, others = common_and_other_rates(model)
    t1, t2 = without_derivative((estimate.t1, estimate.t2), others)
    estimate, scales = without_derivative(estimate, model), (m, c, model.site_size)
    t2 = _scaling(t2, scales, (estimate.elasticity_m, estimate.elasticity_c, 1.0))
    return dataclasses.replace(estimate, t1=_scaling(t1, scales, (-1.0, 0.0, 1.0)), t2=t2)


@jax.custom_jvp
def _scaling(time: Array, scales: tuple, elasticities: tuple) -> Array:
    """`time`, with the derivatives d log time / d log scale = elasticity."""
    return time


@_scaling.defjvp
def _scaling_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    time, (_, scales, elasticities), (d_time, changes, _) = _scaling(*primals), primals, tangents
    return time, d_time + time * sum(e / x * d for e, x, d in zip(elasticities, scales, changes, strict=True))


def _explain(model: Prepared, plan: Plan, estimate: Estimate, found: Outcome) -> str:
    seen = "" if math.isnan(estimate.t1) else f" T1 is {estimate.t1:.4g}."
    if found.error < 0.25:
        seen += f" T1 / T2 is about {found.t1 * found.rate:.2g}."
    if math.isinf(model.error):
        reason = (
            f"The lineages mix so slowly that finding Q_k would take more than max_events = "
            f"{plan.max_events:g} steps. Raise max_events in estimate_t2."
        )
    elif not found.unsuited:
        reason = (
            f"Estimating T2 to rtol = {plan.rtol:g} by {estimate.method} would take more than max_events = "
            f"{plan.max_events:g} steps: about {found.expected_events:.1e}, and perhaps more.{seen} "
            "Raise rtol, or max_events in estimate_t2."
        )
        if not found.by_probes:
            reason += " Walks are long and noisy where lineages mix slowly or the timescales are too close."
    elif found.by_probes:
        reason = "The slowest rate is lost in the rounding of the fastest, so probes cannot find T2."
    elif math.isnan(estimate.t1):
        reason = f"Walks need T1 for their length, and T1 did not reach rtol = {plan.rtol:g}."
    else:
        reason = f"The timescales are too close to estimate T2 from short walks.{seen}"
    return f"{reason} {_other_way(model, plan)}"


def _other_way(model: Prepared, plan: Plan) -> str:
    """What else to try. It names the exact solver only if that fits, since otherwise it points back here."""
    if can_probe(model) and "probes" not in plan.methods:
        return "The method auto would also try probes, which suit slow mixing."
    if square_bytes(model.size, _EXACT_ARRAYS) < device_memory():
        return "The exact solver fits in memory: use timescales, or leave out --estimate."
    if not model.reversible:
        return "No other method serves a network that is this large, mixes slowly and lacks detailed balance."
    return "No exact method fits in this device's memory, unless the network is spatial: then try dissection."
