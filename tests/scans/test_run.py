import csv
import errno
import itertools
import json
import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.stats
from matplotlib.figure import Figure

import jaxcopy as jc
from jaxcopy.scans import run as driver
from jaxcopy.scans import tasks

GRID = {"n": 10, "p": [0, 0.1], "realisations": 6}


@pytest.fixture(autouse=True)
def small_tasks(monkeypatch):
    monkeypatch.setattr("jaxcopy.solvers.plan.batches._LARGEST_PART", 4)


@pytest.fixture
def no_figure(monkeypatch):
    """Drawing takes far longer than these scans do."""
    monkeypatch.setattr(driver, "_save_figure", lambda *_: None)


def read_table(path):
    with open(path, newline="") as file:
        header, *rows = csv.reader(file)
    return dict(zip(header, np.array(rows).T, strict=True))


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*.*") if path.name != ".lock"}


def work_done(**options):
    totals = []
    jc.scan(**options, progress=lambda done, total: totals.append(done))
    return totals[-1]


def test_each_point_is_an_ensemble_and_the_files_hold_every_digit(tmp_path):
    scan = jc.scan(**GRID, m=[2, 1, 2], c=np.inf, seed=3, profile=True, out=tmp_path)
    assert list(scan.ensembles) == [(10, p, m, np.inf) for p in (0, 0.1) for m in (1, 2)]
    expected = jc.small_world_ensemble(jax.random.key(3), 10, 0.1, 6, 2.0, np.inf, profile=True)

    results, summary, profiles = (
        read_table(tmp_path / f"{n}.csv") for n in ("results", "summary", "profiles")
    )
    assert results["realisation"].tolist() == list("012345") * 4
    assert set(results["converged"]) == {"True"}
    for name in ("n", "p", "m", "c", "t1", "t2"):
        np.testing.assert_array_equal(results[name].astype(float), scan.results[name])
    np.testing.assert_allclose(scan.results["t2"][-6:], expected.t2, rtol=1e-9)
    assert float(summary["ratio_mean"][-1]) == pytest.approx(expected.ratio.mean())
    assert float(summary["ratio_error"][-1]) == pytest.approx(scipy.stats.sem(np.asarray(expected.ratio)))
    assert float(summary["ratio_error"][0]) == 0
    np.testing.assert_allclose(profiles["profile_mean"][-6:].astype(float), expected.profile.mean(0))
    settings = json.loads((tmp_path / "settings.json").read_text())
    assert (settings["format_version"], settings["seed"], settings["precision"]) == (2, 3, "float64")
    assert (tmp_path / "figure.png").read_bytes().startswith(b"\x89PNG")


def test_only_what_is_missing_is_computed_and_nothing_is_lost(tmp_path, no_figure):
    assert work_done(n=10, p=0.1, realisations=3, out=tmp_path) == 3
    assert work_done(**GRID, out=tmp_path) == 9
    assert work_done(**GRID, out=tmp_path) == 0
    assert len(jc.scan(10, 0.1, realisations=2, out=tmp_path).results["t2"]) == 2
    saved = read_table(tmp_path / "results.csv")["t2"].astype(float)
    np.testing.assert_allclose(saved, jc.scan(**GRID).results["t2"], rtol=1e-12)


@pytest.mark.parametrize("call", ["fsync", "replace"])
def test_a_disk_that_fills_at_any_write_loses_nothing(tmp_path, monkeypatch, no_figure, call):
    jc.scan(**GRID, out=tmp_path / "whole")
    real = getattr(os, call)
    for room in range(7):  # The settings, four parts and two tables.
        writes, out = itertools.count(), tmp_path / str(room)

        def fill_up(*arguments, writes=writes, room=room):
            if next(writes) >= room:
                raise OSError(errno.ENOSPC, "No space left on device")
            return real(*arguments)

        with monkeypatch.context() as patch:
            patch.setattr(os, call, fill_up)
            with pytest.raises(OSError, match="No space left"):
                jc.scan(**GRID, out=out)
        assert work_done(**GRID, out=out) == [12, 12, 8, 6, 2, 0, 0][room]
        for name in ("results.csv", "summary.csv"):
            assert (out / name).read_bytes() == (tmp_path / "whole" / name).read_bytes()


