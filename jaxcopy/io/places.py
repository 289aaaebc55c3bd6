"""`read_places`: tables that say where things are: samples, sites, or the corners of an outline."""

import re
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from jaxcopy.io.common.cells import is_number, is_value, mostly, parse_numbers, site_key, site_number
from jaxcopy.io.common.files import counted, listed, log, naming, quoted
from jaxcopy.io.common.labels import Index, individual_names, label_index, label_positions
from jaxcopy.io.common.options import DecimalMark, Options
from jaxcopy.io.common.words import words
from jaxcopy.io.detect import read_table
from jaxcopy.io.tables.rows import MAX_TITLE_ROWS, Row, Table, commented_names

# The words that head each kind of column. Coordinates have one set for x, and one for y.
_LONLAT = {"lon", "long", "lng", "longitude"}, {"lat", "latitude"}
_FLAT = {"x", "easting", "east"}, {"y", "northing", "north"}
_SITE = {"site", "deme", "pop", "population", "cluster", "node", "location", "locality"}
_NAME = {"iid"}, {"sample", "individual", "ind", "indiv"}, {"id", "name", "label"}  # The likeliest first.
_KNOWN = _SITE.union(*_NAME, *_LONLAT, *_FLAT)
_MAX_LATITUDE = 90
_NAME_SHARE = 0.75  # A column with this share of distinct cells holds names, and a repeat in it is a slip.


@dataclass(frozen=True, eq=False)
class Places:
    """The rows of a table of places. What the table does not give is None.

    Attributes:
        names: of the rows.
        points: x and y, or longitude and latitude, with shape (K, 2).
        lonlat: whether the columns were named for longitude and latitude.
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
    with naming(path) as file:
        table = read_table(file, Options(decimal=decimal, encoding=encoding, sheet=sheet))
        if not isinstance(table, Table):
            raise ValueError("An array has no header. Give a table of text, with the columns x and y.")
        index = label_index(sites)
        columns = _Columns.of(table, index)
        axes, lonlat = columns.named_axes()
        site_column = columns.find_site_column(index, besides=axes)
        named = bool(axes)
        axes = axes or columns.unnamed_axes(site_column, needed=not index)
        if site_column is None and not axes:
            columns.refuse_unknown_sites(index)
        names = columns.names(axes, site_column)
        points = np.column_stack([columns.coordinates(axis, decimal) for axis in axes]) if axes else None
        if points is not None and not named:
            columns.refuse_if_y_may_be_first(axes, points)
    row_sites = (
        None
        if site_column is None
        else [sites[index[site_key(cell)]] for cell in columns.body.column(site_column)]
    )
    kind = "longitudes and latitudes" if lonlat else "coordinates"
    held = [noun for noun, found in (("names", names), ("sites", row_sites), (kind, axes)) if found]
    log.info(f"Read {path}: {counted(len(columns.body.rows), 'row')}, with {' and '.join(held)}.")
    return Places(names, points, lonlat, row_sites)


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


def _first_data_row(table: Table, index: Index, width: int) -> int:
    """The one below a header of known words. Failing that, the first with numbers or a site in it."""

    def is_data(row: Row) -> bool:
        if sum(cell.casefold() in ("na", "n/a") for cell in row) > 1:  # A sample without coordinates.
            return True
        numbers = sum(map(is_number, row))
        if len(row) == width:
            return numbers > 0 or any(site_key(cell) in index for cell in row)
        return numbers > 1 and 2 * len(row) > width

    start = next((k for k, row in enumerate(table.rows[:MAX_TITLE_ROWS]) if is_data(row)), 0)
    for k, row in reversed(list(enumerate(table.rows[:start]))):
        if len(row) >= width - 1 and _is_known_header(row, width):
            return k + 1
    return start


def _is_known_header(row: Row, width: int) -> bool:
    return sum(not _KNOWN.isdisjoint(words(cell)) for cell in row) >= min(width, 2)


def _commented_header(comments: list[str], width: int, separator: str) -> Row:
    """The lowest comment with known names for the columns, or else the last # with a word for each."""
    for comment in reversed(comments):
        if _is_known_header(names := commented_names(comment, width, separator), width):
            return names
    last = "".join(comments[-1:])
    names = tuple(last.lstrip("#").replace(",", " ").split())
    return names if last.startswith("#") and len(names) == width else ()


