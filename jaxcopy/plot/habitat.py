"""A map of fitted rates, at the true positions of the sites."""

from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, LogNorm
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from jaxcopy.inference.globe import central_longitude, near_longitude
from jaxcopy.inference.outline import parts
from jaxcopy.plot.links import link_segments

if TYPE_CHECKING:
    from jaxcopy.inference.fit import Fit
    from jaxcopy.inference.habitat import Habitat

# Grey in the middle, since a white link could not be told from a faded one.
_COLOURS = LinearSegmentedColormap.from_list("rates", ["#7f2704", "#f08a24", "#bdbdbd", "#4a9fd8", "#08306b"])
_LEAST_FACTOR = 4.0  # The scale spans at least this factor each way, so that an even map looks even.
_SLIGHT_DEPARTURE = np.log(1.5)  # A rate that is known to this factor is sure, however near the mean it is.
_LEAST_OPACITY = 0.15  # The most unsure link still shows where the network lies.


def rate_map(fit: "Fit", habitat: "Habitat", *, samples: Any = None, ax: Axes | None = None) -> Axes:
    """Draw each link's rate over their geometric mean: orange for barriers, and blue for corridors.

    After cross-validation, a link fades as two standard errors outgrow its departure from that mean.

    Args:
        fit: from `fit_rates` on `habitat.network`.
        habitat: the positions of the sites, and any outline.
        samples: x and y of the samples, with shape (K, 2). By default the sampled sites are marked.
        ax: where to draw; by default the current axes.

    Returns:
        The axes.

    Raises:
        ValueError: if the fit is of another number of sites than the habitat has.

    Example:
        >>> field = jc.Habitat.grid(8, outline=[[0, 0], [2, 0], [2, 1], [0, 1]])
        >>> times = jc.coalescence_times(jc.Model.from_network(field.network))
        >>> jc.plot.rate_map(jc.fit_rates(field.network, times, smoothness=1), field).get_xlabel()
        'x'
    """
    if fit.network.num_sites != len(habitat.positions):
        raise ValueError(
            f"The fit has {fit.network.num_sites} sites, and the habitat {len(habitat.positions)}. "
            "Give the habitat whose network was fitted."
        )

    def placed(points: Any) -> np.ndarray:
        """On the habitat's side of the date line."""
        points = np.asarray(points, float)
        return near_longitude(points, central_longitude(habitat.positions)) if habitat.lonlat else points

    _, _, rates = fit.network.links()
    sites, log_rates = placed(habitat.positions), np.log(rates)
    departures = log_rates - log_rates.mean()
    factor = max(np.exp(np.abs(departures).max()), _LEAST_FACTOR)
    scale = ScalarMappable(LogNorm(1 / factor, factor), _COLOURS)
    colours = scale.to_rgba(np.exp(departures))
    if fit.rate_errors is not None:
        signal = np.maximum(np.abs(departures), _SLIGHT_DEPARTURE)
        opacity = (signal / np.maximum(2 * np.asarray(fit.rate_errors), signal)) ** 2
        colours[:, 3] = np.maximum(opacity, _LEAST_OPACITY)

    ax = ax or plt.gca()
    order = np.argsort(np.abs(departures))  # The most telling lie on top.
    segments = link_segments(fit.network, sites)[order]
    width = np.clip(60 / np.sqrt(len(order)), 0.8, 4)  # In points. It shrinks with the spacing of a grid.
    ax.add_collection(LineCollection(list(segments), colors=colours[order], linewidths=width))
    for rings in [] if habitat.outline is None else parts(habitat.outline):
        for ring in rings:
            ax.fill(*placed(ring).T, fill=False, edgecolor="0.3", linewidth=0.6)
    marked = sites[~np.isnan(fit.residuals).all(axis=0)] if samples is None else placed(samples)
    ax.scatter(marked[:, 0], marked[:, 1], s=14, color="black", edgecolors="white", linewidths=0.5, zorder=3)
    _add_axes(ax, sites, habitat.lonlat)
    _add_scale(ax, scale, f"rate / {np.exp(log_rates.mean()):.3g}, the geometric mean", factor)
    if fit.held_out is not None:
        ax.set_title(
            f"Held-out R² {fit.held_out:.2f}, against {fit.held_out_uniform:.2f} for one rate everywhere\n"
            "Dots are samples. Faded links are unsure.",
            fontsize="medium",
        )
    return ax


def _add_axes(ax: Axes, sites: np.ndarray, lonlat: bool) -> None:
    ax.set(xlabel="longitude" if lonlat else "x", ylabel="latitude" if lonlat else "y")
    # A degree of longitude shrinks towards the poles.
    ax.set_aspect(1 / max(np.cos(np.radians(sites[:, 1].mean())), 0.1) if lonlat else 1, adjustable="datalim")


def _add_scale(ax: Axes, scale: ScalarMappable, name: str, factor: float) -> None:
    """A colour bar from 1 / `factor` to `factor`. Beyond three decades, only powers of 10 are labelled."""
    ticks = LogLocator(subs=(1, 2, 5) if factor < 30 else (1,))
    bar = ax.figure.colorbar(scale, ax=ax, ticks=ticks, format=FuncFormatter(lambda value, _: f"{value:g}"))
    bar.ax.yaxis.set_minor_formatter(NullFormatter())
    bar.set_label(name)
