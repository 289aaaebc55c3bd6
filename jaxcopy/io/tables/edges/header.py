"""The top of an edge list: its titles and its column names."""

import itertools
import re
from collections import Counter
from dataclasses import dataclass

from jaxcopy.io.common.cells import is_number, mostly
from jaxcopy.io.common.columns import DATE
from jaxcopy.io.common.words import are_paired_names, is_usual_end, meaning, roles
from jaxcopy.io.tables.rows import MAX_TITLE_ROWS, Row, Table, commented_names

_WIDTH_SAMPLE = 10_000  # The usual width is that of the last rows, which are no titles.
_KIND_SAMPLE = 20  # The last rows also tell which columns hold numbers or dates.
# Only so many names are looked at, since the first row of a matrix may have thousands.
_MAX_NAMES = 100
_MAX_PAIRED_NAMES = 40
_WEIGHT = re.compile(r"(edge )?(weights?|values?|flows?|counts?|rates?|strength|freq|frequency)", re.I)


@dataclass(frozen=True)
class Header:
    titles: int
    """How many rows stand above the column names."""
    start: int
    """The first row of links."""
    names: Row = ()

    @property
    def recognised(self) -> bool:
        """Whether the names show that the table is an edge list."""
        names = self.names
        if (
            len(names) == 3 and _has_paired_names(names) and {"weight", "time"} & set(map(meaning, names))
        ):  # t i j
            return True
        return _names_ends(tuple(filter(is_usual_end, names))) or any(map(_WEIGHT.fullmatch, self.names))


def find_header(table: Table, ends: tuple[str, ...]) -> Header:
    """The column names, in a row or in the last comment, and where the links start.

    `ends` are the names, if any, that the user gave to --ends.
    """
    rows, wanted = table.rows, {name.casefold() for name in ends if not name.isdigit()}
    width = Counter(map(len, rows[:-_WIDTH_SAMPLE:-1])).most_common(1)[0][0]

    def is_known(names: Row) -> bool:
        return wanted <= set(map(str.casefold, names)) if wanted else _names_ends(names)

    # First choice: a row that names the ends.
    for k, row in enumerate(rows[:MAX_TITLE_ROWS]):
        sentence = table.separator == " " and len(row) > width
        links_above = (_holds_sites(rows, top) for top in range(k))
        if is_known(row) and not (sentence or _is_link(rows, k, width) or any(links_above)):
            return Header(titles=k, start=k + 1, names=row)
    # Second: a comment that does, such as SNAP's "# FromNodeId ToNodeId".
    for comment in table.comments[-1:]:
        names = commented_names(comment, width, table.separator)
        if names and (is_known(names) or _has_paired_names(names)):
            return Header(titles=0, start=0, names=names)
    # Last: the lowest of the rows that are unlike links, if it has a cell for each column.
    start = 0
    while start < min(MAX_TITLE_ROWS, len(rows) - 1) and _is_heading(rows, start, width):
        start += 1
    names = rows[start - 1] if start else ()
    cornerless = len(names) == width - 1 > 1 and _has_paired_names(names)  # As R writes it.
    if (len(names) < max(width, 2) and not cornerless) or (table.separator == " " and len(names) > width):
        return Header(titles=start, start=start)
    return Header(titles=start - 1, start=start, names=names)


def _names_ends(names: Row) -> bool:
    found = [roles(name) for name in names[:_MAX_NAMES]]
    return ["origin"] in found and ["destination"] in found


def _has_paired_names(names: Row) -> bool:
    return any(are_paired_names(a, b) for a, b in itertools.combinations(names[:_MAX_PAIRED_NAMES], 2))


def _is_link(rows: list[Row], k: int, width: int) -> bool:
    """Whether a row with words such as "home" and "work" is a link between sites of those names."""
    ends = [column for column, name in enumerate(rows[k][:_MAX_NAMES]) if roles(name)]
    return _holds_sites(rows, k, tuple(ends or range(min(width, 2))))


def _holds_sites(rows: list[Row], k: int, columns: tuple[int, ...] = (0, 1)) -> bool:
    """Whether a cell of row k comes again below it, in the same columns."""
    first = {rows[k][column] for column in columns if column < len(rows[k])} - {""}
    suspects = itertools.filterfalse(first.isdisjoint, itertools.islice(rows, k + 1, None))
    return any(column < len(row) and row[column] in first for row in suspects for column in columns)


def _is_heading(rows: list[Row], k: int, width: int) -> bool:
    """Whether row k is a title or column names, and not a link."""

    def is_datum(cell: str) -> bool:
        return is_number(cell) or bool(DATE.fullmatch(cell))

    row = rows[k]
    if len(row) == 1:
        return is_number(row[0]) or not _holds_sites(rows, k)
    if all(map(is_number, row)) or _holds_sites(rows, k):
        return False
    if len(row) != width or not row[0]:
        return True
    below = [other for other in rows[max(k + 1, len(rows) - _KIND_SAMPLE) :] if len(other) == width]
    data = [mostly(is_datum, [other[column] for other in below]) for column in range(width)]
    if any(data):  # A heading has text where the links have numbers or dates.
        clashes = [is_datum(cell) for cell in itertools.compress(row, data)]
        return not any(clashes) or (all(data[:2]) and not any(clashes[:2]))  # Years may name columns.
    # All is text. Names such as node1 and node2 make a header, unless the sites are called so too.
    stem = re.sub(r"[\W_]*.$", "", row[0].lower())
    alike = any(cell.lower().startswith(stem) if stem else len(cell) < 3 for other in below for cell in other)
    labels_columns = width > 2 and any(meaning(name) in ("tag", "time") and len(name) > 1 for name in row)
    return (_has_paired_names(row) and not alike) or (
        labels_columns and not _holds_sites(rows, k, (*range(width),))
    )
