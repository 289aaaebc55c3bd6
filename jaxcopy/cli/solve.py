"""`jaxcopy solve`: the timescales of a model, and whatever else is asked about it."""

import functools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxcopy.cli.failures import explain, solver_failures
from jaxcopy.cli.inputs import Json, Source, with_source
from jaxcopy.cli.runtime import Float32, start_jax
from jaxcopy.cli.solve_summary import (
    estimated,
    extras_in_words,
    needs_t3,
    solved,
    solved_t3,
    times_in_words,
    verdict_in_words,
)
from jaxcopy.cli.terminal import show, show_json, solving, tell

Task = Callable[[], dict[str, Any] | None]
"""Computes one quantity, and returns what it adds to the report."""

_ESTIMATE_RTOL = 1e-2  # The cost of sampling grows as 1 / rtol^2, so the usual tolerance is out of reach.

_solver = functools.partial(typer.Option, rich_help_panel="Solver", show_default=False)
_also = functools.partial(typer.Option, rich_help_panel="Also compute", show_default=False)


@with_source
def solve(
    source: Source,
    more: Annotated[
        list[str] | None, typer.Argument(metavar="[INPUT]...", help="More inputs, for one row each.")
    ] = None,
    json: Json = False,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Save the result, P, Q and a figure of P here.")
    ] = None,
    method: Annotated[
        str, _solver(help="auto, lanczos, spectral, dissection, arnoldi, inverse or power.")
    ] = "auto",
    rtol: Annotated[float | None, _solver(help="The relative error to reach. Default: 1e-9.")] = None,
    float32: Float32 = False,
    estimate: Annotated[
        bool, _solver("--estimate", help="Estimate T2 to 1% by sampling, for very large networks.")
    ] = False,
    sensitivity: Annotated[
        bool, _also("--sensitivity", help="Rank the sites and links that matter most to T2.")
    ] = False,
    benefit_cost: Annotated[
        bool, _also("--benefit-cost", help="(b/c)*, the threshold for cooperation on an undirected network.")
    ] = False,
    lineages: Annotated[
        int | None, _also(metavar="K", help="The timescale of the first merger among K lineages.")
    ] = None,
    sample: Annotated[
        str | None, _also(metavar="A,B,...", help="The mean tree and spectrum of a sample from these sites.")
    ] = None,
    selection: Annotated[
        bool, _also("--selection", help="How a weak advantage changes a mutant's chance of taking over.")
    ] = False,
    diversity: Annotated[bool, _also("--diversity", help="Save the diversity H_ij(t), up to 3 T2.")] = False,
    times: Annotated[str | None, _also(metavar="T,T,...", help="Save the diversity at these times.")] = None,
    coalescence_times: Annotated[
        bool, _also("--coalescence-times", help="Save each pair's mean coalescence time.")
    ] = False,
    fst: Annotated[bool, _also("--fst", help="Save Hudson's pairwise F_ST.")] = False,
    mutation_rate: Annotated[
        float | None, _also(metavar="U", help="Save the equilibrium diversity at this rate per lineage.")
    ] = None,
) -> None:
    """Find T1 and T2, and say whether they separate."""
    # Whether each option was given: those whose result is only a file, and those that also print one.
    saved = {
        "--diversity": diversity,
        "--times": times is not None,
        "--coalescence-times": coalescence_times,
        "--fst": fst,
        "--mutation-rate": mutation_rate is not None,
    }
    printed = {"--sensitivity": sensitivity, "--benefit-cost": benefit_cost}
    printed |= {"--lineages": lineages is not None, "--sample": sample is not None, "--selection": selection}
    if estimate:
        exact_only = saved | {"--method": method != "auto"} | printed
        _refuse(exact_only, "cannot go with --estimate, which finds only T1 and T2. Leave one out.")
    if more:
        _refuse(saved | printed, "takes one INPUT at a time. Leave it out, or give one.")
    if out is None:
        _refuse(saved, "saves a table. Add --out DIR.")
    chosen_times = None if times is None else _parse_times(times)

    start_jax(float32)
    from jaxcopy.checks import non_negative, whole_number
    from jaxcopy.cli import solve_beyond_pairs as beyond
    from jaxcopy.cli import solve_extras as extras
    from jaxcopy.cli.folder import Folder
    from jaxcopy.precision import tolerance

    rtol = tolerance(_ESTIMATE_RTOL if estimate and rtol is None else rtol)
    non_negative("--mutation-rate", mutation_rate or 0)
    if lineages is not None:
        whole_number("--lineages", lineages, 2)

    def load(source: Source) -> tuple[Any, Any]:
        if not estimate:
            _require_room(source)
        return source.load()

    def find_t1_and_t2(source: Source, model: Any) -> dict[str, Any]:
        return {
            "input": source.name,
            "sites": model.num_sites,
            "site_size": float(model.site_size),
            "reversible": model.reversible,
            "rtol": rtol,
        } | (estimated(model, source.seed, rtol) if estimate else solved(model, method, rtol))

    def find_all(source: Source) -> dict[str, Any]:
        model, _ = load(source)
        report = find_t1_and_t2(source, model)
        return report | (solved_t3(model, report) if needs_t3(report) else {})

    if more:
        from jaxcopy.cli.solve_several import solve_several

        return solve_several(source, more, find_all, json, out)
    model, network = load(source)
    if benefit_cost and (network is None or network.directed):
        raise ValueError(f"--benefit-cost needs an undirected network, and {source.name} is not one.")
    if selection and network is None:
        raise ValueError(f"--selection needs a network's weights, and {source.name} was read as rates.")
    sites = None if sample is None else beyond.sample_sites(sample, model)
    folder = Folder(out, "solve", extras.STEMS, inputs=[source.name, source.m, source.c]) if out else None

    with solving("Finding the timescales"):
        report = find_t1_and_t2(source, model)
    if not json:
        show(times_in_words(report))
    elif needs_t3(report):  # The object comes last, and T1 and T2 must not wait for it.
        tell(times_in_words(report))

    tasks: dict[str, Task] = {}
    method = "auto" if method == "dissection" else method  # It finds no P and Q.
    if folder and not estimate:
        tables = extras.Tables(model, folder, method, rtol)
        tasks = {"Q_k": tables.stationary, "P and Q": tables.quasistationary}
        if diversity or chosen_times:
            default_times = [report["t2"] * step / 8 for step in range(25)]  # From 0 to 3 T2.
            tasks["the diversity"] = lambda: tables.diversity(chosen_times or default_times)
        if coalescence_times:
            tasks["the coalescence times"] = tables.coalescence_times
        if fst:
            tasks["F_ST"] = tables.fst
        if mutation_rate is not None:
            report["mutation_rate"] = mutation_rate
            tasks["the equilibrium diversity"] = lambda: tables.equilibrium_diversity(mutation_rate)
    if benefit_cost:
        tasks["(b/c)*"] = lambda: extras.benefit_cost(network, folder, rtol)
    if sensitivity:
        tasks["the sensitivities"] = lambda: extras.sensitivity(model, folder, method, rtol)
    if lineages:
        tasks["the merger timescale"] = lambda: beyond.merger_timescale(model, lineages, report)
    if sites:
        members = beyond.Sample(model, sites, report, folder)
        tasks |= {"the genealogy": members.genealogy, "the spectrum": members.spectrum}
    if selection:
        tasks["the fixation slopes"] = lambda: beyond.fixation_slopes(network, rtol)

    try:
        if needs_t3(report):
            with solving("Finding T3"):
                report |= solved_t3(model, report)
        if not json:
            show(verdict_in_words(report))
        _run(tasks, report)
    finally:  # An interrupted run still leaves a true account of the folder.
        if folder:
            folder.save_result(report)
    if json:
        show_json(report)
    elif lines := extras_in_words(report) + beyond.in_words(report):
        show("\n".join(lines))
    if "failed" in report:
        raise typer.Exit(1)


