"""Links as a file lists them, and the rules that make one matrix of them whatever the format."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array, diags_array, triu

from jaxcopy.io.common.files import MAX_LISTED, counted, listed, log, quoted
from jaxcopy.io.common.options import Options
from jaxcopy.io.common.questions import ask

MAX_UNLINKED_SITES = 1_000_000  # Each takes memory but no room in the file, so a header could claim billions.

_SUM_ROUNDING = 1e-14  # The same weights, added in another order, may differ by this share.
_PRINTED_ROUNDING = 0.02  # Shares that are printed to two decimals may miss a sum of 1 by this much.


@dataclass(frozen=True)
class Links:
    """Link k runs from site `sources[k]` to site `targets[k]`: in a matrix, from its row to its column."""

    labels: Sequence[Hashable]
    sources: np.ndarray
    targets: np.ndarray
    weights: np.ndarray
    weighted_by: str | None
    """Where the file keeps its weights, if it has any."""
    directed: bool | None = None
    """What the file says of direction, if anything."""
    evidence: str = "as the file states"
    """The grounds for `directed`, as a message gives them."""
    from_matrix: bool = False
    transposed: bool = False
    """Whether the matrix's headings made each link run from its column to its row."""
    timed: bool = False
    """Whether each is an event, so that u -> v and v -> u are two contacts, and not one link listed twice."""
    arcs: np.ndarray | None = None
    """Which links are directed, if the file states that the others are not."""


@dataclass(frozen=True)
class Adjacency:
    """Entry (u, v) is the weight of the link u -> v, or with `rates` it is m_uv."""

    matrix: csr_array
    labels: Sequence[Hashable]
    directed: bool


def require_plausible_size(sites: int, links: int) -> None:
    """Refuse a claimed number of sites that the file's links cannot bear out, before allocating for it."""
    if not 0 < sites <= 2 * links + MAX_UNLINKED_SITES:
        raise ValueError(
            f"The header claims {sites:,} sites, for {counted(links, 'link')}. There must be at least one, "
            f"and the limit is {MAX_UNLINKED_SITES:,} without a link. Correct the header."
        )


def assemble(links: Links, options: Options, name: str) -> Adjacency:
    """Merge repeated links, settle their direction, apply the options, and say what was read."""
    _refuse_needless_options(links, options)
    matrix = _matrix(links, links.weights)
    if not matrix.count_nonzero() and len(links.labels) != 1:
        raise ValueError("There are no links of positive weight. Give at least one.")
    if repeats := len(links.weights) - matrix.nnz:  # Stored zeros still count in nnz here.
        log.warning(
            f"Merged {counted(repeats, 'repeated link')}{', adding the weights' * (not options.unweighted)}."
        )
    zeros = np.count_nonzero(links.weights == 0)
    if zeros and not (links.from_matrix or options.rates):
        log.warning(f"Dropped {counted(zeros, 'link')} of weight 0.")
    matrix.eliminate_zeros()
    if options.unweighted:
        matrix = matrix.sign()
    directed, reason = _direction(links, matrix, options)
    whole_rate_matrix = options.rates and links.from_matrix and links.directed is None  # Taken as it stands.
    if links.arcs is not None:
        matrix = _mixed_matrix(links, links.arcs, directed, options)
    elif not directed and not whole_rate_matrix:
        matrix = _symmetrised(links, matrix, options)
    if not np.isfinite(matrix.data).all():
        raise ValueError("The weights of repeated links add up to infinity. Scale them down.")
    if links.from_matrix and directed and not (options.rates or options.reverse or links.transposed):
        _warn_if_rows_sum_to_one(matrix)
    # A link ends at the site that copies, while m_ij starts with it.
    rates_in_list = options.rates and not links.from_matrix
    turned = options.reverse != rates_in_list
    adjacency = Adjacency(matrix.T.tocsr() if turned else matrix, links.labels, directed)
    if options.largest_component:
        adjacency = largest_component(adjacency)
    log.info(f"Read {name}: {_summary(adjacency, links, reason, options)}.")
    return adjacency


