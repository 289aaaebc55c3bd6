import csv
import functools
import os
import subprocess
import sys
import time

import networkx
import numpy as np
import pytest

import jaxcopy as jc
from jaxcopy.ensembles import members, small_worlds

MANY_POINTS = ["--family", "regular", "--n", "10", "--degree", "3", "--realisations", "4"]
MANY_POINTS += ["--elasticities", "--m", ",".join(map(str, range(1, 41)))]


def saved_t2(folder):
    with open(folder / "results.csv", newline="") as file:
        return [float(row["t2"]) for row in csv.DictReader(file)]


@functools.cache
def expected_t2():
    return jc.scan(10, family="regular", degree=3, m=range(1, 41), realisations=4, elasticities=True).results[
        "t2"
    ]


def test_a_scan_prints_its_summary(run, tmp_path):
    code, out, err = run("--n", "10", "--p", "0,0.1", "--realisations", "5", "--seed", "2", "--out", tmp_path)
    assert code == 0
    _, ring, random = out.splitlines()
    assert "0.2732" in ring
    assert "±" not in ring
    expected = jc.scan(10, [0, 0.1], realisations=5, seed=2)
    assert f"{expected.summary['t2_mean'][1]:.5g} ±" in random
    assert saved_t2(tmp_path) == expected.results["t2"].tolist()
    assert "results.csv" in err


def test_failures_give_an_error_after_saving(run, tmp_path, monkeypatch):
    def fail_once(columns, _):
        return [members.failure("Too stiff.", members.Goal(1e-9)), *members.rows_or_again(columns, None)[1:]]

    monkeypatch.setattr(small_worlds, "rows_or_again", fail_once)
    code, _, err = run("--n", "10", "--p", "0.1", "--realisations", "3", "--out", tmp_path)
    assert code == 1
    assert "1 of 3 realisations did not converge" in err
    assert "Too stiff." in err
    assert "Too stiff." in (tmp_path / "results.csv").read_text()
    assert np.isnan(saved_t2(tmp_path)).tolist() == [True, False, False]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--n", "10,,20", "--p", "0.1"], "--n is '10,,20'"),
        (["--n", "10", "--p", "often"], "--p is 'often'"),
        (["--n", "10", "--p", "2"], "p is 2"),
        (["--n", "10", "--p", "0.1", "--c", "nan"], "c is nan"),
        (["--n", "10", "--p", "0.1", "--realisations", "0"], "realisations is 0"),
    ],
)
def test_bad_input_gets_a_message(run, tmp_path, arguments, message):
    code, out, err = run(*arguments, "--out", tmp_path / "scan")
    assert (code, out) == (1, "")
    assert message in err
    assert not (tmp_path / "scan").exists()


def test_disconnected_draws_are_told(run, tmp_path):
    code, out, err = run(
        *["--family", "geometric", "--n", "60", "--degree", "3", "--realisations", "3", "--out"], tmp_path
    )
    assert code == 0
    assert "sites kept" in out
    assert "3 of 3 draws were disconnected" in err


def test_dask_is_optional(run, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    code, _, err = run("--n", "10", "--p", "0.1", "--dask", "unused", "--out", tmp_path)
    assert code == 1
    assert "jaxcopy[dask]" in err


@pytest.mark.slow
def test_a_killed_scan_resumes_to_the_same_results(run, tmp_path):
    with subprocess.Popen([sys.executable, "-m", "jaxcopy", "scan", *MANY_POINTS, "--out", tmp_path]) as scan:
        while scan.poll() is None and len(list(tmp_path.glob("parts/n*"))) < 3:
            time.sleep(0.01)
        scan.kill()
    kept = {part: part.stat().st_ino for part in tmp_path.glob("parts/n*")}
    assert len(kept) >= 3
    assert run(*MANY_POINTS, "--out", tmp_path)[0] == 0
    assert {part: part.stat().st_ino for part in kept} == kept
    np.testing.assert_array_equal(saved_t2(tmp_path), expected_t2())


@pytest.mark.slow
def test_a_dask_cluster_finishes_a_scan_though_a_worker_is_killed(run, tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    psutil = pytest.importorskip("psutil")
    from jaxcopy.scans import run as driver

    # Even with no dashboard the scheduler serves HTTP, by default on a fixed port.
    local = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path / "dask"}
    local["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster:
        save, killed = driver.save_part, []

        def save_then_kill(*arguments):
            save(*arguments)
            if not killed:
                busy = max(cluster.scheduler.workers.values(), key=lambda worker: len(worker.processing))
                killed.append((len(busy.processing), busy.pid))
                psutil.Process(busy.pid).kill()

        monkeypatch.setattr(driver, "save_part", save_then_kill)
        code, _, _ = run(*MANY_POINTS, "--dask", cluster.scheduler_address, "--out", tmp_path / "scan")

        # This driver would fail as soon as it started a device.
        command = "-m jaxcopy scan --family power-law --n 100 --degree 6 --exponent 2.5 --realisations 2"
        command += " --estimate --elasticities --dask"
        command = [sys.executable, *command.split(), cluster.scheduler_address, "--out", tmp_path / "other"]
        driver_status = subprocess.run(command, env=os.environ | {"JAX_PLATFORMS": "absent"}).returncode

        own = {"family": lambda n, seed: networkx.random_labeled_tree(n, seed=seed), "elasticities": True}
        with distributed.Client(cluster, set_as_default=False) as client:
            there = jc.scan([8, 9], **own, realisations=3, executor=client.get_executor()).results
    np.testing.assert_equal(there, jc.scan([8, 9], **own, realisations=3).results)
    assert code == 0
    ((unfinished, pid),) = killed
    assert unfinished > 0
    assert pid != os.getpid()
    np.testing.assert_array_equal(saved_t2(tmp_path / "scan"), expected_t2())
    assert driver_status == 0
