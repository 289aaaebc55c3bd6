"""Scans of other families, with elasticities and estimates."""

import json

import networkx as nx
import numpy as np
import pytest
import reference
from matplotlib.figure import Figure

import jaxcopy as jc
from jaxcopy.networks import families
from jaxcopy.plot.scans import overview
from jaxcopy.scans import run as driver

OWN = {
    "small-world": {"p": 0.2},
    "ring": {},
    "complete": {},
    "torus": {},
    "regular": {"degree": 4},
    "scale-free": {"degree": 4},
    "geometric": {"degree": 3},
    "watts-strogatz": {"p": 0.3, "degree": 4},
    "power-law": {"degree": 3, "exponent": 2.5},
}


@pytest.fixture(autouse=True)
def no_figure(monkeypatch):
    monkeypatch.setattr(driver, "_save_figure", lambda *_: None)


@pytest.mark.parametrize(
    ("family", "compiled"),
    [
        *((name, False) for name in families.FAMILIES),
        pytest.param("small-world", True, marks=pytest.mark.slow),
        ("geometric", True),
    ],
)
def test_saved_times_and_elasticities_match_dense_b(tmp_path, monkeypatch, family, compiled):
    if compiled:
        monkeypatch.setattr("jaxcopy.solvers.plan.batches.repays_compiling", lambda *_, **__: True)
    options = {"family": family, "m": 0.5, "c": 2, "seed": 4, "elasticities": True, **OWN[family]}
    jc.scan(9, realisations=2, out=tmp_path, **options)
    scan = jc.scan(9, realisations=3, out=tmp_path, **options)
    assert list(scan.ensembles) == [(9, *OWN[family].values(), 0.5, 2)]
    results, step = scan.results, np.exp(1e-4)
    for k in range(3):
        links = nx.to_numpy_array(families.draw(families.Shape(family, 9, **OWN[family]), 4, k).to_networkx())

        def t2(m, c, links=links):
            return reference.solve(m * links / links.sum(1, keepdims=True), c).t2

        assert results["t2"][k] == pytest.approx(t2(0.5, 2), rel=1e-9)
        assert results.get("sites", [9] * 3)[k] == len(links)
        by_m, by_c = t2(0.5 * step, 2) / t2(0.5 / step, 2), t2(0.5, 2 * step) / t2(0.5, 2 / step)
        found = results["elasticity_m"][k], results["elasticity_c"][k]
        np.testing.assert_allclose(found, np.log([by_m, by_c]) / 2e-4, atol=1e-7)
    assert scan.summary["elasticity_c_mean"] + scan.summary["elasticity_m_mean"] == pytest.approx(-1)


def test_the_profile_and_the_elasticities_come_from_one_solve():
    both, plain = (jc.scan(12, 0.1, realisations=2, elasticities=True, profile=p) for p in (True, False))
    np.testing.assert_allclose(both.results["elasticity_c"], plain.results["elasticity_c"], rtol=1e-7)
    ring = jc.scan(6, family="ring", realisations=1, profile=True).profiles["profile_mean"]
    np.testing.assert_allclose(ring, jc.scan(6, 0, realisations=1, profile=True).profiles["profile_mean"])


def test_np_and_degree_are_other_ways_to_give_p():
    scan = jc.scan([10, 49], np=[1, 3], realisations=1)
    assert [point[:2] for point in scan.ensembles] == [(n, k / n) for n in (10, 49) for k in (1, 3)]
    assert scan.summary["np"].tolist() == [1, 3, 1, 3]
    assert list(jc.scan(13, degree=4, realisations=1).ensembles) == [(13, 0.2, 1, 1)]


