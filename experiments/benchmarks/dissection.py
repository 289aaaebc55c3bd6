"""Exact T2 of large spatial networks, each as a whole job in a new process, and how the cost grows with N."""

import importlib.util
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import jax
import networkx as nx
import numpy as np
import scipy.sparse

import jaxcopy as jc
from experiments.benchmarks import networks
from experiments.benchmarks.harness import Row, in_own_process, peak_of_process, require_agreement
from experiments.benchmarks.probes import torus_links, torus_t2


def torus(side: int) -> jc.Network:
    return jc.Network.from_adjacency(torus_links(side))


def near_ring(size: int) -> jc.Network:
    graph = nx.cycle_graph(size)
    graph.add_edges_from(np.random.default_rng(0).choice(size, (size // 100, 2), replace=False))
    return jc.Network.from_networkx(graph)


def tree(size: int) -> jc.Network:
    return jc.Network.from_networkx(nx.barabasi_albert_graph(size, 1, seed=0))


def whole_job(case: str, build: Callable[[], jc.Network]) -> tuple[Row, float]:
    """From the network to T2 by `auto`. Run in a process of its own, its peak is that of the whole job."""
    jax.config.update("jax_enable_x64", True)
    network, start, cpu_start = build(), time.perf_counter(), time.process_time()
    found = jc.timescales(jc.Model.from_network(network))
    seconds, cpu = time.perf_counter() - start, time.process_time() - cpu_start
    note = f"{found.method}, {found.steps} sweeps on {cpu / seconds:.1f} cores; T2 = {found.t2:.10g}"
    return Row(case, seconds, note=note, peak_bytes=peak_of_process()), float(found.t2)


def by_sketch(folder: Path, build: Callable[[], jc.Network]) -> tuple[float, float]:
    """The seconds and the T2 of `timescales(weights)` in the folder's dissection.py."""
    jax.config.update("jax_enable_x64", True)
    spec = importlib.util.spec_from_file_location("sketch", folder / "dissection.py")
    spec.loader.exec_module(sketch := importlib.util.module_from_spec(spec))
    sources, targets, weights = (network := build()).links()
    links = scipy.sparse.csr_array((weights, (sources, targets)), (network.num_sites,) * 2)
    start = time.perf_counter()
    t2 = sketch.timescales(links.maximum(links.T))[1]
    return time.perf_counter() - start, t2


def measure(
    data: Path | None = None, prototypes: Path | None = None, sides: tuple[int, int, int] = (100, 224, 320)
) -> Iterator[Row]:
    small, middle, large = sides
    cases = {f"{small} x {small} grid, log-normal weights": partial(networks.grid, small)}
    cases[f"ring of {small**2:,} with {small**2 // 100} shortcuts"] = partial(near_ring, small**2)
    cases[f"scale-free tree of {small**2:,}"] = partial(tree, small**2)
    cases[f"{middle} x {middle} torus"] = partial(torus, middle)
    if data:
        cases = {
            "power grid of Watts and Strogatz, N = 4941": partial(jc.read_network, data / "power.gml")
        } | cases
    rows = []
    for case, build in cases.items():
        row, t2 = in_own_process(whole_job, case, build)
        if "torus" in case:
            require_agreement(t2, torus_t2(middle), 1e-9)
        if prototypes:
            seconds, its_t2 = in_own_process(by_sketch, prototypes, build)
            require_agreement(t2, its_t2, 1e-8)
            row = replace(row, peer="an untuned sketch", peer_seconds=seconds)
        rows += [row] * ("weights" in case)
        yield row

    for side in (middle, large):
        case = f"{side} x {side} grid, log-normal weights"
        row, t2 = in_own_process(whole_job, case, partial(networks.grid, side))
        rows.append(row)
        yield row
    model, start = jc.Model.from_network(networks.grid(large)), time.perf_counter()
    sampled = jc.estimate_t2(jax.random.key(0), model, method="probes", max_events=1e11)
    require_agreement(t2, sampled.t2, 3 * float(sampled.standard_error / sampled.t2))
    note = f"T2 = {sampled.t2:,.0f} +- {sampled.standard_error:,.0f}"
    yield Row("The same to 1%, by probes", time.perf_counter() - start, note=note)

    sites = np.square(sides)
    powers = np.diff(np.log([row.seconds for row in rows])) / np.diff(np.log(sites))
    per_site = (rows[-1].peak_bytes - rows[0].peak_bytes) / (sites[-1] - sites[0])
    note = f"time grows as N^{powers[0]:.2f} and then N^{powers[1]:.2f}, "
    note += f"and memory by {per_site / 1e3:.0f} kB for each site"
    yield Row(f"Grids from {sites[0]:,} to {sites[-1]:,} sites", rows[-1].seconds, note=note)
