"""Reading a file: time and peak memory at two sizes ten times apart, beside networkx on the edge lists.

The target for a million numbered links is 1.23 times networkx's speed, which release 0.1.0 had.
"""

import functools
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import networkx
import numpy as np

import jaxcopy as jc
from experiments.benchmarks.harness import Row, in_own_process, require_agreement, timed

# What stands before the sites, for each site, for each link and at the end.
FORMATS = {
    "edge list": ("", "", "{} {} {}\n", ""),
    "edge list of names": ("# town partner larvae\n", "", "town{} town{} {}\n", ""),
    "GML": ("graph [\n", "node [ id {} ]\n", "edge [ source {} target {} weight {} ]\n", "]\n"),
    "GraphML": (
        '<graphml><key id="w" for="edge" attr.name="weight"/><graph edgedefault="undirected">\n',
        '<node id="{}"/>\n',
        '<edge source="{}" target="{}"><data key="w">{}</data></edge>\n',
        "</graph></graphml>\n",
    ),
}


def measure(links: int = 10**6) -> Iterator[Row]:
    for name, template in FORMATS.items():
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "network")
            tenth, _ = read(our_total_weight, path, write(path, template, links // 10))
            written = write(path, template, links)
            seconds, peak = read(our_total_weight, path, written)
            note = f"{path.stat().st_size / 1e6:.0f} MB; {seconds / tenth:.0f} times as long as a tenth"
            peer = ("networkx", read(networkx_total_weight, path, written)[0]) if "list" in name else ()
            yield Row(f"{name}, {links:,} links", seconds, 0, *peer, note=note, peak_bytes=peak)


def read(total_weight: Callable[[Path], float], path: Path, written: float) -> tuple[float, float]:
    """The seconds and the growth of peak memory, in a process of its own."""
    total, seconds, peak = in_own_process(watched, total_weight, path)
    require_agreement(total, written, 1e-9)
    return seconds, peak


def write(path: Path, template: tuple[str, str, str, str], links: int) -> float:
    """Link each site to ten others ahead of it on a ring, and return the total weight."""
    rng, sites = np.random.default_rng(0), links // 10
    sources = np.repeat(np.arange(sites), 10)
    targets = (sources + np.tile(1 + rng.choice(sites // 2 - 1, 10, replace=False), sites)) % sites
    weights = rng.uniform(1, 2, len(sources)).round(4)
    start, site, link, end = template
    rows = map(link.format, sources.tolist(), targets.tolist(), weights.tolist())
    with path.open("w") as file:
        for lines in [start], map(site.format, range(sites)), rows, [end]:
            file.writelines(lines)
    return weights.sum()


def our_total_weight(path: Path) -> float:
    return jc.read_network(path).links()[2].sum()


def networkx_total_weight(path: Path) -> float:
    return networkx.read_weighted_edgelist(path).size("weight")


def watched(read: Callable[[Path], float], path: Path) -> tuple[float, float, float]:
    """The result, the seconds and the growth of peak memory."""
    jax.config.update("jax_enable_x64", True)
    small = path.with_name("small")
    small.write_text("a b 1\n")
    read(small)  # Starts JAX.
    timing = timed(functools.partial(read, path), repeats=3, patience=1.0, warm_up=False)
    return timing.result, timing.seconds, timing.peak_bytes
