"""Threads and worker processes: the same digits from any number, in any kind of script, and a clean end."""

import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path
from unittest import mock

import jax
import networkx as nx
import numpy as np
import psutil
import pytest

import jaxcopy as jc
from jaxcopy.backend import local_hardware, pretending
from jaxcopy.ensembles import cores, workers
from jaxcopy.solvers.plan import batches as plan

needs_two_cores = pytest.mark.skipif(local_hardware().cores < 2, reason="One core starts no workers.")


def with_cores(count):
    return pretending(local_hardware()._replace(cores=count, host_memory=10**11))


@pytest.fixture(autouse=True)
def as_the_first_thread(monkeypatch):
    """Whichever thread or process the test runner gives us."""
    ours = threading.current_thread()
    monkeypatch.setattr(
        plan, "threading", mock.Mock(current_thread=threading.current_thread, main_thread=lambda: ours)
    )
    monkeypatch.setattr("multiprocessing.parent_process", lambda: None)


def test_no_digit_depends_on_the_threads_or_on_the_other_members(monkeypatch):
    monkeypatch.setattr(plan, "WORKER_SECONDS", np.inf)
    networks = [nx.barabasi_albert_graph(n, 1 + k % 3, k) for k, n in enumerate([40] * 7 + [91, 92, 93])]
    found = []
    for count, some in [(1, networks), (3, networks), (2, networks[3:])]:
        with with_cores(count):
            solved = jc.ensemble(some, elasticities=True)
            worlds = jc.small_world_ensemble(jax.random.key(0), 100, 0.05, 2 * len(some))
        found.append(np.concatenate([solved.t2[-7:], solved.elasticity_c[-7:], worlds.t2[:14]]).tolist())
    assert found[0] == found[1] == found[2]


def test_threads_run_side_by_side_in_the_precision_of_their_caller(float32):
    meeting = threading.Barrier(3, timeout=30)
    with with_cores(3):
        found = cores.in_threads(
            lambda k: (meeting.wait() >= 0, k, jax.enable_x64.value), range(3), lambda _: True
        )
    assert found == [(True, k, False) for k in range(3)]


def test_a_short_job_starts_no_worker(monkeypatch):
    monkeypatch.setattr(workers, "_Pool", lambda *_: pytest.fail("It started workers."))
    with with_cores(64):
        assert cores.in_order(abs, range(-50, 0), lambda _: 10) == list(range(50, 0, -1))


@pytest.mark.slow
@needs_two_cores
def test_what_cannot_be_sent_to_a_worker_is_solved_here(monkeypatch, caplog):
    monkeypatch.setattr(plan, "WORKER_SECONDS", 0)
    monkeypatch.setattr(workers, "_begin_worker", int)
    unsendable = threading.Lock()

    def solve(k):
        with unsendable:
            time.sleep(0 if caplog.text else 0.05)
            return k

    with with_cores(2):
        assert cores.in_order(solve, range(2000), lambda _: 10) == list(range(2000))
    assert "cannot be used" in caplog.text


# It has no `__main__` guard and draws by a lambda. Its own process dawdles, so the workers get a share.
SCRIPT = """
import os, sys, time, jax, networkx, numpy, jaxcopy as jc
from jaxcopy.scans import run
from jaxcopy.solvers.plan import batches

print("Began", flush=True)
os.register_at_fork(before=lambda: print("Forked", flush=True))
jax.config.update("jax_enable_x64", True)
batches.WORKER_SECONDS, batches._LARGEST_PART, run._save_figure, first = 0, 2, lambda *_: None, os.getpid()

def dawdle():
    open(f"{os.getpid()}.pid", "w").close()
    others = sum(name.endswith(".pid") for name in os.listdir()) - 1
    time.sleep(float(os.environ["WORKER_PAUSE"]) if os.getpid() != first else 0 if others else 0.5)

try:
    jc.scan(12, family=lambda n, seed: dawdle() or networkx.random_labeled_tree(n, seed=seed),
            realisations=80, elasticities=True, out="scan")
except KeyboardInterrupt:
    print("Stopped")
"""


def start(folder, *arguments, pause, **options):
    settings = os.environ | {"WORKER_PAUSE": str(pause), "PYTHONPATH": str(Path(jc.__file__).parents[1])}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, *arguments], cwd=folder, env=settings, **pipes, **options)


def assert_resumes_to_the_folder_of_one_core(folder, monkeypatch):
    monkeypatch.setattr(plan, "_LARGEST_PART", 2)
    monkeypatch.setattr("jaxcopy.scans.run._save_figure", lambda *_: None)
    grid = {"family": lambda n, seed: nx.random_labeled_tree(n, seed=seed), "elasticities": True}
    with with_cores(1):
        for name in ("scan", "alone"):
            jc.scan(12, **grid, realisations=80, out=folder / name)
    shared, alone = (
        {path.name: path.suffix == ".csv" and path.read_bytes() for path in (folder / name).rglob("*")}
        for name in ("scan", "alone")
    )
    assert shared == alone


@pytest.mark.slow
@needs_two_cores
def test_a_plain_script_runs_once_forks_nothing_and_saves_what_one_core_would(tmp_path, monkeypatch):
    (tmp_path / "script.py").write_text(SCRIPT)
    with start(tmp_path, "script.py", pause=0) as script:
        assert script.communicate() == ("Began\n", "")
    assert len(list(tmp_path.glob("*.pid"))) > 1
    assert_resumes_to_the_folder_of_one_core(tmp_path, monkeypatch)


@pytest.mark.slow
@needs_two_cores
@pytest.mark.parametrize("stop", ["Ctrl-C", "kill"])
def test_workers_end_with_a_session_that_has_no_file_as_in_a_notebook(tmp_path, monkeypatch, stop):
    heed_ctrl_c = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"

    with start(tmp_path, "-c", heed_ctrl_c + SCRIPT, pause=600, start_new_session=True) as script:
        while script.poll() is None and len(list(tmp_path.glob("*.pid"))) < 2:
            time.sleep(0.05)
        children = psutil.Process(script.pid).children()
        if stop == "kill":
            script.kill()
        else:  # As a terminal does, to the script and all that it started.
            os.killpg(script.pid, signal.SIGINT)
        said = script.communicate(timeout=60)  # It waits for every process that holds the pipes.
    assert len(children) >= 2
    if stop == "Ctrl-C":
        assert said == ("Began\nStopped\n", "")
        assert_resumes_to_the_folder_of_one_core(tmp_path, monkeypatch)
