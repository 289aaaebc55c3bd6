"""Figures of a scan: the mean at each point, with a bar of one standard error."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

if TYPE_CHECKING:
    from jaxcopy.ensembles.scan import Scan, Table

_SYMBOLS = {"n": "N", "np": "Np", "p": "p", "m": "m", "c": "c"}
_MARKERS = "os^Dv"
_MOST_NAMED_LINES = 16


def timescale_ratio(scan: "Scan", *, against: str = "n", ax: Axes | None = None) -> Axes:
    """T1 / T2 against "n", "np", "p", "m" or "c", with a line for each value of the other parameters.

    Against Np the ring is left out. A note counts the points that are missing because a solve failed.
    """
    if against not in _SYMBOLS:
        raise ValueError(f"against is {against!r}. Choose one of {', '.join(_SYMBOLS)}.")
    table = scan.summary
    if against == "np":
        table = _rows(table | {"np": table["n"] * table["p"]}, table["p"] > 0)
    ax = ax or plt.gca()
    _draw_lines(ax, table, against, "ratio", [name for name in "npmc" if name != against[0]])
    x = table[against]
    if (x > 0).all():
        ax.set_xscale("log")
    elif (x > 0).any():  # p = 0 has no place on a logarithmic axis.
        ax.set_xscale("symlog", linthresh=x[x > 0].min())
        ax.set_xlim(-0.2 * x[x > 0].min(), 1.3 * x.max())
    if (table["ratio_mean"] > 0).any():
        ax.set_yscale("log")
    ax.set(xlabel=f"${_SYMBOLS[against]}$", ylabel="$T_1 / T_2$")
    return ax


def ring_profiles(scan: "Scan", *, p: float | None = None, ax: Axes | None = None) -> Axes:
    """P_d against the distance d round the ring, with a line for each point, or each point with this p."""
    table = scan.profiles
    if p is not None:
        if p not in table["p"]:
            raise ValueError(f"The scan has no p = {p}. Choose from {np.unique(table['p']).tolist()}.")
        table = _rows(table, table["p"] == p)
    ax = ax or plt.gca()
    ax.axhline(1, color="0.7", linewidth=0.8)
    _draw_lines(ax, table, "d", "profile", "npmc")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="$d$", ylabel="$P_d$")
    return ax


def _rows(table: "Table", kept: np.ndarray) -> "Table":
    return {name: column[kept] for name, column in table.items()}


def _draw_lines(ax: Axes, table: "Table", x: str, y: str, parameters: Sequence[str]) -> None:
    """The parameters that vary go in the legend, and the rest in the title."""
    keys = np.column_stack([table[name] for name in parameters])
    lines, varies = np.unique(keys, axis=0), (keys != keys[:1]).any(axis=0)

    def describe(values: np.ndarray, shown: np.ndarray) -> str:
        named = zip(parameters, values, shown, strict=True)
        return ", ".join(f"${_SYMBOLS[name]}$ = {value:g}" for name, value, show in named if show)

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
    if 1 < len(lines) <= _MOST_NAMED_LINES:
        ax.legend(fontsize="small", frameon=False)
    if missing := np.isnan(table[f"{y}_mean"]).sum():
        ax.set_title(f"{missing} missing: not converged", loc="right", color="tab:red", fontsize="small")
