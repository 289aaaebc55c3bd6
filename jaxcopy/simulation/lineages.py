"""`simulate_lineages`: the structured coalescent of a sample, backward in time."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcopy.backend import select
from jaxcopy.backend.streams import draw, open_stream
from jaxcopy.checks import non_negative, per_site, site_numbers, whole_number
from jaxcopy.memory import require_memory
from jaxcopy.model.model import Model, require_model
from jaxcopy.simulation.backward.ancestry import Ancestry, EventRates, at_present, event_rates, next_event
from jaxcopy.solvers.plan.simulation import genealogies_at_once
from jaxcopy.tracing import pytree, without_derivative

_EVENTS_PER_ROUND = 16  # Between looks for lanes that have ended. A look copies results, and a GPU waits.
_BYTES_PER_MEMBER = 48.0  # Of each replicate: a time, a merger and a species, with room for a copy.


@pytree
class Genealogies:
    """R replicates for a sample of n. A lineage is named for the lowest member that descends from it.

    Example:
        >>> model = jc.Model.from_network(jc.ring(6))
        >>> trees = jc.simulate_lineages(jax.random.key(0), model, [0, 0], replicates=10_000)
        >>> print(trees.mergers[0], trees.finished.all())
        [[0 1]] True
    """

    merger_times: Array
    """(R, n - 1), rising. The last is the time to the common ancestor. NaN for a merger beyond the limit."""
    mergers: Array
    """(R, n - 1, 2): the two lineages that merged, the lower first. -1 for a merger beyond the limit."""
    species: Array
    """(R, n): for each member, the lowest member of its species. Lineages left at the limit all differ."""
    finished: Array
    """(R,): whether the common ancestor was found. If not, the run stopped at `time_limit`."""
    events: Array
    """(R,): how many hops, mergers and mutations were simulated."""

    @property
    def height(self) -> Array:
        """(R,): the time to the common ancestor. NaN for a run that stopped at the limit."""
        return self.merger_times[..., -1]

    @property
    def length(self) -> Array:
        """(R,): the total length of the branches. NaN for a run that stopped at the limit."""
        return self.merger_times.sum(axis=-1) + self.height

    @property
    def sfs(self) -> Array:
        """(R, n - 1): the length of the branches with 1 .. n - 1 descendants, or NaN as for `length`."""
        return _spectrum(self.merger_times, self.mergers)


@jax.jit
@functools.partial(jnp.vectorize, signature="(k),(k,2)->(k)")
def _spectrum(times: Array, mergers: Array) -> Array:
    def merge(lineages: Any, merger: Any) -> tuple[Any, Any]:
        """Two branches end, and one begins."""
        (descendants, began), (time, pair) = lineages, merger
        after = descendants.at[pair[0]].set(descendants[pair].sum()), began.at[pair[0]].set(time)
        return after, (descendants[pair], time - began[pair])

    leaves = jnp.ones(len(times) + 1, int), jnp.zeros(len(times) + 1, times.dtype)
    _, (descendants, lengths) = lax.scan(merge, leaves, (times, mergers))
    return (0 * times[-1] + jnp.zeros_like(times)).at[descendants - 1].add(lengths)  # NaN spreads to all.


class _Lanes(NamedTuple):
    """Replicates run side by side in lanes. A lane that ends one starts the next, rather than wait."""

    stream: Array
    lanes: Ancestry
    replicate: Array
    """The one that each lane works on."""
    results: Genealogies


def simulate_lineages(
    key: Array,
    model: Model,
    sites: Any,
    *,
    replicates: int = 1,
    mutation_rate: Any = 0.0,
    time_limit: Any = np.inf,
) -> Genealogies:
    """Trace a sample back to its common ancestor.

    A lineage on i hops to j at rate m_ij / M, and each pair on i merges at rate c_i / M. This is the process
    of B, the limit of large M, so M may be any positive number and c may be infinite.
    Its derivatives are NaN.

    Args:
        key: one JAX random key.
        model: the rates.
        sites: shape (n,): the site number of each of two or more members, as a place in `model.labels`.
        replicates: the number R of independent genealogies.
        mutation_rate: per lineage and unit time: one number, or shape (N,). Each mutation is a new species.
        time_limit: how far back to go, in the unit of T2.

    Returns:
        A `Genealogies`, whose arrays start with the axis R.

    Raises:
        ValueError: for a bad argument. Under a JAX transformation, bad values give NaN and -1 instead.
        TooLargeError: if the genealogies would not fit in memory.

    Example:
        Two lineages that start together on a ring of 6 sites merge after 6 units of time on average.

        >>> model = jc.Model.from_network(jc.ring(6))
        >>> trees = jc.simulate_lineages(jax.random.key(0), model, [0, 0], replicates=10_000)
        >>> print(f"{trees.merger_times.mean():.0f}")
        6
    """
    require_model(model)
    stream, replicates = open_stream(key), whole_number("replicates", replicates)
    sites = jnp.asarray(site_numbers(sites, model.num_sites))
    mutation_rate = per_site("mutation_rate", mutation_rate, model.num_sites)
    time_limit = non_negative("time_limit", time_limit, infinite=True)
    if time_limit.shape:
        raise ValueError(f"time_limit has shape {time_limit.shape}. Give one number.")
    require_memory(
        _BYTES_PER_MEMBER * replicates * len(sites), "The genealogies", "Ask for fewer replicates."
    )
    trees = _simulate(stream, event_rates(model, mutation_rate, time_limit), sites, replicates)
    return without_derivative(trees, model, mutation_rate, time_limit)


@functools.partial(jax.jit, static_argnums=3)
def _simulate(stream: Array, rates: EventRates, sites: Array, replicates: int) -> Genealogies:
    valid = rates.valid & ((sites >= 0) & (sites < len(rates.c))).all()
    width = genealogies_at_once(len(sites), replicates)
    fresh = at_present(sites, width)

    def step(_: Array, state: tuple[Array, Ancestry]) -> tuple[Array, Ancestry]:
        stream, ancestry = state
        stream, words = draw(stream, 1, (len(sites) + 1, width))
        return stream, next_event(rates, ancestry, words)

    def run_round(state: _Lanes) -> _Lanes:
        stream, lanes = lax.fori_loop(0, _EVENTS_PER_ROUND, step, (state.stream, state.lanes))
        # Store the lanes that have ended. The others aim beyond the last replicate, and are dropped.
        slots = jnp.where(lanes.ended, state.replicate, replicates)
        results = jax.tree.map(
            lambda stored, new: stored.at[slots].set(jnp.moveaxis(new, -1, 0), mode="drop"),
            state.results,
            _genealogies(lanes),
        )
        # Each lane that ended starts afresh, on the next replicate that no lane has taken.
        next_replicate = jnp.minimum(state.replicate.max() + jnp.cumsum(lanes.ended), replicates)
        replicate = jnp.where(lanes.ended, next_replicate, state.replicate)
        lanes = jax.vmap(select, in_axes=-1, out_axes=-1)(lanes.ended, fresh, lanes)
        return _Lanes(stream, lanes, replicate, results)

    def blank(leaf: Array) -> Array:
        """What a result holds until it is stored, and for good if the input is not valid."""
        value = {"f": jnp.nan, "i": -1, "b": False}[leaf.dtype.kind]
        return jnp.full((replicates, *leaf.shape[:-1]), value, leaf.dtype)

    start = _Lanes(stream, fresh, jnp.arange(width), jax.tree.map(blank, _genealogies(fresh)))
    return lax.while_loop(lambda now: valid & (now.replicate < replicates).any(), run_round, start).results


def _genealogies(lanes: Ancestry) -> Genealogies:
    finished = lanes.merged == len(lanes.merger_times)
    return Genealogies(
        lanes.merger_times, lanes.mergers.swapaxes(0, 1), lanes.species, finished, lanes.events
    )
