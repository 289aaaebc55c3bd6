"""T2 of a million sites beside the same walks in NumPy, and the events per second of both simulators."""

from collections.abc import Iterator

import jax
import msprime
import networkx
import numpy as np
import scipy.sparse
import scipy.sparse.linalg

import jaxcopy as jc
from experiments.benchmarks.harness import Row, in_own_process, peak_of_process, require_agreement, timed
from jaxcopy.backend.streams import open_stream
from jaxcopy.model.prepared import prepare
from jaxcopy.solvers.estimate.walks.hazard import by_walks
from jaxcopy.solvers.plan.estimate import plan_estimate

RTOL = 2e-3
SHORTCUTS_PER_SITE = 5


def numpy_walks(links: scipy.sparse.csr_array, horizon: float, walks: int) -> float:
    """T2 of an unweighted network with m = c = 1, from weighted walks of a given length and number."""
    rng, degrees = np.random.default_rng(0), np.diff(links.indptr)
    squares = (degrees / degrees.sum()) ** 2

    def hop(sites: np.ndarray) -> np.ndarray:
        return links.indices[links.indptr[sites] + (rng.random(len(sites)) * degrees[sites]).astype(int)]

    first = rng.choice(len(degrees), walks, p=squares / squares.sum())
    second, clock, weight = hop(first), rng.exponential(1 / 3, walks), np.ones(walks)
    survivors = area = 0.0
    while len(clock):
        rate = 2.0 + (first == second)
        later = clock + rng.standard_exponential(len(clock)) / rate
        area += weight @ np.maximum(np.minimum(later, horizon) - clock, 0)
        going = later < horizon
        survivors += weight[~going & (clock < horizon)].sum()
        first, second, clock, weight = first[going], second[going], later[going], (weight * 2 / rate)[going]
        moves = rng.random(len(clock)) < 0.5
        first, second = hop(np.where(moves, first, second)), np.where(moves, second, first)
    unparted = np.exp(-3 * horizon)
    density = squares.sum() * (unparted + 2 / 3 * survivors / walks)
    return (1 - squares.sum() * ((1 - unparted) / 3 + 2 / 3 * area / walks)) / density


def arpack_t1(links: scipy.sparse.csr_array) -> float:
    """T1 to the same 0.1%, which the walks need for their length."""
    root = np.sqrt(np.diff(links.indptr))
    scale, null = scipy.sparse.diags_array(1 / root), root / np.linalg.norm(root)
    hops = scale @ links @ scale
    operator = scipy.sparse.linalg.LinearOperator(
        links.shape, lambda x: x - hops @ x + 2 * null * (null @ x), dtype=float
    )
    return 1 / scipy.sparse.linalg.eigsh(operator, 1, which="SA", tol=5e-4, return_eigenvectors=False)[0]


def estimate_rows(n: int) -> list[Row]:
    """To be run in a process of its own, whose peak memory is then that of this work alone."""
    jax.config.update("jax_enable_x64", True)
    key, case = jax.random.key(1), f"small world, N = {n:,}, Np = {SHORTCUTS_PER_SITE}"
    network = jc.small_world(jax.random.key(0), n, SHORTCUTS_PER_SITE / n)
    model = jc.Model.from_network(network)
    whole = timed(lambda: jc.estimate_t2(key, model, rtol=RTOL), repeats=1)
    found, gigabytes = whole.result, peak_of_process() / 1e9
    stream, prepared = open_stream(key), prepare(model)
    t1, plan = float(found.t1 * prepared.unit), plan_estimate(prepared, stream, "walks", RTOL, 2e9)
    walks = timed(lambda: plan.engine.run(by_walks, stream, prepared, t1, plan, plan.max_events), repeats=8)

    sources, targets, weights = network.links()
    links = scipy.sparse.csr_array((weights, (sources, targets)), (n, n))
    links = links + links.T
    peer = timed(lambda: numpy_walks(links, float(found.horizon), int(found.walks)), repeats=8, warm_up=False)
    peer_t1 = timed(lambda: arpack_t1(links), repeats=1, warm_up=False)
    require_agreement(found.t2, peer.result, 2 * RTOL)
    require_agreement(found.t1, peer_t1.result, RTOL)
    note = f"T2 = {found.t2:,.0f} +- {found.standard_error:,.0f}; at most {gigabytes:.2f} GB in all"
    both = peer_t1.seconds + peer.seconds
    return [
        Row(
            f"T1 and T2 to 0.2%, {case}", whole.seconds, whole.compile_seconds, "ARPACK and NumPy", both, note
        ),
        Row(f"Its {found.walks:,} walks alone", walks.seconds, 0.0, "NumPy", peer.seconds),
    ]


