import json
from types import SimpleNamespace

import numpy as np

import jaxcopy as jc
from jaxcopy.io.geojson import links_geojson


def test_a_number_that_is_not_finite_is_null():
    habitat = SimpleNamespace(positions=np.eye(2), lonlat=False)
    text = links_geojson(jc.complete(2), habitat, [{"rate": 2.0, "error": np.inf}])
    assert json.loads(text)["features"][0]["properties"] == {"rate": 2, "error": None}
