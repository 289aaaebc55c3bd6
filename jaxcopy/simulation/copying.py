"""`simulate_copying`: the forward process, its arguments and what it records."""

import functools
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcopy.backend.streams import open_stream
from jaxcopy.checks import non_negative, per_site, whole_number
from jaxcopy.memory import require_memory
from jaxcopy.model.model import Model, hop_rates, require_model, stored_rates
from jaxcopy.model.validation import valid_numbers
from jaxcopy.precision import float_type
from jaxcopy.simulation.forward import statistics
from jaxcopy.simulation.forward.population import Population, advance, event_table, start_population
from jaxcopy.solvers.plan.simulation import runs_at_once
from jaxcopy.tracing import held_fixed, is_traced, pytree, without_derivative

_RECORDS = ("frequencies", "diversity", "species")
_MOST_INDIVIDUALS = 2**29  # With the mutants, their species must still be numbered in 32 bits.
_MOST_MUTANTS = 2**30  # Species are numbered in 32 bits.
_MOST_RATES_IN_FLOAT32 = 2**17  # Beyond this, the running totals of the event table lose single rates.
# Allowances for working arrays, in the checks of memory.
_BYTES_PER_INDIVIDUAL, _NUMBERS_PER_RATE = 64, 16


@pytree
class CopyingRuns:
    """R replicates, each recorded at T times. What `record` did not name is None.

    Example:
        >>> model = jc.Model.from_network(jc.ring(4), site_size=2)
        >>> runs = jc.simulate_copying(jax.random.key(0), model, [0, 1e6], replicates=5)
        >>> print(runs.frequencies.shape, runs.diversity)
        (5, 2, 8) None
    """

    times: Array
    """(T,): as given."""
    mean_diversity: Array
    """(R, T): the mean of H_ij over all i and j."""
    frequencies: Array | None
    """(R, T, S): the share of each initial species. Mutants make up the rest."""
    diversity: Array | None
    """(R, T, N, N): H_ij, the chance that an individual on i and another one on j differ."""
    species: Array | None
    """(R, T, N, M): the species of each individual. Mutants are numbered from S on."""
    fixed: Array
    """(R,): whether one species took over for good. If not, the run stopped at the last of `times`."""
    fixation_time: Array
    """(R,): NaN where not `fixed`."""
    winner: Array
    """(R,): the species that took over, and -1 where not `fixed`."""
    events: Array
    """(R,): how many events were simulated."""


def simulate_copying(
    key: Array,
    model: Model,
    times: Any,
    *,
    replicates: int = 1,
    initial: Any = None,
    mutation_rate: Any = 0.0,
    record: Collection[str] = ("frequencies",),
) -> CopyingRuns:
    """Run the forward process, with M = `model.site_size` individuals on each site, to the last of `times`.

    An individual on i is replaced by a copy of a random one on j at rate m_ij / M, by a copy of a random one
    on i at rate c_i / 2, and by a new species at `mutation_rate`.
    Every event is simulated, with no time step. A run stops early if one species takes over for good.
    Its derivatives are NaN.

    Args:
        key: one JAX random key.
        model: the rates. Its `site_size` must be a whole number, and must be 1 if any c is infinite.
        times: the T times at which to record, in rising order and in the unit of T2.
        replicates: the number R of independent runs.
        initial: the species at time 0, numbered from 0, by site (N,) or by individual (N, M). By default all
            individuals differ. M fixes shapes, so a traced model needs the shape (N, M).
        mutation_rate: per individual and unit time: one number, or shape (N,).
        record: which of "frequencies", "diversity" and "species" to keep.

    Returns:
        A `CopyingRuns`, whose arrays start with the axes (R, T) or (R,).

    Raises:
        ValueError: for a bad argument. Under a JAX transformation, bad values give NaN and -1 instead.
        TooLargeError: if the population or its record would not fit in memory.

    Example:
        >>> model = jc.Model.from_network(jc.ring(4), site_size=2)
        >>> runs = jc.simulate_copying(jax.random.key(0), model, [0, 1e6], replicates=5)
        >>> print(runs.mean_diversity.mean(axis=0), runs.fixed.all())
        [1. 0.] True
    """
    require_model(model)
    open_stream(key)
    replicates, times = whole_number("replicates", replicates), _checked_times(times)
    mutation_rate = per_site("mutation_rate", mutation_rate, model.num_sites)
    record = _checked_record(record)
    species, num_species = _initial_species(initial, model)
    if not is_traced(times, mutation_rate):
        _require_few_mutants(species.shape[1], times[-1], mutation_rate)
    _require_room(model, replicates * len(times), species.size, num_species, record)
    inputs = model, times, mutation_rate
    runs = _simulate(key, species, *held_fixed(inputs), replicates, num_species, record)
    runs = without_derivative(runs, inputs)
    if not is_traced(runs) and np.isnan(runs.events).any():
        raise ValueError(
            "The model's leaves were changed to negative or NaN values, or its rates times the last of times "
            "overflow. Build it again with Model.from_rates, or lower the time limit."
        )
    return runs


