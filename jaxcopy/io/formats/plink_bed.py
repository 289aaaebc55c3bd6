"""PLINK's binary genotypes, read as the divergences among the individuals."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from jaxcopy.io.common.files import counted, log, parsing
from jaxcopy.io.common.labels import individual_names
from jaxcopy.io.tables.matrix.values import Grid
from jaxcopy.memory import require_memory

_GENOTYPES_AT_ONCE = 4_000_000  # 32 MB in float64, so the number of variants does not limit a file.
_NOT_AUTOSOMES = ("x", "y", "xy", "m", "mt", "w", "z")  # Their lineages merge and move at other rates.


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
    """The chance that an allele from each of two individuals differs, over the variants called in both.

    The diagonal is left out, since inbreeding lowers an individual's own heterozygosity.
    """
    from bed_reader import open_bed

    for file in (path, path.with_suffix(".fam"), path.with_suffix(".bim")):
        if not file.is_file():
            raise ValueError(f"There is no file {file}. Keep PLINK's .bed, .bim and .fam together.")
    with parsing("PLINK"):
        bed = open_bed(path, num_threads=1)
        names, chromosomes = individual_names(bed.fid.tolist(), bed.iid.tolist()), bed.chromosome.tolist()
    size = len(names)
    require_memory(
        64 * size**2, f"Comparing {size:,} individuals", "Keep fewer, with plink --keep.", on_host=True
    )
    variants = np.flatnonzero(
        [name.lower().removeprefix("chr") not in _NOT_AUTOSOMES for name in chromosomes]
    )
    if not (size and variants.size):
        raise ValueError("There are no genotypes on autosomes. Export the file again.")
    if left_out := len(chromosomes) - len(variants):
        log.warning(f"Left out {counted(left_out, 'variant')} on sex chromosomes or mitochondria.")

    # If p_i is i's allele frequency, two alleles differ with chance p_i (1 - p_j) + p_j (1 - p_i).
    # `differing` sums the first term over the variants, and its transpose gives the second.
    differing, compared = np.zeros((2, size, size))
    for block in np.array_split(variants, math.ceil(size * len(variants) / _GENOTYPES_AT_ONCE)):
        with parsing("PLINK"):
            frequencies = bed.read(np.s_[:, block], dtype="float64") / 2
        called = 1.0 * ~np.isnan(frequencies)
        frequencies = np.nan_to_num(frequencies)
        differing += frequencies @ (called - frequencies).T
        compared += called @ called.T
    missing = 1 - np.trace(compared) / (size * len(variants))
    log.info(
        f"Read the genotypes of {counted(size, 'individual')} at {counted(len(variants), 'variant')}; "
        f"{missing:.1%} are missing."
    )
    np.fill_diagonal(compared, 0)
    return Grid((differing + differing.T) / np.where(compared > 0, compared, np.nan), names, names)
