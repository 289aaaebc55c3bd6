"""`Habitat`: a network whose sites have positions, on a plane or on the globe."""

import math
import warnings
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.spatial import KDTree

from jaxcopy.checks import whole_number
from jaxcopy.inference.globe import EqualAreaMap, densified, unit_vectors
from jaxcopy.memory import dense_bytes, require_memory
from jaxcopy.networks.network import Network, require_network

_ROW_HEIGHT = math.sqrt(3) / 2  # Of a triangular lattice, in spacings.
# In spacings. No point is further from the lattice, so the sites this near a region are connected.
_COVERING_RADIUS = 1 / math.sqrt(3)
_SPACINGS_TRIED = 12  # The count of sites moves in jumps and may never equal `size`, so the nearest is kept.
_NEIGHBOUR_DISTANCE = 1.01  # In spacings: 1, with room for rounding. The next sites are 1.73 away.
_FIT_ARRAYS = 16  # Any fit holds at least so many N x N arrays.


@dataclass(frozen=True, eq=False)
class Habitat:
    """A network whose sites have positions. Lay a grid with `Habitat.grid`, or place a network of your own.

    Args:
        network: the sites and their links.
        positions: x and y of each site, with shape (N, 2).
        lonlat: whether x and y are longitude and latitude, in degrees. Distances are then on the sphere.
        outline: the corners of a polygon round the habitat, with shape (K, 2), for maps to show.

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
    outline: np.ndarray | None = None

    def __post_init__(self) -> None:
        require_network(self.network)
        object.__setattr__(self, "positions", _points("positions", self.positions, self.lonlat))
        if self.outline is not None:
            object.__setattr__(self, "outline", _points("outline", self.outline, self.lonlat))
        if len(self.positions) != self.network.num_sites:
            raise ValueError(
                f"There are {len(self.positions)} positions. "
                f"Give one for each of {self.network.num_sites} sites."
            )

    @classmethod
    def grid(cls, size: int, points: Any = None, *, outline: Any = None, lonlat: bool = False) -> "Habitat":
        """Lay a triangular grid over an outline, or else over the convex hull of some points.

        Args:
            size: about how many sites the grid should have.
            points: x and y of the samples, with shape (K, 2).
            outline: the corners of a polygon, in order, with shape (K, 2).
            lonlat: whether x and y are longitude and latitude, in degrees. Each site then stands for the
                same area of the sphere.

        Returns:
            The `Habitat`. Its network is connected, and its sites are numbered from 0.

        Raises:
            ValueError: if there is nothing to cover, or the outline crosses itself or exceeds a hemisphere.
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
        corners = (
            _points("points", points, lonlat) if outline is None else _points("outline", outline, lonlat)
        )
        if lonlat:
            corners = corners if outline is None else densified(corners)
            projection = EqualAreaMap.around(corners)
            corners = projection.flatten(corners)
        sites, spacing = _lattice(_region(corners, is_outline=outline is not None), size)
        ends = KDTree(sites).query_pairs(_NEIGHBOUR_DISTANCE * spacing, output_type="ndarray").T
        linked = scipy.sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), (len(sites),) * 2)
        network = Network.from_adjacency(linked + linked.T)
        return cls(network, projection.restore(sites) if lonlat else sites, lonlat, outline)

    def nearest(self, points: Any) -> list[Hashable]:
        """Find the site that each point belongs to. It warns of points that lie off the network.

        Args:
            points: x and y, with shape (K, 2).

        Returns:
            The label of the nearest site to each point, as `fit_rates` takes them in `samples`.

        Raises:
            ValueError: if most points are further from every site than the longest link is long.

        Example:
            >>> field = jc.Habitat.grid(50, outline=[[0, 0], [3, 0], [3, 2], [0, 2]])
            >>> field.nearest(field.positions[[7, 3]] + 0.01)
            [7, 3]
        """
        points = _points("points", points, self.lonlat)
        sites, places = (unit_vectors(p) if self.lonlat else p for p in (self.positions, points))
        distances, nearest = KDTree(sites).query(places)
        sources, targets, _ = self.network.links()
        far = distances > np.linalg.norm(sites[sources] - sites[targets], axis=1).max(initial=0)
        if far.any():
            x, y = points[distances.argmax()]
            problem = (
                f"{far.sum()} of {len(points)} samples lie more than a link's length from every site, "
                f"the furthest being sample {distances.argmax() + 1}, at ({x:g}, {y:g})."
            )
            if far.mean() > 0.5:
                raise ValueError(f"{problem} Give all coordinates in one unit, with x or longitude first.")
            warnings.warn(f"{problem} Each goes to its nearest site.", RuntimeWarning, stacklevel=2)
        labels = self.network.labels
        return [labels[site] for site in nearest]


def _points(name: str, value: Any, lonlat: bool) -> np.ndarray:
    points = np.array(value, float)  # Float32 would lose the metres of a map's coordinates.
    if points.ndim != 2 or points.shape[1] != 2 or not points.size or not np.isfinite(points).all():
        raise ValueError(f"{name} has shape {points.shape}. Give a finite x and y in each row.")
    if lonlat:
        for x, y in points[(np.abs(points) > (360, 90)).any(axis=1)][:1]:
            raise ValueError(
                f"({x:g}, {y:g}) in the {name} is no longitude and latitude. Give degrees, longitude first."
            )
    return points


def _region(corners: np.ndarray, is_outline: bool) -> Any:
    """The shape to cover: the polygon of an outline, or the convex hull of samples."""
    import shapely

    if len(np.unique(corners, axis=0)) < 2 + is_outline:
        raise ValueError(
            "There is no area to cover. Give samples in two places, or an outline of three corners."
        )
    if not is_outline:
        return shapely.MultiPoint(corners).convex_hull
    region = shapely.Polygon(corners)
    # An outline that was traced by hand may have a slight loop, which changes its area little.
    mended = shapely.make_valid(region)
    if not abs(mended.area - region.area) < 0.05 * mended.area:
        raise ValueError(
            "The outline crosses itself, or is a line. List its corners in order round the habitat."
        )
    return mended


class _Lattice(NamedTuple):
    sites: np.ndarray
    spacing: float


def _lattice(region: Any, size: int) -> _Lattice:
    """About `size` points of a triangular lattice that cover the region."""
    import shapely

    shapely.prepare(region)
    low, high = np.reshape(region.bounds, (2, 2))

    def cover(spacing: float) -> np.ndarray:
        steps = spacing * np.array([1, _ROW_HEIGHT])
        columns, rows = np.ceil((high - low) / 2 / steps).astype(int) + 1
        x, y = np.meshgrid(np.arange(-columns, columns + 1), np.arange(-rows, rows + 1))
        # Every other row is shifted by half a spacing.
        points = (low + high) / 2 + steps * np.column_stack([(x + y % 2 / 2).ravel(), y.ravel()])
        return points[shapely.dwithin(region, shapely.points(points), _COVERING_RADIUS * spacing)]

    # At spacing h, the sites fill the region and a margin:
    # size * _ROW_HEIGHT h^2 = area + perimeter * _COVERING_RADIUS h.
    spacing = np.roots([size * _ROW_HEIGHT, -region.length * _COVERING_RADIUS, -region.area]).max()
    tried = []
    for _ in range(_SPACINGS_TRIED):
        tried.append(_Lattice(cover(spacing), spacing))
        spacing *= (len(tried[-1].sites) / size) ** 0.4  # Below 1/2, so as not to hop between two counts.
    return min(tried, key=lambda lattice: abs(len(lattice.sites) - size))
