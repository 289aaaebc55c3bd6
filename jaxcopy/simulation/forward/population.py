"""One population, copied forward in time.

No rate depends on who is of which species. So the events of a slice of time can be drawn at once, a Poisson
number of them, and only the copying itself depends on their order.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcopy.backend import update_if
from jaxcopy.backend.streams import below, draw, exponential, weighted_index
from jaxcopy.backend.xla import take
from jaxcopy.model.model import Model, hop_rates
from jaxcopy.operators.hops import link_ends
from jaxcopy.simulation.forward.choices import AliasTable, alias_table, poisson_table
from jaxcopy.solvers.plan.simulation import events_at_once
from jaxcopy.tracing import pytree, static


@pytree
class EventTable:
    """Every kind of event: a site that receives, and a site that is copied, or -1 for a mutation."""

    choose: AliasTable
    receivers: Array
    sources: Array
    rate: Array
    """Of all events together."""
    has_mutation: Array
    site_size: int = static()


class Population(NamedTuple):
    """The state of one run."""

    stream: Array
    """The state of its random numbers."""
    species: Array
    """Of each individual, site after site."""
    next_species: Array
    """The number that the next mutant will get."""
    fixation_time: Array
    """NaN until one species has taken over for good."""
    events: Array

    @property
    def fixed(self) -> Array:
        return ~jnp.isnan(self.fixation_time)


class Events(NamedTuple):
    """The individual that each event replaces, and the one that it copies: negative for a mutation."""

    replaced: Array
    copied: Array


class AfterEvents(NamedTuple):
    """The fields of a `Population` that events change."""

    species: Array
    next_species: Array


def event_table(model: Model, site_size: int, mutation_rate: Array) -> EventTable:
    """The events of a model whose `site_size` is this whole number."""
    rates = rates_by_kind(model, mutation_rate)
    rows, columns = link_ends(hop_rates(model))
    sites = jnp.arange(model.num_sites, dtype=jnp.int32)
    receivers = jnp.concatenate([rows, sites, sites])
    sources = jnp.concatenate([columns, sites, jnp.full_like(sites, -1)])
    return EventTable(alias_table(rates), receivers, sources, rates.sum(), mutation_rate.any(), site_size)


def start_population(stream: Array, species: Array, num_species: int, table: EventTable) -> Population:
    """The population at time 0."""
    fixation_time = jnp.where(_is_fixed(species.ravel(), table), 0.0, jnp.nan)
    return Population(stream, species.ravel(), jnp.int32(num_species), fixation_time, jnp.zeros(()))


def advance(population: Population, table: EventTable, start: Array, end: Array) -> Population:
    """Run from `start` to `end`, or to fixation."""
    capacity = events_at_once(len(population.species))
    # A slice's mean count lies nine standard deviations below that, so its chance of overflow is below 1e-18.
    slices = jnp.ceil(table.rate * (end - start) / (math.sqrt(capacity) - 4.5) ** 2)
    width = (end - start) / jnp.maximum(slices, 1)
    counts, chances = poisson_table(table.rate * width, capacity)

    def run_slice(state: tuple[Array, Population]) -> tuple[Array, Population]:
        done, before = state
        stream, words = draw(before.stream, 2, (capacity + 1,))
        # Each event takes one column of the words. The column that is left over decides how many happen.
        count = counts[weighted_index(words[0][-1], chances)]
        events = _events(table, words)
        species, next_species = _apply(before, events, count)

        def fixation_time(_: Array) -> Array:
            last = _event_that_fixes(before, events, count, table)
            # Given their number, the events fall uniformly in the slice.
            # So the gaps between them are exponential waits, scaled to fill it.
            gaps = exponential(draw(stream, 1, (capacity + 1,))[1][0])
            elapsed, whole = (
                jnp.where(jnp.arange(capacity + 1) < k, gaps, 0).sum() for k in (last, count + 1)
            )
            return start + width * (done + elapsed / whole)

        time = update_if(_is_fixed(species, table), fixation_time, before.fixation_time)
        return done + 1, Population(stream, species, next_species, time, before.events + count)

    def unfinished(state: tuple[Array, Population]) -> Array:
        done, now = state
        return (done < slices) & ~now.fixed

    _, population = lax.while_loop(unfinished, run_slice, (jnp.asarray(0), population))
    return population


def rates_by_kind(model: Model, mutation_rate: Array | float) -> Array:
    """Copying along each link, copying within each site, and mutation on each site."""
    size = model.site_size
    within = jnp.where(size == 1, 0, size * model.c / 2)  # A lone individual could only replace itself.
    mutation = jnp.broadcast_to(size * mutation_rate, within.shape)
    return jnp.concatenate([hop_rates(model).values.ravel(), within, mutation])


def _events(table: EventTable, words: list[Array]) -> Events:
    """Two words choose the kind of each event, and two more the individuals within its sites."""
    bucket_words, alias_words, replaced_words, copied_words = words
    kind, size = table.choose(bucket_words, alias_words), table.site_size
    return Events(
        take(table.receivers, kind) * size + below(replaced_words, size),
        take(table.sources, kind) * size + below(copied_words, size),
    )


def _apply(population: Population, events: Events, count: Array) -> AfterEvents:
    """The species after the first `count` events, and the number of the next mutant."""
    return lax.platform_dependent(population, events, count, cpu=apply_in_turn, default=apply_at_once)


def apply_in_turn(population: Population, events: Events, count: Array) -> AfterEvents:
    """One event after another, which a CPU does in place and a GPU would wait for."""

    def copy(k: Array, state: AfterEvents) -> AfterEvents:
        species, next_species = state
        replaced, copied = events.replaced[k], events.copied[k]
        new = jnp.where(copied < 0, next_species, species[jnp.maximum(copied, 0)])
        species = lax.dynamic_update_index_in_dim(species, new, replaced, 0)
        return AfterEvents(species, next_species + (copied < 0))

    return lax.fori_loop(0, count, copy, AfterEvents(population.species, population.next_species))


def apply_at_once(population: Population, events: Events, count: Array) -> AfterEvents:
    """The same result from a sort and a fixed number of gathers.

    An event copies what the latest earlier event wrote on its source, or else what was there at the start.
    Each event follows that chain back to its origin, doubling its stride at each turn.
    """
    size, numbers = len(population.species), jnp.arange(len(events.replaced), dtype=jnp.int32)
    happens = numbers < count
    replaced, mutates = jnp.where(happens, events.replaced, size), happens & (events.copied < 0)

    # Sort by individual, then by time. An event reads at the even tick 2 k, and writes at the odd one after.
    ticks = jnp.concatenate([2 * numbers, 2 * numbers + 1])
    individuals, ticks = lax.sort((jnp.concatenate([events.copied, replaced]), ticks), num_keys=2)
    last_write = lax.cummax(jnp.where(ticks % 2 == 1, jnp.arange(len(ticks)), 0))
    was_written = (ticks[last_write] % 2 == 1) & (individuals[last_write] == individuals)
    # An event's parent is the event whose write it reads. One that reads no write is its own parent.
    writer = jnp.where(was_written, ticks[last_write], ticks) // 2
    parent = jnp.zeros_like(ticks).at[ticks].set(writer, unique_indices=True)[::2]
    origin = lax.fori_loop(0, len(numbers).bit_length(), lambda _, event: event[event], parent)

    # Each event writes what its origin wrote, and each individual keeps the latest write to it.
    mutants = jnp.cumsum(mutates, dtype=jnp.int32)
    copied = population.species[jnp.maximum(events.copied, 0)]
    written = jnp.where(mutates, population.next_species + mutants - 1, copied)[origin]
    latest = jnp.full(size, -1, jnp.int32).at[replaced].max(numbers, mode="drop")
    species = jnp.where(latest < 0, population.species, written[latest])
    return AfterEvents(species, population.next_species + mutants[-1])


def _is_fixed(species: Array, table: EventTable) -> Array:
    return ~table.has_mutation & (species.min() == species.max())


def _event_that_fixes(population: Population, events: Events, count: Array, table: EventTable) -> Array:
    """How many of the events it takes to leave one species, by bisection."""

    def halve(_: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        too_few, enough = bounds
        middle = (too_few + enough) // 2
        fixed = _is_fixed(_apply(population, events, middle).species, table)
        return jnp.where(fixed, too_few, middle), jnp.where(fixed, middle, enough)

    return lax.fori_loop(0, len(events.replaced).bit_length(), halve, (jnp.zeros_like(count), count))[1]
