"""Find T1, and try the estimators in the order that the plan gives for it."""

from jax import Array

from jaxcopy.backend import select, update_if, xp
from jaxcopy.model.prepared import Prepared
from jaxcopy.solvers import t1
from jaxcopy.solvers.estimate.outcome import Outcome
from jaxcopy.solvers.estimate.probes.passes import by_probes
from jaxcopy.solvers.estimate.walks.hazard import by_walks
from jaxcopy.solvers.plan.estimate import Plan, longest_useful_t1, prefers_probes, t1_step_events
from jaxcopy.solvers.types import Relaxation


def t1_for_walks(model: Prepared, plan: Plan) -> Relaxation | None:
    """Within the budget. Probes find T1 from their own slow modes, so it is left unfinished for them."""
    if "walks" not in plan.methods or model.size == 1:
        return None
    steps = min(max(int(plan.max_events / t1_step_events(model)), 1), t1.MOST_STEPS)
    if model.reversible:
        return t1.of_reversible(model, plan.rtol, 1 / longest_useful_t1(model, plan), steps)
    found = t1.matrix_free(model, plan.rtol, steps * (model.error <= plan.rtol))
    if not plan.dense_t1 or model.size <= t1.DENSE_SITES:
        return found
    missed = (model.error <= plan.rtol) & ~(found.error <= plan.rtol)
    return update_if(missed, lambda _: t1.dense(model, plan.rtol), found)


def run_methods(stream: Array, model: Prepared, slowest: Relaxation | None, plan: Plan) -> Outcome:
    """The outcome of the more promising method. Walks that fail hand the rest of the budget to the probes."""
    if model.size == 1:
        return _single_site(model, plan)
    if slowest is None:
        return by_probes(stream, model, plan, xp.asarray(plan.max_events))

    # A compiled program holds both methods, and gives no budget to the one that it does not want.
    time, known = 1 / slowest.rate, slowest.error + model.error <= plan.rtol
    wanted, spent = known & ~prefers_probes(model, time, plan), slowest.steps * t1_step_events(model)
    walked = by_walks(stream, model, time, plan, xp.where(wanted, plan.max_events - spent, 0))
    # Under detailed balance an unfinished T1 is a lower bound, and so is the forecast that follows from it.
    too_costly = (spent + t1_step_events(model) > plan.max_events) | (time > longest_useful_t1(model, plan))
    walked = _after(walked, spent)._replace(t1=xp.where(known, time, xp.nan))
    walked = walked._replace(unsuited=xp.where(known, walked.unsuited, ~too_costly))

    def probe(walked: Outcome) -> Outcome:
        probed = by_probes(stream, model, plan, xp.where(done, 0, plan.max_events - walked.events))
        # If both ran out of budget, the one to report on is the one that would cost less.
        walks_cost_less = wanted & ~walked.unsuited & (walked.expected_events < probed.expected_events)
        probed = _after(probed, walked.events)._replace(
            t1=xp.where(xp.isnan(probed.t1), walked.t1, probed.t1)
        )
        return select(probed.meets(plan.goal) | ~walks_cost_less, probed, walked)

    done = walked.meets(plan.goal)
    return update_if(~done, probe, walked) if "probes" in plan.methods else walked


def _after(found: Outcome, spent: Array | float) -> Outcome:
    expected = xp.fmax(found.expected_events, 0) + spent
    return found._replace(events=found.events + spent, expected_events=expected)


def _single_site(model: Prepared, plan: Plan) -> Outcome:
    zero, c = xp.zeros(()), model.c[0]
    error, elasticity = xp.where(model.valid, 0.0, xp.inf), xp.where(xp.isinf(c), 0.0, -1.0)
    blank = Outcome.before_work(plan.methods == ("probes",))
    return blank._replace(t1=zero, rate=c, error=error, elasticity_c=elasticity, elasticity_error=zero)
