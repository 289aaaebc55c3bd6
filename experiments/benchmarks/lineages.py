"""More than two lineages, beside a sketch in SciPy, msprime run to 1%, and PhaseGen."""

import json
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import jax
import msprime
import networkx
import numpy as np
import scipy.sparse
import scipy.sparse.linalg

import jaxcopy as jc
from experiments.benchmarks.harness import Row, in_own_process, peak_of_process, require_agreement

# PhaseGen is under the GPL, and no dependency: it runs in an environment of its own.
PHASEGEN = """
import json, sys, time
import phasegen as pg
rates, counts = json.loads(sys.argv[1])
def spectrum(counts):
    names = [f"deme{i}" for i in range(len(rates))]
    hops = {(a, b): rates[i][j] for i, a in enumerate(names) for j, b in enumerate(names) if i != j}
    demography = pg.Demography(pop_sizes=dict.fromkeys(names, 1), migration_rates=hops)
    return pg.Coalescent(n=dict(zip(names, counts)), demography=demography).sfs.mean.data[1:-1].tolist()
spectrum([2, 2, 2])  # What its first call compiles or loads is not counted.
start = time.perf_counter()
print(json.dumps([spectrum(counts), time.perf_counter() - start]))
"""


def build(kind: str, n: int) -> jc.Model:
    if kind == "demes":
        return jc.Model.from_rates([[0, 0.3, 0.1], [0.2, 0, 0.4], [0.5, 0.1, 0]])
    if kind == "karate":
        return jc.Model.from_network(jc.Network.from_networkx(networkx.karate_club_graph()))
    return jc.Model.from_network(
        jc.ring(n) if kind == "ring" else jc.small_world(jax.random.key(0), n, 5 / n)
    )


def spread(n: int, lineages: int) -> np.ndarray:
    return np.arange(lineages) * n // lineages


def ours(kind: str, n: int, lineages: int, timescale: bool) -> tuple[np.ndarray, float, float]:
    """In a new process: the answer, the seconds with compilation, and the peak of the whole process."""
    jax.config.update("jax_enable_x64", True)
    model, genealogy, merger, start = (
        build(kind, n),
        jc.mean_genealogy,
        jc.merger_timescale,
        time.perf_counter(),
    )
    found = merger(model, lineages) if timescale else genealogy(model, spread(n, lineages)).sfs
    return np.asarray(found), time.perf_counter() - start, peak_of_process()


def by_sketch(folder: Path, rates: np.ndarray, lineages: int, timescale: bool) -> tuple[np.ndarray, float]:
    sys.path.insert(0, str(folder))
    import many_lineages as sketch

    c, start = np.ones(len(rates)), time.perf_counter()
    if timescale:
        level = sketch.Level(scipy.sparse.csr_array(rates - np.diag(rates.sum(1))), c, lineages)
        operator = scipy.sparse.linalg.LinearOperator(2 * (len(level.states),), level.apply, dtype=float)
        values, _ = scipy.sparse.linalg.eigs(operator, 1, which="LR", v0=np.ones(operator.shape[0]), tol=1e-9)
        found = -1 / values[0].real
    else:
        found = sketch.spectrum(*sketch.heights_and_lengths(rates, c, lineages), spread(len(rates), lineages))
    return found, time.perf_counter() - start


def by_msprime(rates: np.ndarray, lineages: int, patience: float) -> tuple[np.ndarray, float, float]:
    """The spectrum, three standard errors over its largest entry, and the seconds. It stops at 1%."""
    demography = msprime.Demography.isolated_model(np.ones(len(rates)))
    demography.migration_matrix = rates
    samples = [msprime.SampleSet(1, site) for site in spread(len(rates), lineages)]
    runs = msprime.sim_ancestry(samples, demography=demography, ploidy=1, num_replicates=10**7, random_seed=1)
    spectra, start = [], time.perf_counter()
    while True:
        for _ in range(max(len(spectra) // 20, 100)):
            spectra.append(next(runs).allele_frequency_spectrum(mode="branch", polarised=True)[1:-1])
        mean, seconds = np.mean(spectra, axis=0), time.perf_counter() - start
        error = 3 * np.std(spectra, axis=0).max() / np.sqrt(len(spectra)) / mean.max()
        if error <= 0.01 or seconds > patience:
            return mean, error, seconds


def measure(
    sketches: Path | None = None, phasegen: Path | None = None, patience: float = 60.0
) -> Iterator[Row]:
    def job(kind: str, n: int, lineages: int, *rivals: str, timescale: bool = False) -> Iterator[Row]:
        found, seconds, peak = in_own_process(ours, kind, n, lineages, timescale)
        place = {"demes": "three demes", "karate": "karate club"}.get(kind, f"{kind}, N = {n}")
        case, rates = (
            f"{'timescale' if timescale else 'spectrum'} of {lineages}, {place}",
            np.asarray(build(kind, n).rates),
        )
        rows = []
        if "sketch" in rivals and sketches:
            theirs, their_seconds = by_sketch(sketches, rates, lineages, timescale)
            require_agreement(found, theirs, 1e-7)
            rows.append(
                ("ARPACK on the SciPy sketch" if timescale else "the SciPy sketch", their_seconds, "")
            )
        if "msprime" in rivals:
            theirs, error, their_seconds = by_msprime(rates, lineages, patience)
            assert np.abs(theirs - found).max() <= 1.5 * error * found.max()
            note = f"scaled from a run to {error:.1%}" * bool(error > 0.01)
            rows.append(("msprime to 1%", their_seconds * max(error / 0.01, 1) ** 2, note))
        if "phasegen" in rivals and phasegen:
            given = json.dumps([rates.tolist(), np.bincount(spread(n, lineages)).tolist()])
            run = subprocess.run(
                [phasegen, "-c", PHASEGEN, given], check=True, capture_output=True, text=True
            )
            theirs, their_seconds = json.loads(run.stdout.splitlines()[-1])
            require_agreement(found, theirs, 1e-6)
            rows.append(("PhaseGen", their_seconds, ""))
        for rival, their_seconds, note in rows or [("", np.nan, "")]:
            yield Row(case, seconds, 0, rival, their_seconds, note, peak)

    yield from job("small world", 200, 3, "sketch", "msprime")
    yield from job("small world", 200, 3, "sketch", timescale=True)
    yield from job("small world", 300, 3)
    yield from job("small world", 60, 4)
    yield from job("ring", 100, 3)
    yield from job("ring", 100, 3, timescale=True)
    yield from job("karate", 34, 4, "msprime")
    yield from job("demes", 3, 12, "msprime", "phasegen")
