"""How the voter model's T2 grows with N on power-law networks, against Sood and Redner's (2005) prediction.

python -m experiments.power_law [--out docs/figures] [--work DIR]
"""

import argparse
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxcopy as jc
from jaxcopy.networks.families import Shape, draw

EXPONENTS, DEGREE = (2.3, 2.6, 3.0, 4.0), 10
SIZES, REALISATIONS = (250, 1000, 4000, 16000, 64000), 20
RTOL = 0.1  # Three standard errors of one estimate. Below the exponent 3, the networks differ by far more.


def predicted_growth(exponent: float, n: np.ndarray) -> np.ndarray:
    """Up to a constant factor."""
    return n / np.log(n) if exponent == 3 else n ** min((2 * exponent - 4) / (exponent - 1), 1)


def effective_sites(n: int, exponent: float, realisation: int) -> float:
    """N times the square of the mean degree over the mean square, for one network of the scan."""
    network = draw(Shape("power-law", n, degree=DEGREE, exponent=exponent), 0, realisation)
    degrees = np.bincount(np.concatenate(network.links()[:2]))
    return degrees.sum() ** 2 / (degrees**2).sum()


def main(out: Path, work: Path | None) -> None:
    options = {"family": "power-law", "degree": DEGREE, "exponent": EXPONENTS, "c": np.inf}
    scan = jc.scan(SIZES, **options, realisations=REALISATIONS, estimate=True, rtol=RTOL, out=work)
    figure, sizes = Figure(figsize=(9, 3.8), layout="constrained"), np.array(SIZES, float)
    growth, collapse = figure.subplots(1, 2)
    print(
        "| Exponent | Slope of log T2 on log N | Predicted | T2 over the effective sites |\n"
        + "| --- " * 4
        + "|"
    )
    for number, exponent in enumerate(EXPONENTS):
        t2 = np.array([scan.ensembles[n, DEGREE, exponent, 1, np.inf].t2 for n in SIZES])
        sites = np.array([[effective_sites(n, exponent, k) for k in range(REALISATIONS)] for n in SIZES])
        mean, error = t2.mean(axis=1), t2.std(axis=1, ddof=1) / np.sqrt(REALISATIONS)
        (slope, _), covariance = np.polyfit(np.log(sizes), np.log(mean), 1, w=mean / error, cov="unscaled")
        predicted, colour = predicted_growth(exponent, sizes), f"C{number}"
        expected = np.polyfit(np.log(sizes), np.log(predicted), 1, w=mean / error)[0]
        cells = f"{exponent:g}", f"{slope:.2f} ± {covariance[0, 0] ** 0.5:.2f}", f"{expected:.2f}"
        print(f"| {' | '.join(cells)} | {np.mean(t2 / sites):.2f} ± {np.std(t2 / sites):.2f} |")
        growth.errorbar(
            sizes, mean, error, fmt="o", markersize=4, color=colour, label=f"exponent {exponent:g}"
        )
        growth.plot(sizes, predicted * mean[-1] / predicted[-1], color=colour, linewidth=1)
        collapse.plot(sites.ravel(), t2.ravel(), ".", markersize=3, color=colour)
    growth.set(xscale="log", yscale="log", xlabel="$N$", ylabel="mean $T_2$")
    growth.legend(frameon=False)
    collapse.set(xscale="log", yscale="log", ylabel="$T_2$ of each network")
    collapse.set_xlabel(r"effective sites, $N \langle k \rangle^2 / \langle k^2 \rangle$")
    figure.savefig(out / "power_law.png", dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("docs/figures"), help="where to save the figure")
    parser.add_argument("--work", type=Path, help="keep the scan here, so that a second run only draws")
    jax.config.update("jax_enable_x64", True)
    main(**vars(parser.parse_args()))
