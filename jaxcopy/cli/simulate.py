"""`jaxcopy simulate`: the simulated decay of diversity, beside the theory's."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import jaxcopy as jc
from jaxcopy.cli.failures import explain, solver_failures
from jaxcopy.cli.inputs import Json, Source, with_source
from jaxcopy.cli.runtime import start_jax
from jaxcopy.cli.terminal import show, show_json, tell, working

if TYPE_CHECKING:
    from jaxcopy.cli.folder import Folder
    from jaxcopy.model.model import Model
    from jaxcopy.simulation.forward.comparison import Decay

_DEFAULT_SITE_SIZE = 100  # The theory is the limit of large M, while the events to simulate grow with M.
_RECORDS = 21  # Time 0 and twenty equal steps. Every other one is printed.
_COLUMNS = ("time", "simulated", "standard_error", "theory")


@with_source
def simulate(
    source: Source,
    replicates: Annotated[int, typer.Option(min=2, max=10**7, help="How many runs to average.")] = 20,
    duration: Annotated[
        float | None, typer.Option(show_default=False, help="The time limit of a run. Default: 2 T2.")
    ] = None,
    max_events: Annotated[float, typer.Option(help="Refuse to start on more events than this.")] = 1e10,
    json: Json = False,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Save the figure and the tables here.")
    ] = None,
) -> None:
    """Simulate the decay of diversity, and draw it over the theory. The site size defaults to 100."""
    if duration is not None and not 0 < duration < math.inf:
        raise ValueError(f"--duration is {duration:g}, but must be finite and positive.")
    if not max_events > 0:
        raise ValueError(f"--max-events is {max_events:g}, but must be positive.")

    start_jax()
    import jax
    import numpy as np

    from jaxcopy.cli.folder import Folder
    from jaxcopy.simulation.copying import checked_site_size
    from jaxcopy.simulation.forward.comparison import expected_events, matching_theory, simulate_decay

    model, _ = source.load(default_site_size=_DEFAULT_SITE_SIZE)
    size = checked_site_size(model)
    inputs = [source.name, source.m, source.c]
    folder = Folder(out, "simulate", ["diversity", "fixation"], inputs=inputs) if out else None
    tell(_about_site_size(size, chosen=source.site_size is not None or size != _DEFAULT_SITE_SIZE))

    theory = matching_theory(model)
    duration = duration or _default_duration(theory)
    events = replicates * expected_events(model, duration)
    if events > max_events:
        raise ValueError(
            f"{replicates} runs to time {duration:.4g} could take {events:.1e} events, and --max-events is "
            f"{max_events:.1e}. Lower --site-size, --replicates or --duration, or raise --max-events."
        )
    times = np.linspace(0, duration, _RECORDS)
    predicted = _predict(theory, times)
    with working(f"Simulating up to {events:.1e} events") as progress:
        # A generated network has used the seed's own key.
        key = jax.random.fold_in(jax.random.key(source.seed), 2**31)
        decay = simulate_decay(key, model, times, replicates, progress)

    mean, error = decay.mean_and_error()
    report: dict[str, Any] = {
        "input": source.name,
        "sites": model.num_sites,
        "site_size": size,
        "replicates": replicates,
        "seed": source.seed,
        "events": int(decay.events.sum()),
        "fixed": int(decay.fixed.sum()),
        **dict(zip(_COLUMNS, (times.tolist(), mean.tolist(), error.tolist(), predicted), strict=True)),
    }
    if json:
        show_json(report)
    else:
        show(_in_words(report))
    if folder:
        _save(folder, report, decay, model)
    else:
        tell("Add --out DIR to save the figure and the tables.")


def _about_site_size(size: int, *, chosen: bool) -> str:
    if size == 1:
        return "Each site holds M = 1 individual, so the matching theory is that of infinite c."
    origin = "" if chosen else " (the default here; see --site-size)"
    return f"Each site holds M = {size} individuals{origin}. The theory is the limit of large M."


def _default_duration(theory: "Model") -> float:
    """2 T2, which need not be precise, or 1 if T2 is 0."""
    try:
        with working("Finding T2"):
            return 2 * float(jc.timescales(theory, rtol=1e-6).t2) or 1.0
    except solver_failures() as error:
        raise ValueError(f"Give --duration, since T2 could not be found. {explain(error)}") from None


def _predict(theory: "Model", times: Any) -> list[float | None]:
    """The theory's mean diversity. The simulation can go on without it."""
    try:
        with working("Finding the theory's curve"):
            return jc.diversity(theory, times).mean(axis=(1, 2)).tolist()
    except solver_failures() as error:
        tell(f"Going on without the theory's curve. {explain(error)}")
        return [None] * len(times)


def _rows(report: dict[str, Any]) -> list[tuple]:
    return list(zip(*(report[name] for name in _COLUMNS), strict=True))


def _in_words(report: dict[str, Any]) -> str:
    lines = [f"{'time':>10}  {'mean diversity':<18}  theory"]
    for time, mean, error, theory in _rows(report)[::2]:
        lines.append(
            f"{time:>10.5g}  {mean:.4f} +- {error:.4f}    {'-' if theory is None else f'{theory:.4f}'}"
        )
    fixed, runs = report["fixed"], report["replicates"]
    lines.append(f"\n{fixed} of {runs} runs fixed, and {runs - fixed} stopped at the time limit.")
    return "\n".join(lines)


def _save(folder: "Folder", report: dict[str, Any], decay: "Decay", model: "Model") -> None:
    labels, size = model.labels, report["site_size"]
    # The winner is an individual, and each site has `size` in a row. It is negative if the run did not fix.
    endings = (
        (run, time, labels[winner // size]) if winner >= 0 else (run, None, None)
        for run, (time, winner) in enumerate(zip(decay.fixation_time, decay.winner, strict=True))
    )
    try:
        folder.save_table("diversity", _COLUMNS, _rows(report))
        folder.save_table("fixation", ["run", "fixation_time", "winning_site"], endings)
        with folder.figure("diversity") as ax:
            theory = None if None in report["theory"] else report["theory"]
            jc.plot.simulated_diversity(report["time"], decay.mean_diversity, theory=theory, ax=ax)
            ax.set_title(f"{report['sites']:,} sites, M = {size}" + " (theory: infinite c)" * (size == 1))
    finally:
        folder.save_result(report)
