"""PLINK's binary genotypes, read as the divergences among the individuals."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from jaxcopy.io.common.files import parsing
from jaxcopy.io.common.genotypes import Divergences
from jaxcopy.io.common.labels import individual_names
from jaxcopy.io.tables.matrix.values import Grid

_GENOTYPES_AT_ONCE = 4_000_000  # 32 MB in float64, so the number of variants does not limit a file.


@contextmanager
def _root_logger_kept() -> Iterator[None]:
    """bed-reader logs to the root logger, which would then get a handler that repeats all our messages."""
    handler = logging.NullHandler()
    logging.root.addHandler(handler)
    try:
        yield
    finally:
        logging.root.removeHandler(handler)


@_root_logger_kept()
def bed_divergences(path: Path) -> Grid:
    from bed_reader import open_bed

    for file in (path, path.with_suffix(".fam"), path.with_suffix(".bim")):
        if not file.is_file():
            raise ValueError(f"There is no file {file}. Keep PLINK's .bed, .bim and .fam together.")
    with parsing("PLINK"):
        bed = open_bed(path, num_threads=1)
        names, chromosomes = individual_names(bed.fid.tolist(), bed.iid.tolist()), bed.chromosome.tolist()
    found = Divergences(len(names))
    variants = np.flatnonzero(list(map(found.admits, chromosomes)))
    at_once = math.ceil(_GENOTYPES_AT_ONCE / max(len(names), 1))
    for start in range(0, len(variants), at_once):
        with parsing("PLINK"):
            shares = bed.read(np.s_[:, variants[start : start + at_once]], dtype="float64").T / 2
        called = 1.0 * ~np.isnan(shares)
        found.add_calls(called)
        found.add_allele(np.nan_to_num(shares), called)
    return Grid(found.result(), names, names)
