"""T1 / T2 on square lattices, with and without shortcuts: python -m experiments.lattices

Each lattice wraps round, and has m = c = 1. A shortcut links two sites drawn at random.
"""

import jax
import numpy as np
import scipy.sparse

import jaxcopy as jc


def lattice(side: int, shortcuts: int) -> jc.Model:
    sites = np.arange(side**2).reshape(side, side)
    along_axes = [(sites.ravel(), np.roll(sites, 1, axis).ravel()) for axis in (0, 1)]
    at_random = np.random.default_rng(0).choice(side**2, (2, shortcuts), replace=False)
    ends = np.concatenate([*along_axes, at_random], axis=1)
    links = scipy.sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), (side**2, side**2))
    links = links + links.T
    return jc.Model.from_rates(scipy.sparse.diags_array(1 / links.sum(axis=1)) @ links)


def main(sides: tuple[int, ...] = (32, 100, 320)) -> None:
    print("| N | Shortcuts | T1 | T2 / N | T1 / T2 |\n| --- | --- | --- | --- | --- |")
    for side in sides:
        size = side**2
        for shortcuts in (0, 10):
            found = jc.timescales(lattice(side, shortcuts), rtol=1e-6)
            times = f"{found.t1:,.1f}", f"{found.t2 / size:.4f}", f"{found.ratio:#.4g}"
            cells = f"{size:,}", f"{shortcuts:,}", *times
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
