"""From the rows of an edge list to its links."""

import contextlib
import dataclasses
import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import NoReturn

import numpy as np

from jaxcopy.io.common.cells import is_number, parse_numbers, site_labels, site_number
from jaxcopy.io.common.columns import Column, Pairs, consistent_repeats
from jaxcopy.io.common.files import listed, log, quoted, require_count
from jaxcopy.io.common.graph import mixed_links
from jaxcopy.io.common.links import Links
from jaxcopy.io.common.options import Options
from jaxcopy.io.common.questions import ask, flag
from jaxcopy.io.common.relations import chosen_links, report_pooling
from jaxcopy.io.common.weights import choose_weight, parse_weights
from jaxcopy.io.common.words import TOTAL, state_direction, words
from jaxcopy.io.tables.edges.claims import Claims, konect_rows
from jaxcopy.io.tables.edges.ends import Ends, choose_ends
from jaxcopy.io.tables.edges.header import Header
from jaxcopy.io.tables.edges.totals import find_totals, refuse_long_subtotals
from jaxcopy.io.tables.rows import MAX_CELLS, MAX_COLUMNS, SHEET_ERRORS, Row, Table

_KONECT_COLUMNS = 4  # Source, target, weight and time.
_MAX_SUMMED_COLUMNS = 10  # Without a weight, totals are looked for in no more columns than this.
# Whether each value in Gephi's Type column means a directed link.
_GEPHI_TYPES = {"directed": True, "undirected": False, "mutual": False}


@dataclasses.dataclass(frozen=True)
class _Listing:
    """The rows of links, by column, with their sites numbered."""

    body: Table
    ends: Ends
    others: list[Column]
    """The columns besides the two ends."""
    labels: list
    pairs: Pairs

    @classmethod
    def of(cls, body: Table, ends: Ends, others: list[Column]) -> "_Listing":
        cells = [""] * (2 * len(body.rows))
        cells[::2], cells[1::2] = ends.source.cells, ends.target.cells
        labels, sites = number_sites(cells)
        return cls(body, ends, others, labels, Pairs(sites[::2], sites[1::2]))

    def select(self, kept: Sequence[bool]) -> "_Listing":
        """Only these rows, with their sites numbered afresh."""
        body = self.body.select(kept)
        source, target, *others = (
            Column(column.name, body.column(column.number - 1), column.number)
            for column in (*self.ends.columns, *self.others)
        )
        return self.of(body, Ends(source, target, self.ends.named), others)


def read_edge_list(table: Table, header: Header, claims: Claims, options: Options) -> Links:
    """Find the ends, keep the chosen relation, read the weights, drop any totals, and note the direction."""
    table[: header.titles].report_skipped("title row")
    if not table.rows[header.start :]:
        raise ValueError("There is a header, but no links below it. Export the table again.")
    body = _without_footer(table[header.start :])
    if claims.links is not None:
        require_count(claims.links, _counted_links(body, claims), "A comment")
    listing = _find_listing(
        body if claims.konect is None else konect_rows(body, claims), header, claims, options
    )
    if kept := chosen_links(listing.others, listing.pairs, options):
        listing = listing.select(kept)

    weight = choose_weight(listing.others, listing.pairs, options)
    if weight is None and not (header.names or options.unweighted or options.count or options.ends):
        _require_whole_labels(listing)
    timed = report_pooling([c for c in listing.others if c is not weight], listing.pairs, options)
    weights = np.ones(len(listing.body.rows))
    if weight:
        loops = listing.pairs.sources == listing.pairs.targets
        weights = parse_weights(weight.cells, listing.body.where, options, table.separator, loops)
    if (totals := _totals(listing, weights if weight else None)) is not None:
        listing.body.select(totals.tolist()).report_skipped("totals row")
        listing, weights = listing.select((~totals).tolist()), weights[~totals]
    _check_labels(listing)
    refuse_long_subtotals(listing.pairs, weights, listing.labels)
    if not (header.names or options.ends):
        _ask_if_first_row_is_header(listing, options)
    _check_rate_direction(listing.ends, weight, options)

    source, target = listing.ends.columns
    pairs, weighted_by = listing.pairs, None
    if weight:
        weighted_by = weight.title if header.names else f"column {weight.number}"
    links = Links(
        listing.labels, pairs.sources, pairs.targets, weights, weighted_by, claims.directed, timed=timed
    )
    if (arcs := _gephi_arcs(listing)) is not None:
        return mixed_links(links, arcs)
    if claims.directed is None and state_direction(source.name, target.name):
        return dataclasses.replace(links, directed=True, evidence=f"from {source.title} to {target.title}")
    return links


def _counted_links(body: Table, claims: Claims) -> int:
    """The number of links as the file counts them. KONECT may count each of those that a row stands for."""
    if claims.konect is None or len(body.rows) >= (claims.links or 0):
        return len(body.rows)
    total = sum(site_number(cell or "1") or 0 for cell in body.column(2))
    return total if total == claims.links else len(body.rows)