@functools.partial(jax.jit, static_argnums=(5, 6, 7))
def _simulate(
    key: Array,
    species: Array,
    model: Model,
    times: Array,
    mutation_rate: Array,
    replicates: int,
    num_species: int,
    record: frozenset[str],
) -> CopyingRuns:
    size, starts = species.shape[1], jnp.pad(times[:-1], (1, 0))
    table = event_table(model, size, mutation_rate)
    # Traced values cannot raise, so the checks are repeated here. An invalid run is given no time to pass.
    valid = (
        valid_numbers(hop_rates(model), model.c, model.site_size)
        & (model.site_size == size)
        & (mutation_rate >= 0).all()
        & (times >= starts).all()
        & jnp.isfinite(table.rate * times[-1])
        & (size * mutation_rate.sum() * times[-1] <= float(_MOST_MUTANTS))
        & ((species >= 0) & (species < num_species)).all()
    )

    def interval(population: Population, bounds: tuple[Array, Array]) -> tuple[Population, dict[str, Any]]:
        population = advance(population, table, *bounds)
        now = population.species.reshape(species.shape)
        return population, {
            "mean_diversity": statistics.mean_diversity(now),
            "frequencies": statistics.frequencies(now, num_species) if "frequencies" in record else None,
            "diversity": statistics.pair_diversity(now) if "diversity" in record else None,
            "species": now if "species" in record else None,
        }

    def run(key: Array) -> dict[str, Any]:
        start = start_population(open_stream(key), species, num_species, table)
        end, records = lax.scan(interval, start, (jnp.where(valid, starts, 0), jnp.where(valid, times, 0)))
        winner = jnp.where(end.fixed, end.species[0], -1)
        return records | {"fixation_time": end.fixation_time, "winner": winner, "events": end.events}

    def blank_if_invalid(values: Array) -> Array:
        return jnp.where(valid, values, jnp.nan if values.dtype.kind == "f" else -1)

    def together(keys: Array) -> dict[str, Any]:
        group = runs_at_once(species.size, replicates)
        filled = keys[np.arange(replicates + -replicates % group) % replicates]
        return jax.tree.map(lambda values: values[:replicates], lax.map(run, filled, batch_size=group))

    # A CPU is fastest on one population at a time, which stays in its cache and stops when it is fixed.
    keys, in_turn = jax.random.split(key, replicates), functools.partial(lax.map, run)
    runs = jax.tree.map(blank_if_invalid, lax.platform_dependent(keys, cpu=in_turn, default=together))
    return CopyingRuns(times=times, fixed=runs["winner"] >= 0, **runs)


def _checked_times(times: Any) -> Array:
    times = non_negative("times", times)
    if times.ndim != 1 or not times.size:
        raise ValueError(
            f"times has shape {times.shape}. Give a list of times, of which the last is the limit."
        )
    if not is_traced(times) and (back := np.flatnonzero(np.diff(times) < 0)).size:
        raise ValueError(f"times goes back from {times[back[0]]:g} to {times[back[0] + 1]:g}. Sort it.")
    return times


