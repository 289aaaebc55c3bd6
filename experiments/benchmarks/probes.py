"""T2 of large lattices by probes, beside SciPy's sparse product, and how the cost grows with N."""

import time
from collections.abc import Iterator

import jax
import numpy as np
import scipy.optimize
import scipy.sparse

import jaxcopy as jc
from experiments.benchmarks.harness import Row, in_own_process, peak_of_process, require_agreement, timed

PRODUCTS = 10_000
"""The target: an estimate takes no longer than so many of SciPy's products with 64 vectors."""


def torus_links(side: int, spread: float = 0.0) -> scipy.sparse.csr_array:
    """A square lattice that wraps round. The logarithms of its weights have this standard deviation."""
    sites = np.arange(side**2).reshape(side, side)
    neighbours = np.concatenate([np.roll(sites, 1, axis).ravel() for axis in (0, 1)])
    weights = np.random.default_rng(0).lognormal(0, spread, len(neighbours))
    links = scipy.sparse.csr_array((weights, (np.tile(sites.ravel(), 2), neighbours)))
    return links + links.T


def torus_t2(side: int, c: float = 1.0) -> float:
    """With m = 1, the rate 1 / T2 solves 1 / c + the mean over all modes of 1 / (2 d - rate) = 0."""
    waves = np.sin(np.pi * np.arange(side) / side) ** 2
    d = waves[:, None] + waves[None, :]
    return 1 / scipy.optimize.brentq(
        lambda rate: 1 / c + np.mean(1 / (2 * d - rate)), 1e-12, waves[1], xtol=1e-18
    )


def lattice_row(side: int, spread: float, c: float = 1.0) -> Row:
    """To be run in a process of its own, so that its time and memory are those of the whole job."""
    jax.config.update("jax_enable_x64", True)
    links = torus_links(side, spread)
    rates = scipy.sparse.csr_array(scipy.sparse.diags_array(1 / links.sum(axis=1)) @ links)
    start = time.perf_counter()
    found = jc.estimate_t2(jax.random.key(0), jc.Model.from_rates(rates, c), max_events=1e10)
    seconds, peak = time.perf_counter() - start, peak_of_process()

    note = f"{found.method}: T2 = {found.t2:,.0f} +- {found.standard_error:,.0f}"
    if not spread:
        require_agreement(found.t2, exact := torus_t2(side, c), 0.01)
        note += f", and exactly {exact:,.0f}"
    block = np.random.default_rng(0).normal(size=(side**2, 64))
    product = timed(lambda: rates @ block, repeats=10).seconds
    case = f"T2 to 1%, {side} x {side} torus" + ", log-normal weights" * bool(spread)
    case += ", infinite c" * (c == np.inf)
    return Row(
        case, seconds, 0.0, f"{PRODUCTS:,} sparse products", PRODUCTS * product, note, peak, is_yardstick=True
    )


def measure(sides: tuple[int, int, int] = (50, 224, 500)) -> Iterator[Row]:
    rows = [in_own_process(lattice_row, side, 0.0) for side in sides]
    yield from rows
    for spread, c in ((0.0, np.inf), (1.0, 1.0), (1.0, np.inf)):
        yield in_own_process(lattice_row, sides[1], spread, c)
    sites = np.square(sides)
    powers = np.diff(np.log([row.seconds for row in rows])) / np.diff(np.log(sites))
    per_site = (rows[-1].peak_bytes - rows[0].peak_bytes) / (sites[-1] - sites[0])
    note = (
        f"time grows as N^{powers[0]:.2f} and then N^{powers[1]:.2f}, "
        f"and memory by {per_site / 1e3:.1f} kB for each site"
    )
    yield Row(f"From {sites[0]:,} to {sites[-1]:,} sites", rows[-1].seconds, note=note)
