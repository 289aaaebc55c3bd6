"""A value for each pair of sites or samples, from a table of any shape or from genotypes."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxcopy.io.common.cells import site_key, site_keys
from jaxcopy.io.common.files import counted, format_suffix, listed, log, naming, quoted
from jaxcopy.io.common.labels import Index, individual_names, label_index, label_positions
from jaxcopy.io.common.options import Options
from jaxcopy.io.detect import read_table
from jaxcopy.io.formats.plink_bed import bed_divergences
from jaxcopy.io.tables.matrix.frame import find_frame
from jaxcopy.io.tables.matrix.values import Grid, aligned, parse_grid
from jaxcopy.io.tables.pairs.long import find_pair_list
from jaxcopy.io.tables.pairs.triangle import ragged_grid
from jaxcopy.io.tables.rows import Table

# PLINK's and GCTA's measures of relatedness, which fall as coalescence times rise.
_SIMILARITIES = (".mibs", ".rel", ".king", ".grm")
_GENOTYPE_DISTANCES = (".diffs", ".mdist")
# What to add to an error if no label matches at all, by what the labels name.
_ADVICE = {
    "site": " If the rows are individuals, give their sites or coordinates with --samples.",
    "sample": " To match the samples by their order, delete their names from that table.",
}


class PairValues(NamedTuple):
    values: np.ndarray
    """N x N, with NaN where the file has no value."""
    title: str
    """What the file calls them, if anything."""


def read_pairs(
    path: str | Path, labels: Sequence[Hashable] | int, options: Options, noun: str = "site"
) -> PairValues:
    """See `read_observed`. `noun` is what the labels name: "site" or "sample"."""
    with naming(path) as file:
        if isinstance(labels, int):
            size, noun = labels, "sample"
            grid, title = _read_grid(file, (), size, options)
            rows, columns = _in_own_order(grid, size, is_list=bool(title))
        else:
            size = len(labels)
            grid, title = _read_grid(file, labels, size, options)
            rows, columns = _by_label(grid, label_index(labels), noun)
        if np.isinf(grid.values).any():
            raise ValueError(
                f"{grid.where(*np.argwhere(np.isinf(grid.values))[0])}, the value is infinite. "
                "Leave it blank."
            )
    observed = np.full((size, size), np.nan)
    observed[np.ix_(rows, columns)] = grid.values
    values = counted(np.count_nonzero(~np.isnan(observed)), "value") + f" of {quoted(title)}" * bool(title)
    log.info(f"Read {path}: {values} for {len({*rows, *columns}):,} of {counted(size, noun)}.")
    return PairValues(observed, title)


def _read_grid(file: Path, labels: Sequence[Hashable], size: int, options: Options) -> tuple[Grid, str]:
    """The values, and the title of their column if the file is a list of pairs."""
    suffix = format_suffix(file)
    if suffix == ".bed":
        return bed_divergences(file), ""
    if suffix in _SIMILARITIES:
        raise ValueError(f"A {suffix} file holds similarities, not divergences. Give the .bed itself.")
    if suffix in _GENOTYPE_DISTANCES:
        log.warning(
            f"The distances in a {suffix} file follow coalescence times only if the samples are haploid. "
            "For diploids, give the .bed itself."
        )
    table = read_table(file, options)
    if isinstance(table, Grid):
        return table, ""
    if pairs := find_pair_list(table, label_index(labels)):
        return pairs.grid(options.decimal), pairs.title
    names = _plink_names(file, options)
    grid = ragged_grid(table, len(names) or size, options.decimal)
    if not grid:
        if not (frame := find_frame(table)):
            raise ValueError(
                "There are no rows of numbers. Give a matrix with a row and a column for each sampled site."
            )
        grid = parse_grid(frame, options.decimal, labels)
    if names and not (grid.rows or grid.columns):
        if grid.values.shape != (len(names),) * 2:
            raise ValueError(f"There are {len(grid.values)} rows, but its .id file has {len(names)} names.")
        grid = replace(grid, rows=names, columns=names)
    return grid, ""


def _plink_names(file: Path, options: Options) -> list[str]:
    """PLINK writes the labels of x.dist in x.dist.id."""
    beside = file.with_name(file.name.removesuffix(".gz") + ".id")
    table = read_table(beside, Options(encoding=options.encoding)) if beside.is_file() else None
    if not isinstance(table, Table):
        return []
    return individual_names(table.column(0), [row[-1] for row in table.rows])


def _by_label(grid: Grid, index: Index, noun: str) -> tuple[Sequence[int], Sequence[int]]:
    """The position of each row and of each column."""

    def positions(names: Sequence[str]) -> list[int]:
        none_known = index.keys().isdisjoint(map(site_key, names))
        return label_positions(names, index, noun, _ADVICE[noun] * none_known)

    if grid.rows and grid.columns and any(site_key(name) in index for name in grid.columns):
        return positions(grid.rows), positions(grid.columns)
    size = len(aligned(grid)[1])
    if names := grid.rows or grid.columns:
        return (positions(names),) * 2
    if size != len(index):
        remedy = _ADVICE[noun] + " If they are some of the sites, label them." if noun == "site" else ""
        raise ValueError(
            f"The matrix has {size} rows and no labels, for {len(index)} {noun}s."
            + (remedy or " List one sample for each row.")
        )
    owner = "network's" if noun == "site" else "samples'"
    log.warning(f"The matrix has no labels, so its rows are taken in the {owner} order: {listed(index)}.")
    return range(size), range(size)


def _in_own_order(grid: Grid, size: int, is_list: bool) -> tuple[Sequence[int], Sequence[int]]:
    """The position of each row and of each column, for samples that have no names."""
    if is_list:
        raise ValueError("A list of pairs has no order. Add a column of names to the table of samples.")
    rows, columns = site_keys(grid.rows), site_keys(grid.columns)
    # A triangle without its diagonal has no row for its first sample, or no column for it.
    order = list(dict.fromkeys(columns + rows if rows[:1] == columns[1:2] else rows + columns))
    is_matched = not set(rows).isdisjoint(columns)
    count = len(order) if is_matched else len(aligned(grid)[1])
    if count != size:
        raise ValueError(
            f"There are {count} rows, for {size} samples. List one sample for each row, in order."
        )
    if order:
        log.warning(
            f"The samples have no names, so they are taken in this file's order: {listed(order[:size])}."
        )
    return _by_label(grid, label_index(order), "sample") if is_matched else (range(size), range(size))
