"""Ensembles and scans against a loop of ARPACK: whole jobs, warm ones, and the share that is LAPACK's."""

import functools
import json
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import jax
import networkx
import numpy as np
from threadpoolctl import threadpool_limits

import jaxcopy as jc
from experiments.benchmarks.ensemble_jobs import CHANCES, SIZES, clocks
from experiments.benchmarks.harness import Row, cores_used, in_new_process, require_agreement, timed
from experiments.benchmarks.script import one_by_one

PEER = "ARPACK and eigvalsh in a loop"
JOBS = "experiments.benchmarks.ensemble_jobs"
TURNS = 3  # A job of a few seconds is noisy, so each side counts its best run.


def with_cores(run):
    """The result of a call, and its CPU time over its wall time."""
    start, result = clocks(), run()
    seconds, busy = clocks() - start
    return result, busy / seconds


def scan(*flags: str) -> tuple[float, float, np.ndarray]:
    grid = ["--n", ",".join(map(str, SIZES)), "--p", ",".join(map(str, CHANCES))]
    with tempfile.TemporaryDirectory() as out:
        (seconds, _), cores = with_cores(
            lambda: in_new_process("-m", "jaxcopy", "scan", *grid, *flags, "--out", out)
        )
        return seconds, cores, np.genfromtxt(Path(out, "summary.csv"), delimiter=",", names=True)


def scan_by_script() -> tuple[float, float, str]:
    (seconds, printed), cores = with_cores(lambda: in_new_process("-m", JOBS, "scan", one_blas_thread=True))
    return seconds, cores, printed


def whole_jobs() -> Iterator[Row]:
    turns = [(scan(), scan_by_script()) for _ in range(TURNS)]
    (seconds, cores, summary), (peer_seconds, peer_cores, printed) = (
        min(side, key=lambda run: run[0]) for side in zip(*turns, strict=True)
    )
    # The script draws networks of its own, so the two means differ by chance.
    assert (np.abs(summary["t2_mean"] - json.loads(printed)["t2"]) < 6 * summary["t2_error"]).all()
    case, note = "jaxcopy scan, N = 12 to 192, two p, 100 realisations", "new process, imports included"
    yield Row(
        case,
        seconds,
        0,
        PEER,
        peer_seconds,
        f"{note}; only ours saves tables and a figure; {cores_used(cores, peer_cores)}",
    )
    yield Row(
        "The same with --elasticities",
        min(scan("--elasticities")[0] for _ in range(TURNS)),
        0,
        "the plain scan",
        seconds,
        note,
        is_yardstick=True,
    )

    ours, peer = (
        json.loads(in_new_process("-m", JOBS, f"scale-free-by-{side}", one_blas_thread=side == "scipy")[1])
        for side in ("jaxcopy", "scipy")
    )
    require_agreement(ours["times"], peer["times"], 1e-8)
    case = "ensemble of 1000 scale-free networks, N = 100 to 200"
    note = f"new process, after its imports; {cores_used(ours['cores'], peer['cores'])}"
    yield Row(case, ours["seconds"], 0, PEER, peer["seconds"], note)


def lapack_share(n: int, count: int, p: float) -> Row:
    """The limit: what the eigensolvers alone take of a member's CPU time."""
    spans = []

    def watched(solve):
        def call(matrices):
            start, found = time.thread_time(), solve(matrices)
            spans.append(time.thread_time() - start)
            return found

        return call

    with mock.patch.multiple(np.linalg, eigh=watched(np.linalg.eigh), eigvalsh=watched(np.linalg.eigvalsh)):
        start = time.process_time()
        jc.small_world_ensemble(jax.random.key(0), n, p, count)
        busy = time.process_time() - start
    note = f"LAPACK's share is {sum(spans) / busy:.0%}"
    case = f"CPU time of {count} small worlds, N = {n}"
    return Row(case, busy, 0, "LAPACK's eigensolver", sum(spans), note, is_yardstick=True)


def worlds(n: int, count: int, p: float) -> Row:
    key = jax.random.key(0)
    ours, cores = with_cores(lambda: timed(functools.partial(jc.small_world_ensemble, key, n, p, count)))
    networks = (jc.small_world(jax.random.fold_in(key, k), n, p) for k in range(count))
    adjacencies = [networkx.to_numpy_array(network.to_networkx()) for network in networks]
    loops = [functools.partial(one_by_one, adjacencies, basis) for basis in (10, 20)]
    with threadpool_limits(1):
        runs, peer_cores = with_cores(lambda: [timed(loop, repeats=2, warm_up=False) for loop in loops])
    peer = min(runs, key=lambda run: run.seconds)
    require_agreement([ours.result.t1, ours.result.t2], peer.result, 1e-8)
    note = f"only our time includes drawing the networks; {cores_used(cores, peer_cores)}"
    return ours.row(f"{count} small worlds, N = {n}, p = {p}", PEER, peer.seconds, note)


def measure(cases=((30, 2048), (100, 1280)), p: float = 0.05) -> Iterator[Row]:
    yield from whole_jobs()
    for n, count in cases:
        yield worlds(n, count, p)
        yield lapack_share(n, count // 2, p)  # Short enough to end before any worker starts.
