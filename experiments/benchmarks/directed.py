"""`timescales` without detailed balance, beside `scipy.sparse.linalg.eigs` on the same operator."""

from collections.abc import Iterator
from functools import partial

import jaxcopy as jc
from experiments.benchmarks import networks, peers
from experiments.benchmarks.harness import Row, timed, timed_again


def measure() -> Iterator[Row]:
    for case, network, sizes, tol in [
        ("random directed, N = 1000", networks.random_directed(1000), (8, 12, 20), 1e-8),
        ("directed 32 x 32 grid, log-normal rates", networks.grid(directed=True), (20,), 1e-10),
    ]:
        model = jc.Model.from_network(network)
        ours = timed(partial(jc.timescales, model))
        peer = peers.arpack_general(peers.Pairs(model), sizes, float(ours.result.t2), tol)
        ours = timed_again(ours, partial(jc.timescales, model))
        yield ours.row(case, "ARPACK", peer, f"{ours.result.steps} steps of {ours.result.method}")
