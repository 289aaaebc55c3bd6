"""The figure of the IICR through time."""

from collections.abc import Hashable, Mapping
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from jaxcopy.plot.style import short_label

_MOST_IN_LEGEND = 20  # A longer legend would hide the curves.
_HEADROOM = 100  # Over the highest of the curves' own minima. Lineages that start apart have no upper bound.


def iicr_curves(times: Any, iicr: Mapping[tuple[Hashable, Hashable], Any], *, ax: Axes | None = None) -> Axes:
    """Draw the IICR of some pairs of demes on logarithmic axes. A pair from two demes is dashed.

    Args:
        times: how long ago. Time 0 cannot be shown.
        iicr: for each pair of labels, the `iicr` of `coalescence_rate` at those times.
        ax: the axes to draw on; by default the current ones.

    Returns:
        The axes.

    Raises:
        ValueError: if a curve does not have one value for each time.

    Example:
        >>> ring, times = jc.Model.from_network(jc.ring(8)), np.geomspace(0.1, 100)
        >>> ax = jc.plot.iicr_curves(times, {(0, 0): jc.coalescence_rate(ring, times, pair=(0, 0)).iicr})
        >>> print(ax.get_xscale(), ax.get_yscale())
        log log
    """
    times, curves = np.asarray(times), {pair: np.asarray(curve) for pair, curve in iicr.items()}
    if times.ndim != 1 or not curves or any(curve.shape != times.shape for curve in curves.values()):
        raise ValueError(
            f"times has shape {times.shape}. Give a list, and curves with a value for each time."
        )
    ax, order = ax or plt.gca(), np.argsort(times)
    order = order[times[order] > 0]
    lines = [
        ax.plot(times[order], curve[order], "-" if a == b else "--")[0] for (a, b), curve in curves.items()
    ]
    ax.set(xscale="log", yscale="log", xlabel="time ago", ylabel="IICR, 1 / coalescence rate")

    # The axis shows all of each curve within a deme. One between demes may run off the top at early times.
    shown = {pair: curve[order][np.isfinite(curve[order])] for pair, curve in curves.items()}
    if finite := [curve for curve in shown.values() if curve.size]:
        within = [curve.max() for (a, b), curve in shown.items() if a == b and curve.size]
        top = max([_HEADROOM * max(curve.min() for curve in finite), *within])
        ax.set_ylim(min(curve.min() for curve in finite) / 1.5, 1.5 * min(top, max(map(np.max, finite))))
    else:  # Matplotlib cannot find the limits of a logarithmic axis that has no points.
        ax.set(ylim=(1, 10), title="No curve is finite at these times")
    if len(lines) <= _MOST_IN_LEGEND:
        names = [f"{short_label(a)}, {short_label(b)}" for a, b in curves]
        for text in ax.legend(lines, names, fontsize="small").get_texts():
            text.set_parse_math(False)
    return ax