def _require_room(source: Source) -> None:
    """A network may fit in memory where its solve never could, so refuse it before it is built."""
    from jaxcopy.memory import require_memory, square_bytes
    from jaxcopy.solvers.plan.dissection import least_bytes

    if shape := source.built_in_shape():
        require_memory(
            min(square_bytes(shape.n, 1), least_bytes(shape.n, shape.random_links)),
            f"An exact T2 of {shape.n:,} sites",
            "Use fewer sites, or estimate T2 with --estimate.",
        )


def _run(tasks: dict[str, Task], report: dict[str, Any]) -> None:
    """Run every task, so that one which fails costs none of the others."""
    for name, task in tasks.items():
        try:
            with solving(f"Finding {name}"):
                report.update(task() or {})
        except solver_failures(ValueError) as error:
            tell(f"Error: could not find {name}. {explain(error)}")
            report.setdefault("failed", {})[name] = explain(error)


def _refuse(options: dict[str, bool], reason: str) -> None:
    """Raise for the first of these options that was given. `reason` follows its name."""
    for name, given in options.items():
        if given:
            raise ValueError(f"{name} {reason}")


def _parse_times(text: str) -> list[float]:
    try:
        times = [float(part) for part in text.split(",")]
    except ValueError:
        times = [math.nan]  # Refused below, with the same message.
    if not all(0 <= time < math.inf for time in times):
        raise ValueError(f"--times is {text!r}. Give finite times of 0 or more, such as 0,10,100.")
    return times
