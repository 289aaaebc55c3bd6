"""The order in which sites are eliminated, and the dense blocks in which that is done.

Eliminating a site links all its neighbours. Nested dissection keeps such links few: it cuts the network in
two, and eliminates each half before the cut. A front is a set of inner sites that are eliminated together,
with the border of later sites that they touch. The border lies within the front's parent.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse

_SIZE_STEP = 1.3  # Fronts within this factor of each other's size are padded, and share a batch.
_BATCH_ENTRIES = 2**15  # A batch of small fronts should stay in the cache.


class Front(NamedTuple):
    """Sites are numbered by their place in the order of elimination."""

    inner: list[int]
    border: set[int]
    children: list["Front"]
    cost: float


class Tree(NamedTuple):
    order: np.ndarray
    """The sites, as they are eliminated."""
    fronts: list[Front]
    """Parents come before their children."""
    parents: list[int]


def dissect(links: scipy.sparse.csr_array, cost: Callable[[int, int], float], most: float) -> Tree | None:
    """The fronts of a connected network with symmetric links, or None if they would cost more than `most`.

    `cost(inner, border)` is that of one front. A child joins its parent wherever that is cheaper.
    """
    order = _order(links)
    later = scipy.sparse.triu(links[order][:, order], 1, format="csr")
    neighbours, starts = later.indices.tolist(), later.indptr.tolist()
    waiting: defaultdict[int, list[Front]] = defaultdict(list)
    total = 0.0
    for site in range(len(order)):
        below = sorted(waiting.pop(site, ()), key=lambda child: -len(child.border))
        border = set(neighbours[starts[site] : starts[site + 1]]).union(*(child.border for child in below))
        border.discard(site)
        inner, children, own = [site], [], cost(1, len(border))
        for child in below:
            joined = cost(len(inner) + len(child.inner), len(border))
            if joined <= own + child.cost:
                inner, own, total = child.inner + inner, joined, total - child.cost
                children += child.children
            else:
                children.append(child)
        front, total = Front(inner, border, children, own), total + own
        if total + cost(len(border), 0) / 2 > most:  # The border is now dense, and has still to go.
            return None
        if border:
            waiting[min(border)].append(front)
    fronts, parents = [front], [0]
    for number, front in enumerate(fronts):
        fronts += front.children
        parents += [number] * len(front.children)
    return Tree(order, fronts, parents)


def _order(links: scipy.sparse.csr_array) -> np.ndarray:
    try:
        import pymetis
    except ImportError:  # It has no wheels for Windows, or for Linux on ARM.
        # SuperLU's order of least degree costs up to half more, and hubs slow it. Its factors are dropped.
        dominant = (scipy.sparse.eye_array(links.shape[0]) + links.sign() * (0.1 / links.shape[0])).tocsc()
        symmetric = {
            "permc_spec": "MMD_AT_PLUS_A",
            "diag_pivot_thresh": 0,
            "options": {"SymmetricMode": True},
        }
        return np.argsort(scipy.sparse.linalg.spilu(dominant, drop_tol=1, **symmetric).perm_c)
    # The best of four cuts, which may be uneven, saves a tenth of the work on a lattice.
    graph, options = pymetis.CSRAdjacency(links.indptr, links.indices), pymetis.Options(nseps=4, ufactor=400)
    return np.asarray(pymetis.nested_dissection(graph, options=options)[0])


class Batch(NamedTuple):
    """Fronts of one shape. Each owns the entries in the rows and the columns of its inner sites."""

    start: int
    sites: np.ndarray
    """(fronts, inner): padding is the site N."""
    border: np.ndarray
    """(fronts, border, border): the places of the entries between border sites, which later fronts own."""
    has_children: bool

    @property
    def shape(self) -> tuple[int, int, int]:
        """The number of fronts, and of the inner and border sites of each."""
        return *self.sites.shape, self.border.shape[1]  # type: ignore[return-value]

    @property
    def stop(self) -> int:
        count, n, b = self.shape
        return self.start + count * n * (n + 2 * b)

    def blocks(self, workspace: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Views of the inner sites' whole rows, and of their columns in the border's rows."""
        count, n, b = self.shape
        middle = self.start + count * n * (n + b)
        rows, columns = workspace[self.start : middle], workspace[middle : self.stop]
        return rows.reshape(count, n, n + b), columns.reshape(count, b, n)


