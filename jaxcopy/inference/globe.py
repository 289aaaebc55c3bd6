"""Longitudes and latitudes, in degrees: as points in space, and on a flat map that keeps areas."""

from dataclasses import dataclass

import numpy as np


def unit_vectors(points: np.ndarray) -> np.ndarray:
    """Rows of longitude and latitude as rows of x, y and z on the unit sphere."""
    longitude, latitude = np.radians(points).T
    return np.column_stack(
        [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)]
    )


def central_longitude(points: np.ndarray) -> float:
    """That of the mean in space, which the date line does not disturb."""
    x, y, _ = unit_vectors(points).mean(axis=0)
    return float(np.degrees(np.arctan2(y, x)))


def near_longitude(points: np.ndarray, centre: float | np.ndarray) -> np.ndarray:
    """The same places, with longitudes within 180 degrees of `centre`, so that no date line parts them."""
    turns = np.round((points[:, 0] - centre) / 360)
    return np.column_stack([points[:, 0] - 360 * turns, points[:, 1]])


def densified(corners: np.ndarray) -> np.ndarray:
    """A polygon with a corner every degree, so that a side along a parallel follows it on any map."""
    ends = near_longitude(np.roll(corners, -1, axis=0), corners[:, 0])
    counts = 1 + np.abs(ends - corners).max(axis=1).astype(int)
    sides = zip(corners, ends, counts, strict=True)
    return np.concatenate([np.linspace(start, end, count, endpoint=False) for start, end, count in sides])


@dataclass(frozen=True)
class EqualAreaMap:
    """Lambert's azimuthal projection."""

    axes: np.ndarray
    """East, north and up at the centre, as rows."""

    @classmethod
    def around(cls, points: np.ndarray) -> "EqualAreaMap":
        vectors = unit_vectors(points)
        # The middle of their range, since a mean would follow the densest samples.
        up = (vectors.min(axis=0) + vectors.max(axis=0)) / 2
        if not (vectors @ up > 0).all():  # At the rim of a hemisphere, shapes are already stretched twofold.
            raise ValueError(
                "The habitat spans more than a hemisphere, too much for one even grid. "
                "Give a network of your own, with the positions of its sites."
            )
        up, longitude = up / np.linalg.norm(up), np.arctan2(up[1], up[0])
        east = np.array([-np.sin(longitude), np.cos(longitude), 0])
        return cls(np.stack([east, np.cross(up, east), up]))

    def flatten(self, points: np.ndarray) -> np.ndarray:
        """Longitudes and latitudes as x and y on the map, in radii of the globe."""
        local = unit_vectors(points) @ self.axes.T
        return local[:, :2] * np.sqrt(2 / (1 + local[:, 2:]))

    def restore(self, flat: np.ndarray) -> np.ndarray:
        """The inverse of `flatten`."""
        squares = np.minimum((flat**2).sum(axis=1, keepdims=True), 4)  # 4 is the antipode.
        x, y, z = (np.hstack([flat * np.sqrt(1 - squares / 4), 1 - squares / 2]) @ self.axes).T
        return np.degrees(np.column_stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]))
