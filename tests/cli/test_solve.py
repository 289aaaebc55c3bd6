import csv
import json
import re
import subprocess
import sys
import time

import jax
import networkx
import numpy as np
import pytest
import reference
import scipy.linalg

import jaxcopy as jc
from jaxcopy.backend import hardware, on_host
from jaxcopy.cli import folder, terminal
from jaxcopy.progress import report

LABELS = ["$x$", "=1+1", "Köln, Süd", "d", "e", "f", "g", "h"]
WEIGHTS = reference.random_rates(0, reversible=False) + reference.random_rates(0, reversible=False).T
RATES = WEIGHTS / WEIGHTS.sum(axis=1, keepdims=True)
# Rates with c on the diagonal, for which T2 is over ten times T1 but not ten times T3.
THIRD_TIMESCALE_MATTERS = [[4, 0.02, 0.01, 5], [5, 1, 270, 3], [4.5, 5, 0, 0.5], [0.03, 18, 0.3, 2400]]


@pytest.fixture
def network(tmp_path):
    """An undirected network of eight sites with awkward labels, listed in the order of LABELS."""
    graph = networkx.relabel_nodes(networkx.from_numpy_array(WEIGHTS), dict(enumerate(LABELS)))
    networkx.write_gml(graph, tmp_path / "network.gml")
    return tmp_path / "network.gml"


def rates_file(tmp_path, rates):
    np.save(tmp_path / "rates.npy", rates)
    return tmp_path / "rates.npy", "--rates"


def table(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.reader(file))


def numbers(path, labels=1):
    return np.array([row[labels:] for row in table(path)[1:]], float)


def test_json_is_alone_on_standard_output_and_matches_dense_b(run, network):
    code, out, _ = run(network, "--json", "--m", 0.5, "--c", 2, "--site-size", 10, "--method", "lanczos")
    report, exact = json.loads(out), reference.solve(0.5 * RATES, 2)
    assert code == 0
    expected = {"t1": 10 * exact.t1, "t2": 10 * exact.t2, "t3": 10 * exact.t3, "ratio": exact.t1 / exact.t2}
    assert {key: report[key] for key in expected} == pytest.approx(expected, rel=1e-9)
    assert [report[key] for key in ("sites", "reversible", "method", "converged")] == [
        8,
        True,
        "lanczos",
        True,
    ]


@pytest.mark.parametrize(("c", "verdict"), [(0.1, "timescales separate"), (5, "timescales do not separate")])
def test_one_sentence_gives_the_verdict(run, network, c, verdict):
    _, out, _ = run(network, "--c", c)
    assert f"T2      = {reference.solve(RATES, c).t2:.10g}"[:-2] in out
    assert verdict in out.splitlines()[-1]
    assert "T3" not in out


def test_without_detailed_balance_the_verdict_rests_on_t3(run, tmp_path):
    rates = np.array(THIRD_TIMESCALE_MATTERS)
    exact = reference.solve(rates, np.diag(rates))
    assert exact.t2 / exact.t3 < 10 < exact.t2 / exact.t1
    (tmp_path / "c.csv").write_text("site,c\n" + "".join(f"{i},{c}\n" for i, c in enumerate(np.diag(rates))))
    _, out, _ = run(*rates_file(tmp_path, rates), "--c", tmp_path / "c.csv")
    assert f"T3      = {exact.t3:.10g}"[:-2] in out
    assert "do not separate" in out and "times T3" in out


def test_no_separation_is_claimed_when_t3_fails(run, tmp_path, monkeypatch):
    def fail(model, rtol):
        raise jc.ConvergenceError("No luck.")

    monkeypatch.setitem(vars(jc), "third_timescale", fail)
    _, out, err = run(*rates_file(tmp_path, THIRD_TIMESCALE_MATTERS), "--c", 1e-3, "--json")
    assert (json.loads(out)["t3"], json.loads(out)["separated"]) == (None, None)
    assert "T3 was not found. No luck." in err


@pytest.mark.parametrize("options", [(), ("--json",)])
def test_t1_and_t2_do_not_wait_for_t3(run, tmp_path, monkeypatch, options):
    def interrupt(model, rtol):
        raise KeyboardInterrupt

    monkeypatch.setitem(vars(jc), "third_timescale", interrupt)
    code, out, err = run(*rates_file(tmp_path, THIRD_TIMESCALE_MATTERS), "--out", tmp_path / "out", *options)
    t2 = reference.solve(THIRD_TIMESCALE_MATTERS, 1).t2
    assert code and f"T2      = {t2:.10g}"[:-2] in (err if options else out)
    assert json.loads((tmp_path / "out" / "result.json").read_text())["t2"] == pytest.approx(t2)


