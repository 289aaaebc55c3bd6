"""The wait for a first answer under `jit`, each in a new process with an empty cache; and a warm batch.

python -m experiments.benchmarks.transformed CASE prints the seconds of one.
"""

import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import jax
import networkx as nx
import numpy as np

import jaxcopy as jc
from experiments.benchmarks.harness import Row, in_new_process, require_agreement, timed
from jaxcopy.backend import rescue

model = jc.Model.from_network
_TURNS = 2  # The best counts, for the yardstick too.


def t2(network: jc.Network, m: jax.Array | float = 1.0, c: jax.Array | float = 1.0) -> jax.Array:
    return jc.timescales(model(network, m, c)).t2


def hubs(n: int) -> jc.Network:
    return jc.Network.from_networkx(nx.barabasi_albert_graph(n, 3, seed=1))


def grid() -> jc.Network:
    return jc.Network.from_networkx(nx.grid_2d_graph(16, 16))


def one_way(n: int) -> jc.Network:
    graph = nx.gnm_random_graph(n, 6 * n, seed=1, directed=True)
    nx.add_cycle(graph, range(n))
    return jc.Network.from_networkx(graph)


def by_weights(network: jc.Network, quantity: Callable) -> tuple:
    return jax.grad(lambda weights: quantity(network.with_weights(weights))), network.links()[2]


def by_rates(network: jc.Network, quantity: Callable) -> Callable:
    return jax.grad(lambda m, c: quantity(model(network, m, c)).mean(), (0, 1))


# A function and its arguments. Making them is not timed.
CASES: dict[str, Callable[[], tuple]] = {
    "`timescales`, scale-free, N = 450": lambda: (lambda given: jc.timescales(given).t2, model(hubs(450))),
    "`vmap` of `grad` by m and c, 16 x 16 grid": lambda: (
        jax.vmap(jax.grad(partial(t2, grid()), (0, 1))),
        *np.geomspace([0.1, 10], [10, 0.1], 8).T,
    ),
    "`grad` by every m_i and c_i, scale-free, N = 300": lambda: (
        jax.grad(partial(t2, hubs(300)), (0, 1)),
        *np.ones((2, 300)),
    ),
    "`grad` by link weights, 16 x 16 grid": lambda: by_weights(grid(), t2),
    "`vmap` over 64 keys of small worlds, N = 100": lambda: (
        jax.vmap(lambda key: t2(jc.small_world(key, 100, 0.02))),
        jax.random.split(jax.random.key(0), 64),
    ),
    "`timescales`, directed, N = 300": lambda: (t2, one_way(300)),
    "`grad` of F_ST by m and c, N = 100": lambda: (by_rates(hubs(100), jc.fst), 1.0, 1.0),
    "`grad` of diversity under mutation, N = 100": lambda: (
        by_rates(hubs(100), partial(jc.equilibrium_diversity, mutation_rate=0.01)),
        1.0,
        1.0,
    ),
}


def sketch(folder: str) -> tuple:
    sys.path.insert(0, folder)
    import small_program

    ends, weights = small_program.arrays(nx.barabasi_albert_graph(400, 3, seed=1))
    return lambda c: small_program.timescales(ends, weights, 400, c), 1.0


def wait(case: str) -> float:
    return min(float(in_new_process("-m", __name__, case)[1]) for _ in range(_TURNS))


def measure(prototypes: Path | None) -> Iterator[Row]:
    unit = ("the small program", wait(str(prototypes))) if prototypes else ("", float("nan"))
    for case in CASES:
        yield Row(case, wait(case), 0, *unit, is_yardstick=True)

    network = jc.small_world(jax.random.key(0), 100, 0.02)
    m, c = (axis.ravel() for axis in np.meshgrid(*2 * [np.logspace(-3, 3, 8)]))
    for case, function in {"T2": t2, "its gradient": jax.grad(t2, (1, 2))}.items():
        one = partial(function, network)
        ours = timed(partial(jax.jit(jax.vmap(one)), m, c))
        loop = timed(lambda one=one: [one(*rates) for rates in zip(m, c, strict=True)], repeats=3)
        require_agreement(np.transpose(ours.result), loop.result, 1e-4 if case != "T2" else 2e-9)
        yield ours.row(
            f"Warm `jit(vmap)` of {case}, 64 (m, c) over six decades, N = 100", "a plain loop", loop.seconds
        )


def first_answer(case: str) -> float:
    function, *arguments = CASES[case]() if case in CASES else sketch(case)
    real = rescue.call_on_host
    rescue.call_on_host = lambda _, *rest: real(lambda *_: sys.exit("The host had to rescue it."), *rest)
    start = time.perf_counter()
    found = jax.block_until_ready(jax.jit(function)(*arguments))
    seconds = time.perf_counter() - start
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(found))
    return seconds


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(first_answer(sys.argv[1]))
