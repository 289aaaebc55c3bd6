"""`Habitat`: a network whose sites have positions, on a plane or on the globe."""

import math
import warnings
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.spatial import KDTree

from jaxcopy.checks import whole_number
from jaxcopy.inference.globe import EqualAreaMap, densified, unit_vectors
from jaxcopy.inference.outline import FEW_PLACES, hull, is_geometry, outline_region, parts, strays
from jaxcopy.memory import dense_bytes, require_memory
from jaxcopy.networks.network import Network, require_network

_ROW_HEIGHT = math.sqrt(3) / 2  # Of a triangular lattice, in spacings.
# In spacings. No point is further from the lattice, so the sites this near a region are connected.
_COVERING_RADIUS = 1 / math.sqrt(3)
_SPACINGS_TRIED = 12  # The count of sites moves in jumps and may never equal `size`, so the nearest is kept.
_NEIGHBOUR_DISTANCE = 1.01  # In spacings: 1, with room for rounding. The next sites are 1.73 away.
_MOST_NAMED = 5  # Samples in one message.
_FIT_ARRAYS = 16  # Any fit holds at least so many N x N arrays.


@dataclass(frozen=True, eq=False)
class Habitat:
    """A network whose sites have positions. Lay a grid with `Habitat.grid`, or place a network of your own.

    Args:
        network: the sites and their links.
        positions: x and y of each site, with shape (N, 2).
        lonlat: whether x and y are longitude and latitude, in degrees. Distances are then on the sphere.
        outline: that of the habitat, as `grid` takes it, for maps to show.
        reach: how far a sample may lie from its site without a warning, as a straight line; on the sphere, in
            its radii. By default it is the length of the longest link.

    Raises:
        ValueError: if a position is missing or not finite, or a latitude is beyond a pole.

    Example:
        >>> coast = jc.Habitat(jc.Network.from_networkx(networkx.path_graph("abc")), [[0, 0], [1, 0], [2, 0]])
        >>> coast.nearest([[1.8, 0.1], [0.2, 0]])
        ['c', 'a']
    """

    network: Network
    positions: np.ndarray
    lonlat: bool = False
    outline: Any = None
    reach: float | None = None

    def __post_init__(self) -> None:
        require_network(self.network)
        object.__setattr__(self, "positions", _points("positions", self.positions, self.lonlat))
        if self.outline is not None:
            object.__setattr__(self, "outline", _outline(self.outline, self.lonlat))
        if len(self.positions) != self.network.num_sites:
            raise ValueError(
                f"There are {len(self.positions)} positions. "
                f"Give one for each of {self.network.num_sites} sites."
            )

    @classmethod
    def grid(
        cls,
        size: int,
        points: Any = None,
        *,
        outline: Any = None,
        lonlat: bool = False,
        names: Sequence[Hashable] | None = None,
    ) -> "Habitat":
        """Lay a triangular grid over an outline, or else over the convex hull of some points.

        It warns of points that stretch the hull far beyond the rest, as a slip in a coordinate does.

        Args:
            size: about how many sites the grid should have.
            points: x and y of the samples, with shape (K, 2).
            outline: a Polygon or MultiPolygon of shapely's, or corners in order with shape (K, 2). A ring of
                corners ends where it returns to its first, and one that lies inside another is a hole.
            lonlat: whether x and y are longitude and latitude, in degrees. Each site then stands for the
                same area of the sphere.
            names: of the samples, for messages.

        Returns:
            The `Habitat`. Its sites are numbered from 0. Its network is connected: parts that lie apart are
            joined across their shortest gaps, with a warning.

        Raises:
            ValueError: if there is nothing to cover, or the outline crosses itself or exceeds a hemisphere;
                or if stray points would leave all the others in one or two sites.
            TooLargeError: if a fit on so many sites could not fit in memory.

        Example:
            >>> field = jc.Habitat.grid(50, outline=[[0, 0], [3, 0], [3, 2], [0, 2]])
            >>> 45 <= field.network.num_sites <= 55
            True
        """
        size = whole_number("size", size, 3)
        require_memory(dense_bytes(size, _FIT_ARRAYS), f"A fit on {size:,} sites", "Use a coarser grid.")
        if points is None and outline is None:
            raise ValueError("A grid needs something to cover. Give the samples' points, or an outline.")
        if outline is None:
            corners = _points("points", points, lonlat, names)
            _report_strays(corners, lonlat, size, names)
        else:
            polygons = parts(_outline(outline, lonlat))
            polygons = [list(map(densified, rings)) if lonlat else rings for rings in polygons]
            corners = np.concatenate([ring for rings in polygons for ring in rings])
        projection = EqualAreaMap.around(corners) if lonlat else None
        flatten = projection.flatten if projection else np.asarray
        region = hull(flatten(corners)) if outline is None else outline_region(polygons, flatten)
        sites, spacing = _lattice(region, size)
        positions = projection.restore(sites) if projection else sites
        ends = KDTree(sites).query_pairs(_NEIGHBOUR_DISTANCE * spacing, output_type="ndarray").T
        bridges = _bridges(sites, ends)
        network = Network.from_adjacency(_adjacency(np.hstack([ends, bridges]), len(sites)))
        reach = _longest(unit_vectors(positions) if lonlat else positions, *ends) if bridges.size else None
        return cls(network, positions, lonlat, outline, reach)

    def nearest(self, points: Any, *, names: Sequence[Hashable] | None = None) -> list[Hashable]:
        """Find the site that each point belongs to. It warns of points that lie off the network.

        Args:
            points: x and y, with shape (K, 2).
            names: of the samples, for messages.

        Returns:
            The label of the nearest site to each point, as `fit_rates` takes them in `samples`.

        Raises:
            ValueError: if most points are further from every site than `reach`.

        Example:
            >>> field = jc.Habitat.grid(50, outline=[[0, 0], [3, 0], [3, 2], [0, 2]])
            >>> field.nearest(field.positions[[7, 3]] + 0.01)
            [7, 3]
        """
        points = _points("points", points, self.lonlat, names)
        sites, places = (unit_vectors(p) if self.lonlat else p for p in (self.positions, points))
        distances, nearest = KDTree(sites).query(places)
        far = distances > (self.reach or _longest(sites, *self.network.links()[:2]))
        if far.any():
            problem = (
                f"{far.sum()} of {len(points)} samples lie more than a link's length from every site: "
                f"{_samples(np.argsort(-distances)[: far.sum()], points, names)}."
            )
            if far.mean() > 0.5:
                raise ValueError(f"{problem} Give all coordinates in one unit, with x or longitude first.")
            warnings.warn(f"{problem} Each goes to its nearest site.", RuntimeWarning, stacklevel=2)
        labels = self.network.labels
        return [labels[site] for site in nearest]


