import csv
import json

import networkx
import numpy as np
import pytest
import reference

import jaxcopy as jc

TRIANGLE = (1 - np.eye(3)) / 2


def assert_follows(report, c):
    theory = [reference.diversity(TRIANGLE, c, time / report["site_size"]).mean() for time in report["time"]]
    np.testing.assert_allclose(report["theory"], theory, rtol=1e-7)
    gaps = np.abs(np.subtract(report["simulated"], theory))
    assert (gaps <= 4 * np.array(report["standard_error"]) + 0.005).all()


@pytest.mark.slow
def test_it_defaults_to_a_hundred_on_each_site_and_says_so(run):
    code, out, err = run("ring:3", "--json", "--replicates", 100)
    report = json.loads(out)
    assert code == 0 and report["site_size"] == 100 and "M = 100 individuals (the default" in err
    assert report["time"][-1] == pytest.approx(200 * reference.solve(TRIANGLE, 1.0).t2)
    assert_follows(report, 1.0)


@pytest.mark.slow
def test_one_on_each_site_is_drawn_over_infinite_c(run, tmp_path):
    names = ["=1+1", "$x$", "c"]
    networkx.write_gml(networkx.complete_graph(names), tmp_path / "triangle.gml")
    code, out, err = run(tmp_path / "triangle.gml", "--site-size", 1, "--replicates", 2000, "--out", tmp_path)
    report = json.loads((tmp_path / "result.json").read_text())
    assert code == 0 and "infinite c" in err
    assert f"{2000 - report['fixed']} stopped at the time limit" in out
    assert_follows(report, np.inf)
    assert (tmp_path / "diversity.png").read_bytes().startswith(b"\x89PNG")
    table = np.loadtxt(tmp_path / "diversity.csv", delimiter=",", skiprows=1)
    assert table[:, 1].tolist() == report["simulated"]
    winners = [
        row["winning_site"] for row in csv.DictReader((tmp_path / "fixation.csv").read_text().split("\n"))
    ]
    assert set(winners) == {"'=1+1", "$x$", "c", ""} and winners.count("") == 2000 - report["fixed"]


def test_the_seed_fixes_the_runs(run):
    outputs = [run("ring:3", "--site-size", 1, "--replicates", 100, "--seed", seed)[1] for seed in (1, 1, 2)]
    assert outputs[0] == outputs[1] != outputs[2]


def test_it_goes_on_without_a_theory_that_does_not_fit(run, monkeypatch):
    def refuse(*_, **__):
        raise jc.TooLargeError("It needs too much memory.")

    monkeypatch.setattr(jc, "diversity", refuse, raising=False)
    code, out, err = run("ring:3", "--site-size", 1, "--replicates", 100, "--json")
    assert code == 0 and "without the theory" in err and set(json.loads(out)["theory"]) == {None}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--site-size", 2.5], "whole number"),
        (["--c", "inf"], "c is infinite"),
        (["--duration", "nan"], "--duration"),
        (["--max-events", 0], "--max-events"),
        (["--duration", 1e12], "Lower --site-size"),
        (["--out", __file__], "Cannot write"),
    ],
)
def test_bad_options_are_named(run, options, message):
    code, out, err = run("ring:3", *options)
    assert code == 1 and not out and message in err


@pytest.mark.parametrize(("runs", "theory"), [(np.ones(3), None), (np.ones((2, 3)), np.ones(2))])
def test_the_figure_refuses_mismatched_shapes(runs, theory):
    with pytest.raises(ValueError, match="has shape"):
        jc.plot.simulated_diversity([0, 1, 2], runs, theory=theory)