@pytest.mark.parametrize(
    "family",
    [
        {"family": "power-law", "degree": 6, "exponent": 2.8},
        {"family": lambda n, seed: nx.random_regular_graph(6, n, seed)},
    ],
    ids=["power-law", "own"],
)
def test_estimates_lie_within_their_errors_and_resume_exactly(tmp_path, family):
    options = family | {"elasticities": True}
    exact = jc.scan(150, realisations=3, **options).results
    options |= {"estimate": True, "rtol": 0.05}
    jc.scan(150, realisations=1, out=tmp_path, **options)
    found = jc.scan(150, realisations=3, out=tmp_path, **options).results
    assert (np.abs(found["t2"] - exact["t2"]) < 4 * found["standard_error"]).all()
    assert (3 * found["standard_error"] <= 0.05 * found["t2"]).all()
    assert (np.abs(found["elasticity_c"] - exact["elasticity_c"]) < 4 * found["elasticity_error"]).all()
    np.testing.assert_array_equal(found["t2"], jc.scan(150, realisations=3, **options).results["t2"])


def test_copies_of_one_estimate_do_not_shrink_its_error():
    scan = jc.scan(60, family="complete", realisations=50, estimate=True, rtol=0.05)
    assert scan.summary["t2_error"] == pytest.approx(scan.results["standard_error"][0])
    assert scan.summary["t2_error"] > 0


def test_a_folder_opens_but_does_not_grow_once_the_draws_have_changed(tmp_path, monkeypatch, request):
    options = {"family": "regular", "degree": 4, "out": tmp_path}
    before = jc.scan(12, realisations=2, **options).results["t2"]
    assert "networkx" in json.loads((tmp_path / "settings.json").read_text())
    generator = nx.random_regular_graph
    monkeypatch.setattr(nx, "random_regular_graph", lambda degree, n, seed: generator(degree, n, seed + 1))
    families.fingerprint.cache_clear()
    request.addfinalizer(families.fingerprint.cache_clear)
    np.testing.assert_array_equal(jc.scan(12, realisations=2, **options).results["t2"], before)
    with pytest.raises(ValueError, match="draw other regular networks"):
        jc.scan(12, realisations=3, **options)


@pytest.mark.parametrize(
    ("options", "label", "x", "lines"),
    [
        ({"n": [10, 20, 30], "np": [1, 2]}, "$N$", [10, 20, 30], ["$Np$ = 1", "$Np$ = 2"]),
        ({"n": [10, 20], "np": [1, 2, 3]}, "$Np$", [1, 2, 3], ["$N$ = 10", "$N$ = 20"]),
        ({"n": [10, 20], "degree": [3, 4, 5]}, "mean degree", [3, 4, 5], ["$N$ = 10", "$N$ = 20"]),
        ({"n": 10, "family": "regular", "degree": [3, 4]}, "mean degree", [3, 4], []),
        ({"n": 20, "family": "power-law", "degree": 4, "exponent": [2, 3]}, "exponent", [2, 3], []),
        ({"n": [9, 20], "family": lambda n, seed: jc.ring(n)}, "$N$", [9, 20], []),
        ({"n": 10, "family": "ring", "m": [1, 2]}, "$m$", [1, 2], []),
        ({"n": 10, "family": "ring", "c": [1, 2, np.inf]}, "$c$", [1, 2], []),
    ],
)
def test_the_figure_shows_what_was_scanned(options, label, x, lines):
    scan = jc.scan(**options, realisations=1)
    ax = overview(scan, [name for name in ("np", "degree", "exponent") if name in options]).axes[0]
    assert ax.get_xlabel() == label
    assert ax.containers[0][0].get_xdata().tolist() == x
    assert [text.get_text() for text in getattr(ax.get_legend(), "texts", [])] == lines


def test_lines_follow_the_parameter_that_was_held_fixed():
    scan = jc.scan([10, 20, 30], np=[1, 2], realisations=1)
    assert len(jc.plot.timescale_ratio(scan, ax=Figure().subplots()).containers) == 2
    with pytest.raises(ValueError, match="Choose one of n, m, c"):
        jc.plot.timescale_ratio(jc.scan(10, family="ring"), against="p")
