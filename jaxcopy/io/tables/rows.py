"""The one table reader: delimited text or a workbook, as rows of trimmed cells."""

import csv
import io
import itertools
import operator
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from jaxcopy.io.common.cells import is_number, is_value
from jaxcopy.io.common.files import Refusal, counted, listed, log, parsing, quoted
from jaxcopy.io.write import FORMULA

MAX_CELLS = 100_000_000  # Each is a Python string, so this many take gigabytes.
MAX_COLUMNS = 1000  # Of a table that is no matrix. Each column is gathered and examined by itself.
MAX_TITLE_ROWS = 30  # How far down a header is looked for.

SHEET_ERRORS = ("#N/A", "#DIV/0!", "#REF!", "#VALUE!", "#NAME?", "#NUM!")

Row = tuple[str, ...]

_SHEET_ROWS = 1_048_576  # The most that a worksheet can have.
_SAMPLE_LINES, _SAMPLE_CHARACTERS = 100, 10_000  # So many lines, cut to this length, tell the separator.
_LEADING_COMMENTS = re.compile(r"(?:[%#] .*\n)++")
_WORD = re.compile(r'"((?:[^"]|"")*+)"|([^ \t]+)')


@dataclass
class Table:
    """The rows that hold something, without their trailing blank cells."""

    rows: list[Row] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)
    """The line of the file on which each row starts."""
    comments: list[str] = field(default_factory=list)
    """The comment lines above the first row."""
    separator: str = ""
    all_comments: list[tuple[int, str]] = field(default_factory=list)
    """Every comment, with its line."""

    def __getitem__(self, part: slice) -> "Table":
        return replace(self, rows=self.rows[part], lines=self.lines[part])

    def select(self, kept: Sequence[bool]) -> "Table":
        rows, lines = itertools.compress(self.rows, kept), itertools.compress(self.lines, kept)
        return replace(self, rows=list(rows), lines=list(lines))

    def column(self, index: int) -> list[str]:
        """Its cells, which are blank where a row is too short."""
        try:
            return list(map(operator.itemgetter(index), self.rows))
        except IndexError:
            return [row[index] if index < len(row) else "" for row in self.rows]

    def where(self, index: int) -> str:
        """The start of a message about this row."""
        return f"On line {self.lines[index]}"

    def require_width(self, width: int) -> None:
        """Refuse a row with more cells than there are columns, or a table with too many columns."""
        for k, row in enumerate(self.rows):
            if len(row) > width or width > MAX_COLUMNS:
                raise ValueError(f"{self.where(k)}, there are {len(row)} cells, not {width}: {listed(row)}.")

    def report_skipped(self, kind: str) -> None:
        if self.rows:
            text = " ".join(filter(None, self.rows[0]))
            log.warning(
                f"Skipped {counted(len(self.rows), kind)}, from line {self.lines[0]}: {quoted(text)}."
            )


def parse_text(text: str, separator: str | None = None) -> Table:
    """The table in text whose cells are parted by tabs, semicolons, commas, bars or spaces."""
    comments: list[tuple[int, str]] = []  # Each with its line. They are added as the text is split.
    if sum(map(text.count, "\n\t;,| ")) > MAX_CELLS:
        raise ValueError(f"The table passes the limit of {MAX_CELLS:,} cells. Save it as .npy or .npz.")
    if hint := re.match(r'"?sep=([\t;,|])"?(?=\n)', text):  # Excel's own way to name the separator.
        text, separator = text[hint.end() :], hint[1]
    sample = (line for line in _lines(text) if line.strip() and not _is_comment(line))
    separator = separator or _separator(itertools.islice(sample, _SAMPLE_LINES))
    table = _plain_table(text, separator, comments) or _tidy(
        _split_text(text, separator, comments), separator
    )
    if separator == "\t" and " " in text:
        _mend_spaced_rows(table)
    table.comments = [comment for line, comment in comments if line < table.lines[0]]
    table.all_comments = comments
    _warn_of_comments_like_data(comments, table.rows[-1], separator)
    return table


def commented_names(comment: str, width: int, separator: str) -> Row:
    """The column names in a comment, if it has `width` of them. It may be parted unlike the rows below it."""
    whole = comment.lstrip("#%/ \t")
    bare = re.sub(r"^\w+:|\([^()]*\)|\[[^][]*\]", "", whole)  # Without "Columns:" and units.
    for text, mark in itertools.product((whole, bare), (separator or "\t", *"\t;,| ")):
        names = tuple(name.strip(' \t"') for name in text.split(split_mark(mark)))
        if len(names) == width:
            return names
    return ()


