"""Figures of quantities that belong to pairs of sites."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from jaxcopy.plot.style import add_colorbar, colouring, short_label

if TYPE_CHECKING:
    from jaxcopy.coalescent.results import Quasistationary

_MOST_TICKS = 36  # More labels along one side would run into each other.


def pair_matrix(
    values: Any,
    *,
    labels: Sequence[Hashable] | None = None,
    name: str = "",
    centre: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a quantity of pairs of sites, such as F_ST or the structure factor, as an image.

    Args:
        values: an N x N array. NaN is left blank.
        labels: the names of the N sites; by default their numbers.
        name: the label of the colour bar.
        centre: a value from which the colours diverge, such as 1 for the structure factor.
        ax: the axes to draw on; by default the current ones.

    Returns:
        The axes.

    Raises:
        ValueError: if `values` is not square, or `labels` has another length.

    Example:
        >>> model = jc.Model.from_network(jc.ring(4))
        >>> ax = jc.plot.pair_matrix(jc.fst(model), labels=["N", "E", "S", "W"], name="F_ST")
        >>> [label.get_text() for label in ax.get_xticklabels()]
        ['N', 'E', 'S', 'W']
    """
    values = np.asarray(values)
    if values.ndim != 2 or values.shape[0] != values.shape[1]:
        raise ValueError(f"values has shape {values.shape}. Give a square array, with a row for each site.")
    names = _site_names(labels, len(values))
    ax = ax or plt.gca()
    # Shrinking the numbers rather than their colours takes a quarter of the memory.
    image = ax.imshow(values, interpolation_stage="data", **colouring(values, centre=centre))
    add_colorbar(ax, image, name)
    stride = -(-len(values) // _MOST_TICKS)  # Rounded up.
    ticks = range(0, len(values), stride)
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
    """Draw the diversity H_ij(t) of a few pairs of sites against time.

    Args:
        times: K times.
        diversity: what `diversity` gives at those times, with shape (K, N, N).
        quasistationary: the model's slowest mode, to add the asymptotes H(0) P_ij exp(-t / T2) as dashes.
        initial: H(0), for the asymptotes.
        pairs: pairs of site numbers. By default the most diverse pair, a middling one and the least diverse.
        labels: the names of the N sites; by default their numbers.
        ax: the axes to draw on; by default the current ones.

    Returns:
        The axes.

    Raises:
        ValueError: if there is not one array for each time, and one label for each site.

    Example:
        >>> model, times = jc.Model.from_network(jc.ring(8)), np.linspace(0, 30, 7)
        >>> ax = jc.plot.diversity_curves(times, jc.diversity(model, times), pairs=[(0, 0), (0, 4)])
        >>> [line.get_label() for line in ax.lines]
        ['(0, 0)', '(0, 4)']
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
