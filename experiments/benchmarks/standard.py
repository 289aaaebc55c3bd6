"""Standard networks in both precisions, each beside one `eigh` of its size plus the fixed cost of a call."""

from collections.abc import Iterator
from functools import partial

import jax
import networkx as nx
import numpy as np

import jaxcopy as jc
from experiments.benchmarks.harness import Row, require_agreement, timed

FAMILIES = {
    "ring": nx.cycle_graph,
    "path": nx.path_graph,
    "star": lambda n: nx.star_graph(n - 1),
    "barbell": lambda n: nx.barbell_graph(n // 3, n // 3),
    "lollipop": lambda n: nx.lollipop_graph(n // 10, n - n // 10),
    "tree": lambda n: nx.barabasi_albert_graph(n, 1, seed=n),
    "grid": lambda n: nx.grid_2d_graph(round(n**0.5), round(n**0.5)),
}
SIZES = (50, 150, 300, 500, 1000)


def solve(network: jc.Network, c: float = 1.0) -> jax.Array:
    return jc.timescales(jc.Model.from_network(network, c=c)).t2


def measure() -> Iterator[Row]:
    """The dearest case of each family."""
    fixed = timed(partial(solve, jc.ring(4))).seconds
    matrices = (np.random.default_rng(0).random((n, n)) for n in SIZES)
    units = [fixed + timed(partial(np.linalg.eigh, matrix + matrix.T)).seconds for matrix in matrices]
    for name, draw in FAMILIES.items():
        rows = []
        for n, unit in zip(SIZES, units, strict=True):
            network = jc.Network.from_networkx(draw(n))
            for c in (1.0, np.inf):
                found = []
                for bits in (64, 32):
                    with jax.enable_x64(bits == 64):
                        found.append(ours := timed(partial(solve, network, c), repeats=2, warm_up=False))
                    case = f"{name}, N = {n}, c = {c:g}, float{bits}"
                    rows.append(Row(case, ours.seconds, 0, "one eigh and a call", unit, is_yardstick=True))
                require_agreement(found[1].result, found[0].result, 1e-4)
        yield max(rows, key=lambda row: row.seconds / row.peer_seconds)