@dataclass(frozen=True)
class _Columns:
    """The rows below the header, and the search for the columns of names, sites and coordinates."""

    body: Table
    titles: list[set[str]]
    """The words above each column."""
    headings: list[str]
    """Each comment, title and header above the rows."""

    @classmethod
    def of(cls, table: Table, index: Index) -> "_Columns":
        width = max(map(len, table.rows[len(table.rows) // 2 :]))  # The later half holds no titles.
        start = _first_data_row(table, index, width)
        above = table.rows[start - 1] if start else ()
        if start and len(above) > width:  # The last columns are blank further down.
            width = len(above)
        header = list(above) if len(above) == width or (start and len(above) == width - 1 > 1) else []
        table[: max(start - bool(header), 0)].report_skipped("title row")
        body = table[start:]
        body.require_width(width)
        comments = [comment for line, comment in table.all_comments if line < body.lines[0]]
        header = header or list(_commented_header(comments, width, table.separator))
        header = [""] * (width - len(header)) + header  # R gives its row names no title.
        return cls(
            body,
            [set(words(title)) for title in header],
            comments + [" ".join(row) for row in table.rows[:start]],
        )

    def titled(self, vocabulary: set[str]) -> list[int]:
        """The columns with one of these words in their title."""
        return [k for k, title in enumerate(self.titles) if title & vocabulary]

    def is_numeric(self, column: int) -> bool:
        return mostly(is_number, self.body.column(column))

    def named_axes(self) -> tuple[list[int], bool]:
        """The columns of x and y, if the header names them, and whether they are longitude and latitude."""
        for vocabularies in (_LONLAT, _FLAT):
            x, y = (self.titled(vocabulary) for vocabulary in vocabularies)
            if x and y:
                if len(x) > 1 or len(y) > 1 or x == y:
                    raise ValueError("Several columns are named as one coordinate. Keep one for each.")
                return x + y, vocabularies is _LONLAT
        return [], False

    def unnamed_axes(self, site_column: int | None, needed: bool) -> list[int]:
        """The only two columns of numbers, after any that numbers the rows."""
        named = self.titled(_SITE.union(*_NAME))
        numeric = [k for k in range(len(self.titles)) if k not in named and self.is_numeric(k)]
        if len(numeric) == 3 and self._numbers_rows(numeric[0]):
            numeric = numeric[1:]
        if len(numeric) == 2 and site_column in numeric:
            raise ValueError(
                "The numbers could be coordinates, or a sample and its site. "
                "Write a header: x,y or sample,site."
            )
        if len(numeric) != 2 and needed:
            raise ValueError(
                f"Found {counted(len(numeric), 'column')} of numbers, where two coordinates are needed. "
                "Write x and y, or longitude and latitude, above them."
            )
        return numeric if len(numeric) == 2 else []

    def refuse_if_y_may_be_first(self, axes: list[int], points: np.ndarray) -> None:
        """Unnamed coordinates are taken as x and then y, unless the text above them suggests otherwise."""
        first, second = (self.titles[axis] for axis in axes)
        # One title is enough, as in "lat,lg".
        titled = first & (_LONLAT[1] | _FLAT[1]) or second & (_LONLAT[0] | _FLAT[0])
        # So is text that mentions y before x, in English or a language near it.
        patterns = [("northing|y", "easting|x")]
        if np.abs(points[:, 0]).max() <= _MAX_LATITUDE:
            patterns.append((r"lat|latitud\w*|breite\w*", r"lon|long|lng|longitud\w*|lange\w*"))
        said = [(text, word) for text in self.headings for part in text.split() for word in words(part)]
        doubtful = self.headings[-1:] if titled else []
        for y, x in patterns:
            mentions = [(text, word) for text, word in said if re.fullmatch(f"{y}|{x}", word)]
            is_y = [bool(re.fullmatch(y, word)) for _, word in mentions]
            if is_y and is_y[0] and not all(is_y):
                doubtful.append(mentions[0][0])
        if doubtful:
            raise ValueError(
                f"{quoted(doubtful[-1])} suggests that latitude or y comes first, but does not name each "
                "column. Write a header with a name for each, such as lat and lon, or x and y."
            )

    def _numbers_rows(self, column: int) -> bool:
        """Whether it gives each row a whole number of its own."""
        numbers = set(map(site_number, self.body.column(column)))
        return None not in numbers and len(numbers) == len(self.body.rows)

    def find_site_column(self, index: Index, besides: list[int]) -> int | None:
        """The column whose cells are all sites: the one that is named so, or else the last."""
        unnamed = [k for k in range(len(self.titles)) if k not in besides + self.titled(set().union(*_NAME))]
        # Row numbers beside named coordinates would pass for the sites of a numbered network.
        candidates = self.titled(_SITE) or [k for k in unnamed if not (besides and self.is_numeric(k))]
        return next(
            (k for k in candidates[::-1] if index.keys() >= set(map(site_key, self.body.column(k)))), None
        )

    def refuse_unknown_sites(self, index: Index) -> None:
        """No column holds only sites. Say which labels are unknown in the likeliest one."""
        titled = self.titled(_SITE)
        cells = self.body.column(titled[-1] if titled else len(self.titles) - 1)
        label_positions(list(dict.fromkeys(cells)), index)
        raise ValueError("It is unclear which column holds the sites. Write 'site' above it.")

    def names(self, axes: list[int], site_column: int | None) -> list[str] | None:
        """The column that names the rows. A site counts as a name if no two rows share it."""
        others = [k for k in range(len(self.titles)) if k not in (*axes, site_column)]
        titled = [k for vocabulary in _NAME for k in self.titled(vocabulary) if k in others]
        plausible = [
            k for k in others if self._numbers_rows(k) or not any(map(is_value, self.body.column(k)))
        ]
        # Text goes before row numbers. Without a header, PLINK's FID comes before its IID.
        plausible = sorted(plausible if any(self.titles) else plausible[::-1], key=self.is_numeric)
        candidates = [self.body.column(k) for k in titled + plausible]
        if (families := self.titled({"fid"})) and titled:
            candidates[0] = individual_names(self.body.column(families[0]), candidates[0])
        for names in candidates + ([] if site_column is None else [self.body.column(site_column)]):
            if len(set(map(site_key, names))) == len(names):
                return names
        for names in candidates:
            counts = Counter(map(site_key, names))
            if len(counts) >= _NAME_SHARE * len(names):
                raise ValueError(
                    f"The name {quoted(counts.most_common(1)[0][0])} comes more than once. Give each row its "
                    "own, or delete the names to match the rows by their order."
                )
        return None

    def coordinates(self, column: int, decimal: DecimalMark | None) -> np.ndarray:
        values = parse_numbers(self.body.column(column), self.body.where, decimal, self.body.separator)
        if (bad := np.flatnonzero(~np.isfinite(values))).size:
            k = bad[0]
            raise ValueError(f"{self.body.where(k)}, a coordinate is {values[k]}. Give a finite one.")
        return values
