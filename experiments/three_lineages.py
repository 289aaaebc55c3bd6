"""Do three lineages merge as in an unstructured population? Draws docs/figures/three_lineages.png."""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import networkx

import jaxcopy as jc

RTOL = 1e-6  # The least departure from Kingman's value is a thousand times this.


def families() -> dict[str, list[jc.Network]]:
    def graphs(draw, sizes) -> list[jc.Network]:
        return [jc.Network.from_networkx(draw(size)) for size in sizes]

    key = jax.random.key(0)
    return {
        "small worlds": [
            jc.small_world(key, n, links / n) for n in (25, 50, 80) for links in (0.2, 0.5, 2, 10)
        ],
        "rings": [jc.ring(n) for n in (4, 6, 10, 20, 40, 80)],
        "square lattices": graphs(
            lambda side: networkx.grid_2d_graph(side, side, periodic=True), (3, 5, 7, 9)
        ),
        "stars": graphs(lambda n: networkx.star_graph(n - 1), (5, 10, 20, 80)),
        "scale-free": graphs(lambda n: networkx.barabasi_albert_graph(n, 2, seed=0), (10, 20, 40, 80)),
        "scale-free trees": graphs(lambda n: networkx.barabasi_albert_graph(n, 1, seed=0), (10, 20, 40, 80)),
    }


def ratios(network: jc.Network) -> tuple[float, float]:
    """T1 / T2, and the timescale of three lineages over Kingman's T2 / 3."""
    model = jc.Model.from_network(network)
    pair = jc.timescales(model)
    return float(pair.ratio), 3 * float(jc.merger_timescale(model, 3, rtol=RTOL)) / float(pair.t2)


def main() -> None:
    figure, (plain, magnified) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
    for (name, networks), marker in zip(families().items(), "o^s*Dv", strict=True):
        x, y = zip(*map(ratios, networks), strict=True)
        for network, separation, ratio in zip(networks, x, y, strict=True):
            print(
                f"{name}, N = {network.num_sites}: T1 / T2 = {separation:.4f}, ratio = {ratio:.5f}",
                flush=True,
            )
        plain.plot(x, y, marker, label=name, markersize=5)
        magnified.loglog(x, [abs(ratio - 1) for ratio in y], marker, markersize=5)
    plain.axhline(1, color="0.6", linewidth=0.8, zorder=0)
    plain.set(xlabel="T1 / T2", ylabel="timescale of three lineages over T2 / 3")
    plain.legend()
    magnified.axline((0.1, 0.1), (0.5, 0.5), color="0.6", linewidth=0.8, zorder=0, label="T1 / T2")
    magnified.set(xlim=(0.01, 1), xlabel="T1 / T2", ylabel="distance of that ratio from 1")
    magnified.legend()
    figure.savefig(Path(__file__).parents[1] / "docs" / "figures" / "three_lineages.png", dpi=110)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
