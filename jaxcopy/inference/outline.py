"""The area that a grid covers: an outline with any parts and holes, or the hull of the samples."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxcopy.inference.globe import unit_vectors

_LEAST_CORNERS = 3
_SLIGHT_LOOP = 0.05  # An outline that was traced by hand may cross itself, and lose this share of its area.
_INSIDE = 0.99  # A ring with this share of its area in another is a hole, though it may touch the edge.
_MOST_STRAYS = 0.25  # A larger share of the places is a part of the habitat.
_STRAY_FACTOR = 2.0  # A lost sign takes a sample at least about this much further out than all the rest.
FEW_PLACES = 8  # Among fewer, one often lies far out by chance, so the factor grows.


def is_geometry(outline: Any) -> bool:
    return hasattr(outline, "geom_type")


def closed_rings(corners: np.ndarray) -> list[np.ndarray]:
    """The corners, parted wherever they return to the first of a ring. That repeat is dropped."""
    rings = []
    while len(corners):
        is_first = (corners == corners[0]).all(axis=1)
        returns = np.flatnonzero(is_first & (np.cumsum(~is_first) >= _LEAST_CORNERS - 1))
        stop = returns[0] if returns.size else len(corners)
        rings.append(corners[:stop])
        # Some programs repeat it, or go back to the very first corner after each hole.
        rest = corners[stop:]
        is_new = (rest != corners[0]).any(axis=1) & (rest != rings[0][0]).any(axis=1)
        corners = rest[np.cumsum(is_new) > 0]
    return rings


def parts(outline: Any) -> list[list[np.ndarray]]:
    """The rings of each polygon of a geometry. All those of an array count as one polygon's."""
    import shapely

    if not is_geometry(outline):
        return [closed_rings(outline)]
    polygons = shapely.get_parts(outline)
    return [[shapely.get_coordinates(ring)[:-1] for ring in shapely.get_rings(p)] for p in polygons]


def outline_region(polygons: list[list[np.ndarray]], flatten: Callable[[np.ndarray], np.ndarray]) -> Any:
    """Within a polygon, a ring that lies inside the larger ones is a hole."""
    import shapely

    regions = []
    for rings in polygons:
        region, *others = sorted((_area(flatten(ring)) for ring in rings), key=lambda area: -area.area)
        for area in others:
            is_hole = region.intersection(area).area > _INSIDE * area.area
            region = region.difference(area) if is_hole else region.union(area)
        regions.append(region)
    region = regions[0] if len(regions) == 1 else shapely.union_all(regions)
    if region.is_empty:
        raise ValueError("The outline lists one ring twice, so its hole leaves no area. Delete the repeat.")
    return region


def _area(ring: np.ndarray) -> Any:
    import shapely

    if len(np.unique(ring, axis=0)) < _LEAST_CORNERS:
        raise ValueError("There is no area to cover. Give each ring of the outline three corners or more.")
    drawn = shapely.Polygon(ring)
    mended = shapely.make_valid(drawn)
    if not abs(mended.area - drawn.area) < _SLIGHT_LOOP * mended.area:
        raise ValueError(
            "The outline crosses itself, or is a line. List its corners in order round the habitat, "
            "and end each of several rings by repeating its first corner."
        )
    return mended


def hull(points: np.ndarray) -> Any:
    import shapely

    if len(np.unique(points, axis=0)) < 2:
        raise ValueError("There is no area to cover. Give samples in two places, or an outline.")
    return shapely.MultiPoint(points).convex_hull


def strays(points: np.ndarray, lonlat: bool) -> np.ndarray:
    """Which points lie so far from all the others that they would stretch a grid. The furthest is first."""
    points = unit_vectors(points) if lonlat else points
    places = np.unique(points, axis=0)
    centre = np.median(places, axis=0)
    radii = np.sort(np.linalg.norm(places - centre, axis=1))
    for rest in range(max(int((1 - _MOST_STRAYS) * len(places)), 2), len(places)):
        if radii[rest] > radii[rest - 1] * _STRAY_FACTOR * max(FEW_PLACES / rest, 1):
            distances = np.linalg.norm(points - centre, axis=1)
            return np.argsort(-distances, kind="stable")[: np.count_nonzero(distances >= radii[rest])]
    return np.zeros(0, int)