def numpy_copying(rates: np.ndarray, size: int, duration: float, replicates: int) -> np.ndarray:
    """The mean diversity of each run, with c = 1. All runs take their next event together."""
    rng, n = np.random.default_rng(0), len(rates)
    chances = (rates + np.eye(n) * size / 2).ravel()
    species = np.tile(np.arange(n * size), replicates)
    offsets = n * size * np.arange(replicates)
    for _ in range(100):
        shape = (rng.poisson(chances.sum() * duration / 100), replicates)
        sites = np.divmod(rng.choice(n * n, shape, p=chances / chances.sum()), n)
        replaced, copied = (offsets + site * size + rng.integers(size, size=shape) for site in sites)
        for target, source in zip(replaced, copied, strict=True):
            species[target] = species[source]
    return np.array(
        [1 - ((np.bincount(run) / len(run)) ** 2).sum() for run in species.reshape(replicates, -1)]
    )


def per_second(events: float, ours: float, theirs: float) -> str:
    return f"{events / ours / 1e6:.3g} against {events / theirs / 1e6:.3g} million events a second"


def copying_row(network: jc.Network, duration: float, size: int = 100, replicates: int = 32) -> Row:
    model, key = jc.Model.from_network(network, site_size=size), jax.random.key(0)
    ours = timed(lambda: jc.simulate_copying(key, model, [duration], replicates=replicates), patience=2)
    rates = np.asarray(model.rates)
    peer = timed(lambda: numpy_copying(rates, size, duration, replicates), repeats=1, warm_up=False)
    require_agreement(ours.result.mean_diversity.mean(), peer.result.mean(), 0.05)
    note = per_second(float(ours.result.events.sum()), ours.seconds, peer.seconds)
    case = f"simulate_copying, karate club, M = {size}, {replicates} runs"
    return Row(case, ours.seconds, ours.compile_seconds, "NumPy", peer.seconds, note)


def lineages_row(network: jc.Network, sample: int, replicates: int) -> Row:
    model, sites = jc.Model.from_network(network), np.arange(sample) % network.num_sites
    ours = timed(
        lambda: jc.simulate_lineages(jax.random.key(0), model, sites, replicates=replicates), patience=2
    )
    demography = msprime.Demography.isolated_model(np.ones(network.num_sites))
    demography.migration_matrix = np.asarray(model.rates)
    samples = dict(enumerate(np.bincount(sites).tolist()))

    def run_msprime() -> float:
        runs = msprime.sim_ancestry(
            samples, demography=demography, ploidy=1, num_replicates=replicates, random_seed=1
        )
        return np.mean([trees.nodes_time[-1] for trees in runs])

    peer = timed(run_msprime, repeats=1, warm_up=False)
    require_agreement(ours.result.merger_times[:, -1].mean(), peer.result, 4 / np.sqrt(replicates))
    note = per_second(float(ours.result.events.sum()), ours.seconds, peer.seconds)
    case = f"simulate_lineages, karate club, {replicates:,} samples of {sample}"
    return Row(case, ours.seconds, ours.compile_seconds, "msprime", peer.seconds, note)


def measure(n: int = 10**6, duration: float = 500.0, replicates: int = 4000) -> Iterator[Row]:
    yield from in_own_process(estimate_rows, n)
    karate = jc.Network.from_networkx(networkx.karate_club_graph())
    yield copying_row(karate, duration)
    yield lineages_row(karate, 5, replicates)
    yield lineages_row(karate, 200, replicates // 20)