def test_a_long_solve_shows_its_error_falling(monkeypatch, capsys):
    monkeypatch.setattr(terminal, "_HEARTBEAT_SECONDS", 0.01)
    with terminal.solving("Finding T2"), on_host():
        for error in (1e-2, 1e-5):
            report("a method", error)
            time.sleep(0.3)
    errors = re.findall(r"so far; a method: the error is (\S+)", capsys.readouterr().err)
    assert (errors[0], errors[-1]) == ("1.0e-02", "1.0e-05")


def test_one_site(run):
    assert json.loads(run("complete:1", "--c", 2, "--json")[1])["t2"] == pytest.approx(0.5)
    assert "no structure" in run("complete:1", "--c", "inf")[1]


def test_every_saved_table_matches_dense_b(run, network, tmp_path):
    out = tmp_path / "new" / "folder"
    extras = ["--times", "0,2.5", "--coalescence-times", "--fst", "--mutation-rate", 0.01]
    code, _, _ = run(network, "--out", out, *extras)
    exact, times = reference.solve(RATES, 1), reference.coalescence_times(RATES, 1)
    mutating = 0.02 * np.eye(64) - reference.pair_matrix(RATES, 1)[0]
    assert code == 0
    for stem, expected in {
        "stationary": reference.stationary(RATES)[:, None],
        "structure_factor": exact.p,
        "quasistationary_distribution": exact.q,
        "coalescence_times": times,
        "fst": 1 - np.add.outer(np.diag(times), np.diag(times)) / (2 * times),
        "equilibrium_diversity": scipy.linalg.solve(mutating, np.full(64, 0.02)).reshape(8, 8),
    }.items():
        reference.assert_close(numbers(out / f"{stem}.csv"), expected, 1e-7)
    later = numbers(out / "diversity.csv", labels=2)[8:]
    reference.assert_close(later, reference.diversity(RATES, 1, 2.5), 1e-7)
    assert table(out / "diversity.csv")[9][:2] == ["2.5", "$x$"]
    assert table(out / "fst.csv")[0][1:3] == ["$x$", "'=1+1"]

    result = json.loads((out / "result.json").read_text())
    assert (result["format_version"], result["t2"]) == (1, pytest.approx(exact.t2))
    assert {*result["files"], "result.json"} == {file.name for file in out.iterdir()}
    assert [file.read_bytes()[:4] for file in out.glob("*.png")] == [b"\x89PNG"] * 5
    assert "no part of this result: diversity.csv" in run(network, "--out", out)[2]


def test_large_arrays_are_saved_for_numpy(run, network, tmp_path, monkeypatch):
    monkeypatch.setattr(folder, "_MOST_NUMBERS_AS_TEXT", 10)
    run(network, "--out", tmp_path)
    with np.load(tmp_path / "structure_factor.npz") as saved:
        reference.assert_close(saved["values"], reference.solve(RATES, 1).p, 1e-7)
        assert saved["labels"].tolist() == LABELS


def test_the_rest_is_saved_where_p_and_q_are_not_defined(run, tmp_path):
    chain = np.eye(4, k=1)
    code, _, err = run(*rates_file(tmp_path, chain), "--c", 5, "--out", tmp_path)
    assert code == 0 and "not defined" in err
    files = json.loads((tmp_path / "result.json").read_text())["files"]
    assert files == ["stationary.csv"]


def test_one_failure_costs_none_of_the_other_tables(run, network, tmp_path, monkeypatch):
    def fail(model, rtol):
        raise jc.ConvergenceError("No luck.")

    monkeypatch.setitem(vars(jc), "coalescence_times", fail)
    code, out, _ = run(network, "--out", tmp_path, "--coalescence-times", "--mutation-rate", 0.01, "--json")
    assert code == 1 and json.loads(out)["failed"] == {"the coalescence times": "No luck."}
    assert (tmp_path / "equilibrium_diversity.csv").exists()


def test_p_and_q_that_do_not_fit_in_memory_are_a_failure(run, network, tmp_path, monkeypatch):
    timescales = jc.timescales

    def leave_little_memory(*arguments, **options):
        result = timescales(*arguments, **options)
        little = hardware.local_hardware()._replace(memory=1000, host_memory=1000)
        monkeypatch.setattr(hardware, "_pretended", [little])
        return result

    monkeypatch.setitem(vars(jc), "timescales", leave_little_memory)
    code, _, _ = run(network, "--out", tmp_path)
    result = json.loads((tmp_path / "result.json").read_text())
    assert code == 1 and result["files"] == ["stationary.csv"]
    assert "has 1.0 kB" in result["failed"]["P and Q"]


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (jax.errors.JaxRuntimeError("INTERNAL: cuSolver internal error\nbuffers"), "The device failed"),
        (jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: 9 bytes\nbuffers"), "The memory ran out"),
        (ValueError("RESOURCE_EXHAUSTED: 9 bytes\nbuffers"), "The memory ran out"),
        (MemoryError(), "The memory ran out"),
    ],
)
def test_a_failing_device_costs_only_the_quantity_that_met_it(
    run, network, tmp_path, monkeypatch, error, message
):
    def fail(*arguments, **options):
        raise error

    monkeypatch.setitem(vars(jc), "stationary", fail)
    code, out, _ = run(network, "--out", tmp_path, "--json")
    ((name, reason),) = json.loads(out)["failed"].items()
    assert (code, name) == (1, "Q_k") and message in reason and "buffers" not in reason
    assert (tmp_path / "structure_factor.csv").exists()

    monkeypatch.setitem(vars(jc), "timescales", fail)
    code, out, err = run(network)
    assert (code, out) == (1, "") and f"Error: {message}" in err


