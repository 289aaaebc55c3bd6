"""`jaxcopy history`: coalescence in a demes model that changes over time."""

import itertools
import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import jaxcopy as jc
from jaxcopy.cli.columns import in_columns
from jaxcopy.cli.inputs import Json, reporting
from jaxcopy.cli.runtime import start_jax
from jaxcopy.cli.terminal import show, show_json, tell, telling_warnings, working

if TYPE_CHECKING:
    from jaxcopy.cli.folder import Folder
    from jaxcopy.model.history import History

Pair = tuple[Any, Any]

_STEMS = ("coalescence_times", "fst", "coalescence_rate", "iicr")
_CURVES = ("survival", "rate", "iicr")
_NEVER_MEETING = {"survival": 1.0, "rate": 0.0, "iicr": math.inf}
_CURVE_POINTS = 200  # Enough for a smooth line over several decades of time.
_MOST_TIMES_PRINTED = 12
_MOST_DEMES_PAIRED = 4  # Their ten pairs have a colour each.
_MOST_CURVES = 10  # Matplotlib's colours repeat after ten.
_MOST_DEMES_PRINTED = 12  # A wider table would wrap in a terminal.


def history(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A demes model, in YAML or JSON.")],
    pair: Annotated[
        list[str] | None,
        typer.Option(metavar="A,B", show_default=False, help="Follow this pair of demes. May be repeated."),
    ] = None,
    number: Annotated[
        int | None,
        typer.Option(
            "--model", metavar="NUMBER", show_default=False, help="Which of a file's models, from 1."
        ),
    ] = None,
    rtol: Annotated[
        float | None, typer.Option(show_default=False, help="The relative error to reach. Default: 1e-9.")
    ] = None,
    json: Json = False,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Save the tables, the curves and their figure here.")
    ] = None,
) -> None:
    """Find the mean coalescence times, F_ST and IICR of a demes model that changes over time."""
    chosen = list(dict.fromkeys(map(_parse_pair, pair or [])))

    start_jax()
    import numpy as np

    from jaxcopy.backend import evaluate
    from jaxcopy.cli.folder import Folder
    from jaxcopy.coalescent.summaries import hudson_fst
    from jaxcopy.io.history import read_history_and_graph
    from jaxcopy.model.history import deme_numbers
    from jaxcopy.precision import tolerance

    rtol = tolerance(rtol)
    with reporting(), telling_warnings():
        model, graph = read_history_and_graph(file, number)
    for demes in chosen:
        deme_numbers(model, demes)  # Refuse an unknown deme before any long work.
    folder = Folder(out, "history", _STEMS, inputs=[file]) if out else None

    with working("Finding the mean times"):
        mean_times = _mean_times(model, graph, rtol)
    report: dict[str, Any] = {
        "input": str(file),
        "model": number or 1,
        "demes": list(model.labels),
        "time_unit": "generations",
        "file_time_unit": graph.time_units,
        "generation_time": graph.generation_time,
        "rtol": rtol,
        "coalescence_times": mean_times.tolist(),
        "fst": evaluate(hudson_fst, mean_times).tolist(),
    }
    if not json:
        show(_in_words(report, chosen))
    curves: dict[str, Any] = {}  # Apart from the report, since the folder has them as a table.
    try:
        if folder:
            folder.save_pairs("coalescence_times", mean_times, model.labels)
            folder.save_pairs("fst", report["fst"], model.labels)
        if folder or chosen:
            times = _times(np.asarray(model.start_times), mean_times)
            curves = {"times": times, "curves": _curves(model, chosen or _default_pairs(model), times, rtol)}
        if folder:
            _save_curves(folder, **curves)
    finally:  # An interrupted run still leaves a true account of the folder.
        if folder:
            folder.save_result(report)
    if json:
        show_json(report | curves)
    elif chosen:
        show(_curves_in_words(**curves))
    if not folder:
        tell("Add --out DIR to save the tables, and the IICR through time with its figure.")


def _parse_pair(text: str) -> Pair:
    names = [name.strip() for name in text.split(",")]
    if len(names) != 2 or not all(names):
        raise ValueError(f"--pair is {text!r}. Give two demes with a comma between them, such as A,B or A,A.")
    return names[0], names[1]


