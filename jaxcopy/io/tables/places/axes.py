"""Which columns make up each coordinate: its degrees, its minutes and seconds, and its side of the globe.

There is one rule. A column or a word beside a coordinate is understood, or else it is asked about if it could
change the place.
"""

import re
from typing import NamedTuple, NoReturn

import numpy as np

from jaxcopy.io.common.cells import NO_VALUE, is_number, mostly, parse_numbers, site_key
from jaxcopy.io.common.files import counted, quoted
from jaxcopy.io.common.labels import Index
from jaxcopy.io.common.options import DecimalMark
from jaxcopy.io.common.words import are_paired_names, words
from jaxcopy.io.tables.places.angles import DEGREE, Angle, is_whole, parse_angle, parse_angles, signed
from jaxcopy.io.tables.places.columns import COMPASS, FLAT, LABEL, LONLAT, Columns, title_words
from jaxcopy.io.tables.rows import Table

_SIDES = "EW", "NS"  # Of x and of y, the positive one first.
_AXIS_WORDS = [LONLAT[axis] | FLAT[axis] | COMPASS[axis] for axis in (0, 1)]
_DEGREES = {"deg", "degree"}
_SUBDIVISIONS = {"min", "minute", "m"}, {"sec", "second", "s"}
_HARMLESS = _DEGREES | {"d", "dd", "dec", "decimal", "arc", "coord", "coordinate", "gps", "utm", "wgs", "m"}
_HEMISPHERE = {"hemisphere", "hemi", "hem", "ns", "sn", "ew", "we", "sign"}
_DIRECTION = _HEMISPHERE | {"dir", "direction", "ref", "cardinal", "h"}
_OTHER_UNITS = {"rad", "radian", "gon", "dm", "dms", "ddm", "mm", "ddmm", "ddmmss", "min", "minute"}
_LENGTHS = {"km", "ft", "feet", "mi", "mile"}
_SYSTEMS = {"zone", "epsg", "crs", "srid"}
# What may turn a sign round: west or south in a language near English, where O is both Ost and Oeste.
_TURNING = r"[wso]|(?:w|v|ou?|ov)est\w*|oeste|south\w*|s[uü][dlr]|sued|sudlich\w*|zuid\w*"
_COMPASS_CELL = re.compile(rf"[nsew]{{1,2}}|north|east|nord|norte|ost|este?|{_TURNING}")
_SIGN_RULE = re.compile(r"\b(neg|positiv|minus|plus)|\+|(?<!\w)-[NSEW]|\b[NSEW] ?=? ?-(?!\w)", re.IGNORECASE)
_REMEDY = "Write a header such as lat,lon or x,y, over plain numbers that are negative to the south and west."


class Axis(NamedTuple):
    parts: list[int]
    """The column of the coordinate, and then any of its minutes and its seconds."""
    side_column: int | None
    default_side: str
    """The one that its title names, if any."""


class Axes(NamedTuple):
    x: Axis
    y: Axis
    named_as_degrees: bool

    @property
    def columns(self) -> list[int]:
        return [k for axis in self[:2] for k in (*axis.parts, axis.side_column) if k is not None]

    def read(self, rows: Table, decimal: DecimalMark | None) -> tuple[np.ndarray, bool]:
        """The points, and whether they are longitudes and latitudes."""
        values, lonlat = [], self.named_as_degrees
        for axis, sides in zip((self.x, self.y), _SIDES, strict=True):
            angles = _angles(rows, axis, decimal)
            values.append(signed(angles, sides, axis.default_side, rows.where))
            lonlat = lonlat or all(angle.in_degrees for angle in angles)
        return np.column_stack(values), lonlat


def _angles(rows: Table, axis: Axis, decimal: DecimalMark | None) -> list[Angle]:
    """A coordinate that is spread over columns reads as it would in one cell."""
    cells = rows.column(axis.parts[0])
    if len(axis.parts) == 1 and axis.side_column is None and all(map(is_number, cells)):
        values = parse_numbers(cells, rows.where, decimal, rows.separator)
        for k in np.flatnonzero(~np.isfinite(values))[:1]:
            raise ValueError(f"{rows.where(k)}, a coordinate is {values[k]}. Give a finite one.")
        return [Angle(value, "", False) for value in values.tolist()]
    for k in axis.parts[1:]:
        cells = [cell and f"{cell} {part or 0}" for cell, part in zip(cells, rows.column(k), strict=True)]
    cells = [re.sub(r"( 0)+$", "", cell) for cell in cells]  # Decimal degrees may stand beside blank minutes.
    if axis.side_column is not None:
        cells = [f"{cell} {side}" for cell, side in zip(cells, rows.column(axis.side_column), strict=True)]
    return parse_angles([cell.strip() for cell in cells], rows.where)


def _ask(text: str, doubt: str, remedy: str = _REMEDY) -> NoReturn:
    raise ValueError(f"{quoted(text)} {doubt}. {remedy}")


