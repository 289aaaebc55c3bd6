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
        # SuperLU's order of least degree does almost as well, though hubs slow it. Its factors are dropped.
        dominant = (scipy.sparse.eye_array(links.shape[0]) + links.sign() * (0.1 / links.shape[0])).tocsc()
        options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
        return np.argsort(scipy.sparse.linalg.spilu(dominant, drop_tol=1, **options).perm_c)
    return np.asarray(pymetis.nested_dissection(pymetis.CSRAdjacency(links.indptr, links.indices))[0])


class Batch(NamedTuple):
    """Fronts of one shape, whose square blocks lie side by side in the workspace."""

    span: slice
    sites: np.ndarray
    """(fronts, inner): padding is the site N."""
    rows: np.ndarray
    columns: np.ndarray
    """(fronts, border): entry (i, j) of a border lies in its parent's block at rows[i] + columns[j]."""
    has_children: bool

    @property
    def shape(self) -> tuple[int, int, int]:
        """The number of fronts, and of the inner and border sites of each."""
        return *self.sites.shape, self.rows.shape[1]  # type: ignore[return-value]

    def in_parents(self) -> np.ndarray:
        return self.rows[:, :, None] + self.columns[:, None, :]


class Layout(NamedTuple):
    batches: list[Batch]
    """Children come before their parents."""
    places: np.ndarray
    values: np.ndarray
    """The entries of the matrix, and where they go in the workspace. Padding has 1 on its diagonal."""
    diagonal: np.ndarray
    """Where each site's own entry goes."""


def lay_out(tree: Tree, matrix: scipy.sparse.csr_array) -> Layout:
    """Batch the fronts, for a symmetric matrix that is numbered in the order of elimination."""
    fronts, parents, groups, size = tree.fronts, np.array(tree.parents), _grouped(tree), len(tree.order)
    # For each front: where its block starts, the block's side, and the sites in it with their places.
    start, side, owner = np.zeros(len(fronts), int), np.zeros(len(fronts), int), np.zeros(size + 1, int)
    tables, keys, columns, end = [], [], [], 0
    for group in groups:
        inner = _padded([fronts[k].inner for k in group], size)
        border = _padded([sorted(fronts[k].border) for k in group], size)
        members = np.hstack([inner, border])
        side[group], owner[inner] = members.shape[1], group[:, None]
        start[group] = end + members.shape[1] ** 2 * np.arange(len(group))
        span = slice(end, end := end + members.size * members.shape[1])
        tables.append((span, inner, border))
        keys.append((group[:, None] * (size + 1) + members)[members < size])
        columns.append(np.nonzero(members < size)[1])
    key = np.concatenate(keys)
    by_key = np.argsort(key)
    key, column = key[by_key], np.concatenate(columns)[by_key]

    def place_in(front: np.ndarray, site: np.ndarray) -> np.ndarray:
        """Padding only ever adds 0 or is multiplied by 0, so any place will do for it."""
        return np.where(site < size, column.take(key.searchsorted(front * (size + 1) + site), mode="clip"), 0)

    batches, padding = [], []
    for group, (span, inner, border) in zip(groups, tables, strict=True):
        parent = parents[group, None]
        places, has_children = place_in(parent, border), any(fronts[k].children for k in group)
        batches.append(Batch(span, inner, start[parent] + side[parent] * places, places, has_children))
        member, place = np.nonzero(inner == size)
        padding.append(start[group[member]] + (side[group[0]] + 1) * place)

    def position(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        front = owner[np.minimum(rows, columns)]
        return start[front] + side[front] * place_in(front, rows) + place_in(front, columns)

    entries, ones, sites = matrix.tocoo(), np.concatenate(padding), np.arange(size)
    places = np.concatenate([position(entries.row, entries.col), ones])
    return Layout(batches, places, np.append(entries.data, np.ones(len(ones))), position(sites, sites))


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