def _refuse_needless_options(links: Links, options: Options) -> None:
    """Refuse an option that this file gives nothing to act on."""
    if links.from_matrix and (options.count or options.weight not in (None, "cells")):
        flag = "--count" if options.count else "--weight"
        raise ValueError(
            f"A matrix has no rows of links to count, and no column to choose. Leave out {flag}."
        )
    if options.rates and links.from_matrix and options.directed is False:
        raise ValueError("--rates takes each m_ij as it stands, so --undirected cannot apply. Leave one out.")
    if options.rates and not (links.from_matrix or links.weighted_by):
        raise ValueError(
            "--rates needs a rate for each link, and these have none. Name their column with --weight."
        )


def largest_component(adjacency: Adjacency) -> Adjacency:
    """The largest strongly connected component. Of several as large, the one with the earliest site."""
    from scipy.sparse.csgraph import connected_components  # It brings in all of scipy.linalg.

    count, component = connected_components(adjacency.matrix, connection="strong")
    if count == 1:
        return adjacency
    sizes = np.bincount(component)
    inside = component == component[np.argmax(sizes[component])]
    kept, labels = np.flatnonzero(inside), adjacency.labels
    tie = " Another component is just as large." * int((sizes == len(kept)).sum() > 1)
    dropped = np.flatnonzero(~inside)[: MAX_LISTED + 1].tolist()  # One more, so that `listed` adds its "...".
    log.warning(
        f"Kept the largest strongly connected component, {len(kept):,} of {len(labels):,} sites. "
        f"Dropped {listed(labels[i] for i in dropped)}.{tie}"
    )
    return Adjacency(adjacency.matrix[kept][:, kept], [labels[i] for i in kept.tolist()], adjacency.directed)


def _matrix(links: Links, values: np.ndarray) -> csr_array:
    """The N x N matrix with a value for each link. Those of repeated links add up."""
    return csr_array((values, (links.sources, links.targets)), (len(links.labels),) * 2)


def _asymmetry(matrix: csr_array) -> csr_array:
    """True where an entry differs from its mirror image by more than the rounding of a sum."""
    return abs(matrix - matrix.T) > _SUM_ROUNDING * matrix.minimum(matrix.T)


def _listed_both_ways(links: Links) -> csr_array:
    """Nonzero for each pair u < v that is listed both ways."""
    listings = _matrix(links, np.ones(len(links.weights)))
    return csr_array(triu(listings.multiply(listings.T), 1))


def _direction(links: Links, matrix: csr_array, options: Options) -> tuple[bool, str]:
    """Whether the links are directed, and on what grounds."""
    asked = options.directed
    if asked and links.directed is False:
        log.warning(f"--directed has no effect: these links have no direction to read ({links.evidence}).")
    elif asked is not None:
        return asked, "as asked"
    if links.directed is not None:
        if links.directed and links.arcs is None and not _listed_both_ways(links).nnz:
            log.warning("No pair is linked both ways. If the links have no direction, give --undirected.")
        return links.directed, links.evidence
    uneven = _asymmetry(matrix)
    if links.from_matrix:
        return bool(uneven.nnz), f"the matrix is {'not ' * bool(uneven.nnz)}symmetric"
    mirrored = _listed_both_ways(links)
    if options.rates and uneven.nnz:
        if mirrored.nnz:
            return True, "as rates are"
        ask(
            "Nothing states a direction, and no pair has a rate each way.",
            "--undirected if each rate holds both ways",
            "--directed if one way only",
        )
    if not (uneven.nnz and mirrored.nnz):
        return False, "nothing states a direction"  # Each pair comes once, or both ways with equal weights.
    # Either reading is plausible, so show a pair that makes it so.
    unequal = uneven.multiply(mirrored)
    u, v = (int(ends[0]) for ends in (unequal if unequal.count_nonzero() else uneven).nonzero())
    pair = f"{quoted(links.labels[u])} and {quoted(links.labels[v])}"
    problem = (
        f"{pair} are listed both ways, with weights {matrix[u, v]:.15g} and {matrix[v, u]:.15g}"
        if unequal.count_nonzero()
        else f"some pairs are listed both ways, while {pair} are not"
    )
    raise ValueError(f"Nothing states a direction, and {problem}. Give --directed or --undirected.")


