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
from jaxcopy.io.formats.vcf import is_vcf, vcf_divergences
from jaxcopy.io.measures import check_suffix, check_titles
from jaxcopy.io.tables.matrix.frame import find_frame
from jaxcopy.io.tables.matrix.values import Grid, aligned, parse_grid
from jaxcopy.io.tables.pairs.long import find_pair_list
from jaxcopy.io.tables.pairs.triangle import ragged_grid
from jaxcopy.io.tables.rows import Table

# What to add to an error if no label matches at all, by what the labels name.
_ADVICE = {
    "site": " If the rows are individuals, give their sites or coordinates with --samples.",
    "sample": " To match the samples by their order, delete their names from that table.",
}


class PairFile(NamedTuple):
    """The values in the file's own order, with NaN where it has none."""

    path: str | Path
    grid: Grid
    titles: list[str]
    """All that the file says of them: in titles and comments, in its corner, or above their column."""
    is_list: bool = False

    @property
    def names(self) -> Index:
        keys = dict.fromkeys(site_keys(self.grid.rows) or site_keys(self.grid.columns))
        if not keys.keys().isdisjoint(columns := site_keys(self.grid.columns)):
            keys |= dict.fromkeys(columns)
        return {key: k for k, key in enumerate(keys)}

    def arranged(self, labels: Sequence[Hashable] | int, noun: str = "site") -> np.ndarray:
        """See `read_observed`. `noun` is what the labels name: "site" or "sample"."""
        with naming(self.path):
            if isinstance(labels, int):
                size, noun = labels, "sample"
                rows, columns = _in_own_order(self.grid, size, self.is_list)
            else:
                size = len(labels)
                rows, columns = _by_label(self.grid, label_index(labels), noun)
        observed = np.full((size, size), np.nan)
        observed[np.ix_(rows, columns)] = self.grid.values
        values = counted(np.count_nonzero(~np.isnan(observed)), "value")
        values += f" of {quoted(self.titles[-1])}" if self.is_list else ""
        log.info(f"Read {self.path}: {values} for {len({*rows, *columns}):,} of {counted(size, noun)}.")
        return observed


def holds_genotypes(path: Path) -> bool:
    return format_suffix(path) == ".bed" or is_vcf(path)


def read_pairs(path: str | Path, labels: Sequence[Hashable], size: int, options: Options) -> PairFile:
    """The `labels` that may come, and the number of sites or samples, help to tell the file's shape."""
    with naming(path) as file:
        if format_suffix(file) == ".bed":
            return PairFile(path, bed_divergences(file), [])
        if is_vcf(file):
            return PairFile(path, vcf_divergences(file, options.encoding), [])
        check_suffix(file)
        table = read_table(file, options)
        pairs = (
            PairFile(path, table, [])
            if isinstance(table, Grid)
            else _parse(table, path, labels, size, options)
        )
        check_titles(pairs.titles)
        for place in np.argwhere(np.isinf(pairs.grid.values))[:1]:
            raise ValueError(f"{pairs.grid.where(*place)}, the value is infinite. Leave it blank.")
    return pairs


def _parse(
    table: Table, path: str | Path, labels: Sequence[Hashable], size: int, options: Options
) -> PairFile:
    said = [comment for _, comment in table.all_comments]
    if pairs := find_pair_list(table, label_index(labels)):
        # Of the header, only the title of the values speaks of them.
        rows = table[: max(len(table.rows) - len(pairs.body.rows) - 1, 0)].rows
        said = [
            text
            for text in said + list(map(" ".join, rows))
            if not all(name in text for name in pairs.header)
        ]
        return PairFile(path, pairs.grid(options.decimal), [*said, pairs.title], is_list=True)
    names = _plink_names(Path(path), options)
    grid = ragged_grid(table, len(names) or size, options.decimal)
    if not grid:
        if not (frame := find_frame(table)):
            raise ValueError(
                "There are no rows of numbers. Give a matrix with a row and a column for each sampled site."
            )
        grid = parse_grid(frame, options.decimal, labels)
        said += [*(" ".join(row).strip() for row in frame.above.rows + frame.below.rows), frame.corner]
    if names and not (grid.rows or grid.columns):
        if grid.values.shape != (len(names),) * 2:
            raise ValueError(f"There are {len(grid.values)} rows, but its .id file has {len(names)} names.")
        grid = replace(grid, rows=names, columns=names)
    return PairFile(path, grid, said)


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
