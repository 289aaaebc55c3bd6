"""Networks of any sizes. Those of one size share a stack, and those of like size a compiled batch."""

import functools
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple

import jax
import numpy as np

from jaxcopy.backend import on_host
from jaxcopy.ensembles.batches import program, run_batches
from jaxcopy.ensembles.cores import in_order, in_pieces, in_threads
from jaxcopy.ensembles.members import (
    Columns,
    Goal,
    Rates,
    Row,
    model_of,
    rows_or_again,
    solve_alone,
    solve_in_batch,
    solve_stack,
)
from jaxcopy.model.prepared import Prepared, prepare
from jaxcopy.networks.network import Network, incoming_weights
from jaxcopy.solvers.plan import batches as plan


class Part(NamedTuple):
    members: list[Network | Row]
    """One that is a row already, having failed, is passed on."""
    compiled: frozenset[int]
    """The padded sizes that are solved in compiled batches."""

    @property
    def networks(self) -> dict[int, Network]:
        return {place: each for place, each in enumerate(self.members) if isinstance(each, Network)}

    @property
    def most_sites(self) -> int:
        return max((network.num_sites for network in self.networks.values()), default=0)


def solve_stream(
    members: Iterable[Network | Row], rates: Rates, goal: Goal, batch_size: int | None
) -> list[Row]:
    """A row for each member, in order. They are read a part at a time."""
    # The stream's length is unknown, so a size is compiled once those read so far would have repaid that.
    parts = read_parts(
        members, lambda n, count: bool(batch_size) or plan.repays_compiling(n, count, padded=True)
    )
    solve = functools.partial(solve_part, rates=rates, goal=goal, batch_size=batch_size)
    return [row for rows in in_order(solve, parts, lambda part: part.most_sites) for row in rows]


def read_parts(members: Iterable[Network | Row], compiles: Callable[[int, int], bool]) -> Iterator[Part]:
    """`compiles` takes a padded size, and the number of its undirected networks so far."""
    waiting: list[Network | Row] = []
    seen: Counter[int] = Counter()
    pairs = 0

    def part() -> Part:
        return Part(waiting, frozenset(size for size, count in seen.items() if compiles(size, count)))

    for member in members:
        waiting.append(member)
        if isinstance(member, Network):
            seen[plan.padded_size(member.num_sites)] += not member.directed
            pairs += member.num_sites**2
        if plan.fills_a_part(len(waiting), pairs):
            yield part()
            waiting, pairs = [], 0
    if waiting:
        yield part()


def solve_part(part: Part, rates: Rates, goal: Goal, batch_size: int | None = None) -> list[Row]:
    """A row for each member, in order."""
    networks, rows = part.networks, dict(enumerate(part.members))
    batches, stacks, groups = defaultdict(list), defaultdict(list), []
    for place, network in networks.items():
        n = network.num_sites
        together = not network.directed and n > 1 and all(np.shape(rate) in ((), (n,)) for rate in rates)
        if together and plan.padded_size(n) in part.compiled and not goal.profile:
            batches[plan.padded_size(n)].append(place)
        elif together and plan.stack_size(n):
            stacks[n].append(place)
        else:
            groups.append(_Group([place], n, is_stack=False))
    for n, places in stacks.items():
        groups += [_Group(some, n, is_stack=True) for some in in_pieces(places, plan.stack_size(n))]

    def solve(group: _Group) -> list[Row]:
        some = [networks[place] for place in group.places]
        if not group.is_stack:
            return [solve_alone(some[0], rates, goal)]
        with on_host():
            weights = np.array([incoming_weights(network).dense() for network in some], float)
        return rows_or_again(solve_stack(weights, rates, goal), lambda k: solve_alone(some[k], rates, goal))

    found = in_threads(solve, groups, lambda group: plan.suits_a_thread(group.n, len(group.places)))
    for group, solved in zip(groups, found, strict=True):
        rows |= zip(group.places, solved, strict=True)
    for size, places in batches.items():
        solved = _in_compiled_batches([networks[place] for place in places], size, rates, goal, batch_size)
        rows |= zip(places, solved, strict=True)
    return list(rows.values())  # type: ignore[arg-type]


class _Group(NamedTuple):
    """Members of n sites that one call solves on the host."""

    places: list[int]
    n: int
    is_stack: bool


def _in_compiled_batches(
    networks: list[Network], size: int, rates: Rates, goal: Goal, batch_size: int | None
) -> list[Row]:
    models = {}
    for place, network in enumerate(networks):
        with suppress(ValueError):  # Solving it alone will give the reason.
            if (model := model_of(network, rates)).reversible:
                models[place] = model

    def solve(batch: np.ndarray, batching: plan.Batching) -> Columns:
        padded = {k: prepare(models[k]).padded(size, dense=True) for k in set(batch)}
        members = jax.tree.map(lambda *leaves: np.stack(leaves), *(padded[k] for k in batch))
        return program(_solve, (goal,), size, batching)(members, None)

    places, rows = list(models), {}
    if places:
        batching = plan.plan_batches(size, len(places), plan.ARRAYS_PER_SOLVE, batch_size)
        found = run_batches(solve, np.array(places), batching)
        solved = rows_or_again(found, lambda k: solve_alone(networks[places[k]], rates, goal))
        rows = dict(zip(places, solved, strict=True))
    return [rows.get(place) or solve_alone(network, rates, goal) for place, network in enumerate(networks)]


def _solve(goal: Goal, model: Prepared, _: None) -> Row:
    """In the form that `program` takes. These members share no argument."""
    return solve_in_batch(goal, model)