def _points(name: str, value: Any, lonlat: bool, names: Sequence[Hashable] | None = None) -> np.ndarray:
    points = np.array(value, float)  # Float32 would lose the metres of a map's coordinates.
    if points.ndim != 2 or points.shape[1] != 2 or not points.size or not np.isfinite(points).all():
        raise ValueError(f"{name} has shape {points.shape}. Give a finite x and y in each row.")
    if names is not None and len(names) != len(points):
        raise ValueError(f"There are {len(names)} names. Give one for each of {len(points)} points.")
    if lonlat and (bad := np.flatnonzero((np.abs(points) > (360, 90)).any(axis=1))).size:
        x, y = points[bad[0]]
        culprit = _samples(bad, points, names) if name == "points" else f"({x:g}, {y:g}) in the {name}"
        raise ValueError(f"This is no longitude and latitude: {culprit}. Give degrees, longitude first.")
    return points


def _outline(outline: Any, lonlat: bool) -> Any:
    if not is_geometry(outline):
        return _points("outline", outline, lonlat)
    if outline.geom_type not in ("Polygon", "MultiPolygon") or outline.is_empty:
        raise ValueError(
            f"The outline is a {outline.geom_type} without area. Give a Polygon or MultiPolygon."
        )
    _points("outline", np.concatenate([ring for rings in parts(outline) for ring in rings]), lonlat)
    return outline