def _without_footer(body: Table) -> Table:
    """Drop the sentences below the last link, and a last row that is called Total and links no site."""

    def is_sentence(row: Row) -> bool:
        """One cell, such as "Source: census", or with more words than a label is likely to have."""
        return len(row) == 1 and (": " in row[0] or row[0].count(" ") > 3)

    rows, stop = body.rows, len(body.rows)
    while stop > 1 and is_sentence(rows[stop - 1]):
        stop -= 1
    body[stop:].report_skipped("footnote")
    last = rows[stop - 1]
    earlier = (cell for row in rows[: stop - 1] for cell in row[:2])
    if stop > 1 and TOTAL.fullmatch(last[0]) and set(filter(None, last[:2])).isdisjoint(earlier):
        stop -= 1
        body[stop : stop + 1].report_skipped("totals row")
    return body[:stop]


def _find_listing(body: Table, header: Header, claims: Claims, options: Options) -> _Listing:
    body = _without_row_numbers(body, header.names)
    if claims.konect is None:
        names = _column_names(body, header.names)
    else:  # Any of its columns after the ends may be absent.
        names = _column_names(body, header.names or ("",) * _KONECT_COLUMNS)
        names = names[: max(2, max(map(len, body.rows)))]
    columns = [Column(name, body.column(k), k + 1) for k, name in enumerate(names)]
    if claims.konect is None or header.names or options.ends:
        ends = choose_ends(columns, options)
    else:  # KONECT fixes its columns, though its copies elsewhere may have lost the weight.
        known = ["time"] if columns[2:] and columns[-1].dated and len(columns) == 3 else ["weight", "time"]
        columns[2:] = [dataclasses.replace(c, name=name) for c, name in zip(columns[2:], known, strict=False)]
        ends = Ends(columns[0], columns[1])
    if min(map(len, body.rows)) < 2:
        _refuse_row(body, list(map(len, body.rows)).index(1))
    return _Listing.of(body, ends, [column for column in columns if column not in ends.columns])


def _without_row_numbers(body: Table, names: Row) -> Table:
    """R's write.table numbers the rows in a first column that has no name."""
    if not (names and body.separator in (" ", "\t") and all(len(row) == len(names) + 1 for row in body.rows)):
        return body
    first, second, third = (Column("", body.column(k)) for k in range(3))
    numbered = len(first.values) == len(body.rows) > 1 and all(map(str.isdigit, first.values))
    # Under two names the rows could also be source, target and weight. The pair that shares more sites wins.
    if not numbered or Ends(second, third).overlap < Ends(first, second).overlap * (len(names) == 2):
        return body
    log.warning("Dropped the row numbers in the first column, which has no name.")
    return dataclasses.replace(body, rows=[row[1:] for row in body.rows])


