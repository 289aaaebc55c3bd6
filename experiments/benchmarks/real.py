"""Real networks that mix slowly, beside one `eigh` of their size. The files are not part of the project."""

from collections.abc import Iterator
from pathlib import Path

import jaxcopy as jc
from experiments.benchmarks.harness import Row
from experiments.benchmarks.limits import beside_eigh

FILES = {
    "wolf grid of Marcus et al., N = 1207": "wolvesadmix_lambcv_edgew.csv",
    "Facebook circles of McAuley and Leskovec, N = 4039": "facebook_combined.txt",
}


def measure(folder: Path) -> Iterator[Row]:
    for case, name in FILES.items():
        yield beside_eigh(case, jc.Model.from_network(jc.read_network(folder / name)))
