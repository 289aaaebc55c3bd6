"""Ensembles and scans, against a loop of ARPACK and `eigvalsh`: whole jobs first, and then warm batches."""

import functools
import json
import tempfile
from collections.abc import Iterator
from pathlib import Path

import jax
import networkx
import numpy as np

import jaxcopy as jc
from experiments.benchmarks.ensemble_jobs import CHANCES, SIZES, one_by_one
from experiments.benchmarks.harness import Row, in_new_process, require_agreement, timed

PEER = "ARPACK and eigvalsh in a loop"
JOBS = "experiments.benchmarks.ensemble_jobs"
TURNS = 3  # A job of a few seconds is noisy, so each side counts its best run.


def scan(*flags: str) -> tuple[float, np.ndarray]:
    grid = ["--n", ",".join(map(str, SIZES)), "--p", ",".join(map(str, CHANCES))]
    with tempfile.TemporaryDirectory() as out:
        seconds, _ = in_new_process("-m", "jaxcopy", "scan", *grid, *flags, "--out", out)
        return seconds, np.genfromtxt(Path(out, "summary.csv"), delimiter=",", names=True)


def whole_jobs() -> Iterator[Row]:
    turns = [(scan(), in_new_process("-m", JOBS, "scan", one_blas_thread=True)) for _ in range(TURNS)]
    (seconds, summary), (peer_seconds, printed) = (
        min(side, key=lambda run: run[0]) for side in zip(*turns, strict=True)
    )
    # The script draws networks of its own, so the two means differ by chance.
    assert (np.abs(summary["t2_mean"] - json.loads(printed)["t2"]) < 6 * summary["t2_error"]).all()
    case, note = "jaxcopy scan, N = 12 to 192, two p, 100 realisations", "new process, imports included"
    yield Row(case, seconds, 0, PEER, peer_seconds, f"{note}; only ours saves tables and a figure")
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
    yield Row(case, ours["seconds"], 0, PEER, peer["seconds"], "new process, after its imports")


def measure(cases=((30, 2048), (100, 1280)), p: float = 0.05) -> Iterator[Row]:
    yield from whole_jobs()
    key = jax.random.key(0)
    for n, count in cases:
        ours = timed(functools.partial(jc.small_world_ensemble, key, n, p, count))
        networks = (jc.small_world(jax.random.fold_in(key, k), n, p) for k in range(count))
        adjacencies = [networkx.to_numpy_array(network.to_networkx()) for network in networks]
        loops = [functools.partial(one_by_one, adjacencies, basis) for basis in (10, 20)]
        peer = min((timed(loop, repeats=2, warm_up=False) for loop in loops), key=lambda run: run.seconds)
        require_agreement([ours.result.t1, ours.result.t2], peer.result, 1e-8)
        note = "only our time includes drawing the networks"
        yield ours.row(f"{count} small worlds, N = {n}, p = {p}", PEER, peer.seconds, note)
