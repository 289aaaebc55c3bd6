"""Whole jobs: a plain loop over different networks, by jaxcopy or by a short SciPy script.

    python -m experiments.benchmarks.jobs JOB jaxcopy|scipy

This prints the seconds and the answers as JSON. Both sides start from SciPy matrices, and find T1 and T2 to
1e-9 at m = c = 1. Imports and drawing the networks are not timed. Starting JAX and compiling are.
"""

import json
import sys
import time

import networkx as nx
import numpy as np
import scipy.sparse

from experiments.benchmarks.script import by_scipy


def animal_groups():
    """Like the social networks of animals: mostly a few dozen sites, in groups, dense and weighted."""
    rng = np.random.default_rng(0)
    for n in np.clip(rng.lognormal(np.log(28), 0.85, 187), 5, 400).astype(int):
        group = rng.integers(1 + n // 15, size=n)
        chance = np.where(group[:, None] == group, rng.uniform(0.3, 0.9), min(0.2, 2 / n))
        weights = np.triu((rng.random((n, n)) < chance) | (np.eye(n, k=1) > 0), 1) * rng.lognormal(
            size=(n, n)
        )
        yield weights + weights.T


def scale_free(sizes):
    return (nx.adjacency_matrix(nx.barabasi_albert_graph(n, 3, seed=k)) for k, n in enumerate(sizes))


def directed():
    """A one-way ring, plus five random one-way links for each site."""
    rng = np.random.default_rng(0)
    for n in range(40, 140, 5):
        yield ((rng.random((n, n)) < 5 / n) | (np.roll(np.eye(n), 1, axis=1) > 0)) * (1 - np.eye(n))


JOBS = {
    "187 weighted networks, mostly under 100 sites": animal_groups,
    "30 Barabasi-Albert networks, N = 200": lambda: scale_free(30 * [200]),
    "20 Barabasi-Albert networks, N = 1300": lambda: scale_free(20 * [1300]),
    "17 Barabasi-Albert networks, N = 350 to 1950": lambda: scale_free(range(350, 2000, 100)),
    "20 random directed networks, N = 40 to 135": directed,
}


def with_jaxcopy():
    import jax

    from jaxcopy import Model, Network, timescales

    jax.config.update("jax_enable_x64", True)

    def solve(w):
        found = timescales(Model.from_network(Network.from_adjacency(w)))
        return float(found.t1), float(found.t2)

    return solve


if __name__ == "__main__":
    job, side = sys.argv[1:]
    matrices = [scipy.sparse.csr_array(w, dtype=float) for w in JOBS[job]()]
    solve = by_scipy if side == "scipy" else with_jaxcopy()
    start, busy = time.perf_counter(), time.process_time()
    answers = [solve(w) for w in matrices]
    seconds = time.perf_counter() - start
    print(
        json.dumps({"seconds": seconds, "cores": (time.process_time() - busy) / seconds, "answers": answers})
    )
