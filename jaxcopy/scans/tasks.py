"""The tasks that fill a scan's grid, and the joining of their results. Nothing here touches a file.

Only `solve_task` touches a device, so the process that hands tasks to a cluster leaves its own card alone.
"""

import dataclasses
from collections import Counter
from collections.abc import Generator, Iterable, Sequence
from concurrent.futures import Executor, as_completed
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcopy.backend import on_host
from jaxcopy.backend.random import HostKey
from jaxcopy.ensembles import small_worlds
from jaxcopy.ensembles.costs import Hardware, seconds_saved, worth_compiling
from jaxcopy.ensembles.ensemble import checked_rates, compiled_shape
from jaxcopy.ensembles.members import Columns, Goal, Row, attempt, estimate_alone, failure, join, pick, stack
from jaxcopy.ensembles.mixed import padded_size, solve_stream
from jaxcopy.ensembles.scan import AnyPoint
from jaxcopy.model.model import Model
from jaxcopy.networks import families
from jaxcopy.networks.families import MAY_FALL_APART, Shape
from jaxcopy.scans.grid import shape_at

_PAIRS_PER_CPU_TASK = 2**23  # Seconds of work, which is all that an interruption loses.
_PAIRS_PER_CARD_TASK = 2**30  # Several batches that each fill a card.
_LARGEST_TASK = 4096  # Realisations. Tiny networks cost more than their pairs suggest.
_SITES_PER_ESTIMATED_TASK, _LARGEST_ESTIMATED_TASK = 2**16, 8  # Walks take as long on a small network.


@dataclasses.dataclass(frozen=True)
class Settings:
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


def missing_tasks(sizes: dict[AnyPoint, int], realisations: int, finished: Iterable[Task]) -> list[Task]:
    """The tasks that bring every point up to so many realisations. `sizes` gives each point's `task_size`."""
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


def task_size(shape: Shape, estimate: bool, hardware: Hardware) -> int:
    """How many realisations to solve, and then save, as one part."""
    if not shape.is_random:  # Every realisation is the same network, which is solved once.
        return _LARGEST_TASK
    if estimate:
        return int(np.clip(_SITES_PER_ESTIMATED_TASK // shape.n, 1, _LARGEST_ESTIMATED_TASK))
    pairs = _PAIRS_PER_CARD_TASK if hardware.is_card else _PAIRS_PER_CPU_TASK
    return hardware.devices * int(np.clip(pairs // shape.n**2, 1, _LARGEST_TASK))


def compiled_points(shapes: dict[AnyPoint, Shape], realisations: int, hardware: Hardware) -> set[AnyPoint]:
    """The points whose batches repay their compilation.

    What is finished already plays no part, so a resumed scan rounds exactly as an undisturbed one.
    """
    random = {point: shape for point, shape in shapes.items() if shape.is_random}
    points_sharing = Counter(map(compiled_shape, random.values()))

    def repays(shape: Shape) -> bool:
        drawn_in_batch = shape.family == "small-world"
        size = shape.n if drawn_in_batch else padded_size(shape.n)
        saved = seconds_saved(size, hardware, drawn_in_batch=drawn_in_batch)
        return worth_compiling(points_sharing[compiled_shape(shape)] * realisations * saved, hardware)

    return {point for point, shape in random.items() if repays(shape)}


def require_same_draws(settings: Settings) -> None:
    """Another version of a library may draw other networks from the same seed."""
    if families.fingerprint(settings.family) != settings.draws:
        raise ValueError(
            f"The libraries here draw other {settings.family} networks than those that this scan began with, "
            "so it cannot be extended. Install the versions that its settings.json lists, on every worker "
            "too, or use another folder."
        )


def solve_task(task: Task, settings: Settings, compiled: bool) -> Columns:
    """This may run on another machine, so it takes neither JAX's settings nor the libraries on trust."""
    require_same_draws(settings)
    shape, goal = shape_at(settings.family, task.point), settings.goal
    indices = np.arange(task.start, task.stop) if shape.is_random else np.arange(1)
    with jax.enable_x64(settings.precision == "float64"), jax.threefry_partitionable(True):
        if shape.family == "small-world" and not goal.estimate:
            solve = small_worlds.in_compiled_batches if compiled else small_worlds.one_by_one
            rates = checked_rates(shape.n, task.point.m, task.point.c)
            columns = solve(HostKey(0, settings.seed), indices, shape, rates, goal)
        else:
            columns = _draw_and_solve(task.point, indices.tolist(), settings, compiled)
    # A network that involves no chance was solved once, and is repeated here.
    return pick(columns, np.arange(task.stop - task.start) % len(indices))


def _draw_and_solve(point: AnyPoint, indices: list[int], settings: Settings, compiled: bool) -> Columns:
    """Draw these realisations on the host, and solve or estimate each."""
    shape, goal, sites = shape_at(settings.family, point), settings.goal, []

    def member(index: int) -> Model | Row:
        network = families.draw(shape, settings.seed, index)
        sites.append(network.num_sites)
        if goal.profile and network.num_sites < shape.n:
            return failure("This draw is disconnected, so it has no P_d.", goal, shape.n)
        with on_host():
            model = Model.from_network(network, point.m, point.c)
        if not goal.estimate:
            return model
        # The walks must not share the network's random numbers, so they take a hash of its seed.
        words: Any = np.random.SeedSequence([shape.seed(settings.seed, index), 1]).generate_state(2)
        key = jax.random.wrap_key_data(words, impl="threefry2x32")
        return attempt(lambda: estimate_alone(key, model, goal), goal)

    columns = stack(list(solve_stream(map(member, indices), goal, compiled=compiled)))
    return columns | ({"sites": np.array(sites)} if shape.family in MAY_FALL_APART else {})


def run_tasks(
    tasks: Sequence[Task], settings: Settings, compiled: set[AnyPoint], executor: Executor | None
) -> Generator[tuple[Task, Columns], None, None]:
    """Each task with its result, as soon as it is done. Closing the iterator cancels the rest."""
    if executor is None:
        yield from ((task, solve_task(task, settings, task.point in compiled)) for task in tasks)
        return
    futures = {}
    try:
        for task in tasks:
            futures[executor.submit(solve_task, task, settings, task.point in compiled)] = task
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
