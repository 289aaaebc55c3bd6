"""What `jaxcopy fit` reads: a network or a grid, the places of sites and samples, and the observations."""

import dataclasses
import os
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxcopy.cli.inputs import NetworkSource, reporting
from jaxcopy.cli.terminal import tell, telling_warnings, working
from jaxcopy.inference.habitat import Habitat
from jaxcopy.inference.observations import observations
from jaxcopy.io.common.cells import site_keys
from jaxcopy.io.common.files import counted, listed, naming
from jaxcopy.io.common.labels import label_index
from jaxcopy.io.common.options import Options
from jaxcopy.io.measures import check_flag
from jaxcopy.io.outlines import read_outline
from jaxcopy.io.pairs import PairFile, holds_genotypes, read_pairs
from jaxcopy.io.places import Places, PlaceTable, read_place_table, site_positions
from jaxcopy.networks.network import Network

_FOR_EVERY_FILE = ("name", "seed", "decimal", "encoding")  # The other options say how to read a network.


class Files(NamedTuple):
    """The paths that the user gave besides INPUT. The fields' names are also keys of the JSON report."""

    observed: Path
    samples: Path | None
    positions: Path | None
    outline: Path | None


class FitInputs(NamedTuple):
    """All that was read, matched up and ready to fit."""

    network: Network
    habitat: Habitat | None
    """Where the sites are, if that is known."""
    samples: Places | None
    """Those that have data, with the site of each."""
    names: Sequence[Hashable]
    """Of those samples, or else the numbers of their rows."""
    observed: np.ndarray
    """A value for each pair of samples, or without those for each pair of sites."""


def is_grid(source: NetworkSource) -> bool:
    return source.name.partition(":")[0] == "grid" and not os.path.exists(source.name)


def read_fit_inputs(source: NetworkSource, files: Files, *, lonlat: bool, fst: bool) -> FitInputs:
    """Genotypes may take minutes to read, so the small files are checked first."""
    size = _grid_size(source, files) if is_grid(source) else 0
    network = None if size else source.network()
    labels = network.labels if network else ()
    options = Options(decimal=source.decimal, encoding=source.encoding)
    with reporting(), telling_warnings():
        outline = read_outline(files.outline, options) if files.outline else None
        positions = _positions(files.positions, labels, options) if files.positions else None
        table = read_place_table(files.samples, labels, options) if files.samples else None
        if not (size or positions) and (outline or (table.site_column is None if table else lonlat)):
            raise ValueError(
                "Coordinates need sites that have positions. "
                "Give those with --positions, or use grid:100 as INPUT."
            )
        if table:
            known = dict.fromkeys(key for column in table.every_name() for key in site_keys(column))
            pairs = _read_observed(files.observed, list(known), len(table), options, fst)
            samples, names, observed = _samples_with_data(table, pairs)
        else:
            pairs = _read_observed(files.observed, labels, len(labels), options, fst)
            samples, names, observed = None, [], pairs.arranged(labels)

        lonlat = lonlat or any(found.lonlat for found in (samples, positions, outline) if found)
        shape, habitat = outline.shape if outline else None, None
        if network is None:
            points = samples.points if samples else None
            habitat = Habitat.grid(size, points, outline=shape, lonlat=lonlat, names=names)
            network = habitat.network
            surface = "the sphere" if lonlat else "a plane. If the coordinates are degrees, add --lonlat"
            tell(f"Built {source.name}: {network.num_sites:,} sites, on {surface}.")
        elif positions:
            with naming(str(files.positions)):
                habitat = Habitat(network, np.asarray(positions.points), lonlat, shape)
        if samples and habitat and samples.sites is None:
            samples = dataclasses.replace(samples, sites=habitat.nearest(samples.points, names=names))
    # The fit makes the same checks, but does not know the samples by name.
    observations(observed, network.labels, samples.sites if samples else None, fst, names)
    return FitInputs(network, habitat, samples, names, observed)


def _positions(path: Path, labels: Sequence[Hashable], options: Options) -> Places:
    """In the order of the network's sites."""
    table = read_place_table(path, (), options)
    with naming(path):
        places = table.places(table.names_matching(label_index(labels)))
        return dataclasses.replace(places, points=site_positions(places, labels))


def _grid_size(source: NetworkSource, files: Files) -> int:
    """The number in an INPUT such as grid:100, once the options are known to suit a grid."""
    size = source.name.partition(":")[2]
    if not size.isdecimal() or int(size) < 3:
        raise ValueError(f"Cannot read {source.name!r}. Write it like grid:100, for about 100 sites.")
    given = [f.name for f in dataclasses.fields(source) if getattr(source, f.name) != f.default]
    for name in given + ["positions"] * bool(files.positions):
        if name not in _FOR_EVERY_FILE:
            raise ValueError(
                f"A grid is built, not read, so --{name.replace('_', '-')} cannot apply. Leave it out."
            )
    if files.samples is None:
        raise ValueError("A grid needs to know where the samples are. Give their coordinates with --samples.")
    return int(size)


def _read_observed(
    path: Path, labels: Sequence[Hashable], size: int, options: Options, fst: bool
) -> PairFile:
    if holds_genotypes(path):
        with working("Reading the genotypes"):
            return read_pairs(path, labels, size, options)
    pairs = read_pairs(path, labels, size, options)
    check_flag(path, pairs.titles, fst)
    return pairs


def _samples_with_data(table: PlaceTable, pairs: PairFile) -> tuple[Places, list[Any], np.ndarray]:
    """Their places, their names or numbers, and their observations. The other rows must not shape a grid."""
    with naming(table.path):
        names = table.names_matching(wanted := pairs.names)
    if names and wanted and wanted.keys() <= set(site_keys(names)):
        rows = np.flatnonzero([key in wanted for key in site_keys(names)])
    else:
        rows = np.arange(len(table))
    observed = pairs.arranged([names[k] for k in rows] if names else len(table), "sample")
    is_value = np.nan_to_num(observed) != 0  # Zeros alone may be fillers.
    has_data = is_value.any(axis=0) | is_value.any(axis=1) | (not is_value.any())
    kept = np.isin(np.arange(len(table)), rows[has_data])
    called = np.array(names or range(1, len(table) + 1), object)
    if not kept.all():
        tell(f"Left out {counted((~kept).sum(), 'sample')} without genetic data: {listed(called[~kept])}.")
    with naming(table.path):
        places = table.select(kept.tolist()).places(names and called[kept].tolist())
    return places, called[kept].tolist(), observed[np.ix_(has_data, has_data)]