def named_axes(columns: Columns, index: Index) -> Axes | None:
    """The coordinates, if the header names both."""
    lettered = _lettered_columns(columns, index)
    for vocabularies in (LONLAT, FLAT, COMPASS):
        x, y = ([k for k in columns.titled(known) if k not in lettered] for known in vocabularies)
        if vocabularies is COMPASS:  # A letter names a coordinate only if it stands alone, unlike in n_loci.
            plain = _HARMLESS.union(*COMPASS)
            x, y = ([k for k in found if columns.titles[k] <= plain] for found in (x, y))
        if x and y:
            parts = [_with_subdivisions(columns, found, vocabularies is LONLAT) for found in (x, y)]
            if set(x + y) - {*parts[0], *parts[1]} or x[0] == y[0] or len(parts[0]) != len(parts[1]):
                raise ValueError(
                    "Several columns are named as one coordinate. Keep one for each, "
                    "or give both their degrees, minutes and seconds in that order."
                )
            in_degrees = vocabularies is LONLAT or all(columns.titles[k[0]] & _DEGREES for k in parts)
            return _checked(columns, parts, lettered, in_degrees)
    return None


def unnamed_axes(columns: Columns, index: Index, site_column: int | None) -> Axes | None:
    """The only two columns of numbers, after any that numbers the rows. x is first, unless letters tell."""
    numeric = [k for k in columns.besides(columns.titled(LABEL)) if columns.is_numeric(k)]
    if len(numeric) == 3 and columns.numbers_rows(numeric[0]):
        numeric = numeric[1:]
    if len(numeric) != 2:
        if index:
            return None
        raise ValueError(
            f"Found {counted(len(numeric), 'column')} of numbers, where two coordinates are needed. "
            "Write x and y, or longitude and latitude, above them."
        )
    if site_column in numeric:
        raise ValueError(
            "The numbers could be coordinates, or a sample and its site. Write a header: x,y or sample,site."
        )
    lettered = _lettered_columns(columns, index)
    if lettered and [k - numeric[0] + lettered[0] for k in numeric] != lettered:
        _ask(columns.body.column(lettered[0])[0], "may be the side of either coordinate, or of neither")
    first = filter(None, map(parse_angle, columns.body.column(numeric[0])))
    sides = {cell[:1].upper() for k in lettered[:1] for cell in columns.body.column(k)}
    if not (sides := (sides | {angle.side for angle in first}) - {""}):
        _require_x_first(columns, numeric)
    parts = [[k] for k in (numeric[::-1] if sides & set(_SIDES[1]) else numeric)]
    return _checked(columns, parts, lettered, in_degrees=False)


def _require_x_first(columns: Columns, numeric: list[int]) -> None:
    """Titles that are not understood may say anything, unless they only count, as V1 and V2 do."""
    first, second = (columns.titles[k] for k in numeric)
    header = [columns.header[k] for k in numeric]
    counting = first == second and all(re.search(r"\d|^$", title) for title in header)
    in_order = counting or are_paired_names(*header) or first & _AXIS_WORDS[0] or second & _AXIS_WORDS[1]
    is_remark = any(note.lstrip("#").split() == columns.header for note in columns.notes)  # "# Study area"
    doubtful = first & _AXIS_WORDS[1] or second & _AXIS_WORDS[0] or not (in_order or is_remark)
    texts = [" ".join(header)] * bool(doubtful and not counting)
    # So may text that mentions y before x, in English or a language near it.
    patterns = [("northing|y", "easting|x")]
    if all(abs(angle.value) <= 90 for angle in map(parse_angle, columns.body.column(numeric[0])) if angle):
        patterns.append((r"lat|latitud\w*|breite\w*", r"lon|long|lng|longitud\w*|lange\w*"))
    said = [(note, word) for note in columns.notes for part in note.split() for word in words(part)]
    for y, x in patterns:
        mentions = [(note, bool(re.fullmatch(y, w))) for note, w in said if re.fullmatch(f"{y}|{x}", w)]
        if mentions and mentions[0][1] and not all(is_y for _, is_y in mentions):
            texts.append(mentions[0][0])
    if texts:
        _ask(texts[-1], "may mean that latitude or y comes first")


def _lettered_columns(columns: Columns, index: Index) -> list[int]:
    """Those that may hold the sides of the globe. Sites and samples, too, can be called N and S."""

    def is_lettered(k: int) -> bool:
        cells = [cell for cell in columns.body.column(k) if cell]
        are_names = k == 0 and not columns.header[k] and len(set(cells)) == len(columns.body.rows)
        if are_names or (cells and index.keys() >= set(map(site_key, cells))):
            return False
        has_letters = mostly(lambda cell: _COMPASS_CELL.fullmatch(cell.casefold().strip(".°")), cells)
        is_switch = (
            len(set(cells)) < 3 and columns.titles[k] & {"west", "south"} and not columns.is_numeric(k)
        )
        return has_letters or bool(is_switch or columns.titles[k] & _HEMISPHERE)

    return list(filter(is_lettered, columns.besides(columns.titled(LABEL | {"region", "group", "sex"}))))


