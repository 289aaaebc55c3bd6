import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxcopy.backend import Hardware, pretending
from jaxcopy.ensembles.scan import Point
from jaxcopy.networks.families import Shape
from jaxcopy.scans.tasks import Settings, Task, assemble, missing_tasks, plan_points

LAPTOP = Hardware("cpu", memory=16 * 10**9, host_memory=16 * 10**9, cores=2)
CARD = LAPTOP._replace(platform="gpu")


@given(st.integers(1, 30), st.lists(st.tuples(st.integers(0, 35), st.integers(1, 6)), max_size=6))
def test_tasks_cover_each_missing_realisation_once(realisations, spans):
    point = Point(2000, 0.1, 1.0, 1.0)
    finished = [Task(point, start, start + length) for start, length in spans]
    have = {k for task in finished for k in range(task.start, task.stop)}
    tasks = missing_tasks({point: 2}, realisations, finished)
    assert [k for task in tasks for k in range(task.start, task.stop)] == sorted(
        {*range(realisations)} - have
    )
    joined = assemble({task: {"k": np.arange(task.start, task.stop)} for task in [*finished, *tasks]})
    assert joined[point]["k"][:realisations].tolist() == list(range(realisations))


def planned(hardware, sizes, chances, realisations):
    shapes = {Point(n, p, 1, 1): Shape("small-world", n, p) for n in sizes for p in chances}
    with pretending(hardware):
        return plan_points(shapes, realisations, Settings(0, "float64", 1e-9, False))


def test_a_task_for_a_card_holds_several_full_batches():
    (on_card,), (on_cpu,) = (planned(each, [1000], [0.01], 1)[0].values() for each in (CARD, LAPTOP))
    assert on_card * 12 * 8e6 > 3 * CARD.memory
    assert on_cpu < 20


def test_only_a_large_scan_on_a_card_compiles():
    grid = (12, 24, 48, 96, 192), (0, 0.01, 0.1)
    assert planned(CARD, *grid, 100)[1] == planned(LAPTOP, *grid, 100_000)[1] == set()
    assert planned(CARD, *grid, 100_000)[1] == {(n, p, 1, 1) for n in grid[0] for p in grid[1] if p}


def test_the_tasks_do_not_depend_on_the_cores():
    grid = (12, 192, 700), (0, 0.1), 10_000
    assert planned(LAPTOP, *grid) == planned(LAPTOP._replace(cores=96), *grid)
