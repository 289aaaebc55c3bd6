"""The header of a table of places, and its columns of names and of sites."""

import re
from collections import Counter
from dataclasses import dataclass

from jaxcopy.io.common.cells import is_number, is_value, mostly, site_key, site_number
from jaxcopy.io.common.files import quoted
from jaxcopy.io.common.labels import Index, individual_names, label_positions
from jaxcopy.io.common.words import words
from jaxcopy.io.tables.places.angles import DEGREE, is_coordinate, is_whole, parse_angle
from jaxcopy.io.tables.rows import MAX_TITLE_ROWS, Row, Table, commented_names

# The words that head each kind of column. Coordinates have one set for x, and one for y.
LONLAT = {"lon", "long", "lng", "longitude"}, {"lat", "latitude"}
FLAT = {"x", "easting"}, {"y", "northing"}
COMPASS = {"e", "east", "w", "west"}, {"n", "north", "s", "south"}
SITE = {"site", "deme", "pop", "population", "cluster", "node", "location", "locality"}
_NAME = {"iid"}, {"sample", "individual", "ind", "indiv"}, {"id", "name", "label"}  # The likeliest first.
LABEL = SITE.union(*_NAME)
_KNOWN = LABEL.union(*LONLAT, *FLAT, *COMPASS)
_FILLER = "decimal|dec|dd|degree|deg|coordinate|coord|gps|utm|wgs|geo|pos"
_GLUED = re.compile(
    rf"({_FILLER})?(latitude|longitude|lat|long?|lng|[xy]|(?<=utm)[en])"
    rf"({_FILLER}|min|sec|rad|(?<=lat)[ndm]|(?<=lon|ong)[ewdm])?"
)
_NAME_SHARE = 0.75  # A column with this share of distinct cells holds names, and a repeat in it is a slip.


def title_words(title: str) -> set[str]:
    """The words of a title, with LATDEC and ycoord taken apart, and the marks of an angle spelled out."""
    if re.search(r"\d\D+\d", title) and not re.search(r"[^\W\d]{2}", title):  # A garbled angle is no title.
        return set()
    title = re.sub(r"(?<=\w)['\u2019]s\b", "", re.sub(DEGREE, " deg ", title))
    title = re.sub(r"['\u2032]", " min ", re.sub(r"''|[\"\u2033]", " sec ", title))
    found = words(re.sub(r"[^\w\s]", " ", title))
    parts = (match.groups() if (match := _GLUED.fullmatch(word)) else [word] for word in found)
    return {word for part in parts for word in part if word}


def _first_data_row(table: Table, index: Index, width: int) -> int:
    """The one below a header of known words. Failing that, the first with coordinates or a site in it."""

    def is_data(row: Row) -> bool:
        if sum(cell.casefold() in ("na", "n/a") for cell in row) > 1:  # A sample without coordinates.
            return True
        numbers = sum(bool(is_number(cell) or parse_angle(cell)) for cell in row)
        if len(row) == width and any(is_coordinate(cell) or site_key(cell) in index for cell in row):
            return True
        return numbers > 1 and 2 * len(row) > width

    start = next((k for k, row in enumerate(table.rows[:MAX_TITLE_ROWS]) if is_data(row)), 0)
    for k, row in reversed(list(enumerate(table.rows[:start]))):
        if len(row) >= width - 1 and _is_known_header(row, width):
            return k + 1
    return start


def _is_known_header(row: Row, width: int) -> bool:
    return sum(not _KNOWN.isdisjoint(title_words(cell)) for cell in row) >= min(width, 2)


def _commented_header(comments: list[str], width: int, separator: str) -> Row:
    """The lowest comment with known names for the columns, or else the last # with a word for each."""
    for comment in reversed(comments):
        if _is_known_header(names := commented_names(comment, width, separator), width):
            return names
    last = "".join(comments[-1:])
    names = tuple(last.lstrip("#").replace(",", " ").split())
    return names if last.startswith("#") and len(names) == width else ()