def _checked_record(record: Collection[str]) -> frozenset[str]:
    names = [record] if isinstance(record, str) or not isinstance(record, Collection) else list(record)
    if unknown := [name for name in names if name not in _RECORDS]:
        raise ValueError(f"record holds {unknown[0]!r}. Choose from {', '.join(map(repr, _RECORDS))}.")
    return frozenset(names)


def checked_site_size(model: Model) -> int:
    """M, or an error if the forward process cannot be run with it."""
    size = float(model.site_size)
    if not (size >= 1 and size.is_integer()):
        raise ValueError(f"site_size is {size:g}, but a simulation needs a whole number of at least 1.")
    if size * model.num_sites > _MOST_INDIVIDUALS:
        raise ValueError(
            f"site_size is {size:g}, which makes more than {_MOST_INDIVIDUALS:,} individuals. Lower it."
        )
    if size > 1 and not is_traced(model.c) and np.isinf(model.c).any():
        raise ValueError(
            f"c is infinite, which would take infinitely many events with site_size = {size:g}. "
            "Give a finite c, or site_size = 1."
        )
    return int(size)


def _initial_species(initial: Any, model: Model) -> tuple[Any, int]:
    """The species of each individual, with shape (N, M), and S: they are numbered from 0 to at most S - 1."""
    if is_traced(model.site_size) and np.ndim(initial) != 2:
        raise ValueError("site_size fixes shapes, but this model is traced. Give `initial` of shape (N, M).")
    shape = (
        model.num_sites,
        np.shape(initial)[1] if is_traced(model.site_size) else checked_site_size(model),
    )
    individuals = shape[0] * shape[1]
    require_memory(
        _BYTES_PER_INDIVIDUAL * individuals, f"A population of {individuals:,}", "Lower site_size."
    )
    if initial is None:
        return np.arange(individuals, dtype=np.int32).reshape(shape), individuals
    initial = jnp.asarray(initial) if is_traced(initial) else np.asarray(initial)
    if initial.dtype.kind not in "iub" or initial.shape not in (shape, shape[:1]):
        raise ValueError(
            f"initial holds {initial.dtype} in shape {initial.shape}. "
            f"Give whole numbers in shape {shape[:1]} or {shape}."
        )
    num_species = individuals if is_traced(initial) else int(initial.max()) + 1
    if not is_traced(initial) and (initial.min() < 0 or num_species > _MOST_INDIVIDUALS):
        raise ValueError(
            f"initial runs from {initial.min()} to {initial.max()}. Number the species 0, 1, 2 ..."
        )
    return jnp.broadcast_to(initial.astype(np.int32).reshape(shape[0], -1), shape), num_species


def _require_few_mutants(size: int, limit: float, mutation_rate: Array) -> None:
    if (mutants := size * np.asarray(mutation_rate, float).sum() * float(limit)) > _MOST_MUTANTS:
        raise ValueError(
            f"A run would make about {mutants:.1e} new species, and can number only {_MOST_MUTANTS:.1e}. "
            "Lower mutation_rate or the last of times."
        )


def _require_room(
    model: Model, records: int, individuals: int, num_species: int, record: frozenset[str]
) -> None:
    num_sites = model.num_sites
    # The event table holds each link, and for each site its copying within and its mutation.
    rates = stored_rates(model).values.size + 2 * num_sites
    if float_type() == np.float32 and rates > _MOST_RATES_IN_FLOAT32:
        raise ValueError(f"float32 cannot choose among {rates:,} rates. Use float64 (jax_enable_x64).")
    sizes = {"frequencies": num_species, "diversity": num_sites**2, "species": individuals}
    numbers = records * (1 + sum(sizes[name] for name in record)) + _NUMBERS_PER_RATE * rates
    numbers += 2 * individuals * num_sites * ("diversity" in record)  # The counts within `pair_diversity`.
    remedy = "Ask for fewer replicates or times, or for less in `record`."
    require_memory(2 * numbers * float_type().itemsize, "The simulation's record", remedy)