def _report_strays(points: np.ndarray, lonlat: bool, size: int, names: Sequence[Hashable] | None) -> None:
    """A warning, or an error if they would leave many places less than one link of the grid to share."""
    if not (far := strays(points, lonlat)).size:
        return
    problem = (
        f"Far from all the other samples, and so stretching the grid: {_samples(far, points, names)}. "
        "Look for a lost sign, or a code for no value. If the place is right, give an outline."
    )
    places = unit_vectors(points) if lonlat else points
    rest = np.unique(np.delete(places, far, axis=0), axis=0)
    # No link is shorter than if the sites stood in one line.
    if len(rest) >= FEW_PLACES and size * np.ptp(rest, axis=0).max() < np.ptp(places, axis=0).max():
        raise ValueError(problem)
    warnings.warn(problem, RuntimeWarning, stacklevel=3)


def _samples(which: np.ndarray, points: np.ndarray, names: Sequence[Hashable] | None) -> str:
    """The first few of them, for a message."""
    named = (
        f"sample {int(k) + 1 if names is None else names[k]!r}, at ({points[k, 0]:g}, {points[k, 1]:g})"
        for k in which[:_MOST_NAMED]
    )
    return "; ".join(named) + "; ..." * (len(which) > _MOST_NAMED)


def _longest(sites: np.ndarray, sources: np.ndarray, targets: np.ndarray) -> float:
    return float(np.linalg.norm(sites[sources] - sites[targets], axis=1).max(initial=0))


def _adjacency(ends: np.ndarray, size: int) -> scipy.sparse.csr_array:
    linked = scipy.sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), (size, size))
    return linked + linked.T


def _bridges(sites: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The shortest further links that leave no part of the grid cut off, by Prim's algorithm."""
    from scipy.sparse.csgraph import connected_components

    _, part = connected_components(_adjacency(ends, len(sites)))
    joined, bridges = part == 0, []
    while not joined.all():
        inside, outside = np.flatnonzero(joined), np.flatnonzero(~joined)
        gaps, nearest = KDTree(sites[inside]).query(sites[outside])
        bridges.append((inside[nearest[gaps.argmin()]], outside[gaps.argmin()]))
        joined |= part == part[bridges[-1][1]]
    if bridges:
        warnings.warn(
            f"The habitat has {len(bridges) + 1} parts that lie apart. Lineages must be able to meet, so one "
            "link crosses each of the shortest gaps. Its rate stands for all movement between those parts.",
            RuntimeWarning,
            stacklevel=3,
        )
    return np.array(bridges, int).reshape(-1, 2).T


class _Lattice(NamedTuple):
    sites: np.ndarray
    spacing: float


def _lattice(region: Any, size: int) -> _Lattice:
    """About `size` points of a triangular lattice that cover the region."""
    import shapely

    shapely.prepare(region)
    low, high = np.reshape(region.bounds, (2, 2))
    boxes = shapely.bounds(shapely.get_parts(region)).reshape(-1, 2, 2) - (low + high) / 2

    def cover(spacing: float) -> np.ndarray:
        steps = spacing * np.array([1, _ROW_HEIGHT])
        # The rows and columns round each part, since far islands may have a great many between them.
        ranges = zip(np.floor(boxes[:, 0] / steps) - 1, np.ceil(boxes[:, 1] / steps) + 2, strict=True)
        cells = [np.mgrid[first[1] : stop[1], first[0] : stop[0]].reshape(2, -1) for first, stop in ranges]
        y, x = np.unique(np.hstack(cells), axis=1)
        # Every other row is shifted by half a spacing.
        points = (low + high) / 2 + steps * np.column_stack([x + y % 2 / 2, y])
        return points[shapely.dwithin(region, shapely.points(points), _COVERING_RADIUS * spacing)]

    # At spacing h, the sites fill the region and a margin:
    # size * _ROW_HEIGHT h^2 = area + perimeter * _COVERING_RADIUS h.
    spacing = float(np.roots([size * _ROW_HEIGHT, -region.length * _COVERING_RADIUS, -region.area]).max())
    tried = []
    for _ in range(_SPACINGS_TRIED):
        tried.append(_Lattice(cover(spacing), spacing))
        spacing *= (len(tried[-1].sites) / size) ** 0.4  # Below 1/2, so as not to hop between two counts.
    return min(tried, key=lambda lattice: abs(len(lattice.sites) - size))
