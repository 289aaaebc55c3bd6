"""A matrix as links: which way they run, and whether its numbers are weights at all."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxcopy.io.common.columns import Pairs
from jaxcopy.io.common.files import listed, log, quoted
from jaxcopy.io.common.links import Links
from jaxcopy.io.common.options import Options
from jaxcopy.io.common.questions import ask
from jaxcopy.io.common.weights import MAY_BE_DISTANCE, as_weights, is_metric
from jaxcopy.io.common.words import meaning, qualifiers, roles, words
from jaxcopy.io.tables.matrix.frame import Frame
from jaxcopy.io.tables.matrix.totals import refuse_subtotals
from jaxcopy.io.tables.matrix.values import Grid, aligned, parse_grid

_AXIS = re.compile(r"(\brows?\b|↓)|\bcol(?:umn)?s?\b|→", re.I)  # Group 1 matches only for the rows.
_PERIOD = re.compile(r"\b(from|to)\s+(\w+\s+)?\d{4}", re.I)  # "From 2010 to 2020" states no direction.
_PREFIX = re.compile(r"^(from|to|origin|dest(?:ination)?)[\W_]+", re.I)
_MAX_HEADING_WORDS = 4  # With more words than this besides its role, a text is a title.


class _Statement(NamedTuple):
    """A heading that gives the rows or the columns a role."""

    text: str
    rows_copy: bool
    """Whether it makes the rows destinations, which copy from the columns."""


def frame_links(frame: Frame, options: Options) -> Links:
    """The links in a table's matrix, in the direction that its headings state."""
    if options.ends or options.relation is not None:
        raise ValueError("A matrix has no columns to choose among. Leave out --ends and --relation.")
    grid = parse_grid(frame, options.decimal)
    height, width = grid.values.shape
    if height != width and not (frame.certain or options.layout):
        raise ValueError(
            f"There are {height:,} rows of {width:,} numbers, but a matrix must be square. "
            "If each row is a link, say with --ends which two columns hold its sites."
        )
    if not (grid.rows or grid.columns or options.layout):
        _ask_if_sites_are_numbered(grid.values)
    titles = [*frame.body.comments, *(" ".join(row) for row in frame.above.rows + frame.below.rows)]
    prefixes = _prefixes(grid)
    statements = _statements(frame, titles) + prefixes
    if prefixes:
        rows, columns = (x and [_PREFIX.sub("", name, 1) for name in x] for x in (grid.rows, grid.columns))
        grid = replace(grid, rows=rows, columns=columns)
    links = grid_links(grid, options, [frame.corner, *titles])
    return _oriented(links, statements, options)


def grid_links(grid: Grid, options: Options, headings: Sequence[str] = ()) -> Links:
    """The links in a matrix. Only its diagonal, or the whole of one triangle, may be blank."""
    labelled = bool(grid.columns)
    grid, labels = aligned(grid)
    values, size = grid.values, len(labels)
    full_diagonal = bool((values.diagonal() > 0).all())
    np.fill_diagonal(
        values, 0 if options.rates else np.where(np.isnan(values.diagonal()), 0, values.diagonal())
    )
    blank, upper = np.isnan(values), ~np.tri(size, dtype=bool)
    half = size > 2 and (np.array_equal(blank, upper) or np.array_equal(blank, upper.T))
    # Without labels, nothing shows whether the rows of a triangle reach the diagonal.
    if half and full_diagonal and not labelled and grid.lines:
        raise ValueError(
            "This triangle may have a diagonal of self loops, or leave the diagonal out. "
            "Label its rows and columns, or write the whole square."
        )
    if half:
        log.warning("One triangle of the matrix is blank, so it mirrors the other. Write 0 for no link.")
    elif blank.any():
        raise ValueError(
            f"{grid.where(*np.argwhere(blank)[0])}, the value is blank or NaN. Write 0 for no link."
        )
    rows, columns = np.nonzero((values != 0) & ~blank)
    weights = as_weights(values[rows, columns], lambda k: grid.where(rows[k], columns[k]), options)
    refuse_subtotals(np.where(blank, 0, values), labels)
    if options.weight is None and not (options.unweighted or options.rates):
        said = [text for text in headings if meaning(text) == "distance"]
        headed_as_distances = said and (half or np.array_equal(values, values.T))
        if headed_as_distances or is_metric(Pairs(rows, columns), lambda: weights):
            why = f"it is headed {quoted(said[0])}" if said else "no detour is shorter than a direct link"
            ask(
                f"Each number of the matrix {MAY_BE_DISTANCE}: {why}.",
                "--weight cells if more means more copying",
                "convert them to weights",
            )
    directed = False if half else None
    return Links(
        labels, rows, columns, weights, "the matrix", directed, "one triangle is blank", from_matrix=True
    )


