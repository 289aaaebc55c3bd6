"""Tables for the terminal."""


def in_columns(columns: dict[str, list[str]], *, labelled: bool = False) -> list[str]:
    """The lines of a table, headed by the columns' names. Only a first column of labels is aligned left."""
    widths = [max(map(len, [name, *cells])) for name, cells in columns.items()]
    rows = [list(columns), *zip(*columns.values(), strict=True)]
    align_first = str.ljust if labelled else str.rjust
    return ["  ".join([align_first(row[0], widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows]
