"""Four questions that the paper leaves open. Name some to run only those: mutation ewens networks large."""

import math
import sys
from collections import Counter
from collections.abc import Iterator

import jax
import networkx
import numpy as np
import scipy.optimize

import jaxcopy as jc


def table(header: list[str], rows: Iterator[list[str]]) -> None:
    for row in (header, ["---"] * len(header)):
        print("|", " | ".join(row), "|")
    for row in rows:
        print("|", " | ".join(row), "|", flush=True)
    print()


def hubs_only(q: np.ndarray) -> np.ndarray:
    """A mutation rate on the tenth of the sites with the largest Q_k, whose Q_k-weighted mean is 1."""
    hubs = np.isin(np.arange(len(q)), np.argsort(-q, kind="stable")[: len(q) // 10])
    return hubs / q[hubs].sum()


def mutation(n: int = 200) -> None:
    """Exact equilibria on a scale-free network, whose Q_k are far from even."""
    model = jc.Model.from_network(jc.Network.from_networkx(networkx.barabasi_albert_graph(n, 3, seed=0)))
    times, q = jc.timescales(model), np.asarray(jc.stationary(model))
    shape, apart = hubs_only(q), ~np.eye(n, dtype=bool)
    print(f"T1 = {times.t1:.3g}, T2 = {times.t2:.4g}; the hubs' plain mean rate is {shape.mean():.2f} u\n")

    def row(theta: float) -> list[str]:
        u = theta / 2 / float(times.t2)
        even, varying, plain = (
            1 - np.asarray(jc.equilibrium_diversity(model, rate)) for rate in (u, u * shape, u * shape.mean())
        )
        means = (1 / (1 + theta), even[apart].mean(), np.diag(even).mean(), varying[apart].mean())
        worst = np.abs(varying / even - 1).max()
        cells = (f"{value:.3g}" for value in (*means, plain[apart].mean()))
        return [f"{theta:g}", f"{u * times.t1:.2g}", *cells, f"{worst:.2%}"]

    header = ["theta", "u T1", "1 / (1 + theta)", "Two sites", "One site", "Two sites, hubs only"]
    table([*header, "Two sites, plain mean", "Worst pair"], map(row, (0.01, 0.1, 1, 10, 100, 1000)))


def partitions(n: int, largest: int) -> Iterator[tuple[int, ...]]:
    if n == 0:
        yield ()
    for first in range(min(n, largest), 0, -1):
        yield from ((first, *rest) for rest in partitions(n - first, first))


def ewens_chances(shapes: list[tuple[int, ...]], theta: float) -> np.ndarray:
    weights = [
        math.prod((theta / size) ** count / math.factorial(count) for size, count in Counter(shape).items())
        for shape in shapes
    ]
    return np.array(weights) / sum(weights)


def ewens(n: int = 200, sample: int = 8, theta: float = 2.0, replicates: int = 10_000) -> None:
    """The sizes of a sample's species beside Ewens' formula, in total variation distance."""
    shapes = list(partitions(sample, sample))
    species_counts, expected = np.array([len(shape) for shape in shapes]), ewens_chances(shapes, theta)
    small_world = jc.Model.from_network(jc.small_world(jax.random.key(0), n, 5 / n))
    ring, members = jc.Model.from_network(jc.ring(5 * sample)), np.arange(sample)
    scattered, uneven = members * (n // sample), hubs_only(np.asarray(jc.stationary(small_world)))
    cases = {
        "Small world, scattered": (small_world, scattered, 1.0),
        "Small world, scattered, hubs only mutate": (small_world, scattered, uneven),
        "Small world, consecutive sites": (small_world, members, 1.0),
        "Small world, one site": (small_world, 0 * members, 1.0),
        "Ring, scattered": (ring, 5 * members, 1.0),
    }

    def row(name: str, seen: np.ndarray) -> list[str]:
        def distance(theta: float) -> float:
            return np.abs(seen - ewens_chances(shapes, theta)).sum() / 2

        mean = seen @ species_counts
        error = np.sqrt(seen @ (species_counts - mean) ** 2 / replicates)
        # The number of species is sufficient for theta, so this is its maximum likelihood estimate.
        fitted = scipy.optimize.brentq(lambda t: ewens_chances(shapes, t) @ species_counts - mean, 0.01, 100)
        return [
            name,
            f"{mean:.2f} ± {error:.2f}",
            f"{distance(theta):.3f}",
            f"{fitted:.2f}",
            f"{distance(fitted):.3f}",
        ]

    def rows() -> Iterator[list[str]]:
        yield row(
            "Drawn from the formula", np.random.default_rng(0).multinomial(replicates, expected) / replicates
        )
        for seed, (name, (model, sites, shape)) in enumerate(cases.items()):
            rate = shape * theta / 2 / float(jc.timescales(model).t2)
            runs = jc.simulate_lineages(
                jax.random.key(seed), model, sites, replicates=replicates, mutation_rate=rate
            )
            seen = Counter(
                tuple(sorted(Counter(run).values(), reverse=True)) for run in runs.species.tolist()
            )
            yield row(name, np.array([seen[shape] for shape in shapes]) / replicates)

    ratios = (float(jc.timescales(model).ratio) for model in (small_world, ring))
    print("T1 / T2 is {:.3f} on the small world and {:.3f} on the ring\n".format(*ratios))
    table(["Sample", "Species", "Distance", "Fitted theta", "Distance at fitted theta"], rows())


def torus(n: int, shortcuts: int, seed: int) -> networkx.Graph:
    graph = networkx.grid_2d_graph(math.isqrt(n), math.isqrt(n), periodic=True)
    graph = networkx.convert_node_labels_to_integers(graph)
    return networkx.compose(graph, networkx.gnm_random_graph(n, shortcuts, seed))


def modules(n: int, bridges: int, seed: int) -> networkx.Graph:
    """Four random modules of degree 6, with so many random links between each two."""
    size, rng = n // 4, np.random.default_rng(seed)
    graph = networkx.disjoint_union_all(
        networkx.random_regular_graph(6, size, 4 * seed + k) for k in range(4)
    )
    for pair in networkx.complete_graph(4).edges:
        graph.add_edges_from((size * np.array([pair]) + rng.integers(size, size=(bridges, 2))).tolist())
    return graph


def networks(sizes: tuple[int, ...] = (64, 256, 1024), realisations: int = 3) -> None:
    """Exact T1 / T2 as other families of networks grow."""
    families = {
        "Square lattice on a torus": lambda n, seed: torus(n, 0, seed),
        "The same, with N / 16 shortcuts": lambda n, seed: torus(n, n // 16, seed),
        "Scale-free, 2 links for each new site": lambda n, seed: networkx.barabasi_albert_graph(n, 2, seed),
        "Scale-free tree": lambda n, seed: networkx.barabasi_albert_graph(n, 1, seed),
        "Four modules, N / 64 bridges for each two": lambda n, seed: modules(n, n // 64, seed),
        "Four modules, 1 bridge for each two": lambda n, seed: modules(n, 1, seed),
    }

    @jax.jit  # Traced weights are stored densely, so that all networks of one size share a program.
    def ratio(weights: jax.Array) -> jax.Array:
        model = jc.Model.from_network(jc.Network.from_adjacency(weights, directed=False))
        return jc.timescales(model, method="spectral", rtol=1e-5).ratio

    def cell(name: str, n: int) -> str:
        seeds = range(1 if name.startswith("Square") else realisations)
        ratios = [float(ratio(networkx.to_numpy_array(families[name](n, seed)))) for seed in seeds]
        error = f" ± {np.std(ratios, ddof=1) / np.sqrt(len(ratios)):.4f}" if len(ratios) > 1 else ""
        return f"{np.mean(ratios):.4f}{error}"

    table(
        ["Network", *(f"N = {n}" for n in sizes)],
        ([name, *(cell(name, n) for n in sizes)] for name in families),
    )


def large(
    sizes: tuple[int, ...] = (10**3, 10**4, 10**5, 10**6), shortcuts: tuple[float, ...] = (0.5, 5)
) -> None:
    """Estimated T1 / T2 on one sparse small world of each size."""

    def row(per_site: float, n: int) -> list[str]:
        model = jc.Model.from_network(jc.small_world(jax.random.key(0), n, per_site / n))
        found = jc.estimate_t2(jax.random.key(1), model, rtol=0.02)
        t2 = f"{found.t2 / n:.3f} ± {found.standard_error / n:.3f}"
        return [f"{per_site:g}", f"{n:,}", f"{found.t1:.3g}", t2, f"{found.ratio:.1e}"]

    table(["Np", "N", "T1", "T2 / N", "T1 / T2"], (row(per_site, n) for per_site in shortcuts for n in sizes))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    questions = {question.__name__: question for question in (mutation, ewens, networks, large)}
    if not set(sys.argv[1:]) <= set(questions):
        sys.exit(f"Choose from: {' '.join(questions)}")
    for name in sys.argv[1:] or questions:
        print(f"## {name}\n")
        questions[name]()
