"""All coalescence times, beside forming the N x N correction matrix row by row in O(N^4)."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import jaxcopy as jc
from experiments.benchmarks import networks
from experiments.benchmarks.harness import Row, require_agreement, timed


def row_by_row(model: jc.Model) -> np.ndarray:
    """Diagonalise A, find the response to merging on each site in turn, and solve for v = c diag(T)."""
    rates, q, c = np.asarray(model.rates), np.asarray(jc.stationary(model)), np.asarray(model.c)
    if model.reversible:
        d, u = np.linalg.eigh(np.diag(rates.sum(1)) - np.sqrt(rates * rates.T))
        right, left = u / np.sqrt(q)[:, None], u.T * np.sqrt(q)[None, :]
    else:
        d, right = np.linalg.eig(np.diag(rates.sum(1)) - rates)
        left = np.linalg.inv(right)
    sums, null = d[:, None] + d[None, :], np.argmin(np.abs(d))
    sums[null, null] = np.inf
    kernel = 1 / sums
    scaled = (right * column[None, :] for column in left.T)
    green = np.stack([np.einsum("ia,ia->i", rows @ kernel, rows).real for rows in scaled], axis=1)
    system = np.block([[np.diag(1 / c) + green, -np.ones((len(q), 1))], [q[None, :] ** 2, np.zeros((1, 1))]])
    unknowns = np.linalg.solve(system, np.eye(len(q) + 1)[-1])
    return unknowns[-1] - (right @ (kernel * ((left * unknowns[None, :-1]) @ left.T)) @ right.T).real


def measure() -> Iterator[Row]:
    for case, network in [
        ("coalescence times, small world, N = 1000, p = 0.01", networks.small_world(1000, 0.01)),
        ("coalescence times, random directed, N = 300", networks.random_directed(300)),
    ]:
        model = jc.Model.from_network(network)
        ours, peer = (
            timed(partial(jc.coalescence_times, model)),
            timed(partial(row_by_row, model), repeats=1, warm_up=False),
        )
        require_agreement(ours.result, peer.result, 1e-8)
        yield ours.row(case, "row by row in NumPy", peer.seconds)