def _mean_times(model: "History", graph: Any, rtol: float) -> Any:
    """Each group of related demes is a history of its own. Any other pair may never merge."""
    import numpy as np

    from jaxcopy.model.epochs.demes import epochs_of
    from jaxcopy.model.epochs.reach import fates
    from jaxcopy.model.history import History, epochs

    fate = fates(epochs(model))
    times = np.full((len(fate), len(fate)), np.inf)
    for group in (fate == shared for shared in set(fate) - {-1}):
        demes = list(itertools.compress(model.labels, group))
        part = model if group.all() else History(*epochs_of(graph.in_generations(), demes))
        times[np.ix_(group, group)] = jc.coalescence_times(part, rtol=rtol)
    if (endless := np.argwhere(np.isinf(times))).size:
        first, second = (model.labels[deme] for deme in endless[0])
        tell(
            f"Warning: some lineages may never merge, such as those from {first!r} and {second!r}, so their "
            "mean time is infinite. If that is not meant, give their demes a common ancestor, or migration."
        )
    return times


def _default_pairs(model: "History") -> list[Pair]:
    if len(model.labels) <= _MOST_DEMES_PAIRED:
        return list(itertools.combinations_with_replacement(model.labels, 2))
    tell(f"The curves are for pairs within one deme, {_MOST_CURVES} at most. Choose others with --pair A,B.")
    return [(deme, deme) for deme in model.labels[:_MOST_CURVES]]


def _times(start_times: Any, mean_times: Any) -> list[float]:
    """Evenly spaced in the logarithm, from well before the first change or merger to well after the last."""
    import numpy as np

    changes, means = start_times[1:], mean_times[np.isfinite(mean_times)]
    first, last = min([*means / 1000, *changes / 10]), max([*5 * means, *2 * changes])
    return np.geomspace(first, last, _CURVE_POINTS).tolist()


def _curves(model: "History", pairs: list[Pair], times: list[float], rtol: float) -> list[dict[str, Any]]:
    curves = []
    with working("Finding the curves") as progress:
        for pair in pairs:
            try:
                found = jc.coalescence_rate(model, times, pair, rtol=rtol)
                values = {name: getattr(found, name).tolist() for name in _CURVES}
            except jc.UndefinedError:  # In a demes file, that can only be because the two never meet.
                values = {name: [value] * len(times) for name, value in _NEVER_MEETING.items()}
            curves.append({"pair": list(pair), **values})
            progress(len(curves), len(pairs))
    return curves


def _save_curves(folder: "Folder", times: list[float], curves: list[dict[str, Any]]) -> None:
    rows = (
        (*curve["pair"], *values)
        for curve in curves
        for values in zip(times, *(curve[name] for name in _CURVES), strict=True)
    )
    folder.save_table("coalescence_rate", ["deme_a", "deme_b", "generations_ago", *_CURVES], rows)
    with folder.figure("iicr") as ax:
        iicr = {tuple(curve["pair"]): curve["iicr"] for curve in curves}
        jc.plot.iicr_curves(times, iicr, ax=ax)
        ax.set(xlabel="generations ago", ylabel="IICR in generations (twice the apparent diploid size)")


def _in_words(report: dict[str, Any], chosen: list[Pair]) -> str:
    demes, notes = report["demes"], []
    # The demes of the chosen pairs are the last to be left out.
    shown = list(dict.fromkeys([*itertools.chain(*chosen), *demes]))[:_MOST_DEMES_PRINTED]
    places = sorted(map(demes.index, shown))

    def table(key: str, style: str) -> str:
        columns = {demes[j]: [format(report[key][i][j], style) for i in places] for j in places}
        return "\n".join(in_columns({"": list(columns), **columns}, labelled=True))

    if len(shown) < len(demes):
        notes.append(f"These are {len(shown)} of the {len(demes):,} demes. --out and --json give them all.")
    if any(math.isnan(report["fst"][i][j]) for i in places for j in places):
        notes.append("F_ST is undefined, nan, for a deme whose own lineages may never merge.")
    if report["file_time_unit"] != "generations":
        unit, length = report["file_time_unit"], report["generation_time"]
        notes.append(f"The file is in {unit}. Multiply these times by {length:g} for {unit}.")
    times = f"Mean coalescence time, in generations\n{table('coalescence_times', '.7g')}"
    return "\n\n".join([times, f"Hudson's F_ST\n{table('fst', 'z.6f')}", *notes])


def _curves_in_words(times: list[float], curves: list[dict[str, Any]]) -> str:
    lines, stride = [], math.ceil(_CURVE_POINTS / _MOST_TIMES_PRINTED)
    headings = ("generations ago", "survival", "rate", "IICR")
    for curve in curves:
        values = zip(headings, [times, *(curve[name] for name in _CURVES)], strict=True)
        columns = {heading: [f"{x:.6g}" for x in column[::stride]] for heading, column in values}
        lines += ["", f"Lineages from {' and '.join(curve['pair'])}", *in_columns(columns, labelled=True)]
    return "\n".join(lines)
