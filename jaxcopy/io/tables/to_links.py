"""The choice of a table's layout: a matrix, a list of links or lists of neighbours."""

import itertools
from pathlib import Path

from jaxcopy.io.common.cells import is_number, is_value, mostly, site_number
from jaxcopy.io.common.columns import Column
from jaxcopy.io.common.files import counted, log
from jaxcopy.io.common.links import Links
from jaxcopy.io.common.options import Options
from jaxcopy.io.common.questions import ask
from jaxcopy.io.common.words import meaning
from jaxcopy.io.tables.adjacency_list import read_adjacency_list, resembles_adjacency_list
from jaxcopy.io.tables.edges.claims import Claims, read_claims, without_count_line
from jaxcopy.io.tables.edges.ends import Ends
from jaxcopy.io.tables.edges.header import Header, find_header
from jaxcopy.io.tables.edges.links import read_edge_list
from jaxcopy.io.tables.matrix.frame import Frame, find_frame
from jaxcopy.io.tables.matrix.links import frame_links
from jaxcopy.io.tables.rows import Row, Table

_SAMPLE = 100  # Rows enough to tell numbers from text.
_EDGE_LIST_SUFFIXES = {".edges", ".edgelist", ".el", ".ncol"}
_USUAL_LIST_WIDTH = 4  # Two sites, a weight and a time. A wider table of numbers is likelier a matrix.
_SHORT_LIST_WIDTH = 8  # A square table that is wider still is never taken for a list with times.


def table_links(table: Table, path: Path, options: Options) -> Links:
    """The links in a table of any layout.

    What the user says comes first, then labels on both sides of a matrix, then the header and the file's
    name, and last the shape of the numbers. A table that is nothing else is a list of links.
    """
    if options.layout == "adjacency" or (".adjlist" in path.suffixes and not options.layout):
        if options.ends or options.relation is not None or options.weight is not None:
            raise ValueError(
                "Lists of neighbours have no columns. Leave out --ends, --weight and --relation."
            )
        return read_adjacency_list(table)
    claims = read_claims(table)
    is_list = options.layout == "edges" or bool(options.ends) or claims.konect is not None
    frame = None if is_list and options.layout != "matrix" else find_frame(table)
    if frame and (options.layout or frame.certain):
        return frame_links(frame, options)
    if options.layout == "matrix":
        raise ValueError("There are no rows of numbers, so this is no matrix. Leave out --layout matrix.")
    header = find_header(table, options.end_keys)
    is_list = is_list or header.recognised or options.count or options.weight not in (None, "cells")
    is_list = is_list or not _EDGE_LIST_SUFFIXES.isdisjoint(path.suffixes)
    if frame and not is_list and _is_matrix(table, frame, header, claims, options):
        return frame_links(frame, options)
    if not header.names and claims.konect is None and (rest := without_count_line(table)) is not table:
        table, header = rest, find_header(rest, options.end_keys)
    if not is_list and resembles_adjacency_list(table):
        readings = ["--layout adjacency if each row is a site and its neighbours"]
        if len(set(map(len, table.rows))) == 1 and not table.rows[0][0].endswith(":"):
            readings.append("--layout edges if it is two sites and a weight")
        if frame and frame.square:
            readings.append("--layout matrix if it is a row of a matrix")
        ask("Each row starts with a site of its own, and the other cells name sites too.", *readings)
    return read_edge_list(table, header, claims, options)


def _is_matrix(table: Table, frame: Frame, header: Header, claims: Claims, options: Options) -> bool:
    """Whether a table without the same labels on both sides is a matrix all the same."""
    if (claims.directed is not None and frame.width <= _USUAL_LIST_WIDTH) or resembles_adjacency_list(table):
        return False
    body = frame.body.rows
    width = frame.width + frame.labelled_rows  # With the labels.
    wide = width > _USUAL_LIST_WIDTH
    if mostly(lambda cell: not is_value(cell), frame.body[:_SAMPLE].column(1)):
        return False
    if frame.labelled_rows and 2 * len({row[0] for row in body}) <= len(body):
        return False  # The first column repeats its values, as sources do and the labels of rows do not.
    if header.names and header.names[0] and not frame.labelled_rows and len(header.names) != len(body):
        # It may have totals on one side.
        return wide and len(header.names) == width and abs(len(body) - width) == 1
    if not frame.square:
        # What is wide and lists no links is a matrix, if only to be told that it is not square.
        return wide and not _lists_links(frame.body, width)
    if not frame.hollow and _has_unlike_columns(frame):
        return False
    if options.rates or wide:
        return True
    # What is left is a small square, which could as well be a few links.
    if any(len(row) == width and is_number(row[-1]) for row in frame.above.rows) or _is_link(frame.columns):
        return False
    ends = [cell for row in body for cell in (*row, "")[frame.labelled_rows : 2]]
    if width == _USUAL_LIST_WIDTH or any(site_number(cell) is None for cell in ends):
        return True
    if not frame.hollow and (width == 2 or (frame.columns and not header.names)):
        log.warning("Read the table as a list of links. If it is a matrix, give --layout matrix.")
        return False
    links = counted(len(table.rows) - header.start, "link")
    ask(
        f"This could be a {len(body)} x {len(body)} matrix or a list of {links}.",
        "--layout matrix for the one",
        "--layout edges for the other",
    )


def _has_unlike_columns(frame: Frame) -> bool:
    """Whether a square table has a column of times, as a short list of links may, beside others."""
    columns = [
        Column("", frame.body.column(k)) for k in range(min(len(frame.body.rows[0]), _SHORT_LIST_WIDTH))
    ]
    # Short names, such as d or t, may well be the labels of sites.
    names = [name for name in frame.columns or () if len(name) > 3 and name.lower() != "total"]
    named = any(meaning(name) in ("time", "weight", "distance") for name in names)
    timed = 0 < sum(column.dated for column in columns) < len(columns) - 1
    return frame.width <= _SHORT_LIST_WIDTH and not frame.labelled_rows and (timed or named)


def _lists_links(body: Table, width: int) -> bool:
    """Whether two neighbouring columns draw on one set of sites, and seldom hold the same one."""
    if len(body.rows) <= width:
        return False
    columns = [Column("", body.column(k)) for k in range(min(width, 6))]
    for ends in itertools.starmap(Ends, itertools.pairwise(columns)):
        loops = sum(a == b for a, b in zip(ends.source.cells, ends.target.cells, strict=True))
        # A table of all pairs has one loop for each site, but counts are equal far more often.
        seldom = loops <= 0.1 * len(body.rows) or not ends.has_repeats
        if seldom and ends.overlap > 0.3 and ends.sites > 2 and not any(c.fractional for c in ends.columns):
            return True
    # Even without that sign, a table so much longer than it is wide was never meant to be square.
    return len(body.rows) > 20 * width and not any(column.fractional for column in columns[:2])


def _is_link(names: Row | None) -> bool:
    """Whether what stands above the numbers is a site and a weight, and not labels."""
    return bool(names and is_number(names[-1]) and not is_number(names[0]))
