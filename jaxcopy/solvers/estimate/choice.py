"""The choice between walks and probes, from T1 and the size of the network."""

from jax import Array

from jaxcopy.backend import is_on_host, select, xp
from jaxcopy.model.prepared import Prepared
from jaxcopy.solvers.estimate.outcome import Budget, Outcome
from jaxcopy.solvers.estimate.probes.passes import by_probes, probe_events
from jaxcopy.solvers.estimate.walks.hazard import LARGEST_RATIO, by_walks, walk_events

_FAST_OVER_SLOWEST = 3  # A cautious guess at the first fast rate over 1 / T1. On a square lattice it is 8.


def run_methods(
    stream: Array, model: Prepared, t1: Array, budget: Budget, methods: tuple[str, ...]
) -> tuple[Outcome, Array]:
    """The outcome of the more promising of `methods`, and whether it came from probes.

    Walks that fail hand what is left of the budget to the probes.
    """
    if model.size == 1:
        return _single_site(model), xp.asarray(methods == ("probes",))
    if methods == ("walks",):
        return by_walks(stream, model, t1, budget), xp.asarray(False)
    if methods == ("probes",):
        return by_probes(stream, model, budget), xp.asarray(True)

    # A compiled program holds both methods, and gives no budget to the one that it does not want.
    probes_first = _prefers_probes(model, t1, budget)
    walked = by_walks(stream, model, t1, budget._replace(events=xp.where(probes_first, 0, budget.events)))
    done = walked.meets(budget)
    if is_on_host() and done:
        return walked, xp.asarray(False)
    probed = by_probes(
        stream, model, budget._replace(events=xp.where(done, 0, budget.events - walked.events))
    )

    # If both ran out of budget, the one to report on is the one that would cost less.
    walks_cost_less = ~(probes_first | walked.unsuited) & (walked.expected_events < probed.expected_events)
    by_probing = ~done & (probed.meets(budget) | ~walks_cost_less)
    probed = probed._replace(
        t1=xp.where(xp.isnan(probed.t1), t1, probed.t1),
        events=probed.events + walked.events,
        expected_events=probed.expected_events + walked.events,
    )
    return select(by_probing, probed, walked), by_probing


def _prefers_probes(model: Prepared, t1: Array, budget: Budget) -> Array:
    """Whether probes should cost less, or walks may find the timescales too close. T1 is NaN if too slow."""
    exits, stationary = model.exits, xp.exp(model.log_weights)
    walking = walk_events(model, 2 * (stationary * exits).sum(), t1, budget.error)
    probing = probe_events(model, _FAST_OVER_SLOWEST / t1, 2 * exits.max(), budget.error)
    # If pairs that part never met again soon, they would merge at this rate. It bounds 1 / T2 from above.
    mean_field_rate = (stationary**2 / (1 / model.c + 1 / (2 * exits))).sum()
    return ~(walking < probing) | ((t1 * mean_field_rate > LARGEST_RATIO) & (probing < budget.events))


def _single_site(model: Prepared) -> Outcome:
    zero, c = xp.zeros(()), model.c[0]
    error, elasticity = xp.where(xp.isnan(model.error), xp.inf, 0.0), xp.where(xp.isinf(c), 0.0, -1.0)
    return Outcome(
        t1=zero,
        rate=c,
        error=error,
        elasticity_c=elasticity,
        elasticity_error=zero,
        events=zero,
        expected_events=zero,
        unsuited=xp.asarray(False),
        horizon=zero,
        walks=zero,
    )
