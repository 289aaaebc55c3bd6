import json

import networkx
import numpy as np
import pytest

import jaxcopy as jc


def test_one_site_is_its_own_unstructured_population(run):
    code, out, _ = run("complete:1", "--c", 4, "--lineages", 5, "--sample", "0,0,0,0", "--json")
    report = json.loads(out)
    assert code == 0
    assert report["merger_timescale"] == pytest.approx(
        {"lineages": 5, "timescale": 0.025, "unstructured": 0.025}
    )
    for name, value in {"height": 3 / 8, "length": 11 / 12, "sfs": [1 / 2, 1 / 4, 1 / 6]}.items():
        assert report["genealogy"][name] == pytest.approx(value)
        assert report["genealogy"]["unstructured"][name] == pytest.approx(value)


def test_a_complete_network_is_the_unstructured_one_under_selection(run):
    slopes = json.loads(run("complete:5", "--selection", "--json")[1])["fixation_slope"]
    assert slopes["birth_death"] == pytest.approx({"slope": 0.4, "unstructured": 0.4})
    assert slopes["death_birth"] == pytest.approx({"slope": 0.3, "unstructured": 0.3})


def test_a_sample_is_named_by_labels_and_its_spectrum_is_saved(run, tmp_path):
    (tmp_path / "path.csv").write_text('source,target\n2,"Rome, IT"\n"Rome, IT",0\n0,1\n')
    code, *_ = run(tmp_path / "path.csv", "--sample", '2, "Rome, IT",2,1', "--out", tmp_path / "out")
    exact = jc.mean_genealogy(
        jc.Model.from_network(jc.Network.from_networkx(networkx.path_graph(4))), [0, 1, 0, 3]
    )
    result = json.loads((tmp_path / "out" / "result.json").read_text())
    assert code == 0
    assert result["genealogy"]["sample"] == ["2", "Rome, IT", "2", "1"]
    assert {"sfs.csv", "sfs.png"} <= set(result["files"])
    saved = np.loadtxt(tmp_path / "out" / "sfs.csv", delimiter=",", skiprows=1)
    np.testing.assert_allclose(saved[:, 1], exact.sfs, rtol=1e-8)


def test_a_failure_withholds_nothing_else(run):
    code, out, _ = run("complete:2", "--sample", ",".join("01" * 15), "--lineages", 10**9, "--json")
    report = json.loads(out)
    assert code == 1
    assert set(report["failed"]) == {"the spectrum", "the merger timescale"}
    assert report["genealogy"]["sfs"] is None
    assert 0 < report["genealogy"]["height"] < report["genealogy"]["length"]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--sample", "0"], "two or more members"),
        (["--sample", "0,,1"], "two or more members"),
        (["--sample", "0,9"], "no site 9"),
        (["--lineages", "1"], "--lineages is 1"),
        (["--lineages", "3", "--estimate"], "cannot go with --estimate"),
        (["ring:6", "--selection"], "one INPUT at a time"),
    ],
)
def test_refusals_come_before_any_solve(run, arguments, words):
    code, out, errors = run("ring:5", *arguments)
    assert code and not out
    assert words in errors