def _has_row_names(body: Table, header: list[str]) -> bool:
    """A header may be short because R gives its row names no title, or because its last cell is blank."""

    def fits(title: set[str], cells: list[str]) -> bool:
        if title & LABEL or not title:
            return not mostly(
                lambda cell: is_number(cell) and parse_angle(cell) and not is_whole(cell), cells
            )
        return title.isdisjoint(_KNOWN) or mostly(is_coordinate, cells)

    names = body.column(0)
    titles = enumerate(map(title_words, ["", *header]))
    return all(header) and len(set(names)) == len(names) and all(fits(t, body.column(k)) for k, t in titles)


@dataclass(frozen=True)
class Columns:
    """The rows below the header, and what stands above them."""

    body: Table
    header: list[str]
    titles: list[set[str]]
    """The `title_words` of each column."""
    notes: list[str]
    """Each comment, and each title above the header."""

    @classmethod
    def of(cls, table: Table, index: Index) -> "Columns":
        width = max(map(len, table.rows[len(table.rows) // 2 :]))  # The later half holds no titles.
        start = _first_data_row(table, index, width)
        above = table.rows[start - 1] if start else ()
        if start and len(above) > width:  # The last columns are blank further down.
            width = len(above)
        header = list(above) if len(above) == width or (start and len(above) == width - 1 > 1) else []
        titles, body = table[: max(start - bool(header), 0)], table[start:]
        titles.report_skipped("title row")
        body.require_width(width)
        comments = [comment for line, comment in table.all_comments if line < body.lines[0]]
        header = header or list(_commented_header(comments, width, table.separator))
        blanks = [""] * (width - len(header))
        header = blanks + header if blanks and _has_row_names(body, header) else header + blanks
        notes = [comment for _, comment in table.all_comments] + [" ".join(row) for row in titles.rows]
        return cls(body, header, list(map(title_words, header)), notes)

    def titled(self, vocabulary: set[str]) -> list[int]:
        """The columns with one of these words in their title."""
        return [k for k, title in enumerate(self.titles) if title & vocabulary]

    def besides(self, columns: list[int]) -> list[int]:
        return [k for k in range(len(self.titles)) if k not in columns]

    def is_numeric(self, column: int) -> bool:
        return mostly(is_coordinate, self.body.column(column))

    def numbers_rows(self, column: int) -> bool:
        """Whether it gives each row a whole number of its own."""
        numbers = set(map(site_number, self.body.column(column)))
        return None not in numbers and len(numbers) == len(self.body.rows)

    def find_site_column(self, index: Index, besides: list[int]) -> int | None:
        """The column whose cells are all sites: the one that is named so, or else the last."""
        unnamed = self.besides(besides + self.titled(LABEL - SITE))
        # Row numbers beside named coordinates would pass for the sites of a numbered network.
        candidates = self.titled(SITE) or [k for k in unnamed if not (besides and self.is_numeric(k))]
        return next(
            (k for k in candidates[::-1] if index.keys() >= set(map(site_key, self.body.column(k)))), None
        )

    def refuse_unknown_sites(self, index: Index) -> None:
        """No column holds only sites. Say which labels are unknown in the likeliest one."""
        titled = self.titled(SITE)
        cells = self.body.column(titled[-1] if titled else len(self.titles) - 1)
        label_positions(list(dict.fromkeys(cells)), index)
        raise ValueError("It is unclear which column holds the sites. Write 'site' above it.")

    def possible_names(self, others: list[int]) -> list[list[str]]:
        """The cells of each of these columns that could name the rows, the likeliest first."""
        titled = [k for vocabulary in _NAME for k in self.titled(vocabulary) if k in others]
        plausible = [k for k in others if self.numbers_rows(k) or not any(map(is_value, self.body.column(k)))]
        # Text goes before row numbers. Without a header, PLINK's FID comes before its IID.
        plausible = sorted(plausible if any(self.titles) else plausible[::-1], key=self.is_numeric)
        found = [self.body.column(k) for k in titled + plausible]
        if (families := self.titled({"fid"})) and titled:
            found[0] = individual_names(self.body.column(families[0]), found[0])
        return found


def distinct_names(candidates: list[list[str]], sites: list[list[str]]) -> list[str] | None:
    """The first column in which no name repeats. That of the `sites` counts too, after the others."""
    for names in candidates + sites:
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
