"""Tables keyed by the labels of a network's sites: a rate for each site, or an observation for each pair."""

import re
from collections.abc import Hashable, Sequence
from pathlib import Path

import numpy as np

from jaxcopy.io.common.cells import is_number, parse_numbers, site_key
from jaxcopy.io.common.files import counted, listed, log, naming
from jaxcopy.io.common.labels import Index, label_index, label_positions
from jaxcopy.io.common.options import DecimalMark, Options
from jaxcopy.io.detect import read_table
from jaxcopy.io.pairs import read_pairs
from jaxcopy.io.tables.rows import MAX_TITLE_ROWS, Row, Table

_DEFAULTS = Options()
_SIZE = re.compile(
    r"^\W*(2?n_?e?|census|individuals|abundance)\W*$|(?<![a-z])(pop)?sizes?\W*$", re.IGNORECASE
)


def read_site_rates(
    path: str | Path, name: str, labels: Sequence[Hashable], options: Options = _DEFAULTS
) -> np.ndarray:
    """The rate called `name` for each site, from a table with a column of labels and a column of numbers."""
    with naming(path) as file:
        table = read_table(file, options)
        if not isinstance(table, Table):
            raise ValueError(f"An array has no labels. Give a table with the columns site and {name}.")
        index = label_index(labels)
        start = _first_site_row(table, index)
        header = table.rows[start - 1] if start and len(table.rows[start - 1]) > 1 else ()
        body = table[start:]
        site_column, rate_column = _site_and_rate_columns(body, header, name, index)
        if name == "c" and rate_column < len(header) and _SIZE.search(title := str(header[rate_column])):
            raise ValueError(
                f"The column {title!r} seems to hold population sizes, but c is a rate: 1 / (2 n) for n "
                "diploids, per generation. Give a column of those, or if it holds them already, call it c."
            )
        names, cells = body.column(site_column), body.column(rate_column)
        used = [k for k, label in enumerate(names) if site_key(label) in index]
        sites = label_positions([names[k] for k in used], index)
        if missing := sorted(set(range(len(labels))) - set(sites)):
            raise ValueError(
                f"There is no {name} for {counted(len(missing), 'site')}: "
                f"{listed(labels[i] for i in missing)}. Add a row for each."
            )
        values = parse_numbers(
            [cells[k] for k in used], lambda k: body.where(used[k]), options.decimal, table.separator
        )
        # Only c may be infinite. NaN fails the first test.
        if (bad := np.flatnonzero(~(values >= 0) | (np.isinf(values) & (name != "c")))).size:
            allowed = "zero, positive or inf" if name == "c" else "finite, and zero or positive"
            raise ValueError(
                f"{body.where(used[bad[0]])}, {name} is {values[bad[0]]:g}, but must be {allowed}."
            )
    table[: start - bool(header)].report_skipped("title row")
    if others := [label for label in names if site_key(label) not in index]:
        log.warning(
            f"Ignored {counted(len(others), 'row')} of {path} for no site of the network: {listed(others)}."
        )
    log.info(f"Read {path}: {name} for {counted(len(labels), 'site')}, from column {rate_column + 1}.")
    return values[np.argsort(sites)]


def read_observed(
    path: str | Path,
    labels: Sequence[Hashable] | int,
    *,
    decimal: DecimalMark | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> np.ndarray:
    """Read a value for each pair of sites or of samples, as `fit_rates` takes them.

    The table may be a square, a triangle with or without its diagonal, or a list with a row for each pair.
    With labels it may leave some out, and have any order. Without, it must have them all, in order. A VCF
    or PLINK's .bed gives the divergences among its individuals.

    Args:
        path: a text table, a workbook, a NumPy file, a VCF, or a .bed with its .bim and .fam beside it.
        labels: the N names, usually `network.labels`. If the samples have no names, give their number, and
            the file's own order is kept.
        decimal: "point" or "comma", if 1,234 could be either.
        encoding: the code page, if not Unicode or cp1252.
        sheet: the sheet of an .xlsx, or the array of an .npz.

    Returns:
        An N x N array in the order of `labels`, with NaN where the file has no value.

    Raises:
        ValueError: if the file holds no such table, holds similarities, or has a name not in `labels`.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "times.csv")
        ...     _ = path.write_text(",c,a\\nc,1,5\\na,5,2\\n")
        ...     jc.read_observed(path, ["a", "b", "c"])[0].tolist()
        [2.0, nan, 5.0]
    """
    known, size = ((), labels) if isinstance(labels, int) else (labels, len(labels))
    options = Options(decimal=decimal, encoding=encoding, sheet=sheet)
    return read_pairs(path, known, size, options).arranged(labels)


def _first_site_row(table: Table, index: Index) -> int:
    """The first row that has a number and as many cells as the last, or that starts with a site's label."""
    for k, row in enumerate(table.rows[:MAX_TITLE_ROWS]):
        numeric = any(map(is_number, row))
        labelled = site_key(row[0]) in index and (numeric or row[0].casefold() not in ("m", "c"))
        if len(row) > 1 and (labelled or (numeric and len(row) == len(table.rows[-1]))):
            return k
    raise ValueError("There is no row with a label and a number. Give one for each site, such as: north,0.5.")


def _site_and_rate_columns(body: Table, header: Row, name: str, index: Index) -> tuple[int, int]:
    """The column that names the most sites, and the one called `name` or else the only one of numbers."""
    titles = [title.casefold() for title in header]
    width = len(header) or len(body.rows[0])
    body.require_width(width)
    named = [k for k, title in enumerate(titles) if title == name]
    others = [k for k in range(width) if not titles or titles[k] not in ("m", "c")] or [0]
    site_column = max(others, key=lambda k: len(index.keys() & map(site_key, body.column(k))))
    # A blank title stands above row numbers, as R and pandas write them.
    unnamed = [k for k in others if k != site_column and (not titles or titles[k])]
    possible = named or [k for k in unnamed if any(map(is_number, body.column(k)))]
    if len(possible) != 1:
        raise ValueError(f"{len(possible)} columns could hold {name}. Write {name} above the one that does.")
    return site_column, possible[0]
