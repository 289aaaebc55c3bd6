"""Small, awkward models whose times were computed at 130 digits."""

import json
from pathlib import Path

import numpy as np
import pytest
from reference import assert_close

import jaxcopy as jc

CASES = json.loads((Path(__file__).parents[1] / "known_answers.json").read_text())


@pytest.mark.parametrize("case", CASES, ids=[case["name"] for case in CASES])
def test_known_answer(case):
    model = jc.Model.from_rates(case["rates"], c=np.array(case["c"], float))
    found = jc.timescales(model)
    assert found.t1 == pytest.approx(case["t1"], rel=1e-9)
    assert found.t2 == pytest.approx(case["t2"], rel=1e-9)
    assert jc.third_timescale(model) == pytest.approx(case["t3"], rel=1e-9)
    np.testing.assert_allclose(jc.coalescence_times(model), case["coalescence_times"], rtol=1e-9)
    if "not diagonalisable" in case["name"]:
        with pytest.raises(ValueError, match="P and Q are not defined"):
            jc.quasistationary(model)
        return
    mode = jc.quasistationary(model)
    assert mode.t2 == pytest.approx(case["t2"], rel=1e-9)
    if "distribution" in case:
        assert_close(mode.structure_factor, case["structure_factor"], 1e-9)
        assert_close(mode.distribution, case["distribution"], 1e-9)