def _column_names(body: Table, names: Row) -> Row:
    """A name, which may be empty, for each column. No row may be wider."""
    widths = Counter(map(len, body.rows))
    # Without names, a row that is wider than most has probably been split inside a label or a number.
    usual = max(len(names) or sorted(widths.elements())[len(body.rows) // 2], 2)  # The median.
    if usual > MAX_COLUMNS or usual * len(body.rows) > MAX_CELLS:
        raise ValueError(f"This is no square matrix, and {usual:,} columns are too many for a list of links.")
    if max(widths) > usual:
        k = next(k for k, row in enumerate(body.rows) if len(row) > usual)
        raise ValueError(
            f"{body.where(k)}, there are {len(body.rows[k])} cells ({listed(body.rows[k])}) for {usual} "
            "columns. Name every column, and put quotes round a cell that holds the separator."
        )
    return names or ("",) * usual


def number_sites(cells: Sequence[str]) -> tuple[list, np.ndarray]:
    """The labels, and each cell's site. Numbered sites come in order, and named ones as they first appear."""
    spellings = list(dict.fromkeys(cells))
    labels = site_labels(spellings)
    ordered = labels if labels and isinstance(labels[0], str) else sorted(set(labels))
    position = {label: k for k, label in enumerate(ordered)}
    index = {spelling: position[label] for spelling, label in zip(spellings, labels, strict=True)}
    return ordered, np.fromiter(map(index.__getitem__, cells), np.int64, len(cells))


def _require_whole_labels(listing: _Listing) -> None:
    """Text after the first two columns, in a table without names, may be the rest of a label."""
    text = [column.cells for column in listing.others if not column.has_digits]
    sites, body = (listing.ends.source.cells, listing.ends.target.cells), listing.body
    # Unless two columns describe the two sites, as their classes would. Two repeats could agree by chance.
    describes = len(text) == 2 and (consistent_repeats(sites, (text[0], text[1])) or 0) > 2
    if text and listing.ends.target.number == 2 and not describes:
        ask(
            f"{body.where(0)}, {listed(body.rows[0])} is more than two sites, but has no weight.",
            "Put quotes round each label if labels have spaces",
            "give --ends 1,2 if the first two columns are the sites",
        )


def _refuse_row(body: Table, k: int) -> NoReturn:
    raise ValueError(
        f"{body.where(k)}, {listed(body.rows[k])} does not name two sites. Correct or delete the row."
    )


def _totals(listing: _Listing, weights: np.ndarray | None) -> np.ndarray | None:
    """The rows of totals. They show in the numbers even where the user has no use for those as weights."""
    for column in listing.others[:_MAX_SUMMED_COLUMNS] if weights is None else ():
        if column.numeric and column.meaning in ("weight", None) and not (column.dated or column.rising):
            with contextlib.suppress(ValueError):
                weights = np.abs(parse_numbers(column.cells, listing.body.where, "point"))
                break
    return None if weights is None else find_totals(listing.pairs, weights, listing.labels)


def _check_labels(listing: _Listing) -> None:
    """Speak up where a label is more likely a slip than a site."""
    labels, body, pairs = listing.labels, listing.body, listing.pairs
    if not isinstance(labels[0], str):
        return

    def row_of(label: str) -> int:
        site = labels.index(label)
        return int(np.argmax((pairs.sources == site) | (pairs.targets == site)))

    if "" in labels:
        _refuse_row(body, row_of(""))
    unnumbered = [label for label in labels if site_number(label) is None]
    fractions = [label for label in unnumbered if is_number(label) and not label.isalnum()]
    if fractions and not listing.ends.named:
        raise ValueError(
            f"{body.where(row_of(fractions[0]))}, {quoted(fractions[0])} is no site number, and the table "
            "is no square matrix. Correct the cell, or add the header source,target."
        )
    if label := next((label for label in unnumbered if label.startswith(SHEET_ERRORS)), ""):
        raise ValueError(f"{body.where(row_of(label))}, {quoted(label)} is no site. Correct the cell.")
    if 2 * len(unnumbered) < len(labels) and not all(map(str.isdigit, unnumbered)):
        line = body.lines[row_of(unnumbered[0])]
        log.warning(
            f"Most sites are numbered, but took {listed(unnumbered)} for sites too, from line {line}."
        )
    if totals := list(filter(TOTAL.fullmatch, unnumbered)):
        log.warning(f"Kept {listed(totals)} as a site, since its weights are not the totals of the others.")
    seen: dict[str, str] = {}
    for label in labels:
        plain = " ".join(unicodedata.normalize("NFKC", label).casefold().rstrip(".").split())
        if seen.setdefault(plain, label) != label:
            log.warning(f"Kept labels apart that look alike, such as {listed([seen[plain], label])}.")
            return


def _ask_if_first_row_is_header(listing: _Listing, options: Options) -> None:
    """A header in unknown words looks like a link, but it joins no other, or names sites among numbers."""
    labels, pairs, body = listing.labels, listing.pairs, listing.body
    if not isinstance(labels[0], str) or len(body.rows) < 4:
        return
    degrees = np.bincount(np.concatenate([pairs.sources, pairs.targets]))
    isolated = (degrees[pairs.sources] == 1) & (degrees[pairs.targets] == 1)
    names = [k for k, label in enumerate(labels) if not is_number(label)]
    # Sites are numbered as they appear, so 0 and 1 are those of the first row.
    stray = 0 < len(names) <= 2 and names[-1] < 2 and degrees[names].max() == 1
    if stray or (isolated[0] and isolated.sum() == 1 and not options.largest_component):
        numbers = ",".join(str(column.number) for column in listing.ends.columns)
        ask(
            f"{body.where(0)}, {listed(body.rows[0])} may be a header, or a link unlike the others.",
            "Put # before it if it is a header",
            f"give --ends {numbers} if it is a link",
        )


def _check_rate_direction(ends: Ends, weight: Column | None, options: Options) -> None:
    """A link's second site copies from its first, but in m_ij it is the other way round."""
    source, target = ends.columns
    if not options.rates:
        if weight and not options.unweighted and {"rate", "m", "mij"} & set(words(weight.name)):
            log.warning(f"Took {weight.title} for relative weights. If it is m_ij itself, give --rates.")
    elif options.ends or options.reverse or options.directed is False:
        return
    elif not source.name:
        log.warning("Each row's second site copies from its first. If they are i, j, m_ij, give --reverse.")
    elif words(source.name)[-1:] in (["i"], ["row"]):
        readings = [
            flag("ends", f"{a.key},{b.key}") + f" if {b.title} copies from {a.title}"
            for a, b in ((target, source), (source, target))
        ]
        ask("Which site copies from which is unclear.", *readings)


def _gephi_arcs(listing: _Listing) -> np.ndarray | None:
    """Which links are directed, if Gephi's Type column says."""
    for column in listing.others:
        if column.name.casefold() == "type" and any(x.casefold() in _GEPHI_TYPES for x in set(column.cells)):
            arcs = [_GEPHI_TYPES.get(cell.casefold()) for cell in column.cells]
            if None in arcs:
                k = arcs.index(None)
                raise ValueError(
                    f"{listing.body.where(k)}, the type is {quoted(column.cells[k])}. "
                    "Write Directed or Undirected."
                )
            return np.array(arcs)
    return None
