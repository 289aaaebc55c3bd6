"""What the text of a cell stands for: a number in some country's spelling, or a site."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Hashable, Sequence
from decimal import Decimal

import numpy as np

from jaxcopy.io.common.files import listed, log, quoted
from jaxcopy.io.common.options import DecimalMark

# How tables write that a cell has no value, in lower case. The escapes are the en dash and the em dash.
NO_VALUE = {"", "-", "--", "\u2013", "\u2014", ".", "..", "...", "*", "x", "na", "n/a", "#n/a", "nan"}

# Besides a point or a comma, spaces of any width and apostrophes may part the thousands.
_THOUSANDS_MARKS = " '\u00a0\u2009\u202f\u2019"


def _spelling(mark: str, group: str) -> re.Pattern[str]:
    """The pattern of a number with this decimal mark, and with `group` between its thousands."""
    whole = rf"[1-9]\d{{0,2}}(?:[{group}{_THOUSANDS_MARKS}]\d{{3}})+|\d+"
    number = rf"(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[-+]?\d+)?"
    return re.compile(rf"[-+\u2212]?(?:{number}|inf|infinity|nan)", re.IGNORECASE)


_SPELLINGS = {"point": _spelling(".", ","), "comma": _spelling(",", ".")}
# Into what `float` reads: a hyphen for the typeset minus, a decimal point, and no thousands marks.
_TO_PYTHON = {
    "point": str.maketrans("\u2212", "-", "," + _THOUSANDS_MARKS),
    "comma": str.maketrans("\u2212,", "-.", "." + _THOUSANDS_MARKS),
}
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 or 1.234, which fit both spellings.
# How a site's number may be written. The digits are bounded, so that no cell makes a huge integer.
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,29}")
_FLOAT = re.compile(r"-?(0|[1-9][0-9]{0,14})(\.[0-9]{1,30}|,0{1,2})?([eE]\+[0-9]{1,2})?")


def is_number(cell: str) -> bool:
    return any(spelling.fullmatch(cell) for spelling in _SPELLINGS.values())


def is_value(cell: str) -> bool:
    """Whether a cell can stand among a matrix's numbers."""
    return is_number(cell) or cell.casefold() in NO_VALUE


def mostly(test: Callable[[str], object], cells: Collection[str]) -> bool:
    """Whether more than half of the cells pass. A vote, so that one slip does not change a column's kind."""
    return 2 * sum(bool(test(cell)) for cell in cells) > len(cells)


def blanks_as_nan(cells: Sequence[str]) -> list[str]:
    """The cells, with "nan" for each way of writing that there is no value."""
    blanks = {cell for cell in set(cells) if cell.casefold() in NO_VALUE}
    return ["nan" if cell in blanks else cell for cell in cells]


def parse_numbers(
    cells: Sequence[str],
    where: Callable[[int], str],
    decimal: DecimalMark | None,
    separator: str | None = None,
) -> np.ndarray:
    """The cells' values, all under one decimal mark. `where(k)` names the place of cell k in an error.

    `separator` is that of their table. It is None for a format such as GML, which has no thousands marks.
    """
    # The quick way, for plain numbers. Semicolons hint at a decimal comma, and then 1.234 needs a look.
    if decimal != "comma" and separator != ";":
        try:
            if "_" not in "".join(cells):  # Python would read 1_2 as twelve.
                plain = np.array(cells, float)
                if not decimal and separator is not None:
                    _warn_if_points_part_thousands(cells, plain)
                return plain
        except ValueError:
            pass
    distinct = dict.fromkeys(cells)
    # The cells that each decimal mark cannot read. The mark with the fewest is taken, and the point on a tie.
    misfits = {
        mark: [cell for cell in distinct if not spelling.fullmatch(cell)]
        for mark, spelling in _SPELLINGS.items()
        if decimal in (None, mark)
    }
    mark = min(misfits, key=lambda mark: len(misfits[mark]))
    if misfits[mark]:
        cell = misfits[mark][0]
        problem = f"{quoted(cell)} is not a number" if cell else "a number is missing"
        context = f" with a decimal {mark}, like the rest" if is_number(cell) else ""
        raise ValueError(f"{where(cells.index(cell))}, {problem}{context}. Correct the cell.")
    if not decimal and not any(misfits.values()):
        _doubt_grouping(cells, where, separator)
    elif not decimal and mark == "comma":
        log.warning("Read the numbers with a decimal comma.")
    values = {cell: float(cell.translate(_TO_PYTHON[mark])) for cell in distinct}
    return np.array([values[cell] for cell in cells], float)


def _warn_if_points_part_thousands(cells: Sequence[str], values: np.ndarray) -> None:
    """1.234 beside 987 may be a thousand. A number such as 2.5, 0.125 or 1500 shows that it is not."""
    sizes = np.abs(values)
    hundreds = np.flatnonzero((sizes >= 100) & (sizes == np.floor(sizes)))
    if not hundreds.size or (sizes >= 1000).any():
        return
    pointed = next((cell for cell in cells if "." in cell), None)
    whole = next((cells[k] for k in hundreds.tolist() if "." not in cells[k]), None)
    if pointed and whole and all(_GROUPED.fullmatch(cell) for cell in cells if "." in cell):
        log.warning(
            f"Read {pointed!r} with a decimal point, though it stands beside {whole!r}. "
            f"If it means {pointed.replace('.', '')}, give --decimal comma."
        )


def _doubt_grouping(cells: Sequence[str], where: Callable[[int], str], separator: str | None) -> None:
    """Both marks fit every cell, so 1,234 or 1.234 may be about one or about a thousand."""
    if cell := next(filter(_GROUPED.fullmatch, cells), None):
        if "," in cell and separator != ",":
            raise ValueError(
                f"{where(cells.index(cell))}, {cell!r} may have a decimal comma or a thousands separator. "
                "Give --decimal comma or --decimal point."
            )
        log.warning(
            f"Read {cell!r} as {cell.replace(',', '')}, with a decimal point. If not, give --decimal comma."
        )


def site_number(cell: str) -> int | None:
    """The whole number in 7, 7.0 or 7.000e+00. Codes such as 007 and 7E1 are not numbers."""
    if _INTEGER.fullmatch(cell):
        return int(cell)
    if _FLOAT.fullmatch(cell) and (value := Decimal(cell.replace(",", "."))) == int(value):
        return int(value)
    return None


def site_key(label: Hashable) -> Hashable:
    """What two spellings of one site's label have in common."""
    text = str(label).strip()
    number = site_number(text)
    return text if number is None else number


def site_keys(labels: Sequence[Hashable] | None) -> list[Hashable]:
    """The `site_key` of each label, on a side of a matrix that may have none."""
    return [site_key(label) for label in labels or ()]


def site_labels(cells: Sequence[str]) -> list:
    """Integers if every cell is a site number, and otherwise the text."""
    numbers = [site_number(cell) for cell in cells]
    return list(cells) if None in numbers else numbers


def distinct_labels(cells: Sequence[str], ids: Sequence[Hashable]) -> list:
    """`site_labels`, with the site's id appended to each label that is repeated."""
    labels = site_labels(cells)
    repeated = dict.fromkeys(label for label, count in Counter(labels).items() if count > 1)
    if not repeated:
        return labels
    log.warning(f"Appended the site's id to each repeated label: {listed(repeated)}.")
    renamed = [
        f"{cell} ({id_})" if label in repeated else cell
        for cell, label, id_ in zip(cells, labels, ids, strict=True)
    ]
    return distinct_labels(renamed, ids)  # A new label may equal one that was there already.
