"""Figures of quantities that belong to pairs of sites."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from jaxcopy.plot.style import add_colorbar, colouring, short_label

if TYPE_CHECKING:
    from jaxcopy.coalescent.results import Quasistationary

_MOST_TICKS = 36


def pair_matrix(
    values: Any,
    *,
    labels: Sequence[Hashable] | None = None,
    name: str = "",
    centre: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """An N x N array, such as the structure factor, as an image. NaN is left blank.

    `name` goes on the colour bar. With `centre`, colours diverge from that value.
    """
    values = np.asarray(values)
    if values.ndim != 2 or values.shape[0] != values.shape[1]:
        raise ValueError(f"values has shape {values.shape}. Give a square array, with a row for each site.")
    names = _site_names(labels, len(values))
    ax = ax or plt.gca()
    # Shrinking the numbers rather than their colours takes a quarter of the memory.
    image = ax.imshow(values, interpolation_stage="data", **colouring(values, centre=centre))
    add_colorbar(ax, image, name)
    ticks = range(0, len(values), -(-len(values) // _MOST_TICKS))
    shown = [short_label(names[site]) for site in ticks]
    ax.set_xticks(ticks, shown, rotation=90, fontsize="x-small", parse_math=False)
    ax.set_yticks(ticks, shown, fontsize="x-small", parse_math=False)
    return ax


def diversity_curves(
    times: Any,
    diversity: Any,
    *,
    quasistationary: "Quasistationary | None" = None,
    initial: float = 1.0,
    pairs: Sequence[tuple[int, int]] | None = None,
    labels: Sequence[Hashable] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """H_ij(t) of a few pairs and, given `quasistationary`, their asymptotes H(0) P_ij exp(-t / T2).

    `pairs` holds site numbers. The default is the most diverse pair, a middling one and the least diverse.
    """
    times, diversity = np.asarray(times), np.asarray(diversity)
    if diversity.ndim != 3 or times.shape != diversity.shape[:1]:
        raise ValueError(
            f"diversity has shape {diversity.shape} and times {times.shape}. Give an N x N array per time."
        )
    names = _site_names(labels, diversity.shape[1])
    order = np.argsort(times)
    ax = ax or plt.gca()
    for i, j in _typical_pairs(diversity[order[-1]]) if pairs is None else pairs:
        pair = f"({short_label(names[i])}, {short_label(names[j])})"
        (curve,) = ax.plot(times[order], diversity[order, i, j], marker=".", label=pair)
        if quasistationary is not None:
            amplitude = initial * float(quasistationary.structure_factor[i, j])
            asymptote = amplitude * np.exp(-times[order] / float(quasistationary.t2))
            ax.plot(times[order], asymptote, "--", color=curve.get_color(), linewidth=1)
    if quasistationary is not None:
        ax.plot([], [], "k--", linewidth=1, label="H(0) P exp(-t / T2)")
    ax.set(xlabel="time", ylabel="diversity H", yscale="log" if (diversity > 0).any() else "linear")
    for text in ax.legend().get_texts():
        text.set_parse_math(False)
    return ax


def _typical_pairs(values: np.ndarray) -> list[tuple[int, int]]:
    """The pairs with the largest, the median and the smallest value. Zeros have no place on a log axis."""
    rows, columns = np.nonzero(np.triu(values > 0))
    if not rows.size:
        return [(0, len(values) - 1)]
    ranked = np.argsort(values[rows, columns])
    return [(rows[k], columns[k]) for k in dict.fromkeys(ranked[[-1, len(ranked) // 2, 0]])]


def _site_names(labels: Sequence[Hashable] | None, num_sites: int) -> Sequence[Hashable]:
    if labels is not None and len(labels) != num_sites:
        raise ValueError(f"There are {len(labels)} labels for {num_sites} sites. Give one for each.")
    return range(num_sites) if labels is None else labels
