"""`jaxcopy solve` with several inputs: one row for each, in which a bad one gets its reason."""

import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import typer

from jaxcopy.cli.columns import in_columns
from jaxcopy.cli.failures import explain, solver_failures
from jaxcopy.cli.folder import Folder
from jaxcopy.cli.inputs import Source
from jaxcopy.cli.solve_summary import digits_shown
from jaxcopy.cli.terminal import show, show_json, tell, working

Report = dict[str, Any]

_STEM = "timescales"
_KEYS_OF_EVERY_ROW = (
    "input",
    "sites",
    "site_size",
    "reversible",
    "rtol",
    "t1",
    "t2",
    "t3",
    "ratio",
    "separated",
)


def solve_several(
    source: Source, more: Sequence[str], find: Callable[[Source], Report], json: bool, out: Path | None
) -> None:
    """`find` gives the report of one input. Each is read with the options of `source`."""
    names = [source.name, *more]
    folder = (
        Folder(out, "solve, several inputs", [_STEM], inputs=[*names, source.m, source.c]) if out else None
    )
    reports: list[Report] = []
    try:
        with working("Finding the timescales") as progress:
            for name in names:
                reports.append(_report_or_reason(find, dataclasses.replace(source, name=name)))
                progress(len(reports), len(names))
    finally:  # An interrupted run still saves the rows that it has.
        rows = _with_the_same_keys(reports)
        if folder and rows:
            folder.save_table(_STEM, list(rows[0]), (row.values() for row in rows))
            folder.save_result({"results": rows})
    if json:
        show_json({"results": rows})
    else:
        show(_in_words(rows))
    if failed := sum(row["error"] is not None for row in rows):
        tell(f"Error: {failed} of {len(rows)} inputs could not be solved. Their rows say why.")
        raise typer.Exit(1)


def _report_or_reason(find: Callable[[Source], Report], source: Source) -> Report:
    try:
        return find(source)
    except solver_failures(ValueError, OSError) as error:
        return {"input": source.name, "converged": False, "error": explain(error)}


def _with_the_same_keys(reports: list[Report]) -> list[Report]:
    """What an input lacks is None. The reason for a failure comes last."""
    keys = dict.fromkeys(
        [*_KEYS_OF_EVERY_ROW, *(key for report in reports for key in report if key != "error"), "error"]
    )
    return [{key: report.get(key) for key in keys} for report in reports]


def _in_words(rows: list[Report]) -> str:
    def numbers(key: str) -> list[str]:
        return ["" if row[key] is None else f"{row[key]:.{digits_shown(row)}g}" for row in rows]

    columns = {"sites": [str(row["sites"] or "") for row in rows], "T1": numbers("t1"), "T2": numbers("t2")}
    if "standard_error" in rows[0]:
        columns["+-"] = ["" if row["error"] else f"{row['standard_error']:.2g}" for row in rows]
    if any(row["reversible"] is False for row in rows):
        columns["T3"] = numbers("t3")
    columns["T1 / T2"] = numbers("ratio")
    columns["separate"] = [{True: "yes", False: "no", None: "unknown"}[row["separated"]] for row in rows]
    # Neither a file's name nor a reason may start a line of its own.
    names = ["input", *(row["input"].replace("\n", "\\n") for row in rows)]
    reasons = [None, *(row["error"] and f"failed: {' '.join(row['error'].splitlines())}" for row in rows)]
    width = max(map(len, names))
    lines = zip(names, reasons, in_columns(columns), strict=True)
    return "\n".join(f"{name:<{width}}  {reason or cells}" for name, reason, cells in lines)
