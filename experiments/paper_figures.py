"""Redraw the paper's four result figures, and print the numbers behind its claims.

python -m experiments.paper_figures [--out docs/figures] [--work DIR]
"""

import argparse
import dataclasses
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxcopy as jc

CHANCES = (0, 0.003, 0.01, 0.03, 0.1, 1)
PROFILE_CHANCES = (0.1, 0.01)
# (N, the values of p, realisations). The scatter between networks shrinks as their cost grows.
RATIOS = [(n, CHANCES, 400) for n in (10, 15, 20, 25, 30, 40, 80)] + [
    (160, CHANCES, 100),
    (1000, (0, 0.003, 0.01, 0.1, 1), 4),
    (4000, (0.003,), 3),
]
PROFILE_SIZES = (20, 40, 80, 160)


def measure(work: Path | None):
    """A scan of the timescales, and one of P_d."""
    ratios_out, profiles_out = (work and work / name for name in ("ratios", "profiles"))
    ensembles = {}
    for n, chances, realisations in RATIOS:
        print(f"N = {n}", flush=True)
        ratios = jc.scan(n, chances, realisations=realisations, out=ratios_out)
        ensembles |= ratios.ensembles
    print("P_d", flush=True)
    profiles = jc.scan(PROFILE_SIZES, PROFILE_CHANCES, realisations=100, profile=True, out=profiles_out)
    return dataclasses.replace(ratios, ensembles=ensembles), profiles


def draw(ratios, profiles, out: Path) -> None:
    def save(name, plot, scan, **options):
        figure = Figure(figsize=(5.6, 3.8), layout="constrained")
        ax = plot(scan, ax=figure.subplots(), **options)
        if plot is jc.plot.ring_profiles:
            ax.set_xlim(-0.5, 20.5)  # Further out, every line is level.
        figure.savefig(out / f"paper_{name}.png", dpi=110)

    save("ratio_n", jc.plot.timescale_ratio, ratios, against="n")
    save("ratio_np", jc.plot.timescale_ratio, ratios, against="np")
    for p in PROFILE_CHANCES:
        save(f"profile_p{p}", jc.plot.ring_profiles, profiles, p=p)


def report(ratios, profiles) -> None:
    table = ratios.summary
    for n, p, mean, error in zip(
        *(table[name] for name in ("n", "p", "ratio_mean", "ratio_error")), strict=True
    ):
        print(f"N = {n:<5} p = {p:<6g} T1 / T2 = {mean:.4g} +- {error:.1g}")
    for point, ensemble in profiles.ensembles.items():
        mean = ensemble.profile.mean(axis=0)
        print(f"N = {point.n:<5} p = {point.p:<6g} P_d = {np.round(mean[:8], 3)}, at most {mean.max():.3f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("docs/figures"), help="where the figures go")
    parser.add_argument("--work", type=Path, help="keep the scans here, so that a second run only draws")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    jax.config.update("jax_enable_x64", True)
    scans = measure(options.work)
    draw(*scans, options.out)
    report(*scans)


if __name__ == "__main__":
    main()
