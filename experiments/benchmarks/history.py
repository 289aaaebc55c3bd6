"""Histories: a first run of the command, a stepping stone beside msprime, and the memory of a lattice.

Each of our runs is a new process with an empty cache of compiled programs.
"""

import json
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import demes
import jax
import networkx
import numpy as np

import jaxcopy as jc
from experiments.benchmarks.harness import (
    Row,
    first_run,
    in_new_process,
    peak_of_process,
    require_agreement,
    timed,
)

TIMES = np.geomspace(10, 20_000, 100)
EPOCHS = [(0, 2000, 0.002), (500, 200, 0.0005), (3000, 1000, 0.004)]  # Start, diploids, rate to a neighbour.


def stepping_stone(size: int = 30) -> demes.Graph:
    builder, ends = demes.Builder(), [*(start for start, _, _ in EPOCHS[1:]), np.inf]
    for i in range(size):
        builder.add_deme(
            f"d{i}", epochs=[{"end_time": start, "start_size": n} for start, n, _ in EPOCHS[::-1]]
        )
    for i in range(size - 1):
        for (start, _, rate), end in zip(EPOCHS, ends, strict=True):
            builder.add_migration(demes=[f"d{i}", f"d{i + 1}"], rate=rate, start_time=end, end_time=start)
    return builder.resolve()


def first_call(case: str) -> dict:
    """What a new process reports. The clock starts once the libraries are loaded."""
    jax.config.update("jax_enable_x64", True)
    graph, links = stepping_stone(), networkx.adjacency_matrix(networkx.grid_2d_graph(30, 30))
    history_class, coalescence_rate, start = jc.History, jc.coalescence_rate, time.perf_counter()
    if case == "line":
        history = history_class.from_demes(graph)
    else:
        models = [jc.Model.from_rates(rate * links, c=1 / (2 * n)) for _, n, rate in EPOCHS]
        history = history_class.from_epochs([start for start, _, _ in EPOCHS], models)
        jc.coalescence_times(history)
    found = coalescence_rate(history, TIMES, pair=history.labels[:2])
    seconds, peak = time.perf_counter() - start, peak_of_process()
    return {
        "rate": found.rate.tolist(),
        "survival": found.survival.tolist(),
        "seconds": seconds,
        "peak": peak,
    }


def beside_msprime() -> Iterator[Row]:
    import msprime

    def trajectory() -> tuple:
        debugger = msprime.Demography.from_demes(stepping_stone()).debug()
        return debugger.coalescence_rate_trajectory(TIMES, {"d0": 1, "d1": 1}, double_step_validation=False)

    seconds, printed = in_new_process("-m", __spec__.name, "line")
    ours, peer = json.loads(printed), timed(trajectory, repeats=1, warm_up=False)
    require_agreement([ours["rate"], ours["survival"]], peer.result, 1e-4)  # msprime's series has five terms.
    note = f"{seconds:.1f} s with the imports; msprime's second, checking pass is turned off"
    case = "stepping stone of 30 demes, 3 epochs, 100 times, first call"
    yield Row(case, ours["seconds"], peer="msprime", peer_seconds=peer.seconds, note=note)


def lattice() -> Row:
    found = json.loads(in_new_process("-m", __spec__.name, "lattice")[1])
    case = "30 x 30 lattice, 3 epochs, 100 times and all mean times, first call"
    return Row(case, found["seconds"], note="the peak is of the whole process", peak_bytes=found["peak"])


def measure(data: Path | None = None) -> Iterator[Row]:
    if data:
        yield first_run("history", str(data / "gutenkunst_ooa.yaml"))
    yield lattice()
    yield from beside_msprime()


if __name__ == "__main__":
    print(json.dumps(first_call(sys.argv[1])))
