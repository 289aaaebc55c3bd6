"""What `jaxcopy fit` reads: a network or a grid, the places of sites and samples, and the observations."""

import dataclasses
import os
import warnings
from collections.abc import Hashable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxcopy.cli.inputs import NetworkSource, reporting
from jaxcopy.cli.terminal import tell
from jaxcopy.inference.habitat import Habitat
from jaxcopy.io.common.files import naming, quoted
from jaxcopy.io.common.options import Options
from jaxcopy.io.common.words import words
from jaxcopy.io.pairs import read_pairs
from jaxcopy.io.places import Places, read_places, site_positions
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
    """With the site of each."""
    observed: np.ndarray
    """A value for each pair of samples, or without those for each pair of sites."""


def is_grid(source: NetworkSource) -> bool:
    return source.name.partition(":")[0] == "grid" and not os.path.exists(source.name)


def read_fit_inputs(source: NetworkSource, files: Files, *, lonlat: bool, fst: bool) -> FitInputs:
    network = None if is_grid(source) else source.network()

    def places(path: Path | None, sites: tuple[Hashable, ...] = ()) -> Places | None:
        return read_places(path, sites, decimal=source.decimal, encoding=source.encoding) if path else None

    with reporting():
        samples = places(files.samples, network.labels if network else ())
        positions, outline = places(files.positions), places(files.outline)
        lonlat = lonlat or any(table.lonlat for table in (samples, positions, outline) if table)
        corners, habitat = outline.points if outline else None, None
        if network is None:
            habitat = _grid(source, files, samples, corners, lonlat)
            network = habitat.network
        elif positions and files.positions:
            with naming(files.positions):
                habitat = Habitat(network, site_positions(positions, network.labels), lonlat, corners)
        elif outline or (samples.sites is None if samples else lonlat):
            raise ValueError(
                "Coordinates need sites that have positions. "
                "Give those with --positions, or use grid:100 as INPUT."
            )
        if samples and habitat and samples.sites is None:
            samples = _at_nearest_sites(samples, habitat)

        options = Options(decimal=source.decimal, encoding=source.encoding)
        if samples:
            observed, title = read_pairs(files.observed, samples.names or len(samples), options, "sample")
        else:
            observed, title = read_pairs(files.observed, network.labels, options)
    _check_measure(files.observed, title, fst)
    return FitInputs(network, habitat, samples, observed)


def _grid(
    source: NetworkSource, files: Files, samples: Places | None, outline: np.ndarray | None, lonlat: bool
) -> Habitat:
    """The grid that an INPUT such as grid:100 asks for, over the samples or the outline."""
    size = source.name.partition(":")[2]
    if not size.isdecimal() or int(size) < 3:
        raise ValueError(f"Cannot read {source.name!r}. Write it like grid:100, for about 100 sites.")
    given = [f.name for f in dataclasses.fields(source) if getattr(source, f.name) != f.default]
    for name in given + ["positions"] * bool(files.positions):
        if name not in _FOR_EVERY_FILE:
            raise ValueError(
                f"A grid is built, not read, so --{name.replace('_', '-')} cannot apply. Leave it out."
            )
    if samples is None:
        raise ValueError("A grid needs to know where the samples are. Give their coordinates with --samples.")
    habitat = Habitat.grid(int(size), samples.points, outline=outline, lonlat=lonlat)
    surface = "on the sphere" if lonlat else "on a plane. If the coordinates are degrees, add --lonlat"
    tell(f"Built {source.name}: {habitat.network.num_sites:,} sites, {surface}.")
    return habitat


def _at_nearest_sites(samples: Places, habitat: Habitat) -> Places:
    """The samples, each with its nearest site. Any warning about that is told as a plain line."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        sites = habitat.nearest(samples.points)
    for warning in caught:
        tell(str(warning.message))
    return dataclasses.replace(samples, sites=sites)


def _check_measure(path: Path, title: str, fst: bool) -> None:
    """F_ST that is fitted as a time gives wrong rates, with residuals that look fine."""
    if not fst and "fst" in words(title):
        raise ValueError(f"{path} holds {quoted(title)}. Give --fst, or rename the column if it is no F_ST.")
    if fst and "dxy" in words(title):
        raise ValueError(
            f"{path} holds {quoted(title)}, which is no F_ST. Give --divergences in place of --fst."
        )
    if not fst and "fst" in words(path.name):
        tell(
            f"Warning: {path.name} is named for F_ST. "
            "If that is what it holds, the rates are wrong without --fst."
        )
