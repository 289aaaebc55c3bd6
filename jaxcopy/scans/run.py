"""`scan`: ensembles over a grid, saved as they finish."""

from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import closing, nullcontext
from pathlib import Path
from typing import Any

from jaxcopy.checks import whole_number
from jaxcopy.ensembles.costs import Hardware, local_hardware
from jaxcopy.ensembles.ensemble import as_ensemble, warn_of_failures
from jaxcopy.ensembles.members import Columns, join, pick
from jaxcopy.ensembles.scan import AnyPoint, Scan
from jaxcopy.io.write import atomic_file
from jaxcopy.networks.families import ON_A_RING, fingerprint
from jaxcopy.precision import float_type, tolerance
from jaxcopy.scans.folder import claim, load_parts, save_part, save_tables
from jaxcopy.scans.grid import grid, require_room, shape_at
from jaxcopy.scans.tasks import (
    Settings,
    assemble,
    compiled_points,
    missing_tasks,
    require_same_draws,
    run_tasks,
    task_size,
)

_ESTIMATE_RTOL = 1e-2  # The default of `estimate_t2`.


def scan(
    n: Any,
    p: Any = None,
    *,
    realisations: int = 100,
    m: Any = 1.0,
    c: Any = 1.0,
    seed: int = 0,
    profile: bool = False,
    rtol: float | None = None,
    out: str | Path | None = None,
    executor: Executor | None = None,
    progress: Callable[[int, int], None] | None = None,
    family: str = "small-world",
    np: Any = None,
    degree: Any = None,
    elasticities: bool = False,
    estimate: bool = False,
) -> Scan:
    """Solve an ensemble of networks at every combination of their parameters, m and c.

    Each of n, p, np, degree, m and c is a number or a list. A point of a scan of small worlds is
    `small_world_ensemble(jax.random.key(seed), ...)`. A realisation that fails is NaN, and a
    `RuntimeWarning` reports it.

    Args:
        n: the number of sites.
        p: the probability of each shortcut of a small world, or of rewiring each link for "watts-strogatz".
        realisations: how many networks to draw at each point.
        m: the rate at which a site copies, per unit of time.
        c: the coalescence rate, in the same unit. It may be infinite.
        seed: fixes the networks, and the walks of an estimate.
        profile: whether to find P_d too, for a family whose sites lie round a ring.
        rtol: the largest relative error allowed; by default 1e-9 in float64, 1e-4 in float32, and 0.01
            for three standard errors of an estimate.
        out: a folder in which work is saved as it finishes. Only what it lacks is computed. Its tables cover
            all that it holds, and the result covers what was asked.
        executor: any `concurrent.futures.Executor`, such as a Dask client's `get_executor()`. This process
            then touches no device.
        progress: called with the number of realisations done, and the number to do.
        family: "small-world", "ring", "complete", "torus", "regular", "scale-free", "geometric" or
            "watts-strogatz". Of a disconnected draw, the largest component is kept.
        np: n times p, in place of p, to hold it fixed as n grows.
        degree: the mean degree. The last four families need it, and for small worlds it may replace p.
        elasticities: whether to find those of T2 by m and c too.
        estimate: whether to take T2 from `estimate_t2`, whose memory is proportional to the links.

    Returns:
        A `Scan`, at site size 1.

    Raises:
        ValueError: if an argument is out of range, or the folder holds a scan with other settings.
        TooLargeError: if a point would not fit in memory. No work has then been started.

    Example:
        >>> scan = jc.scan([20, 40], family="regular", degree=4, realisations=10, elasticities=True)
        >>> print(np.round(scan.summary["elasticity_c_mean"], 1))
        [-0.6 -0.6]
    """
    parameters = {"p": p, "np": np, "degree": degree}
    shapes = {point: shape_at(family, point) for point in grid(family, n, m, c, **parameters)}
    realisations = whole_number("realisations", realisations)
    settings = _settings(seed, rtol, bool(profile), family, bool(elasticities), bool(estimate))
    progress = progress or (lambda done, total: None)
    hardware = _hardware_of(executor)
    require_room(shapes.values(), settings.estimate, hardware)
    sizes = {point: task_size(shape, settings.estimate, hardware) for point, shape in shapes.items()}
    compiled = compiled_points(shapes, realisations, hardware)

    with nullcontext((None, settings)) if out is None else claim(out, settings) as (folder, settings):
        parts = load_parts(folder, settings) if folder else {}
        if tasks := missing_tasks(sizes, realisations, parts):
            require_same_draws(settings)
        done, total = 0, sum(task.stop - task.start for task in tasks)
        progress(done, total)
        with closing(run_tasks(tasks, settings, compiled, executor)) as finished:
            for task, columns in finished:
                if folder:
                    save_part(folder, settings, task, columns)
                parts[task] = columns
                done += task.stop - task.start
                progress(done, total)
        everything = assemble(parts)
        if folder:
            given = [name for name, values in parameters.items() if values is not None]
            whole_folder = _as_scan(everything, family)
            save_tables(folder, whole_folder, settings)
            _save_figure(folder / "figure.png", whole_folder, given)

    asked = {point: pick(everything[point], slice(realisations)) for point in shapes}
    warn_of_failures(join({"reasons": each["reasons"]} for each in asked.values())["reasons"], "realisations")
    return _as_scan(asked, family)


def _settings(
    seed: int, rtol: float | None, profile: bool, family: str, elasticities: bool, estimate: bool
) -> Settings:
    if whole_number("seed", seed, least=0) >= 2**32:  # It becomes one 32-bit word of a key.
        raise ValueError(f"seed is {seed}, but must be below 2^32.")
    if profile and estimate:
        raise ValueError("--profile cannot go with --estimate, which finds no P_d. Leave one out.")
    if profile and family not in ON_A_RING:
        raise ValueError(f"The sites of the {family} family lie on no ring. Leave out --profile.")
    rtol = tolerance(_ESTIMATE_RTOL if estimate and rtol is None else rtol)
    precision = float_type().name
    return Settings(int(seed), precision, rtol, profile, family, elasticities, estimate, fingerprint(family))


def _hardware_of(executor: Executor | None) -> Hardware:
    """That on which the tasks will run. The workers are taken to be alike, so only one is asked."""
    if executor is None:
        return local_hardware()
    if not hasattr(executor, "submit") or hasattr(executor, "get_executor"):
        raise ValueError(
            f"executor is a {type(executor).__name__}. Give an Executor: for Dask, get_executor()."
        )
    return executor.submit(local_hardware).result()


def _as_scan(points: dict[AnyPoint, Columns], family: str) -> Scan:
    return Scan({point: as_ensemble(columns) for point, columns in points.items()}, family)


def _save_figure(path: Path, results: Scan, given: list[str]) -> None:
    from jaxcopy.plot.scans import overview  # Slow to import, and a scan without a folder draws nothing.

    with atomic_file(path) as file:
        overview(results, given).savefig(file, format="png", dpi=130)