def _symmetrised(links: Links, matrix: csr_array, options: Options) -> csr_array:
    """The symmetric matrix of undirected links. Mirror images are one link, and other repeats add up."""
    uneven, mirrored = _asymmetry(matrix), _listed_both_ways(links)
    pairs = f"{counted(mirrored.nnz, 'pair')} listed both ways"
    # v -> u only restates u -> v if the whole matrix is symmetric. Unless the file says that it is
    # undirected, it is enough that each pair which comes both ways has equal weights.
    restated = not uneven.nnz or (
        links.directed is not False and not uneven.multiply(mirrored).count_nonzero()
    )
    events = links.timed or options.count
    if (restated and not events) or options.unweighted:
        if mirrored.nnz and (uneven.nnz or not links.from_matrix):
            log.warning(f"Merged {pairs} into one link each.")
        return matrix.maximum(matrix.T)
    if mirrored.nnz:
        log.warning(f"Merged {pairs}, adding the weights.")
    loops = diags_array(matrix.diagonal())  # A self loop is its own mirror image, and must not double.
    return (matrix - loops) + (matrix - loops).T + loops


def _mixed_matrix(links: Links, arcs: np.ndarray, directed: bool, options: Options) -> csr_array:
    """The directed links plus the undirected ones. Each kind is merged as in a file of its own."""

    def part(kept: np.ndarray, stated: bool) -> csr_array:
        sources, targets, weights = links.sources[kept], links.targets[kept], links.weights[kept]
        some = replace(links, sources=sources, targets=targets, weights=weights, directed=stated, arcs=None)
        matrix = _matrix(some, some.weights)
        matrix.eliminate_zeros()
        return matrix if stated and directed else _symmetrised(some, matrix, options)

    if directed and (both_ways := np.count_nonzero(~arcs & (links.sources != links.targets))):
        log.warning(
            f"Read {counted(both_ways, 'undirected link')} among the directed ones as running both ways."
        )
    one_way, two_way = part(arcs, True), part(~arcs, False)
    if not options.unweighted and one_way.multiply(two_way).count_nonzero():
        log.warning("Some pairs have both a directed and an undirected link. Added their weights.")
    matrix = one_way + two_way
    return matrix.sign() if options.unweighted else matrix


def _warn_if_rows_sum_to_one(matrix: csr_array) -> None:
    """Such rows are likely the shares that each site copies, which run the other way from links."""
    if np.allclose(matrix.sum(axis=1), 1, atol=_PRINTED_ROUNDING) and (matrix.data < 1).any():
        log.warning("Each row sums to 1. If row i says where i copies from, give --rates.")


def _who_copies(links: Links, options: Options) -> str:
    """The direction in words, in terms of the file as the user sees it."""
    if links.from_matrix:
        rows_copy = options.rates or links.transposed
        if options.reverse == rows_copy:  # --reverse turns either reading round.
            return "each column's site copies from the row's"
        return "each row's site copies from the column's"
    if options.reverse:
        return "the first site of a link copies from the second"
    return "the second site of a link copies from the first"


def _summary(adjacency: Adjacency, links: Links, reason: str, options: Options) -> str:
    """The one line that says what was read. `reason` gives the grounds for the direction."""
    matrix, sites = adjacency.matrix, counted(len(adjacency.labels), "site")
    way = _who_copies(links, options)
    if options.rates:
        return f"{sites}, {counted(matrix.nnz, 'rate')} m_ij, diagonal ignored; {way}"
    loops = np.count_nonzero(matrix.diagonal())
    count = counted(matrix.nnz if adjacency.directed else (matrix.nnz + loops) // 2, "link")
    count += f" ({counted(loops, 'self loop')})" if loops else ""
    direction = f"directed ({reason}): {way}" if adjacency.directed else f"undirected ({reason})"
    weights = (
        "unweighted" if options.unweighted or not links.weighted_by else f"weights from {links.weighted_by}"
    )
    if not (options.unweighted or links.weighted_by) and (options.count or (matrix.data != 1).any()):
        weights = "each pair weighs as many as its links"
    return f"{sites}, {count}; {direction}; {weights}"