@pytest.mark.parametrize(
    "change",
    [
        {"seed": 1},
        {"rtol": 1e-6},
        {"profile": True},
        {"precision": False},
        {"elasticities": True},
        {"estimate": True},
        {"family": "watts-strogatz", "degree": 4},
    ],
)
def test_conflicting_settings_are_refused_and_change_nothing(tmp_path, no_figure, change):
    jc.scan(**GRID, out=tmp_path)
    before, options = contents(tmp_path), dict(change)
    with jax.enable_x64(options.pop("precision", True)), pytest.raises(ValueError, match=next(iter(change))):
        jc.scan(**GRID, **options, out=tmp_path)
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("results.csv", "mine", "no settings.json"),
        ("settings.json", "[1]", "does not hold the settings"),
        ("settings.json", "{", "does not hold the settings"),
        ("settings.json", '{"format": "jaxcopy scan", "format_version": 3}', "version 3.*Upgrade"),
    ],
)
def test_a_foreign_or_newer_folder_is_left_alone(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(ValueError, match=message):
        jc.scan(**GRID, out=tmp_path)
    assert contents(tmp_path) == {tmp_path / name: text.encode()}


def test_a_second_writer_is_refused(tmp_path, no_figure):
    def intrude(done, total):
        with pytest.raises(ValueError, match="Another scan is writing"):
            jc.scan(**GRID, out=tmp_path)
        tries.append(done)

    tries = []
    jc.scan(**GRID, out=tmp_path, progress=intrude)
    assert tries == [0, 4, 6, 10, 12]


@pytest.mark.parametrize("locks", [True, False])
def test_what_a_killed_scan_was_writing_is_removed(tmp_path, no_figure, monkeypatch, locks):
    jc.scan(**GRID, out=tmp_path)
    monkeypatch.setattr("jaxcopy.scans.folder._has_locks", lambda _: locks)
    with monkeypatch.context() as killed:
        killed.setattr(os, "replace", lambda *_: None)
        killed.setattr(Path, "unlink", lambda *_, **__: None)
        jc.scan(**GRID | {"realisations": 7}, out=tmp_path)
    recent, *old = drafts = list(tmp_path.rglob("*.tmp"))
    assert {draft.parent for draft in drafts} == {tmp_path, tmp_path / "parts"}
    (tmp_path / ".mine.tmp").touch()
    for path in (*old, tmp_path / ".mine.tmp"):
        os.utime(path, (0, 0))
    jc.scan(**GRID, out=tmp_path)
    assert set(tmp_path.rglob("*.tmp")) == {tmp_path / ".mine.tmp", *[recent] * (not locks)}


def test_a_damaged_part_is_named_and_can_be_replaced(tmp_path, no_figure):
    jc.scan(**GRID, out=tmp_path)
    part = tmp_path / "parts" / "n10_p0.1_m1.0_c1.0_0-3.npz"
    part.write_bytes(part.read_bytes()[:300])
    with pytest.raises(ValueError, match=f"{part.name} is damaged"):
        jc.scan(**GRID, out=tmp_path)
    part.unlink()
    assert work_done(**GRID, out=tmp_path) == 4


def test_a_version_1_folder_opens_and_its_seed_still_gives_its_networks(tmp_path, no_figure):
    shutil.copytree(Path(__file__).with_name("scan_version_1"), tmp_path, dirs_exist_ok=True)
    stored = read_table(tmp_path / "results.csv")["t2"].astype(float)
    grid = {"n": [10, 80], "p": 0.02, "realisations": 3, "seed": 1}
    assert work_done(**grid, out=tmp_path) == 0
    np.testing.assert_array_equal(jc.scan(**grid, out=tmp_path).results["t2"], stored)
    np.testing.assert_allclose(jc.scan(**grid).results["t2"], stored, rtol=1e-9)

    record = {path: data for path, data in contents(tmp_path).items() if path.suffix != ".csv"}
    assert work_done(**grid | {"realisations": 4}, out=tmp_path) == 2
    assert record.items() < contents(tmp_path).items()
    with pytest.raises(ValueError, match="elasticities False, not True"):
        jc.scan(**grid, elasticities=True, out=tmp_path)


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOSYS])
def test_a_file_system_without_locks_still_scans_and_resumes(tmp_path, no_figure, monkeypatch, caplog, code):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    (tmp_path / ".lock").write_text("4242\nanother-host\n")  # As a killed scan's soft lock would be left.
    assert work_done(n=10, p=0.1, realisations=3, out=tmp_path) == 3
    assert work_done(**GRID, out=tmp_path) == 9
    assert "has no locks" in caplog.text

    def overtake(*_):
        settings = tmp_path / "settings.json"
        settings.write_text(settings.read_text().replace('"seed": 0', '"seed": 5'))

    with pytest.raises(ValueError, match="seed 5, not 0"):
        jc.scan(12, 0.1, realisations=2, out=tmp_path, progress=overtake)
    assert not list(tmp_path.glob("parts/n12*"))


