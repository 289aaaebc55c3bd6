"""Tables keyed by the labels of a network's sites."""

import csv
from collections.abc import Hashable, Sequence
from pathlib import Path

import numpy as np


def read_observed(path: str | Path, labels: Sequence[Hashable]) -> np.ndarray:
    """A table of pairs of sites as an N x N array in the order of `labels`, with NaN where it has no value."""
    index = {str(label): i for i, label in enumerate(labels)}
    observed = np.full((len(labels),) * 2, np.nan)
    header, *rows = csv.reader(Path(path).read_text().splitlines())
    for label, *cells in rows:
        observed[index[label], [index[name] for name in header[1:]]] = [
            float(cell or "nan") for cell in cells
        ]
    return observed
