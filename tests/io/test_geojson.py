import json
from types import SimpleNamespace

import numpy as np
import pytest

import jaxcopy as jc
from jaxcopy.io.geojson import links_geojson


def test_a_number_that_is_not_finite_is_null():
    habitat = SimpleNamespace(positions=np.eye(2), lonlat=False)
    text = links_geojson(jc.complete(2), habitat, [{"rate": 2.0, "error": np.inf}])
    assert json.loads(text)["features"][0]["properties"] == {"rate": 2, "error": None}


@pytest.mark.parametrize(
    ("ends", "expected"),
    [
        ([[179, 10], [-177, 14]], [[[179, 10], [180, 11]], [[-180, 11], [-177, 14]]]),
        ([[181, 10], [177, 14]], [[[-179, 10], [-180, 11]], [[180, 11], [177, 14]]]),
        ([[180, 10], [-177, 14]], [[-180, 10], [-177, 14]]),
        ([[177, 10], [-180, 14]], [[177, 10], [180, 14]]),
    ],
)
def test_a_link_is_cut_at_the_antimeridian(ends, expected):
    habitat = jc.Habitat(jc.complete(2), ends, lonlat=True)
    geometry = json.loads(links_geojson(habitat.network, habitat, [{}]))["features"][0]["geometry"]
    assert geometry == {"type": "Multi" * (np.ndim(expected) - 2) + "LineString", "coordinates": expected}
