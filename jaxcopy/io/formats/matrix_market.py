"""Matrix Market. SciPy's parser stops quietly at a stray character, and so reads the entry 1,5 as 1."""

import re

import numpy as np

from jaxcopy.io.common.cells import parse_numbers, site_number
from jaxcopy.io.common.files import listed, quoted
from jaxcopy.io.common.links import Links, require_plausible_size
from jaxcopy.io.common.options import Options
from jaxcopy.io.common.weights import parse_weights
from jaxcopy.io.tables.rows import Table, parse_text

_FIELDS = ("real", "double", "integer", "unsigned-integer", "pattern")


def read_market(text: str, options: Options) -> Links:
    banner = text.lstrip().partition("\n")[0]
    match banner.lower().lstrip("%").split():
        case [
            "matrixmarket",
            "matrix",
            "coordinate" | "array" as storage,
            field,
            "general" | "symmetric" as symmetry,
        ] if field in _FIELDS:
            table = parse_text(text, " ")
        case _:
            raise ValueError(
                f"The first line is {quoted(banner)}. A real matrix, general or symmetric, starts like this: "
                "%%MatrixMarket matrix coordinate real general."
            )
    options.warn_unused("relation", reason="a Matrix Market file holds one network")
    sparse, symmetric, body = storage == "coordinate", symmetry == "symmetric", table[1:]
    size, count = _claimed_size(table, sparse, symmetric)
    width = 2 * sparse + (field != "pattern")  # A row and a column if sparse, and a value unless a pattern.
    for k, row in enumerate(body.rows):
        if len(row) != width:
            raise ValueError(f"{body.where(k)}, {listed(row)} should be {width} numbers. Correct the line.")
    if len(body.rows) != count:
        raise ValueError(
            f"The header claims {count:,} entries, but there are {len(body.rows):,}. Is the file cut short?"
        )
    require_plausible_size(size, count)
    if sparse:
        rows, columns = (_indices(body, k, size) for k in (0, 1))
    else:  # Column by column, and from the diagonal down if symmetric.
        columns, rows = np.triu_indices(size) if symmetric else np.divmod(np.arange(count), size)
    cells = ["1"] * count if field == "pattern" else body.column(width - 1)
    if "d" in "".join(cells).lower():  # Fortran writes 1.0D+00.
        cells = [re.sub(r"(?<=[\d.])[dD](?=[-+]?\d+$)", "e", cell) for cell in cells]
    weights = parse_weights(cells, body.where, options, loops=rows == columns)
    weighted_by = None if field == "pattern" else "the matrix"
    return Links(
        range(1, size + 1),
        rows,
        columns,
        weights,
        weighted_by,
        False if symmetric else None,
        from_matrix=True,
    )


def _claimed_size(table: Table, sparse: bool, symmetric: bool) -> tuple[int, int]:
    """The number of sites and the number of entries."""
    # The first row gives the height and the width, and for a sparse matrix the number of entries too.
    numbers = [number for number in map(site_number, table.rows[0]) if number is not None]
    if not len(numbers) == len(table.rows[0]) == 2 + sparse or numbers[0] != numbers[1]:
        raise ValueError(
            f"{table.where(0)}, {listed(table.rows[0])} is not the size of a square matrix. Correct it."
        )
    size = numbers[0]
    if sparse:
        return size, numbers[2]
    return size, size * (size + 1) // 2 if symmetric else size**2


def _indices(body: Table, column: int, size: int) -> np.ndarray:
    """The sites in a column of the file, which counts from 1, as indices from 0."""
    numbers = parse_numbers(body.column(column), body.where, "point")
    if (bad := np.flatnonzero(~((numbers >= 1) & (numbers <= size) & (numbers == np.floor(numbers))))).size:
        raise ValueError(
            f"{body.where(bad[0])}, the index {numbers[bad[0]]:g} is not a whole number from 1 to {size}."
        )
    return numbers.astype(np.int64) - 1