def _warn_of_comments_like_data(comments: list[tuple[int, str]], row: Row, separator: str) -> None:
    """A row whose first label is a hashtag looks just like a comment. A header lacks a row's numbers."""

    def is_like_row(comment: str) -> bool:
        cells = [cell.strip() for cell in comment.split(split_mark(separator))]
        has_numbers = any(map(is_value, cells[1:])) or not any(map(is_number, row[1:]))
        return len(cells) == len(row) and has_numbers and cells[0] not in ("#FID", "#IID")

    doubtful = [(line, text) for line, text in comments if re.match(r"[#%]\w", text) and is_like_row(text)]
    if doubtful:
        line, comment = doubtful[0]
        log.warning(
            f"Skipped {counted(len(doubtful), 'comment')} shaped like data, "
            f"from line {line}: {quoted(comment)}. "
            "Put quotes round a label that starts with # or %."
        )


def _plain_table(text: str, separator: str, comments: list[tuple[int, str]]) -> Table | None:
    """A short cut for the long files that programs write: below any comments, no cell needs tidying."""
    top = _LEADING_COMMENTS.match(text)
    body = text[top.end() if top else 0 :].rstrip("\n")
    if separator != " " and '"' in body:
        body = _without_needless_quotes(body, separator)
    # Signs of quotes, comments, blank lines and guarded formulas; then of padded cells and blank margins.
    untidy = ['"', "#", "%", "//", "```", "\n\n", "\n'", f"{separator}'", "\t'"]
    if separator != " ":
        untidy += [a + b for a, b in itertools.permutations((separator, " ", "\n"), 2)]
    other_space = re.search(rf"[^\S \n{separator}]", body) and not (separator == " " and body.isascii())
    if (
        not body
        or other_space
        or {body[0], body[-1]} & {separator, " ", "'"}
        or any(x in body for x in untidy)
    ):
        return None
    mark = split_mark(separator)
    rows = [tuple(line.split(mark)) for line in body.split("\n")]
    if not all(rows) or body[0] == "\n":
        return None
    comments += enumerate(map(str.strip, top[0].split("\n")[:-1] if top else ()), 1)
    return Table(rows, list(range(len(comments) + 1, len(comments) + 1 + len(rows))), separator=separator)


def _without_needless_quotes(text: str, separator: str) -> str:
    """The text without its quotes if all of them stand round whole cells, as R puts them."""
    pieces = text.split('"')
    # The odd pieces lie inside quotes. `edges` are the characters that touch a quote from outside.
    inside, between = "".join(pieces[1::2]), set(pieces[2:-1:2])
    edges = {pieces[0][-1:], pieces[-1][:1]} - {""} | {x[:1] for x in between} | {x[-1:] for x in between}
    needless = (
        len(pieces) % 2 and edges <= {separator, "\n"} and separator not in inside and "\n" not in inside
    )
    return "".join(pieces) if needless else text


def _mend_spaced_rows(table: Table) -> None:
    """Split the odd row where a space was typed for a tab, unless spaces belong to this table's cells."""
    rows = table.rows
    width = Counter(map(len, rows)).most_common(1)[0][0]
    first = next(k for k, row in enumerate(rows) if len(row) == width)
    short = [k for k in range(first, len(rows)) if len(rows[k]) < width == len(" ".join(rows[k]).split())]
    cells = {cell for row in rows[first + 1 :] if len(row) == width for cell in row} if short else set()
    if not any(" " in cell for cell in cells):
        for k in short:
            parted = [word for cell in rows[k] if " " in cell for word in cell.split()]
            if not cells.isdisjoint(parted) or all(map(is_number, parted)):
                rows[k] = tuple(" ".join(rows[k]).split())


def split_mark(separator: str) -> str | None:
    """What `str.split` takes for this separator: None for a space, so that a run of them counts as one."""
    return separator.strip(" ") or None


def split_words(line: str) -> list[str]:
    """The cells between spaces and tabs, where quotes keep a cell together."""
    if '"' not in line and line.isascii():
        return line.split()
    return [bare or inner.replace('""', '"') for inner, bare in _WORD.findall(line.strip())]


def _lines(text: str) -> Iterator[str]:
    return (match[0] for match in re.finditer(r".*\n|.+", text))


def _is_comment(line: str) -> bool:
    return line.lstrip(" ").startswith(("#", "%", "//", "```")) and not line.startswith(SHEET_ERRORS)


