"""The tasks that fill a scan's grid, and the joining of their results. Nothing here touches a file.

Only `plan_points` and `solve_task` touch a device, so a process that hands both to a cluster leaves
its own card alone.
"""

import functools
import os
from collections import Counter
from collections.abc import Generator, Iterable, Sequence
from concurrent.futures import Executor, as_completed
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcopy.backend.random import HostKey
from jaxcopy.ensembles import small_worlds
from jaxcopy.ensembles.cores import on_every_core
from jaxcopy.ensembles.ensemble import as_member, checked_rates
from jaxcopy.ensembles.members import (
    Columns,
    Goal,
    Rates,
    Row,
    as_columns,
    estimate_alone,
    failure,
    join,
    pick,
)
from jaxcopy.ensembles.mixed import read_parts, solve_part
from jaxcopy.ensembles.scan import AnyPoint
from jaxcopy.networks import families
from jaxcopy.networks.families import MAY_FALL_APART, Shape
from jaxcopy.networks.network import Network
from jaxcopy.scans import own_family
from jaxcopy.scans.grid import require_room, shape_at
from jaxcopy.solvers.plan import batches as plan


class Settings(NamedTuple):
    """All that fixes the results at a point. The defaults are those of a folder that does not state them."""

    seed: int
    precision: str
    rtol: float
    profile: bool
    family: str = "small-world"
    elasticities: bool = False
    estimate: bool = False
    draws: str = ""
    """The family's fingerprint when the scan began."""

    @property
    def goal(self) -> Goal:
        return Goal(self.rtol, self.profile, self.elasticities, self.estimate)


class Task(NamedTuple):
    """Realisations `start` to `stop - 1` at one point."""

    point: AnyPoint
    start: int
    stop: int


class OwnFamily(NamedTuple):
    """The user's function, with the digest of a draw that another process must repeat."""

    draw: own_family.Draw
    known: dict[int, list[int]]
    process: int


class Work(NamedTuple):
    """All that `solve_task` needs besides its task."""

    settings: Settings
    compiled: set[AnyPoint]
    own: OwnFamily | None = None


def missing_tasks(sizes: dict[AnyPoint, int], realisations: int, finished: Iterable[Task]) -> list[Task]:
    """The tasks that bring every point up to so many realisations. `sizes` comes from `plan_points`."""
    covered: dict[AnyPoint, list[tuple[int, int]]] = {point: [] for point in sizes}
    for point, start, stop in finished:
        covered.get(point, []).append((start, stop))
    tasks = []
    for point, size in sizes.items():
        # Fill the gap before each finished range. An empty range at the end closes the last gap.
        reached = 0
        for start, stop in sorted([*covered[point], (realisations, realisations)]):
            end = min(start, realisations)
            tasks += [Task(point, first, min(first + size, end)) for first in range(reached, end, size)]
            reached = max(reached, stop)
    return tasks


def plan_points(
    shapes: dict[AnyPoint, Shape], realisations: int, settings: Settings
) -> tuple[dict[AnyPoint, int], set[AnyPoint]]:
    """The size of each point's tasks, and the points whose batches repay their compilation.

    What is finished already plays no part, so a resumed scan rounds exactly as an undisturbed one.
    """
    with jax.enable_x64(settings.precision == "float64"):
        require_room(shapes.values(), settings.estimate, settings.profile)
    random = {point: shape for point, shape in shapes.items() if shape.is_random}
    # Where every realisation is the same network, it is solved once.
    sizes = dict.fromkeys(shapes, plan.part_size(1))
    sizes |= {point: plan.part_size(point.n, estimate=settings.estimate) for point in random}
    padded = settings.family != "small-world"

    def program(shape: Shape) -> tuple[int, float]:
        """What the compiled solver depends on. Dense small worlds share one for every p."""
        return (
            (plan.padded_size(shape.n), 0)
            if padded
            else (shape.n, shape.p * (shape.n > plan.MOST_DENSE_SITES))
        )

    sharing = Counter(map(program, random.values()))
    repaid = {
        each
        for each, points in sharing.items()
        if plan.repays_compiling(each[0], points * realisations, padded=padded)
    }
    return sizes, {point for point, shape in random.items() if program(shape) in repaid}


def require_same_draws(settings: Settings) -> None:
    """Another version of a library may draw other networks from the same seed."""
    if families.fingerprint(settings.family) != settings.draws:
        raise ValueError(
            f"The libraries here draw other {settings.family} networks than those that this scan began with, "
            "so it cannot be extended. Install the versions that its settings.json lists, on every worker "
            "too, or use another folder."
        )


