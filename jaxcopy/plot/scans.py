"""Figures of a scan: the mean at each point, with a bar of one standard error."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

if TYPE_CHECKING:
    from jaxcopy.ensembles.scan import Scan, Table

_SYMBOLS = {
    "n": "$N$",
    "np": "$Np$",
    "p": "$p$",
    "degree": "mean degree",
    "exponent": "exponent",
    "m": "$m$",
    "c": "$c$",
}
_QUANTITIES = {
    "ratio": "$T_1 / T_2$",
    "per_site": "$T_2$ per site",
    "elasticity_c": "elasticity of $T_2$ by $c$",
}
_MARKERS = "os^Dv"
_MOST_NAMED_LINES = 16  # A longer legend would hide the lines.


def timescale_ratio(scan: "Scan", *, against: str = "n", ax: Axes | None = None) -> Axes:
    """Draw T1 / T2 against one parameter of a scan, with a line for each value of the others.

    Against Np the ring is left out, and against c an infinite c. A note counts the points that are missing
    because a solve failed.

    Args:
        scan: the result of `scan`.
        against: "n", "m" or "c", or "p", "np", "degree" or "exponent" if the family has it.
        ax: the axes to draw on; by default the current ones.

    Returns:
        The axes.

    Raises:
        ValueError: if the scan has no such parameter.

    Example:
        >>> rings = jc.scan([10, 20, 40], family="ring", realisations=1)
        >>> jc.plot.timescale_ratio(rings).get_xscale()
        'log'
    """
    table = _summary(scan)
    if against not in _SYMBOLS or against not in table:
        choices = ", ".join(name for name in _SYMBOLS if name in table)
        raise ValueError(f"against is {against!r}. Choose one of {choices}.")
    ax = ax or plt.gca()
    _draw_against(ax, table, against, "ratio", _parameters(table, scan.family, against))
    return ax


def ring_profiles(scan: "Scan", *, p: float | None = None, ax: Axes | None = None) -> Axes:
    """Draw P_d against the distance d round the ring, with a line for each point of a scan.

    Args:
        scan: the result of `scan` with `profile=True`.
        p: draw only the points with this p.
        ax: the axes to draw on; by default the current ones.

    Returns:
        The axes.

    Raises:
        ValueError: if the scan holds no P_d, or no point with this p.

    Example:
        >>> worlds = jc.scan(20, [0, 0.1], realisations=5, profile=True)
        >>> jc.plot.ring_profiles(worlds, p=0.1).get_ylabel()
        '$P_d$'
    """
    table = scan.profiles
    if p is not None:
        if p not in table.get("p", ()):
            raise ValueError(
                f"The scan has no p = {p}. Choose from {np.unique(table.get('p', ())).tolist()}."
            )
        table = _rows(table, table["p"] == p)
    ax = ax or plt.gca()
    ax.axhline(1, color="0.7", linewidth=0.8)
    _draw_lines(ax, table, "d", "profile", [name for name in _SYMBOLS if name in table])
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="$d$", ylabel="$P_d$")
    return ax


def overview(scan: "Scan", given: Sequence[str]) -> Figure:
    """T1 / T2, T2 / N and any elasticity, against whichever parameter was scanned over most values.

    `given` names the parameters as the user gave them, such as "np" in place of "p".
    """
    table = _summary(scan)
    names = ["n", *given, "m", "c"]
    against = max(names, key=lambda name: len(np.unique(table[name])))
    sites = table.get("sites_mean", table["n"])
    table |= {f"per_site_{part}": table[f"t2_{part}"] / sites for part in ("mean", "error")}
    panels = [name for name in _QUANTITIES if f"{name}_mean" in table]
    figure = Figure(figsize=(4.5 * len(panels), 4))
    # Fitting the margins to the labels would draw everything twice, and take longer than a small scan.
    margins = {"left": 0.2 / len(panels), "right": 0.98, "bottom": 0.13, "top": 0.86, "wspace": 0.3}
    axes = figure.subplots(1, len(panels), gridspec_kw=margins)
    for ax, name in zip(axes, panels, strict=True):
        _draw_against(ax, table, against, name, names)
    for axis in (axes[0].yaxis, *(ax.xaxis for ax in axes)):
        _label_plainly(axis)
    figure.suptitle(f"{scan.family} networks" + ", estimated" * ("standard_error" in table))
    return figure


def _label_plainly(axis: Axis) -> None:
    """On a short logarithmic axis, labels like 2 x 10^1 would run into each other."""
    low, high = axis.get_view_interval()
    if axis.get_scale() == "log" and high < 300 * low:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())


def _summary(scan: "Scan") -> "Table":
    """The scan's summary. That of small worlds gains their mean degree, so that it can serve as an axis."""
    table = scan.summary
    if scan.family == "small-world":  # Rounded, so that the p of one degree at each N gives that degree back.
        table["degree"] = np.round(2 + (table["n"] - 3) * table["p"], 10)
    return table


