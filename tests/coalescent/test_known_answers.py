"""Small, awkward models whose times are known to many digits, on each path that a solve can take."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest
import reference
from reference import assert_close

import jaxcopy as jc

CASES = json.loads((Path(__file__).parents[1] / "known_answers.json").read_text())


def model_of(case):
    return jc.Model.from_rates(case["rates"], c=np.array(case["c"], float))


@pytest.mark.parametrize("case", CASES, ids=[case["name"] for case in CASES])
def test_known_answer(case):
    model = model_of(case)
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


@pytest.mark.slow
def test_known_times_on_each_path(on_each_path):
    solve = on_each_path(jc.timescales)
    for case in CASES:
        found = solve(model_of(case))
        assert (found.t1, found.t2) == pytest.approx((case["t1"], case["t2"]), rel=1e-9), case["name"]


@pytest.mark.parametrize("reversible", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_stiff_models_on_each_path(on_each_path, reversible):
    solve = on_each_path(jc.timescales)
    for rates, c in reference.stiff_models(range(30, 45), reversible=reversible):
        found, exact = solve(jc.Model.from_rates(rates, c)), reference.solve_precisely(rates, c)
        assert (found.t1, found.t2) == pytest.approx((exact.t1, exact.t2), rel=1e-9)


@pytest.mark.slow
def test_stiff_models_in_one_batch():
    cases = list(reference.stiff_models(range(30, 45)))
    solve = jax.jit(jax.vmap(lambda rates, c: jc.timescales(jc.Model.from_rates(rates, c, reversible=True))))
    found = solve(*(np.stack(part) for part in zip(*cases, strict=True)))
    exact = [reference.solve_precisely(*case) for case in cases]
    np.testing.assert_allclose(np.transpose([found.t1, found.t2]), [(x.t1, x.t2) for x in exact], rtol=1e-9)
