"""Recover a barrier on a lattice from divergences that msprime simulated: python -m experiments.barrier"""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import msprime
import networkx
import numpy as np

import jaxcopy as jc

FIGURE = Path(__file__).parents[1] / "docs" / "figures" / "barrier.png"
OPEN_RATE, BARRIER_RATE = 0.25, 0.025
SITE_SIZE, GENOMES_PER_SITE = 100, 4
LOCUS_LENGTH, MUTATION_RATE = 1000, 1e-6


def lattice(side: int) -> tuple[jc.Network, np.ndarray]:
    """A lattice weighted by its rates, and which of its links cross the barrier down the middle."""
    network = jc.Network.from_networkx(networkx.grid_2d_graph(side, side))
    sources, targets, _ = network.links()
    on_the_left = np.array(network.labels)[:, 0] < side // 2
    crossing = on_the_left[sources] != on_the_left[targets]
    return network.with_weights(np.where(crossing, BARRIER_RATE, OPEN_RATE)), crossing


def simulate_divergences(network: jc.Network, sampled: np.ndarray, loci: int, seed: int) -> np.ndarray:
    """Differences per base between two genomes, averaged over unlinked loci. NaN for unsampled sites."""
    demography = msprime.Demography.isolated_model([SITE_SIZE] * network.num_sites)
    demography.migration_matrix = networkx.to_numpy_array(network.to_networkx()) / SITE_SIZE
    trees = msprime.sim_ancestry(
        dict.fromkeys(sampled.tolist(), GENOMES_PER_SITE),
        demography=demography,
        ploidy=1,
        sequence_length=LOCUS_LENGTH,
        num_replicates=loci,
        random_seed=seed,
    )
    genomes = np.arange(len(sampled) * GENOMES_PER_SITE).reshape(len(sampled), -1)
    observed = np.full((network.num_sites,) * 2, np.nan)
    observed[np.ix_(sampled, sampled)] = (
        sum(
            msprime.sim_mutations(tree, MUTATION_RATE, random_seed=seed + locus).divergence_matrix(genomes)
            for locus, tree in enumerate(trees)
        )
        / loci
    )
    return observed


def main(side: int = 8, loci: int = 1000, seed: int = 1, figure: Path = FIGURE) -> None:
    truth, crossing = lattice(side)
    sampled = np.sort(np.random.default_rng(seed).permutation(side**2)[: 3 * side**2 // 4])
    observed = simulate_divergences(truth, sampled, loci, seed)
    print(f"{len(sampled)} of {side**2} sites sampled at {loci} loci; {crossing.sum()} links in the barrier")
    print(f"Truth: barrier {BARRIER_RATE}, elsewhere {OPEN_RATE}, scale {2 * MUTATION_RATE:g}")

    fits = {}
    print(
        "smoothness  steps  converged  explained  barrier  elsewhere  scale     barrier links among slowest"
    )
    for smoothness in (0.001, 0.01, 0.1):
        fit = fits[smoothness] = jc.fit_rates(
            truth, observed, divergences=True, smoothness=smoothness, site_size=SITE_SIZE
        )
        rates = fit.network.links()[2]
        found = crossing[np.argsort(rates)[: crossing.sum()]].sum()
        print(
            f"{smoothness:<11} {fit.steps:<6} {bool(fit.converged)!s:<10} {fit.explained:<10.3f} "
            f"{np.median(rates[crossing]):<8.3f} {np.median(rates[~crossing]):<10.3f} "
            f"{fit.scale:<9.2e} {found}"
        )

    positions = np.array(truth.labels)
    canvas, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
    jc.plot.link_map(truth, positions=positions, log=True, name="rate", ax=left)
    jc.plot.link_map(fits[0.01].network, positions=positions, log=True, name="rate", ax=right)
    left.collections[0].set_clim(right.collections[0].get_clim())
    left.scatter(*positions[sampled].T, s=45, facecolors="white", edgecolors="black", zorder=4)
    left.set_title("True rates; white sites were sampled")
    right.set_title("Fitted, with smoothness 0.01")
    figure.parent.mkdir(parents=True, exist_ok=True)
    canvas.savefig(figure, dpi=90)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
