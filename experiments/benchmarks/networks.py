"""The networks that the benchmarks run on, all with m = c = 1."""

from collections.abc import Callable

import jax
import networkx as nx
import numpy as np
import scipy.sparse

import jaxcopy as jc


def small_world(n: int, p: float) -> jc.Network:
    return jc.small_world(jax.random.key(0), n, p)


def grid(side: int = 32, *, directed: bool = False) -> jc.Network:
    """A square lattice with log-normal weights, independent in the two directions if it is directed."""
    w = nx.to_scipy_sparse_array(nx.grid_2d_graph(side, side), dtype=float)
    w.data = np.random.default_rng(0).lognormal(size=w.nnz)
    return jc.Network.from_adjacency(w if directed else scipy.sparse.triu(w) + scipy.sparse.triu(w).T)


def random_directed(n: int, degree: int = 10) -> jc.Network:
    """A one-way ring, plus random one-way links."""
    rng = np.random.default_rng(0)
    return jc.Network.from_adjacency((rng.random((n, n)) < degree / n) + np.roll(np.eye(n), 1, axis=1))


WELL_MIXED: dict[str, Callable[[], jc.Network]] = {
    "small world, N = 1000, p = 0.01": lambda: small_world(1000, 0.01),
    "small world, N = 2000, p = 0.005": lambda: small_world(2000, 0.005),
    "small world, N = 1000, p = 0.1": lambda: small_world(1000, 0.1),
    "Barabasi-Albert, N = 1000": lambda: jc.Network.from_networkx(nx.barabasi_albert_graph(1000, 3, seed=0)),
}
SLOWLY_MIXING: dict[str, Callable[[], jc.Network]] = {
    "32 x 32 grid, log-normal weights": grid,
    "small world, N = 1000, p = 0.0001": lambda: small_world(1000, 0.0001),
}
