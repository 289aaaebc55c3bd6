"""Lists of neighbours: each row is a site, followed by those that it links to."""

import numpy as np

from jaxcopy.io.common.links import Links
from jaxcopy.io.tables.edges.links import number_sites
from jaxcopy.io.tables.rows import Row, Table

_SAMPLE = 1000  # Rows enough to see that an edge list repeats its sources.
_KNOWN_SHARE = 0.8  # Of the neighbours, this share must start a row. Those that link to none may have no row.


def read_adjacency_list(table: Table) -> Links:
    rows = [_sites(row) for row in table.rows]
    for k, row in enumerate(table.rows):
        if not (row[0] and rows[k]):
            raise ValueError(f"{table.where(k)}, the row does not start with a site. Correct or delete it.")
    labels, sites = number_sites([site for row in rows for site in row])
    lengths = np.array([len(row) for row in rows])
    # `sites` runs through all the rows. The first of each row is the source of the rest.
    starts = np.cumsum(lengths) - lengths
    sources, targets = np.repeat(sites[starts], lengths - 1), np.delete(sites, starts)
    return Links(labels, sources, targets, np.ones(len(sources)), None)


def _sites(row: Row) -> list[str]:
    """The cells of a row, which may be written as a: b c."""
    head, colon, first = row[0].partition(": ")
    cells = (head, first, *row[1:]) if colon else (row[0].removesuffix(":"), *row[1:])
    return [cell for cell in cells if cell not in ("", ":", "->")]


def resembles_adjacency_list(table: Table) -> bool:
    """Whether each row starts with a site of its own, and nearly all its other cells are such sites."""
    sample = table.rows[:_SAMPLE]
    if len(table.rows) < 3 or len({row[0] for row in sample}) < len(sample):
        return False
    widths = set(map(len, table.rows[1:]))
    if len(widths) == 1 and len(table.rows[0]) < len(table.rows[1]):  # A title, or a count.
        return False
    widths.add(len(table.rows[0]))
    if widths == {2}:  # Both readings give the same links.
        return any(row[0].endswith(":") for row in table.rows)
    rows = [row for row in map(_sites, table.rows) if row]
    neighbours = {row[0]: row[1:] for row in rows}
    cells = [cell for row in rows for cell in row[1:]]
    known = sum(cell in neighbours for cell in cells)
    if len(neighbours) < len(rows) or not cells or any(len(set(row[1:])) < len(row) - 1 for row in rows):
        return False
    if len(widths) > 1:
        return known >= _KNOWN_SHARE * len(cells)
    # Rows of one length could also be links with small whole weights.
    if known < len(cells) or any(site in others for site, others in neighbours.items()):
        return False
    links = {(site, other) for site, others in neighbours.items() for other in others}
    # Weights would not mirror every link, nor take nearly as many values as there are sites.
    return all((v, u) in links for u, v in links) or len({row[-1] for row in rows}) > max(len(rows) / 2, 5)