def test_an_executor_works_in_the_precision_of_its_caller(float32):
    with ThreadPoolExecutor(2) as threads:  # These do not inherit the fixture's setting.
        results = jc.scan(**GRID, executor=threads).results
    assert results["t2"].dtype == np.float32
    np.testing.assert_array_equal(results["t2"], jc.scan(**GRID).results["t2"])


def test_a_failure_shows_in_the_tables_and_the_figure(monkeypatch):
    solve = tasks.solve_task

    def fail_once(task, work):
        found = solve(task, work)
        if task.point.p and task.start:
            found["t2"][0], found["converged"][0], found["reasons"][0] = np.nan, False, "?"
        return found

    monkeypatch.setattr(tasks, "solve_task", fail_once)
    with pytest.warns(RuntimeWarning, match="1 of 12"):
        scan = jc.scan(**GRID)
    assert scan.summary["failures"].tolist() == [0, 1]
    assert np.isnan(scan.summary["ratio_mean"]).tolist() == [False, True]
    assert "1 missing" in jc.plot.timescale_ratio(scan, ax=Figure().subplots()).get_title("right")


def test_figures_draw_the_means_with_their_errors():
    scan = jc.scan(10, [0, 0.1, 0.2], realisations=6, profile=True)
    mean, error = scan.summary["ratio_mean"][1:], scan.summary["ratio_error"][1:]
    ((line, _, (bars,)),) = jc.plot.timescale_ratio(scan, against="np", ax=Figure().subplots()).containers[:1]
    np.testing.assert_allclose(line.get_xydata().astype(float), [[1, mean[0]]])
    np.testing.assert_allclose(bars.get_segments()[0][:, 1], [mean[0] - error[0], mean[0] + error[0]])
    legend = jc.plot.timescale_ratio(scan, ax=Figure().subplots()).get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["$p$ = 0", "$p$ = 0.1", "$p$ = 0.2"]

    ((line, *_),) = jc.plot.ring_profiles(scan, p=0.2, ax=Figure().subplots()).containers
    np.testing.assert_allclose(line.get_xydata()[:, 1], scan.ensembles[10, 0.2, 1, 1].profile.mean(0))
    with pytest.raises(ValueError, match=r"no p = 0\.3"):
        jc.plot.ring_profiles(scan, p=0.3)
    with pytest.raises(ValueError, match="profile=True"):
        jc.plot.ring_profiles(jc.scan(**GRID))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": []}, r"n is \[\]"),
        ({"n": [10, 20.5]}, r"n is 20\.5"),
        ({"n": [10, 10**6]}, "GB"),
        ({"p": [0.1, -1]}, "p is -1"),
        ({"m": [1, 0]}, "m is 0"),
        ({"c": [[1]]}, "a list of them"),
        ({"seed": 2**32}, "seed is"),
        ({"executor": 4}, "executor is"),
        ({"n": 10**6, "p": 1e-6}, "--estimate"),
        ({"n": 10**6, "estimate": True}, "--np"),
        ({"family": "tree"}, "Choose one of: small-world"),
        ({"p": None}, "needs --p or --np or --degree"),
        ({"np": 2}, "only one of them"),
        ({"p": None, "np": 11}, "np is 11"),
        ({"p": None, "degree": 1}, "degree is 1"),
        ({"family": "ring"}, "takes no --p"),
        ({"family": "regular", "p": None}, "needs --degree"),
        ({"family": "regular", "p": None, "degree": np.nan}, "degree is nan"),
        ({"family": "regular", "p": None, "degree": 3, "n": 11}, "an even number"),
        ({"family": "scale-free", "p": None, "degree": 3}, "an even number"),
        ({"family": "geometric", "p": None, "degree": 8}, "at most 7"),
        ({"family": "power-law", "p": None, "degree": 4}, "needs --exponent"),
        ({"family": "power-law", "p": None, "degree": 4, "exponent": 1}, "exponent is 1"),
        ({"family": "power-law", "p": None, "degree": 0.5, "exponent": 3}, "from 1 to n - 1"),
        ({"exponent": 3}, "takes no --exponent"),
        ({"family": "own", "p": None}, "Choose one of"),
        ({"family": lambda n, seed: jc.ring(n)}, "Set p inside it"),
        ({"family": "torus", "p": None}, "Try 9 or 16"),
        ({"family": "torus", "p": None, "n": 9, "profile": True}, "no ring"),
        ({"profile": True, "estimate": True}, "Leave one out"),
    ],
)
def test_bad_arguments_are_refused_before_a_folder_is_made(tmp_path, options, message):
    with pytest.raises(ValueError, match=message):
        jc.scan(**GRID | options, out=tmp_path / "scan")
    assert not (tmp_path / "scan").exists()
