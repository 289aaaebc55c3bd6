"""Fitted links as GeoJSON, which a GIS opens."""

import json
import math
from collections.abc import Sequence
from typing import Any

from jaxcopy.inference.globe import near_longitude
from jaxcopy.inference.habitat import Habitat
from jaxcopy.networks.network import Network

FORMAT_VERSION = 1


def links_geojson(network: Network, habitat: Habitat, properties: Sequence[dict[str, Any]]) -> str:
    """A line from the source to the target of each link, in the order of `network.links()`."""
    sources, targets, _ = network.links()
    starts, ends = habitat.positions[sources], habitat.positions[targets]
    if habitat.lonlat:  # A link takes the short way, which may be across the antimeridian.
        starts = near_longitude(starts, 0)
        ends = near_longitude(ends, starts[:, 0])
    features = [
        {"type": "Feature", "geometry": _line(start, end, habitat.lonlat), "properties": _finite(known)}
        for start, end, known in zip(starts.tolist(), ends.tolist(), properties, strict=True)
    ]
    collection = {"type": "FeatureCollection", "format_version": FORMAT_VERSION, "features": features}
    return json.dumps(collection, allow_nan=False) + "\n"


def _line(start: list[float], end: list[float], lonlat: bool) -> dict[str, Any]:
    """One that runs past 180 degrees is cut in two there, as RFC 7946 asks in section 3.1.9."""
    if not lonlat or abs(end[0]) <= 180:
        return {"type": "LineString", "coordinates": [start, end]}
    edge = math.copysign(180, end[0])
    latitude = start[1] + (end[1] - start[1]) * (edge - start[0]) / (end[0] - start[0])
    near, far = [start, [edge, latitude]], [[-edge, latitude], [end[0] - 2 * edge, end[1]]]
    if start[0] == edge:
        return {"type": "LineString", "coordinates": far}
    return {"type": "MultiLineString", "coordinates": [near, far]}


def _finite(properties: dict[str, Any]) -> dict[str, Any]:
    """JSON has no infinity or NaN, so those become null."""
    return {
        name: None if isinstance(value, float) and not math.isfinite(value) else value
        for name, value in properties.items()
    }