class Layout(NamedTuple):
    """Where each entry lies in a flat workspace."""

    batches: list[Batch]
    """Children come before their parents."""
    places: np.ndarray
    values: np.ndarray
    """The matrix's entries. Padding has 1 on its diagonal."""
    diagonal: np.ndarray
    """The place of each site's own entry."""


def lay_out(tree: Tree, matrix: scipy.sparse.csr_array) -> Layout:
    """Batch the fronts, for a symmetric matrix that is numbered in the order of elimination."""
    fronts, parents, groups, size = tree.fronts, np.array(tree.parents), _grouped(tree), len(tree.order)
    # Each front gets a square table, with a row and a column for each of its sites, inner ones first.
    corner, side, owner = np.zeros(len(fronts), int), np.zeros(len(fronts), int), np.zeros(size + 1, int)
    members, keys, ranks, end = [], [], [], 0
    for group in groups:
        inner = _padded([fronts[k].inner for k in group], size)
        sites = np.hstack([inner, _padded([sorted(fronts[k].border) for k in group], size)])
        side[group], owner[inner] = sites.shape[1], group[:, None]
        corner[group] = end + sites.shape[1] ** 2 * np.arange(len(group))
        end += sites.size * sites.shape[1]
        members.append((inner, sites[:, inner.shape[1] :]))
        keys.append((group[:, None] * (size + 1) + sites)[sites < size])
        ranks.append(np.nonzero(sites < size)[1])
    by_key = np.argsort(key := np.concatenate(keys))
    key, rank, tables = key[by_key], np.concatenate(ranks)[by_key], np.zeros(end, int)

    def places(front: np.ndarray, *ends: np.ndarray) -> np.ndarray:
        """Padding only ever adds 0 or is multiplied by 0, so any place will do for it."""
        row, column = (
            np.where(site < size, rank.take(key.searchsorted(front * (size + 1) + site), mode="clip"), 0)
            for site in ends
        )
        return tables[corner[front] + side[front] * row + column]

    # The tables hold places. From the root down, each front takes its border's from its parent.
    batches, ones, start, workspace = [], [], 0, np.arange(end)
    for group, (inner, border) in zip(groups[::-1], members[::-1], strict=True):
        shared = places(parents[group, None, None], border[:, :, None], border[:, None, :])
        batch = Batch(start, inner, shared, any(fronts[k].children for k in group))
        (count, n, b), start = batch.shape, batch.stop
        table = tables[corner[group[0]] :][: count * (n + b) ** 2].reshape(count, n + b, n + b)
        table[:, :n], table[:, n:, :n], table[:, n:, n:] = *batch.blocks(workspace), shared
        ones.append(table.diagonal(axis1=1, axis2=2)[:, :n][inner == size])
        batches.append(batch)

    entries, padding, sites = matrix.tocoo(), np.concatenate(ones), np.arange(size)
    at = places(owner[np.minimum(entries.row, entries.col)], entries.row, entries.col)
    values = np.append(entries.data, np.ones(len(padding)))
    return Layout(batches[::-1], np.append(at, padding), values, places(owner[:-1], sites, sites))


def _grouped(tree: Tree) -> list[np.ndarray]:
    """The numbers of the fronts in each batch. They stand equally high above the leaves."""
    _, fronts, parents = tree
    heights, alike = [0] * len(fronts), defaultdict(list)
    for number, front in reversed(list(enumerate(fronts))):
        sizes = (int(math.log(len(sites) + 4, _SIZE_STEP)) for sites in (front.inner, front.border))
        alike[heights[number], *sizes].append(number)
        heights[parents[number]] = max(heights[parents[number]], heights[number] + 1)
    groups = []
    for _, numbers in sorted(alike.items()):
        entries = sum((len(fronts[k].inner) + len(fronts[k].border)) ** 2 for k in numbers)
        groups += np.array_split(numbers, min(math.ceil(entries / _BATCH_ENTRIES), len(numbers)))
    return groups


def _padded(rows: list[list[int]], filler: int) -> np.ndarray:
    lengths = np.array([len(row) for row in rows])
    table = np.full((len(rows), lengths.max()), filler)
    table[np.arange(table.shape[1]) < lengths[:, None]] = list(itertools.chain.from_iterable(rows))
    return table
