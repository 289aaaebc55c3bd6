"""A map of a network, with a value on each link."""

from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from scipy.sparse.csgraph import shortest_path

from jaxcopy.plot.style import add_colorbar, colouring, short_label

if TYPE_CHECKING:
    import scipy.sparse

    from jaxcopy.networks.network import Network

_MOST_NAMED_SITES = 40  # More labels would cover each other.
_MOST_SITES_FOR_PATH_LAYOUT = 300  # Kamada and Kawai's layout works on all pairs of sites, and grows slow.
_LANDMARKS = 64  # Each costs one search of the network. Two coordinates need only a few.


def link_map(
    network: "Network",
    values: Any = None,
    *,
    positions: Any = None,
    name: str = "",
    centre: float | None = None,
    log: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Draw a network, with each link coloured by a value.

    A directed link u -> v is the half of the line next to v, the site that copies.

    Args:
        network: the network to draw.
        values: one number for each link, in the order of `network.links()`; by default the weights.
        positions: x and y of the sites, with shape (N, 2). By default they are laid out from the links.
        name: the label of the colour bar.
        centre: a value from which the colours diverge, such as 0 for elasticities.
        log: whether the colours follow a logarithmic scale.
        ax: the axes to draw on; by default the current ones.

    Returns:
        The axes.

    Raises:
        ValueError: if a shape is wrong, or if `log` comes with a `centre` or a value that is not positive.

    Example:
        >>> found = jc.sensitivity(jc.Model.from_network(jc.ring(8)))
        >>> ax = jc.plot.link_map(found.network, found.to_rate, centre=0, name="elasticity of T2")
        >>> len(ax.collections[0].get_segments())
        16
    """
    sources, targets, weights = network.links()
    values = weights if values is None else np.asarray(values, float)
    if values.shape != weights.shape:
        raise ValueError(f"values has shape {values.shape}. Give one for each of the {len(weights)} links.")
    if log and (centre is not None or (values <= 0).any()):
        raise ValueError("A logarithmic scale needs positive values and no centre. Leave out log=True.")
    size = network.num_sites
    points = _layout(size, sources, targets) if positions is None else np.asarray(positions, float)
    if points.shape != (size, 2) or not np.isfinite(points).all():
        raise ValueError(
            f"positions has shape {points.shape}. Give a finite x and y for each of {size} sites."
        )

    order = np.argsort(values if centre is None else np.abs(values - centre))  # The largest lie on top.
    lines = LineCollection(
        list(link_segments(network, points)[order]),
        array=values[order],
        linewidths=np.clip(40 / np.sqrt(len(values) + 1), 0.5, 3.5),
        **colouring(values, centre=centre, log=log),
    )
    ax = ax or plt.gca()
    ax.add_collection(lines)
    ax.scatter(points[:, 0], points[:, 1], s=min(12, 1000 / size), color="0.2", linewidths=0, zorder=3)
    if size <= _MOST_NAMED_SITES:
        for label, (x, y) in zip(network.labels, points, strict=True):
            ax.text(x, y, f" {short_label(label)}", fontsize="small", va="bottom", parse_math=False)
    if values.size:
        add_colorbar(ax, lines, name)
    ax.set_aspect("equal", adjustable="datalim")
    ax.set_axis_off()
    return ax


def link_segments(network: "Network", points: np.ndarray) -> np.ndarray:
    """The two ends of the line that shows each link: for a directed one, the half next to its target."""
    sources, targets, _ = network.links()
    starts = (points[sources] + points[targets]) / 2 if network.directed else points[sources]
    return np.stack([starts, points[targets]], axis=1)


def _layout(num_sites: int, sources: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Positions from the links alone, so that maps of different values on one network look alike."""
    import networkx  # Slow to import, and a scan's figure has no use for it.

    graph = networkx.empty_graph(num_sites)
    graph.add_edges_from(zip(sources.tolist(), targets.tolist(), strict=True))
    coarse = _from_landmarks(networkx.to_scipy_sparse_array(graph))
    if num_sites > _MOST_SITES_FOR_PATH_LAYOUT:
        return coarse
    # From its usual start on a circle, this layout twists a flat lattice. The circle only parts twin sites.
    circle = networkx.circular_layout(graph)
    start = {site: coarse[site] / (np.abs(coarse).max() or 1) + 0.05 * circle[site] for site in graph}
    places = networkx.kamada_kawai_layout(graph, pos=start)
    return np.array([places[site] for site in range(num_sites)])


def _from_landmarks(links: "scipy.sparse.csr_array") -> np.ndarray:
    """Classical scaling of the hops to a few sites. A spectral layout crowds most sites into a dot."""
    landmarks = np.linspace(0, links.shape[0], _LANDMARKS, endpoint=False, dtype=int)
    hops = shortest_path(links, indices=landmarks).T
    # A site that cannot be reached counts as one hop beyond the furthest that can.
    squares = np.minimum(hops, hops[np.isfinite(hops)].max() + 1) ** 2
    squares -= squares.mean(axis=0)
    axes, variances, _ = np.linalg.svd(squares - squares.mean(axis=1, keepdims=True), full_matrices=False)
    return axes[:, :2] * np.sqrt(variances[:2])