def _with_subdivisions(columns: Columns, named: list[int], lonlat: bool) -> list[int]:
    """The first of these columns, and then its minutes and seconds: among them, or in the next column."""
    parts = named[:1]
    for unit in _SUBDIVISIONS:
        unit = unit if lonlat else unit - {"m", "s"}  # On a flat map, m is a metre.
        for k in columns.besides(parts):
            title, rows = columns.titles[k], zip(*map(columns.body.column, (parts[-1], k)), strict=True)
            if (
                (k in named or k == parts[-1] + 1)
                and title & unit
                and title <= unit | _HARMLESS | columns.titles[named[0]]
                and any(part and is_whole(whole) for whole, part in rows)
            ):
                parts.append(k)
                break
        else:
            break
    return parts


def _checked(columns: Columns, parts: list[list[int]], lettered: list[int], in_degrees: bool) -> Axes:
    """The axes with their sides, once nothing else in the table could change the places."""
    x, y = (
        Axis(parts[axis], side, _default_side(columns, parts[axis], axis, in_degrees))
        for axis, side in enumerate(_side_columns(columns, lettered))
    )
    axes, titles = Axes(x, y, in_degrees), [columns.titles[part[0]] for part in parts]
    if titles[0] & _LENGTHS != titles[1] & _LENGTHS and all(title & (_LENGTHS | {"m"}) for title in titles):
        _ask(columns.header[x.parts[0]], "has another unit than the other coordinate", "Give both in one.")
    if x.default_side and columns.header[y.parts[0]].casefold() == "lats":  # A plural, or south.
        _ask(columns.header[y.parts[0]], "may change the sign of its column")
    for k in columns.titled(_SYSTEMS) if not in_degrees else ():
        if len({re.sub(r"\D", "", cell) for cell in columns.body.column(k)} - {""}) > 1:
            _ask(columns.header[k], "puts the rows on several maps", "Give longitudes and latitudes.")

    # Whole degrees, beside two columns that stay below 60.
    last = [cell for part in parts for cell in columns.body.column(part[-1])]
    has_marks = in_degrees or any(re.search(DEGREE, cell) for cell in last)
    if has_marks and all(map(is_whole, filter(parse_angle, last))):
        spare = columns.besides(axes.columns + columns.titled(LABEL))
        small = [k for k in spare if k and mostly(_could_be_minutes, columns.body.column(k))]
        if len(small) > 1:
            name = columns.header[small[0]] or f"column {small[0] + 1}"
            _ask(
                name,
                "may hold minutes or seconds",
                "Write lat,min,sec,lon,min,sec above such columns, and delete any other small numbers.",
            )
    return axes


def _could_be_minutes(cell: str) -> bool:
    return bool(re.fullmatch(r"[0-5]?\d([.,]\d*)?\W{0,2}[NSEW]?", cell))


def _side_columns(columns: Columns, lettered: list[int]) -> list[int | None]:
    """That of x and that of y. One that says nothing but north or east may be anything at all."""
    found: list[int | None] = [None, None]
    for k in lettered:
        cells = {cell.casefold() for cell in columns.body.column(k)} - NO_VALUE
        axis = next((axis for axis in (0, 1) if cells <= COMPASS[axis]), None)
        is_plain = columns.titles[k] <= _DIRECTION.union(_HARMLESS, *_AXIS_WORDS)
        if cells and axis is not None and is_plain and found[axis] is None:
            found[axis] = k
        elif not (cells and cells <= {"n", "north", "e", "east", "y"}):
            _ask(
                columns.header[k] or f"column {k + 1}",
                "may hold the side of the globe",
                "If so, write NS above a column of N and S, and EW above one of E and W. If not, delete it.",
            )
    return found


def _default_side(columns: Columns, parts: list[int], axis: int, in_degrees: bool) -> str:
    """The side that a title such as Longitude (°W) gives to every row."""
    header, title, cells = columns.header[parts[0]], columns.titles[parts[0]], columns.body.column(parts[0])
    sides = {word[0].upper() for word in title & COMPASS[axis]}
    is_plain = len(parts) == 1 and all(map(is_number, cells))
    if in_degrees and (title & COMPASS[1 - axis] or (is_plain and title & _OTHER_UNITS)):
        _ask(header, "may not be decimal degrees of the coordinate that it names")
    turning = {word for word in title - COMPASS[axis] if re.fullmatch(_TURNING, word)}
    unknown_letter = re.search(rf"(?:{DEGREE}|\() ?(?![NSEWdmxy])[^\W\dÂº]\b", header, re.IGNORECASE)
    is_ruled = _SIDES[axis][1] in sides and _SIGN_RULE.search(header)
    # Numbers that are all positive may count westward. Signs and letters speak for themselves.
    unsigned = is_plain and not any(cell[0] in "-\u2212" for cell in cells)
    if turning or (unknown_letter and in_degrees) or (is_ruled and (unsigned or len(sides) == 1)):
        _ask(header, "may change the sign of its column")
    if len(sides) == 1:
        return sides.pop()
    for note in columns.notes if unsigned else ():
        said = set().union(*map(title_words, note.split()))
        if said & (LONLAT[axis] | _DEGREES) and _SIDES[axis][1] in {
            w[0].upper() for w in said & COMPASS[axis]
        }:
            _ask(note, "may change the sign of a column", f"{_REMEDY} Then delete that line.")
    return ""