def _parameters(table: "Table", family: str, against: str) -> list[str]:
    """Those that tell the lines apart. Of p, Np and a small world's degree, it is the one held fixed."""
    forms = [form for form in ("p", "np") if form in table] + ["degree"] * (family == "small-world")
    held = min(forms, key=lambda form: len(set(table[form])), default=None)
    if against == "np" and held == "p":  # As in the paper: along a line, N grows at one p.
        forms.append("n")
    elif against in forms:
        held = against
    return [name for name in _SYMBOLS if name in table and (name not in forms or name == held)]


def _draw_against(ax: Axes, table: "Table", against: str, name: str, parameters: Sequence[str]) -> None:
    """Draw the mean of `name` against one parameter, with a line for each value of the other `parameters`."""
    shown = _rows(table, table[against] > 0 if against == "np" else np.isfinite(table[against]))
    others = [each for each in parameters if each != against]
    _draw_lines(ax, shown, against, name, others, legend=name == "ratio")  # One serves all the panels.
    x = shown[against]
    if (x > 0).all():
        ax.set_xscale("log")
    elif (x > 0).any():  # p = 0 has no place on a logarithmic axis.
        ax.set_xscale("symlog", linthresh=x[x > 0].min())
        ax.set_xlim(-0.2 * x[x > 0].min(), 1.3 * x.max())
    ax.set(xlabel=_SYMBOLS[against], ylabel=_QUANTITIES[name])
    if name == "ratio" and (table["ratio_mean"] > 0).any():
        ax.set_yscale("log")


def _rows(table: "Table", kept: np.ndarray) -> "Table":
    return {name: column[kept] for name, column in table.items()}


def _draw_lines(
    ax: Axes, table: "Table", x: str, y: str, parameters: Sequence[str], legend: bool = True
) -> None:
    """The parameters that vary go in the legend, and the rest in the title."""
    keys = np.column_stack([table[name] for name in parameters])
    lines, varies = np.unique(keys, axis=0), (keys != keys[:1]).any(axis=0)

    def describe(values: np.ndarray, shown: np.ndarray) -> str:
        named = zip(parameters, values, shown, strict=True)
        return ", ".join(f"{_SYMBOLS[name]} = {value:g}" for name, value, show in named if show)

    for number, values in enumerate(lines):
        line = _rows(table, (keys == values).all(axis=1))
        ax.errorbar(
            line[x],
            line[f"{y}_mean"],
            line[f"{y}_error"],
            label=describe(values, varies),
            marker=_MARKERS[number % len(_MARKERS)],
            markersize=3,
            linewidth=1,
            capsize=2,
        )
        ax.set_title(describe(values, ~varies), fontsize="medium")
    if legend and 1 < len(lines) <= _MOST_NAMED_LINES:
        ax.legend(fontsize="small", frameon=False)
    if missing := np.isnan(table[f"{y}_mean"]).sum():
        ax.set_title(f"{missing} missing", loc="right", color="tab:red", fontsize="small")
