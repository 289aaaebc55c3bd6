"""`scan`: ensembles over a grid, saved as they finish."""

import os
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import closing, nullcontext
from pathlib import Path
from typing import Any

from jaxcopy.checks import whole_number
from jaxcopy.ensembles.ensemble import as_ensemble, warn_of_failures
from jaxcopy.ensembles.members import Columns, join, pick
from jaxcopy.ensembles.scan import AnyPoint, Scan
from jaxcopy.io.write import atomic_file
from jaxcopy.networks.families import FAMILIES, ON_A_RING, OWN, fingerprint
from jaxcopy.precision import float_type, tolerance
from jaxcopy.scans import own_family
from jaxcopy.scans.folder import claim, load_parts, save_part, save_tables
from jaxcopy.scans.grid import grid, shape_at
from jaxcopy.scans.tasks import (
    OwnFamily,
    Settings,
    Work,
    assemble,
    missing_tasks,
    plan_points,
    require_same_draws,
    run_tasks,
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
    family: str | Callable[[int, int], Any] = "small-world",
    np: Any = None,
    degree: Any = None,
    elasticities: bool = False,
    estimate: bool = False,
    exponent: Any = None,
) -> Scan:
    """Solve an ensemble of networks at every combination of their parameters, m and c.

    Each of n, p, np, degree, exponent, m and c is a number or a list. Small networks are shared among all
    cores. A point of a scan of small worlds is `small_world_ensemble(jax.random.key(seed), ...)`. A
    realisation that fails is NaN, and a `RuntimeWarning` reports it.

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
        family: "small-world", "ring", "complete", "torus", "regular", "scale-free", "power-law",
            "geometric" or "watts-strogatz". Of a disconnected draw, the largest component is kept. Or your
            own function of n and an integer seed below 2^32, which gives a `Network` or a networkx graph.
            If it raises, that realisation alone fails.
        np: n times p, in place of p, to hold it fixed as n grows.
        degree: the mean degree. The last five families need it, and for small worlds it may replace p.
        elasticities: whether to find those of T2 by m and c too.
        estimate: whether to take T2 from `estimate_t2`, whose memory is proportional to the links.
        exponent: of the degrees of the "power-law" family, whose density falls as k^-exponent.

    Returns:
        A `Scan`, at site size 1.

    Raises:
        ValueError: if an argument is out of range, or the folder holds a scan with other settings or draws.
        TooLargeError: if a point would not fit in memory. No work has then been started.

    Example:
        >>> scan = jc.scan([20, 40], family="regular", degree=4, realisations=10, elasticities=True)
        >>> print(np.round(scan.summary["elasticity_c_mean"], 1))
        [-0.6 -0.6]
        >>> stars = jc.scan([5, 50], family=lambda n, seed: networkx.star_graph(n), realisations=1)
        >>> print(np.round(stars.summary["t2_mean"], 2))
        [4.35 5.25]
    """
    if not (callable(family) or (isinstance(family, str) and family in FAMILIES)):
        raise ValueError(f"family is {family!r}. Choose one of: {', '.join(FAMILIES)}.")
    draw, family = (family, OWN) if callable(family) else (None, family)
    parameters = {"p": p, "np": np, "degree": degree, "exponent": exponent}
    shapes = {point: shape_at(family, point) for point in grid(family, n, m, c, **parameters)}
    realisations = whole_number("realisations", realisations)
    settings = _settings(seed, rtol, bool(profile), family, bool(elasticities), bool(estimate))
    progress = progress or (lambda done, total: None)
    sizes, compiled = _on_a_worker(executor, plan_points, shapes, realisations, settings)
    own = _checked_function(draw, min(shapes).n, settings.seed) if draw else None

    with nullcontext((None, settings)) if out is None else claim(out, settings) as (folder, settings):
        parts = load_parts(folder, settings) if folder else {}
        if draw:  # Even a finished scan is refused, or it would pass for that of another function.
            saved = {point.n: columns["digest"].tolist() for point, columns in assemble(parts).items()}
            remedy = f"Use the function that the scan in {folder} began with, or another folder."
            own_family.require_same_draws(draw, settings.seed, saved, remedy)
        if tasks := missing_tasks(sizes, realisations, parts):
            require_same_draws(settings)
        done, total = 0, sum(task.stop - task.start for task in tasks)
        progress(done, total)
        with closing(run_tasks(tasks, Work(settings, compiled, own), executor)) as finished:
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
    if profile and family not in (*ON_A_RING, OWN):
        raise ValueError(f"The sites of the {family} family lie on no ring. Leave out --profile.")
    rtol = tolerance(_ESTIMATE_RTOL if estimate and rtol is None else rtol)
    precision = float_type().name
    return Settings(int(seed), precision, rtol, profile, family, elasticities, estimate, fingerprint(family))


def _checked_function(draw: own_family.Draw, n: int, seed: int) -> OwnFamily:
    """One that ignored its seed could not be resumed, and each worker might repeat the same networks."""
    known = {n: own_family.first_digests(draw, n, seed, 1)}
    own_family.require_same_draws(draw, seed, known, "Take all of its random numbers from the seed.")
    return OwnFamily(draw, known, os.getpid())


def _on_a_worker(executor: Executor | None, function: Callable[..., Any], *arguments: Any) -> Any:
    """Where the tasks will run. The workers are taken to be alike, so only one is asked."""
    if executor is None:
        return function(*arguments)
    if not hasattr(executor, "submit") or hasattr(executor, "get_executor"):
        raise ValueError(
            f"executor is a {type(executor).__name__}. Give an Executor: for Dask, get_executor()."
        )
    return executor.submit(function, *arguments).result()


def _as_scan(points: dict[AnyPoint, Columns], family: str) -> Scan:
    return Scan({point: as_ensemble(columns) for point, columns in points.items()}, family)


def _save_figure(path: Path, results: Scan, given: list[str]) -> None:
    from jaxcopy.plot.scans import overview  # Slow to import, and a scan without a folder draws nothing.

    with atomic_file(path) as file:
        overview(results, given).savefig(file, format="png", dpi=130)