def _separator(sample: Iterable[str]) -> str:
    """The separator that most lines hold. The later lines count for more, since the first may be titles."""
    unquoted = re.sub(r'"[^"]*"', "q", "".join(sample))  # What stands in quotes parts nothing.
    lines = [_without_number_commas(line[:_SAMPLE_CHARACTERS].strip(" ")) for line in unquoted.split("\n")]
    lines = [line for line in lines if re.search(r"[\t;,| ]", line)]
    later = lines[len(lines) // 2 :]
    best = max("\t;,|", key=lambda mark: sum(mark in line for line in lines + later))
    if 2 * sum(best in line for line in later) <= len(later):
        return " "
    if len({len(line.split()) for line in lines}) > 1:
        return best
    # Every line has as many words, so white space may be what parts them.
    if best == "\t":
        padded = len({line.strip().count("\t") for line in lines}) > 1 and not any(
            line[0] == "\t" for line in lines
        )
        return " " if padded or all(re.match(r"\d+ +\d+\t", line) for line in lines) else best
    words = lines[-1].split()
    return " " if len(words) > 2 and is_number(words[-1]) and best not in lines[0] else best


def _without_number_commas(line: str) -> str:
    """In 'a b 1,5' the comma belongs to a number, and parts no cells."""
    words = line.split(" ")
    inside = len(words) > 1 and all(
        is_number(word) and "," not in (word[0], word[-1]) for word in words if "," in word
    )
    return line.replace(",", "") if inside else line


def _split_text(
    text: str, separator: str, comments: list[tuple[int, str]]
) -> Iterator[tuple[int, list[str]]]:
    """Each row with its line number. Comment lines go to `comments` instead."""
    lines = enumerate(_lines(text), 1)
    for number, line in lines:
        if _is_comment(line):
            comments.append((number, line.strip()))
            continue
        if "#" in line and '"' not in line:  # Drop a comment at the end of the line.
            line = re.sub(r"[ \t]# .*" if separator == " " else r"(?<=\d)[ \t]{1,99}# .*", "", line)
        if separator == " ":
            yield number, split_words(line)
        elif '"' not in line:
            yield number, line.split(separator)
        else:
            rest = (following for _, following in lines)  # A quoted cell may run over several lines.
            # The strict reader allows no space after a closing quote.
            line = re.sub(rf'" +(?=[{separator}]|$)', '"', line) if '" ' in line else line
            cells = csv.reader(
                itertools.chain([line], rest), delimiter=separator, skipinitialspace=True, strict=True
            )
            try:
                yield number, next(cells)
            except csv.Error as error:
                raise ValueError(
                    f"On line {number}, the quotes in {quoted(line)} do not pair up ({error})."
                ) from None


def parse_workbook(data: bytes, sheet: str | None) -> Table:
    """The table on the named sheet of an .xlsx file, or on the only sheet that has one."""
    import openpyxl

    with parsing(".xlsx"):
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
        sheets = {
            page.title: list(_split_sheet(page)) for page in book.worksheets if sheet in (None, page.title)
        }
    found = [
        name
        for name, rows in sheets.items()
        if any(sum(map(bool, cells)) > 1 and not cells[0].startswith("# ") for _, cells in rows)
    ]
    if len(found) != 1:
        problem = (
            "Several sheets hold a table" if found else f"Found no table{f' on {sheet!r}' * bool(sheet)}"
        )
        raise ValueError(
            f"{problem}. The sheets are {listed(book.sheetnames)}. "
            "Name one with --sheet, or save it by itself."
        )
    if len(sheets) > 1:
        log.warning(f"Read the sheet {quoted(found[0])}, the only one with a table.")
    rows = sheets[found[0]]
    comments = {line: "\t".join(cells).strip() for line, cells in rows if cells[0].startswith("# ")}
    table = _tidy((row for row in rows if row[0] not in comments), "")
    return replace(table, all_comments=list(comments.items()))


def _split_sheet(page: Any) -> Iterator[tuple[int, list[str]]]:
    page.reset_dimensions()  # The size that a sheet claims is often wrong.
    cells = 0
    for number, values in enumerate(page.values, 1):
        cells += len(values)
        if number > _SHEET_ROWS or cells > MAX_CELLS:
            raise Refusal(f"The sheet passes the limit of {_SHEET_ROWS:,} rows or {MAX_CELLS:,} cells.")
        if values:
            yield number, [_sheet_cell(value) for value in values]


def _sheet_cell(value: Any) -> str:
    text = "" if value is None else unicodedata.normalize("NFC", str(value))
    # A fourth decimal keeps a true number such as 1.234 from being read as thousands.
    return text + "0" if isinstance(value, float) and text[-4:-3] == "." and "e" not in text else text


def _tidy(rows: Iterable[tuple[int, Sequence[str]]], separator: str) -> Table:
    """Trim cells, undo the apostrophe that guards a formula, and drop blank rows and margins."""
    table = Table(separator=separator)
    for line, raw in rows:
        cells = [cell.strip() for cell in raw]
        while cells and not cells[-1]:
            cells.pop()
        if "'" in "".join(cells):
            cells = [cell.removeprefix("'") if FORMULA.match(cell) else cell for cell in cells]
        if cells:
            table.rows.append(tuple(cells))
            table.lines.append(line)
    if not table.rows:
        raise ValueError("There is nothing but comments and blank rows. Save or export the table again.")
    indents = (0 if row[0] else next(k for k, cell in enumerate(row) if cell) for row in table.rows)
    if margin := min(indents):
        table.rows = [row[margin:] for row in table.rows]
    return table
