"""The lineages of one sample, and the next thing that happens to them going back in time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcopy.backend import update_if
from jaxcopy.backend.streams import exponential, uniform
from jaxcopy.backend.xla import take
from jaxcopy.model.model import Model, hop_rates
from jaxcopy.model.validation import closed_class, valid_numbers
from jaxcopy.operators.generator import exit_rates
from jaxcopy.operators.hops import HopTable, hop_table
from jaxcopy.tracing import held_fixed, is_traced, pytree


@pytree
class EventRates:
    """Each site's rates per unit time, which include the factor 1 / M."""

    hop: HopTable
    exits: Array
    c: Array
    mutation: Array
    time_limit: Array
    valid: Array
    """Without it the lineages might never merge."""


class Ancestry(NamedTuple):
    """A row for each member of the sample and the lineage named for it, and a column for each lane.

    A lane is one of the replicates that run side by side. `Genealogies` describes the fields that it shares.
    """

    sites: Array
    """-1 for a lineage that has merged into a lower one."""
    cohabitants: Array
    """How many other lineages share the site."""
    carried: Array
    """The species of the descendants that no mutation parts from the lineage, or n if there are none."""
    species: Array
    clock: Array
    clock_rounding: Array
    """What rounding has added to the clock, to be taken off the next wait."""
    merged: Array
    """How many mergers there have been."""
    merger_times: Array
    mergers: Array
    events: Array
    ended: Array
    """Whether the common ancestor or the time limit has been reached."""


def event_rates(model: Model, mutation_rate: Array, time_limit: Array) -> EventRates:
    """The rates of a model, or an error if it is known and not valid."""
    rates = _event_rates(*held_fixed((model, mutation_rate, time_limit)))
    if not is_traced(rates, model, mutation_rate, time_limit) and not rates.valid:
        raise ValueError(
            "The model is not valid: its leaves were changed after it was built. Build it again with "
            "Model.from_rates(model.rates, model.c, model.site_size), which names the fault."
        )
    return rates


@jax.jit
def _event_rates(model: Model, mutation_rate: Array, time_limit: Array) -> EventRates:
    hops, size = hop_rates(model), model.site_size
    valid = valid_numbers(hops, model.c, size) & (closed_class(hops)[-1] & (model.c > 0)).any()
    valid &= ((mutation_rate >= 0) & (mutation_rate < jnp.inf)).all() & (time_limit >= 0)
    return EventRates(
        hop_table(hops), exit_rates(hops) / size, model.c / size, mutation_rate, time_limit, valid
    )


def at_present(sites: Array, lanes: int) -> Ancestry:
    """The sample at the present time, in each lane."""
    members, zero = jnp.arange(len(sites), dtype=jnp.int32), jnp.zeros(())
    one = Ancestry(
        sites=sites,
        cohabitants=(sites[:, None] == sites[None, :]).sum(axis=1, dtype=jnp.int32) - 1,
        carried=members,
        species=members,
        clock=zero,
        clock_rounding=zero,
        merged=jnp.int32(0),
        merger_times=jnp.full(len(sites) - 1, jnp.nan, zero.dtype),
        mergers=jnp.full((2, len(sites) - 1), -1, jnp.int32),
        events=jnp.zeros((), int),
        ended=jnp.asarray(False),
    )
    return jax.tree.map(lambda leaf: jnp.repeat(leaf[..., None], lanes, axis=-1), one)


