"""What an edge list says of itself: KONECT's and SNAP's comments, and a first line of counts."""

import itertools
import re
from dataclasses import dataclass, replace

from jaxcopy.io.common.cells import site_number
from jaxcopy.io.common.files import counted, log, quoted, require_count
from jaxcopy.io.common.questions import ask
from jaxcopy.io.tables.rows import Table


@dataclass(frozen=True)
class Claims:
    """What the comments state. What they leave unsaid is None."""

    directed: bool | None = None
    konect: str | None = None
    """KONECT's word for its weights, such as "positive" or "dynamic", if the file is one of theirs."""
    links: int | None = None
    """How many links there should be."""


def read_claims(table: Table) -> Claims:
    """The statements in the comments."""
    claims = Claims()
    for comment in table.comments:
        if re.match(r"%\s*bip\b", comment):
            raise ValueError(
                "This KONECT network is bipartite, so its columns number two sets of sites. "
                "Give each site its own id."
            )
        if konect := re.match(r"%\s*(a?)sym\b\s*(\w*)", comment):
            claims = replace(claims, directed=bool(konect[1]), konect=konect[2])
        elif snap := re.match(r"#\s*(un)?directed( (multi)?(graph|network)\b|$)", comment, re.I):
            claims = replace(claims, directed=not snap[1])
        elif count := re.fullmatch(r"#\s*Nodes: *\d+\W+Edges: *(\d{1,15})", comment, re.I) or (
            claims.konect is not None and re.fullmatch(r"%\s*(\d{1,15})(?:\s+\d+){2}", comment)
        ):
            claims = replace(claims, links=int(count[1]))
    return claims


def konect_rows(body: Table, claims: Claims) -> Table:
    """KONECT's rows with the weight 1 that it leaves out, and without the links that it later removes."""
    width = max(map(len, body.rows))
    body = replace(body, rows=[(*row, "1") if len(row) == 2 < width else row for row in body.rows])
    if claims.konect != "dynamic":
        return body
    # Each row adds a link (+1) or removes it (-1) at a time. The last row for each pair decides.
    order = list(range(len(body.rows)))
    times = [site_number(cell) for cell in body.column(3)]
    if None not in times:
        order.sort(key=lambda k: times[k] or 0)
    latest: dict[tuple[str, ...], int] = {}
    for k in order:
        latest[body.rows[k][:2] if claims.directed else tuple(sorted(body.rows[k][:2]))] = k
    signs = body.column(2)
    present = {k for k in latest.values() if not signs[k].startswith("-")}
    if not present:
        raise ValueError("Every link is removed again by the end. Delete the rows after the time you want.")
    log.warning(
        f"Kept the {counted(len(present), 'link')} present at the end. "
        f"The file removes {len(latest) - len(present):,} more."
    )
    return body.select([k in present for k in range(len(body.rows))])


def without_count_line(table: Table) -> Table:
    """The table without a first line that counts its sites and links, once the counts are checked.

    Such a line looks like a link. It is taken for counts if it is narrower than the rest, if its numbers
    match the rest, or if they stand out as those of a file that was cut short.
    """
    rows = table.rows
    top = 2 if len(rows) > 2 and len(rows[0]) == len(rows[1]) == 1 else 1  # Some give each count a line.
    cells = [cell for row in rows[:top] for cell in row]
    if not (2 <= len(cells) <= 3 and len(rows) > top + 1 and all(map(str.isdecimal, cells))):
        return table
    counts = [int(cell[:18]) for cell in cells]  # No true count is longer, and `int` refuses huge ones.
    links = len(rows) - top
    narrower = all(len(rows[0]) < len(row) == len(rows[-1]) for row in rows[top:1000])
    if narrower and counts[0] == links != counts[-1]:
        counts.reverse()  # The links were counted first.
    size, claimed = counts[0], counts[-1]
    # Three counts are those of a matrix: rows, columns and entries. A pair may be listed both ways.
    if (len(counts) == 3 and not narrower and size != counts[1]) or 2 * claimed < links:
        return table
    sites = set(itertools.chain.from_iterable(row[:2] for row in rows[top:]))
    highest = max((site_number(site) or 0 for site in sites), default=0)
    # Whether the line cannot be a link. As one, "N N entries" would be the file's only self loop.
    if len(counts) == 3:
        no_link = narrower or not any(row[:1] == row[1:2] for row in rows[top:])
    else:
        no_link = narrower or claimed > highest + 1 or sites.isdisjoint(cells)
    # Sites may count from 0 or from 1, and some may have no link.
    all_sites = size in (len(sites), highest, highest + 1) or (no_link and highest < size <= 2 * highest)
    complete = all_sites and claimed == links >= max(len(sites) - 1, 3)
    # In a file that was cut short, the counts still stand out above every site. A few links may by chance.
    enough = links > 20 or (highest <= 2 * len(sites) and links + len(counts) > 5)
    cut = no_link and enough and highest <= size < claimed > links
    if not (size >= len(sites) if narrower else complete or cut):
        return table
    if not no_link:
        ask(
            f"{table.where(0)}, {quoted(' '.join(cells))} may be a link, or count the rest.",
            "Put # before it if it counts",
            "move it down if it is a link",
        )
    require_count(claimed, links, f"Line {table.lines[0]}")
    if links not in (claimed, 2 * claimed):
        return table
    table[:top].report_skipped("count line")
    return table[top:]
