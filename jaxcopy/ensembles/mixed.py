"""Networks of any sizes, taken from a stream. Those of like size are padded to share a compiled batch."""

import itertools
from collections.abc import Callable, Iterable, Iterator

import jax
import numpy as np

from jaxcopy.ensembles.batches import each_alone, plan_batches, program, run_batches, shares_cores
from jaxcopy.ensembles.costs import ARRAYS_PER_SOLVE, local_hardware, seconds_saved, worth_compiling
from jaxcopy.ensembles.members import (
    Columns,
    Goal,
    Row,
    attempt,
    solve_alone,
    solve_in_batch,
    with_misses_solved,
)
from jaxcopy.model.model import Model
from jaxcopy.model.prepared import Prepared, prepare
from jaxcopy.operators.matrices import Dense

_LEAST_PADDED_SITES = 16  # Smaller networks cost too little to deserve programs of their own.
# The stream is read so far ahead: enough to fill the batches, and at most some hundreds of megabytes.
_MOST_WAITING_MEMBERS, _MOST_WAITING_PAIRS = 2048, 2**25


def padded_size(num_sites: int) -> int:
    """The next of 16, 24, 32, 48, 64, 96, ..."""
    power = max(1 << (num_sites - 1).bit_length(), _LEAST_PADDED_SITES)
    return power * 3 // 4 if power > _LEAST_PADDED_SITES and num_sites <= power * 3 // 4 else power


def solve_stream(
    members: Iterable[Model | Row], goal: Goal, batch_size: int | None = None, compiled: bool | None = None
) -> Iterator[Row]:
    """A row for each member, in order. One that is a row already, having failed, is passed on.

    `compiled` says whether to use batches wherever they can serve. By default their cost decides.
    """
    hardware, stream = local_hardware(), iter(members)

    def saving(size: int) -> float:
        return seconds_saved(size, hardware, drawn_in_batch=False)

    def may_wait(model: Model) -> bool:
        """Whether to keep it for others of its size, with which it could share a batch or the cores."""
        suits = model.reversible and model.num_sites > 1 and not goal.profile
        size = padded_size(model.num_sites)
        return suits and (shares_cores(size) or (saving(size) > 0 if compiled is None else compiled))

    while True:
        rows, waiting = _read_ahead(stream, may_wait, goal)
        for size, models in waiting.items():
            saved = len(models) * saving(size)
            batched = compiled
            if batched is None:
                batched = worth_compiling(saved, hardware, ("padded", size, goal))
            if batched:
                found = _in_compiled_batches(list(models.values()), size, goal, batch_size)
                rows |= {place: {name: found[name][k] for name in found} for k, place in enumerate(models)}
            else:
                alone = each_alone(lambda model: _alone(model, goal), models.values(), size)
                rows |= zip(models, alone, strict=True)
        if not rows:
            return
        yield from (rows[place] for place in range(len(rows)))


def _read_ahead(
    stream: Iterator[Model | Row], may_wait: Callable[[Model], bool], goal: Goal
) -> tuple[dict[int, Row], dict[int, dict[int, Model]]]:
    """By their places: the rows of members that need no batch, and the other models of each padded size."""
    rows: dict[int, Row] = {}
    waiting: dict[int, dict[int, Model]] = {}
    pairs = 0
    for place, member in enumerate(itertools.islice(stream, _MOST_WAITING_MEMBERS)):
        if not isinstance(member, Model):
            rows[place] = member
        elif not may_wait(member):
            rows[place] = _alone(member, goal)
        else:
            size = padded_size(member.num_sites)
            waiting.setdefault(size, {})[place] = member
            if (pairs := pairs + size**2) >= _MOST_WAITING_PAIRS:
                break
    return rows, waiting


def _alone(model: Model, goal: Goal) -> Row:
    return attempt(lambda: solve_alone(model, goal), goal, model.num_sites)


def _in_compiled_batches(models: list[Model], size: int, goal: Goal, batch_size: int | None) -> Columns:
    batching = plan_batches(size, len(models), ARRAYS_PER_SOLVE, batch_size)
    solver = program(_solve, (goal,), size, batching)

    def solve(batch: np.ndarray) -> Columns:
        padded = {k: _padded(prepare(models[k]), size) for k in set(batch)}
        return solver(jax.tree.map(lambda *leaves: np.stack(leaves), *(padded[k] for k in batch)), None)

    found = run_batches(solve, np.arange(len(models)), batching)
    return with_misses_solved(found, lambda place: _alone(models[place], goal))


def _solve(goal: Goal, model: Prepared, _: None) -> Row:
    """In the form that `program` takes. These members share no argument."""
    return solve_in_batch(goal, model)


def _padded(model: Prepared, size: int) -> Prepared:
    """Add sites with no links, which no lineage visits. Every array of Lanczos' method is 0 on them."""
    padding = (0, size - model.size)
    rates = model.rates.values if isinstance(model.rates, Dense) else model.rates.entries().dense()
    padded = jax.tree.map(
        lambda array: np.pad(array, padding), (rates, model.exits, model.c, model.component, model.closed)
    )
    rates, exits, c, component, closed = padded
    log_weights = np.pad(model.log_weights, padding, constant_values=-np.inf)
    return Prepared(Dense(rates), exits, c, model.unit, component, closed, log_weights, model.error, True)  # type: ignore[arg-type]