def next_event(rates: EventRates, now: Ancestry, words: list[Array]) -> Ancestry:
    """The lineage with the shortest random wait mutates, merges or hops.

    `words` is two arrays of n + 1 rows. The first gives each lineage its wait, and in its last row the kind
    of event. The second ranks the partners for a merger, and in its last row chooses the target of a hop.
    """
    waits_and_kind, partners_and_target = words
    size, places = len(now.sites), jnp.maximum(now.sites, 0)
    besides_hops = sum(_mutating_and_merging(rates, places, now.cohabitants, now.carried < size))
    totals = besides_hops + take(rates.exits, places)
    waits = jnp.where(now.sites >= 0, exponential(waits_and_kind[:-1]) / totals, jnp.inf)
    wait = waits.min(axis=0)
    actor = _last_marked(waits == wait[None])

    clock = jnp.maximum(now.clock + (wait - now.clock_rounding), now.clock)
    happens = ~now.ended & (clock <= rates.time_limit)
    site = _value_of(places, actor)
    mutating, merging = _mutating_and_merging(
        rates, site, _value_of(now.cohabitants, actor), _value_of(now.carried, actor) < size
    )
    kind = uniform(waits_and_kind[-1]) * (mutating + merging + take(rates.exits, site))
    mutates = happens & (kind < mutating)
    merges = happens & ~mutates & ((kind < mutating + merging) | jnp.isinf(merging))
    hops = happens & ~mutates & ~merges

    now = now._replace(carried=jnp.where(_mask(now, actor) & mutates[None], size, now.carried))
    now = _hop(now, actor, hops, site, rates.hop(site, partners_and_target[-1]))
    now = update_if(
        merges.any(), lambda now: _merge(now, actor, merges, partners_and_target[:-1], clock), now
    )
    return now._replace(
        clock=clock,
        # Kahan's sum, so that float32 keeps time over many events.
        clock_rounding=(clock - now.clock) - (wait - now.clock_rounding),
        events=now.events + happens,
        ended=~happens | (now.merged == size - 1),
    )


def _mutating_and_merging(
    rates: EventRates, sites: Array, cohabitants: Array, carrying: Array
) -> tuple[Array, Array]:
    """A lineage's rate of mutations that matter, and its half of the rates of its pairs."""
    mutating = jnp.where(carrying, take(rates.mutation, sites), 0)
    return mutating, jnp.where(cohabitants > 0, take(rates.c, sites) * cohabitants / 2, 0)


def _hop(now: Ancestry, actor: Array, applies: Array, origin: Array, target: Array) -> Ancestry:
    """Move the actor from `origin` to `target`, in the lanes where this `applies`."""
    moving, applies = _mask(now, actor), applies[None]
    joined, left = now.sites == target[None], now.sites == origin[None]
    cohabitants = jnp.where(
        moving, joined.sum(axis=0, dtype=jnp.int32)[None], now.cohabitants + joined - left
    )
    return now._replace(
        sites=jnp.where(applies & moving, target[None], now.sites),
        cohabitants=jnp.where(applies, cohabitants, now.cohabitants),
    )


def _merge(now: Ancestry, actor: Array, applies: Array, words: Array, time: Array) -> Ancestry:
    """Merge the actor with a random lineage on its site, in the lanes where this `applies`."""
    present = applies[None] & (now.sites == _value_of(now.sites, actor)[None])
    # The highest word wins. Setting its last bit keeps every candidate above the 0 of the others.
    tickets = jnp.where(present & ~_mask(now, actor), words | 1, 0)
    partner = _last_marked(tickets == tickets.max(axis=0)[None])
    pair = jnp.stack([jnp.minimum(actor, partner), jnp.maximum(actor, partner)])
    carried = _value_of(now.carried, actor), _value_of(now.carried, partner)
    # The species that the two carry become one, named for the lower. n, for no species, is the highest.
    kept, lost = jnp.minimum(*carried)[None], jnp.maximum(*carried)[None]
    entry = (applies[None] & _mask(now, now.merged))[:-1]  # The next free row in the record of mergers.
    return now._replace(
        sites=jnp.where(present & _mask(now, pair[1]), -1, now.sites),
        cohabitants=now.cohabitants - present,
        carried=jnp.where(present & _mask(now, pair[0]), kept, now.carried),
        species=jnp.where(applies[None] & (now.species == lost), kept, now.species),
        merged=now.merged + applies,
        merger_times=jnp.where(entry, time[None], now.merger_times),
        mergers=jnp.where(entry[None], pair[:, None], now.mergers),
    )


def _mask(now: Ancestry, member: Array) -> Array:
    """Marks one member in each lane."""
    return lax.broadcasted_iota(jnp.int32, now.sites.shape, 0) == member[None]


def _value_of(values: Array, member: Array) -> Array:
    """The value of one member in each lane."""
    return jnp.take_along_axis(values, member[None], axis=0, mode="promise_in_bounds")[0]


def _last_marked(marked: Array) -> Array:
    """The last marked member in each lane."""
    return jnp.where(marked, lax.broadcasted_iota(jnp.int32, marked.shape, 0), 0).max(axis=0)
