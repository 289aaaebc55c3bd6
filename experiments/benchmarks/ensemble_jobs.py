"""Whole jobs on many networks, by jaxcopy or by a short SciPy script, each for a process of its own.

    python -m experiments.benchmarks.ensemble_jobs scan|scale-free-by-scipy|scale-free-by-jaxcopy

Each prints its answers as JSON. All find T1 and T2 to 1e-9 at m = c = 1.
"""

import json
import os
import sys
import time

import numpy as np

from experiments.benchmarks.script import one_by_one

SIZES, CHANCES, REALISATIONS = (12, 24, 48, 96, 192), (0.01, 0.1), 100


def clocks() -> np.ndarray:
    """The wall time, and the CPU time of this process with its children that have ended."""
    return np.array([time.perf_counter(), sum(os.times()[:4])])


def scan() -> dict:
    """The mean T2 at each point. The script saves no table and draws no figure."""
    rng = np.random.default_rng(0)

    def small_world(n, p):
        upper = np.triu(rng.random((n, n)) < p, 2) | (np.roll(np.eye(n), 1, axis=1) > 0)
        return 1.0 * (upper | upper.T)

    worlds = ((small_world(n, p) for _ in range(REALISATIONS)) for n in SIZES for p in CHANCES)
    return {"t2": [one_by_one(each)[1].mean() for each in worlds]}


def scale_free(side: str, count: int = 1000) -> dict:
    """From networkx graphs. Imports and drawing are not timed. Starting JAX and compiling are."""
    import networkx

    graphs = [networkx.barabasi_albert_graph(100 + k % 101, 3, k) for k in range(count)]
    if side == "jaxcopy":
        import jax

        from jaxcopy import ensemble

        jax.config.update("jax_enable_x64", True)
        start, found = clocks(), ensemble(graphs)
        times = np.array([found.t1, found.t2])
    else:
        start, times = clocks(), one_by_one(map(networkx.to_numpy_array, graphs))
    seconds, busy = clocks() - start
    return {"seconds": seconds, "cores": busy / seconds, "times": times.tolist()}


if __name__ == "__main__":
    print(json.dumps(scan() if sys.argv[1] == "scan" else scale_free(sys.argv[1].rpartition("-")[2])))
