"""Where in a table a matrix lies: its titles, its labels and its numbers."""

from dataclasses import dataclass, replace

from jaxcopy.io.common.cells import NO_VALUE, is_number, is_value, mostly, site_key, site_number
from jaxcopy.io.common.files import log
from jaxcopy.io.common.words import TOTAL, roles
from jaxcopy.io.tables.matrix.alignment import undo_r_names, with_blanks
from jaxcopy.io.tables.rows import MAX_CELLS, MAX_TITLE_ROWS, Row, Table

_SAMPLE = 20  # Rows and columns that are looked at to tell numbers from text.


@dataclass(frozen=True)
class Frame:
    """A table cut into titles (`above`), the rows of the matrix (`body`) and footnotes (`below`)."""

    above: Table
    body: Table
    below: Table
    columns: Row | None
    """The labels above the columns."""
    labelled_rows: bool
    """Whether each row starts with a label. As a number, it is also the first column of values."""
    width: int
    """The number of columns of numbers."""
    certain: bool = False
    """Whether the same labels stand on both sides, so that the table can be nothing but a matrix."""
    corner: str = ""
    """What stands above the labels of the rows."""
    caption: str = ""
    """A title that stands over the columns alone."""

    @property
    def square(self) -> bool:
        """Whether it is square, without the rows and columns that are called totals."""
        rows = sum(not TOTAL.fullmatch(row[0]) for row in self.body.rows)
        return rows == self.width - sum(bool(TOTAL.fullmatch(name)) for name in self.columns or ())

    @property
    def hollow(self) -> bool:
        """Whether the diagonal is zero or blank."""
        diagonal = (_cell(row, k) for k, row in enumerate(self.body.rows, self.labelled_rows))
        return all(cell.casefold() in NO_VALUE or site_number(cell) == 0 for cell in diagonal)


def find_frame(table: Table) -> Frame | None:
    """How the table would be read as a matrix, if it has rows of numbers at all."""
    table = with_blanks(table)
    if frame := _beside_side_title(table) or _labelled_frame(table):
        return frame
    width = len(table.rows[-1])
    label_last = not is_value(table.rows[-1][-1]) or (
        len(table.rows[0]) < width and not is_value(table.rows[0][0])
    )
    if len(table.rows) <= min(2 * width + MAX_TITLE_ROWS, MAX_CELLS / width) and label_last:
        mirrored = [(row + ("",) * (width - len(row)))[::-1] for row in table.rows]  # Labels on the right.
        if frame := _labelled_frame(replace(table, rows=mirrored)):
            return frame
    return _plain_frame(table)


def _beside_side_title(table: Table) -> Frame | None:
    """The frame to the right of a column that holds only a title for the rows, such as a merged cell."""
    if table.rows[-1][0] or len(table.rows) > 2 * len(table.rows[-1]) + MAX_TITLE_ROWS:
        return None
    titles = [row[0] for row in table.rows if row[0] and len(row) > 1]
    if len(titles) != 1 or len(roles(titles[0])) != 1:
        return None
    rest = table.select([len(row) > 1 for row in table.rows])
    frame = _labelled_frame(replace(rest, rows=[row[1:] for row in rest.rows]))
    return frame and replace(frame, corner=titles[0])


def _labelled_frame(table: Table) -> Frame | None:
    """The frame whose column labels come again at the start of the rows below."""
    rows = table.rows
    for top, header in enumerate(rows[:MAX_TITLE_ROWS]):
        if len(rows) - top <= 2 * len(header) + 2:  # Far more rows than columns make no matrix.
            header = undo_r_names(header, rows[top + 1 :])
            if columns := _column_labels(header, rows[top + 1 :]):
                names = set(map(site_key, columns))
                stop = len(rows)
                while site_key(rows[stop - 1][0]) not in names and not any(
                    map(is_number, rows[stop - 1][1:])
                ):
                    stop -= 1
                above, body, below = table[:top], table[top + 1 : stop], table[stop:]
                frame = Frame(
                    above, body, below, columns, labelled_rows=True, width=len(columns), certain=True
                )
                return _with_headings(frame, header)
        if len(header) >= len(rows[-1]) > 1 and _is_numeric(header):
            break  # The numbers have begun, so no header can follow.
    return None


def _column_labels(header: Row, body: list[Row]) -> Row | None:
    """The labels in the header, if two or more start rows too, and two thirds of the cells are values."""
    cells = [cell for row in body[:_SAMPLE] for cell in row[1:_SAMPLE]]
    if not cells or 3 * sum(map(is_value, cells)) < 2 * len(cells):
        return None
    firsts = {site_key(row[0]) for row in body}
    triangle = len(body[0]) == 1 and header[0] == body[0][0] and len(header) == len(body)
    cornerless = triangle or (site_key(header[0]) in firsts and len(header) < max(map(len, body)))
    columns = header if cornerless else header[1:]
    shared = firsts & set(map(site_key, filter(None, columns)))
    if len(shared) < 2:
        return None
    if not any(is_number(name) and not name.isalpha() for name in columns):
        return columns
    return columns if _numbers_are_labels(header, columns, body) else None