def solve_task(task: Task, work: Work) -> Columns:
    """This may run on another machine, so it takes neither JAX's settings nor the libraries on trust."""
    settings, own = work.settings, work.own
    require_same_draws(settings)
    shape, goal = shape_at(settings.family, task.point), settings.goal
    indices = np.arange(task.start, task.stop) if shape.is_random else np.arange(1)
    with jax.enable_x64(settings.precision == "float64"), jax.threefry_partitionable(True):
        rates = checked_rates(shape.n, task.point.m, task.point.c)
        if own and own.process != os.getpid():
            remedy = "Give every worker the same function and libraries."
            own_family.require_same_draws(own.draw, settings.seed, own.known, remedy)
        if shape.family == "small-world" and not goal.estimate:
            solve = (
                small_worlds.in_compiled_batches if task.point in work.compiled else small_worlds.on_the_host
            )
            columns = solve(HostKey(0, settings.seed), shape, rates, goal, indices)
        else:
            columns = _draw_and_solve(shape, indices.tolist(), rates, work, task.point in work.compiled)
    # A network that involves no chance was solved once, and is repeated here.
    return pick(columns, np.arange(task.stop - task.start) % len(indices))


def _draw_and_solve(shape: Shape, indices: list[int], rates: Rates, work: Work, compiled: bool) -> Columns:
    """Draw these realisations on the host, and solve or estimate each."""
    goal, seed, facts = work.settings.goal, work.settings.seed, []

    def draw(index: int) -> Network | Row:
        if work.own:
            own_seed = own_family.seed_of(seed, shape.n, index)
            drawn = own_family.member(work.own.draw, shape.n, own_seed, goal)
            fact = {"seed": own_seed, "digest": own_family.digest(drawn)}
        else:
            drawn, fact = as_member(families.draw(shape, seed, index), goal), {}
        sites = drawn.num_sites if isinstance(drawn, Network) else 0
        facts.append(fact | ({"sites": sites} if work.own or shape.family in MAY_FALL_APART else {}))
        if goal.profile and sites not in (0, shape.n):
            return failure(f"This draw has {sites} connected sites, not n, so it has no P_d.", goal, shape.n)
        return drawn

    def estimate(index: int) -> Row:
        if not isinstance(drawn := draw(index), Network):
            return drawn
        # The walks must not share the network's random numbers, so they take a hash of its seed.
        words: Any = np.random.SeedSequence([shape.seed(seed, index), 1]).generate_state(2)
        return estimate_alone(jax.random.wrap_key_data(words, impl="threefry2x32"), drawn, rates, goal)

    if goal.estimate:
        return as_columns(list(map(estimate, indices))) | as_columns(facts)
    parts = read_parts(map(draw, indices), lambda size, _: compiled and size == plan.padded_size(shape.n))
    rows = [row for part in parts for row in solve_part(part, rates, goal)]
    return as_columns(rows) | as_columns(facts)


def run_tasks(
    tasks: Sequence[Task], work: Work, executor: Executor | None
) -> Generator[tuple[Task, Columns], None, None]:
    """Each task with its result, as soon as it is done. Closing the iterator cancels the rest."""
    if executor is None:
        # An estimate runs compiled, on all the cores, and each worker would compile it again.
        solve, estimate = functools.partial(solve_task, work=work), work.settings.estimate
        yield from on_every_core(solve, tasks, lambda task: np.inf if estimate else task.point.n)
        return
    futures = {}
    try:
        for task in tasks:
            futures[executor.submit(solve_task, task, work)] = task
        for future in as_completed(futures):
            yield futures[future], future.result()
    finally:
        for future in futures:
            future.cancel()


def assemble(parts: dict[Task, Columns]) -> dict[AnyPoint, Columns]:
    """Every point's realisations from 0 on, up to the first that is missing."""
    pieces: dict[AnyPoint, list[Columns]] = {}
    reached: dict[AnyPoint, int] = {}
    for task in sorted(parts):
        have = reached.get(task.point, 0)
        if task.start <= have < task.stop:
            pieces.setdefault(task.point, []).append(pick(parts[task], slice(have - task.start, None)))
            reached[task.point] = task.stop
    return {point: join(columns) for point, columns in pieces.items()}
