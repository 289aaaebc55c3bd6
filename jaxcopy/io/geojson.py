"""Fitted links as GeoJSON, which a GIS opens."""

import json
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxcopy.inference.globe import near_longitude
from jaxcopy.inference.habitat import Habitat
from jaxcopy.networks.network import Network

FORMAT_VERSION = 1


def links_geojson(network: Network, habitat: Habitat, properties: Sequence[dict[str, Any]]) -> str:
    """A LineString from the source to the target of each link, in the order of `network.links()`."""
    sources, targets, _ = network.links()
    starts, ends = habitat.positions[sources], habitat.positions[targets]
    if habitat.lonlat:  # A link across the date line runs past 180 degrees, and not round the world.
        starts = near_longitude(starts, 0)
        ends = near_longitude(ends, starts[:, 0])
    features = [
        {
            "type": "Feature",
            "geometry": {"type": "LineString", "coordinates": line},
            "properties": _finite(known),
        }
        for line, known in zip(np.stack([starts, ends], axis=1).tolist(), properties, strict=True)
    ]
    collection = {"type": "FeatureCollection", "format_version": FORMAT_VERSION, "features": features}
    return json.dumps(collection, allow_nan=False) + "\n"


def _finite(properties: dict[str, Any]) -> dict[str, Any]:
    """JSON has no infinity or NaN, so those become null."""
    return {
        name: None if isinstance(value, float) and not math.isfinite(value) else value
        for name, value in properties.items()
    }