def _ask_if_sites_are_numbered(values: np.ndarray) -> None:
    """Circuitscape and others number the sites in the first row and column, and put 0 in the corner."""
    ids, inner = values[0, 1:], values[1:, 1:]
    if (
        len(ids) < 3
        or values[0, 0] != 0
        or not np.array_equal(ids, values[1:, 0])
        or not np.isfinite(ids).all()
    ):
        return
    numbers = len(set(ids.tolist())) == len(ids) and (ids % 1 == 0).all()
    # Three or four whole weights rise by chance too often to ask.
    if numbers and ((np.nan_to_num(inner) % 1).any() or (len(ids) > 4 and (np.diff(ids) > 0).all())):
        ask(
            "The first row and column may number the sites, or be weights.",
            "Write 'site' in the top left cell if they number the sites",
            "give --layout matrix if they are weights",
        )


def _statements(frame: Frame, titles: Sequence[str]) -> list[_Statement]:
    """What the corner, the caption over the columns, and the titles say of the direction."""
    found = []
    headings = [("corner", frame.corner), ("caption", frame.caption), *(("title", text) for text in titles)]
    for place, text in headings:
        ends = roles(_PERIOD.sub("", text))
        # For each axis that the text mentions, in order: True for the rows, and False for the columns.
        axes = list(dict.fromkeys(bool(match[1]) for match in _AXIS.finditer(text[:200])))
        if ends and len(axes) == len(ends):  # "From column to row", or "rows: destination".
            found.append(_Statement(text, rows_copy=(ends[0] == "destination") == axes[0]))
        elif (
            place == "title"
            or not ends
            or ":" in text.rstrip(":")
            or len(qualifiers(text)) > _MAX_HEADING_WORDS
        ):
            continue  # A title or a credit, such as "Source: census".
        elif place == "corner":  # Its first word is for the rows.
            found.append(_Statement(text, rows_copy=ends[0] == "destination"))
        elif len(ends) == 1:  # A caption is for the columns.
            found.append(_Statement(text, rows_copy=ends == ["origin"]))
    # A corner may also introduce the columns beside it: "to:", or the upper line of a cell split aslant.
    # Then both readings are stated, and the clash leads to a question.
    if len(found) == 1 and found[0].text == frame.corner and not _AXIS.search(frame.corner):
        lone_to = roles(frame.corner) == ["destination"] and "to" in words(frame.corner)
        if lone_to or len([*filter(roles, frame.corner.split("\n"))]) > 1:
            found.append(_Statement(frame.corner, rows_copy=not found[0].rows_copy))
    return found


def _prefixes(grid: Grid) -> list[_Statement]:
    """What labels such as from_Ash and to_Ash say of the direction."""
    found = []
    for names, of_rows in (grid.rows, True), (grid.columns, False):
        prefixes = {match and match[1].lower() for match in map(_PREFIX.match, names or ())}
        if names and len(prefixes) == 1 and (prefix := prefixes.pop()):
            found.append(_Statement(names[0], rows_copy=(roles(prefix) == ["destination"]) == of_rows))
    return found


def _oriented(links: Links, statements: list[_Statement], options: Options) -> Links:
    """The links, turned round if the headings make each row a destination."""
    if not statements or links.directed is False or _is_symmetric(links):
        return links
    text, rows_copy = statements[0]
    if other := next((s.text for s in statements if s.rows_copy != rows_copy), None):
        ask(
            f"From {listed(dict.fromkeys([text, other]))} it is unclear whether a row is an origin.",
            "Write from\\to in the corner, in place of that, if it is",
            "to\\from if not",
        )
    if options.rates:
        if not (rows_copy or options.reverse):
            ask(
                f"With --rates a row copies from a column, but {quoted(text)} makes each row an origin.",
                "--reverse if migrants go from the row to the column",
                "delete that heading if lineages do, back in time",
            )
        return links
    if not rows_copy:
        return links
    undone = " --reverse turns that round again." * options.reverse
    log.warning(
        f"Read each column as an origin and each row as a destination, as {quoted(text)} says.{undone}"
    )
    return replace(links, sources=links.targets, targets=links.sources, transposed=True)


def _is_symmetric(links: Links) -> bool:
    """For a matrix's links, which come row by row."""
    order = np.lexsort((links.sources, links.targets))
    mirrored = links.targets[order], links.sources[order], links.weights[order]
    return all(map(np.array_equal, (links.sources, links.targets, links.weights), mirrored))
