"""`read_places`: tables that say where things are: samples, sites, or the corners of an outline."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from jaxcopy.io.common.cells import site_key, site_keys
from jaxcopy.io.common.files import counted, listed, log, naming, quoted
from jaxcopy.io.common.labels import Index, label_index, label_positions
from jaxcopy.io.common.options import DecimalMark, Options
from jaxcopy.io.detect import read_table
from jaxcopy.io.tables.matrix.values import Grid
from jaxcopy.io.tables.places.axes import Axes, named_axes, unnamed_axes
from jaxcopy.io.tables.places.columns import Columns, distinct_names
from jaxcopy.io.tables.rows import Table


@dataclass(frozen=True, eq=False)
class Places:
    """The rows of a table of places. What the table does not give is None.

    Attributes:
        names: of the rows.
        points: x and y, or longitude and latitude, with shape (K, 2).
        lonlat: whether the header or the cells show that they are longitude and latitude.
        sites: the label of each row's site.

    Example:
        >>> len(jc.Places(names=None, points=np.zeros((3, 2)), lonlat=False, sites=None))
        3
    """

    names: list[str] | None
    points: np.ndarray | None
    lonlat: bool
    sites: list[Hashable] | None

    def __len__(self) -> int:
        return len(self.sites or ()) if self.points is None else len(self.points)


def read_places(
    path: str | Path,
    sites: Sequence[Hashable] = (),
    *,
    decimal: DecimalMark | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Places:
    """Read where each sample is, or each site, or each corner of an outline.

    A row holds two coordinates or a site, and may have a name. Without a header, x or longitude comes first.
    Degrees may have minutes, seconds and N, S, E or W, in one cell or in several.

    Args:
        path: a text table or a workbook.
        sites: the network's labels, if the rows may name their sites.
        decimal: "point" or "comma", if 1,234 could be either.
        encoding: the code page, if not Unicode or cp1252.
        sheet: the sheet of an .xlsx.

    Returns:
        The `Places`, in the order of the file.

    Raises:
        ValueError: if it is unclear which columns are meant, or a coordinate or a site is missing.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "wolves.csv")
        ...     _ = path.write_text("id,lat,lon\\nw1,49.8,-94.5\\nw2,58.8,-72.0\\n")
        ...     places = jc.read_places(path)
        >>> places.names, places.points[0].tolist(), places.lonlat
        (['w1', 'w2'], [-94.5, 49.8], True)
    """
    table = read_place_table(path, sites, Options(decimal=decimal, encoding=encoding, sheet=sheet))
    with naming(path):
        return table.places(table.names())


def read_place_table(path: str | Path, sites: Sequence[Hashable], options: Options) -> "PlaceTable":
    with naming(path) as file:
        return PlaceTable.of(read_table(file, options), path, sites, options)


@dataclass(frozen=True)
class PlaceTable:
    """A table whose columns are understood. Its cells are read last, so a row left out may hold anything."""

    columns: Columns
    axes: Axes | None
    site_column: int | None
    sites: Sequence[Hashable]
    path: str | Path
    decimal: DecimalMark | None

    @classmethod
    def of(
        cls, table: Table | Grid, path: str | Path, sites: Sequence[Hashable], options: Options
    ) -> "PlaceTable":
        if not isinstance(table, Table):
            raise ValueError("An array has no header. Give a table of text, with the columns x and y.")
        index = label_index(sites)
        columns = Columns.of(table, index)
        axes = named_axes(columns, index)
        site_column = columns.find_site_column(index, besides=axes.columns if axes else [])
        axes = axes or unnamed_axes(columns, index, site_column)
        if site_column is None and not axes:
            columns.refuse_unknown_sites(index)
        return cls(columns, axes, site_column, sites, path, options.decimal)

    def __len__(self) -> int:
        return len(self.columns.body.rows)

    @property
    def others(self) -> list[int]:
        """The columns that are no part of a coordinate."""
        return self.columns.besides(self.axes.columns if self.axes else [])

    def select(self, kept: Sequence[bool]) -> "PlaceTable":
        return replace(self, columns=replace(self.columns, body=self.columns.body.select(kept)))

    def names(self) -> list[str] | None:
        """The likeliest column of names."""
        sites = [self.columns.body.column(k) for k in self.others if k == self.site_column]
        return distinct_names(self._possible_names(), sites)

    def _possible_names(self) -> list[list[str]]:
        return self.columns.possible_names([k for k in self.others if k != self.site_column])

    def every_name(self) -> list[list[str]]:
        """Each column that another file could know the rows by. PLINK joins FID and IID in a VCF."""
        body, plink = self.columns.body, self.columns.titled({"fid"}) + self.columns.titled({"iid"})
        joined = [list(map("_".join, zip(*map(body.column, plink), strict=True)))] * (len(plink) == 2)
        return self._possible_names() + joined + [body.column(k) for k in self.others]

    def names_matching(self, wanted: Index) -> list[str] | None:
        """The column that has all of these names. Failing that, one with most of them, or the likeliest."""
        candidates = self.every_name()
        found = [len(wanted.keys() & site_keys(names)) for names in candidates]
        if not wanted or len(wanted) not in found:
            likely = zip(found, self._possible_names(), strict=False)  # These come first.
            return next((names for n, names in likely if 2 * n > len(wanted)), None) or self.names()
        first, *others = (names for names, n in zip(candidates, found, strict=True) if n == len(wanted))
        rows = [wanted.get(key) for key in site_keys(first)]
        for keys in map(site_keys, others):
            is_count = keys in (list(range(len(self))), list(range(1, len(self) + 1)))  # As R and pandas add.
            if list(map(wanted.get, keys)) != rows and len(set(keys)) == len(keys) and not is_count:
                raise ValueError(
                    f"Two columns name the rows, in different orders: one starts with {quoted(first[0])}, "
                    f"and the other with {quoted(keys[0])}. Delete the one that is not meant."
                )
        return first

    def places(self, names: list[str] | None) -> Places:
        body, index = self.columns.body, label_index(self.sites)
        points, lonlat = self.axes.read(body, self.decimal) if self.axes else (None, False)
        cells = [] if self.site_column is None else body.column(self.site_column)
        sites = [self.sites[index[site_key(cell)]] for cell in cells] or None
        kind = "longitudes and latitudes" if lonlat else "coordinates"
        held = [noun for noun, found in (("names", names), ("sites", sites), (kind, self.axes)) if found]
        first = "" if points is None else f", such as ({points[0, 0]:.8g}, {points[0, 1]:.8g})"
        log.info(f"Read {self.path}: {counted(len(self), 'row')}, with {' and '.join(held)}{first}.")
        return Places(names, points, lonlat, sites)


def site_positions(places: Places, labels: Sequence[Hashable]) -> np.ndarray:
    """The points in the order of a network's sites: by name, or else as they come."""
    assert places.points is not None
    if places.names is None:
        log.warning(
            f"The positions have no labels, so they are taken in the network's order: {listed(labels)}."
        )
        return places.points
    index = label_index(labels)
    rows = [k for k, name in enumerate(places.names) if site_key(name) in index]
    sites = label_positions([places.names[k] for k in rows], index)
    if missing := sorted(set(range(len(labels))) - set(sites)):
        raise ValueError(
            f"There is no position for {listed(labels[k] for k in missing)}. Add a row for each."
        )
    return places.points[rows][np.argsort(sites)]