def _numbers_are_labels(header: Row, columns: Row, body: list[Row]) -> bool:
    """The first row of a symmetric matrix also repeats its first column, so the corner has to tell."""
    corner, numbers = header[0], [site_key(name) for name in columns if is_number(name)]
    if len(set(numbers)) < len(numbers):
        return False
    if len(columns) == len(header):  # There is no corner.
        counts = len(columns) == 2 != len(body)  # Of the sites and the links below.
        return all(isinstance(number, int) for number in numbers) and not counts
    if not all(map(is_value, header)):
        # Text in the corner makes them labels, unless it looks like a mistyped number.
        slip = is_number(corner) or (any(map(str.isdigit, corner)) and len(numbers) == len(columns))
        return not slip and {site_key(row[0]) for row in body}.issuperset(numbers)
    if is_number(corner):
        if len(columns) > 2 and _counts_up(columns) and columns == tuple(row[0] for row in body):
            log.warning(
                "Read the first row and column as weights. "
                "If they number the sites, write 'site' in the corner."
            )
        return False
    # The corner is blank: either above labels, which are whole, or as the start of a blank diagonal.
    whole = all(isinstance(number, int) for number in numbers)
    blank_diagonal = all(_cell(row, k).casefold() in NO_VALUE for k, row in enumerate(body, 1))
    if whole == blank_diagonal and not (len(columns) > 2 and _counts_up(columns)):
        raise ValueError(
            "The first row and column could be labels or weights. "
            "In the top left cell, write 'site' if they are labels, and 0 if they are weights."
        )
    return whole


def _plain_frame(table: Table) -> Frame | None:
    """The frame round the rows of numbers, with whatever labels stand beside them."""
    rows = table.rows
    start = next((k for k, row in enumerate(rows[:MAX_TITLE_ROWS]) if _is_numeric(row)), None)
    if start is None:
        return None
    stop = next(k for k in range(len(rows), 0, -1) if len(rows[k - 1]) > 1 or _is_numeric(rows[k - 1]))
    body = rows[start:stop]
    width = max(map(len, body))
    named = mostly(lambda cell: not is_value(cell), [row[0] for row in body[:_SAMPLE]])
    # Site numbers above the columns look like data, but they leave the corner blank, or make a row too many.
    corner = not body[0][0] and (named or _counts_up(body[0][1:]))
    corner = corner and not all(_cell(row, k) == "" for k, row in enumerate(body))
    if len(body) > 1 and (corner or (len(body) - 1 == width - named > 2 and _counts_up(body[0][named:]))):
        start, body = start + 1, body[1:]
    if width + 1 >= len(body) + named > 2 and all(_cell(row, k) == "" for k, row in enumerate(body, named)):
        width = max(width, len(body) + named)  # The last cell of a blank diagonal leaves no trace.
    above = rows[start - 1] if start else ()
    labelled = named or (len(above) == width and (not above[0] or width == len(body) + 1))
    if len(above) == width - 1 == len(body) > 1 and not any(map(is_number, above)):
        labelled = labelled or len({row[0] for row in body}) == len(body)  # As R writes it, with no corner.
    width -= labelled
    columns = above[-width:] if width and len(above) in (width, width + 1) and all(above[-width:]) else None
    frame = Frame(table[: start - bool(columns)], table[start:stop], table[stop:], columns, labelled, width)
    return _with_headings(frame, above) if columns else frame


def _with_headings(frame: Frame, header: Row) -> Frame:
    """The frame with the words that stand above its rows' labels, and over its columns."""
    corner = header[0] if len(header) > frame.width else ""
    title = frame.above.rows[-1] if frame.above.rows else ()
    caption = " ".join(filter(None, title[1:]))
    if frame.body.separator == " " and not (len(title) == 2 and all(map(roles, filter(None, title)))):
        # Spaces do not show where words stand, but a lone one can only be over the columns.
        caption = title[0] if len(title) == 1 else ""
    elif caption:
        corner = corner or title[0]
    first = frame.body.rows[0]
    if len(first) == 1 and roles(first[0]) and first[0] not in header[1:]:
        # pandas names the columns in the corner, and the rows in a row below it.
        return replace(frame, body=frame.body[1:], corner=first[0], caption=corner or caption)
    return replace(frame, corner=corner, caption=caption)


def _cell(row: Row, index: int) -> str:
    return row[index] if index < len(row) else ""


def _is_numeric(row: Row) -> bool:
    """Whether most cells after the first, which may be a label, are numbers or blank."""
    cells = row[1:_SAMPLE] or row
    return any(map(is_number, row[1:] or row)) and mostly(is_value, cells)


def _counts_up(cells: Row) -> bool:
    """Whether the cells are 0, 1, 2, ... or 1, 2, 3, ..."""
    keys = list(map(site_number, cells))
    return any(keys == list(range(first, first + len(keys))) for first in (0, 1))