@pytest.mark.parametrize("name", ["ring:10000000", "small-world:10000000:1e-9"])
def test_a_network_whose_pairs_cannot_fit_is_never_built(run, name):
    code, _, err = run(name)
    assert code == 1 and "--estimate" in err and "Built" not in err


def test_sensitivities_are_ranked_and_name_the_right_link(run, network, tmp_path):
    _, out, _ = run(network, "--sensitivity", "--out", tmp_path)
    sites, links = numbers(tmp_path / "sensitivity_sites.csv"), numbers(tmp_path / "sensitivity_links.csv", 2)
    assert sites.sum() == pytest.approx(-1) and len(links) == np.count_nonzero(RATES)
    assert (np.diff(np.abs(links[:, 1])) <= 0).all()
    source, target = (
        LABELS.index(name.lstrip("'")) for name in table(tmp_path / "sensitivity_links.csv")[1][:2]
    )
    nudged = RATES.copy()
    nudged[target, source] *= 1 + 1e-6
    change = reference.solve(nudged, 1).t2 / reference.solve(RATES, 1).t2 - 1
    assert links[0] == pytest.approx([RATES[target, source], change / 1e-6], rel=1e-4)
    assert f"{links[0, 1]:+.3g}" in out


def test_the_threshold_for_cooperation(run, tmp_path):
    report = json.loads(run("ring:8", "--benefit-cost", "--json", "--out", tmp_path)[1])
    assert report["critical_benefit_cost"] == pytest.approx((8 - 2) / (8 / 2 - 2))
    assert numbers(tmp_path / "benefit_cost.csv", labels=0).item() == report["critical_benefit_cost"]
    networkx.write_gml(networkx.star_graph(7), tmp_path / "star.gml")
    assert "infinity  cooperation is never favoured" in run(tmp_path / "star.gml", "--benefit-cost")[1]


def test_an_estimate_is_within_its_error(run):
    report = json.loads(run("complete:50", "--estimate", "--seed", 3, "--json")[1])
    # On the complete network a pair is either together or apart.
    exact = -1 / np.linalg.eigvals([[-3, 2], [2 / 49, -2 / 49]]).max()
    assert report["method"] == "estimate"
    assert abs(report["t2"] - exact) < 4 * report["standard_error"] < 0.05 * exact


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--fst"], "Add --out"),
        (["--estimate", "--sensitivity"], "cannot go with --estimate"),
        (["--times", "1,soon", "--out", "new"], "'1,soon'"),
        (["--times", "-1", "--out", "new"], "0 or more"),
        (["--mutation-rate", "-1", "--out", "new"], "--mutation-rate is -1"),
        (["--method", "magic"], "'magic'"),
        (["--rtol", "1e-20"], "beyond float64"),
        (["--out", "taken/result.json"], "it is a file"),
        (["--out", "taken"], "was not written by jaxcopy solve"),
        (["--out", "future"], "format version 2"),
    ],
)
def test_bad_options_are_refused_and_nothing_is_lost(run, tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    earlier = {"taken": "[1]", "future": '{"format": "jaxcopy solve", "format_version": 2}'}
    for name, text in earlier.items():
        (tmp_path / name).mkdir()
        (tmp_path / name / "result.json").write_text(text)
    code, out, err = run("ring:8", *arguments)
    assert (code, out) == (1, "") and message in err
    assert {path.name: (path / "result.json").read_text() for path in tmp_path.iterdir()} == earlier


def test_the_input_is_never_replaced(run, tmp_path):
    (tmp_path / "fst.csv").write_text("source,target\na,b\n")
    assert "could replace the input" in run(tmp_path / "fst.csv", "--undirected", "--out", tmp_path)[2]


def test_float32_solves_the_karate_club_without_loading_what_it_does_not_need():
    command = [sys.executable, "-X", "importtime", "-m", "jaxcopy", "solve", "karate", "--json", "--float32"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    report = json.loads(done.stdout)
    assert [report["t1"], report["t2"]] == pytest.approx([9.084781653, 33.25313592], rel=1e-4)
    assert report["t2"] == np.float32(report["t2"]).item()
    assert "matplotlib" not in done.stderr and "optax" not in done.stderr
