"""Where lineages can get to in known epochs, and so whether they can meet."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from jaxcopy.backend import to_host
from jaxcopy.model.epochs.epoch import Epoch


def reachable(rates: Any, occupied: Any) -> np.ndarray:
    """Which demes a lineage can get to from the `occupied` ones, given a dense or sparse matrix of rates."""
    links = scipy.sparse.csr_array(rates)
    return np.isfinite(dijkstra(links, indices=np.flatnonzero(occupied), unweighted=True, min_only=True))


def _homes(epochs: Sequence[Epoch], *demes: int) -> Iterator[tuple[Any, Any]]:
    """For each epoch, where lineages from these present demes can be: on entering it, and at any time."""
    occupied: Any = np.isin(np.arange(epochs[0].size), demes)
    for epoch in epochs:
        entered = occupied if epoch.entry is None else to_host(epoch.entry)[occupied].any(axis=0)
        occupied = reachable(epoch.rates.to_scipy(), entered)
        yield entered, occupied


def can_merge(epochs: Sequence[Epoch], first: int, second: int) -> bool:
    """Whether lineages from two present demes have any chance of merging."""
    homes = zip(epochs, _homes(epochs, first), _homes(epochs, second), strict=True)
    return any((one & other & (to_host(epoch.c) > 0)).any() for epoch, (_, one), (_, other) in homes)


def sure_merger(epochs: Sequence[Epoch], first: int, second: int) -> Epoch | None:
    """The first epoch, if any, that both lineages are sure to enter in one deme whose c is infinite."""
    for epoch, (entered, _) in zip(epochs, _homes(epochs, first, second), strict=True):
        if entered.sum() == 1 and np.isinf(to_host(epoch.c)[entered]).all():
            return epoch
    return None


def fates(epochs: Sequence[Epoch]) -> np.ndarray:
    """For each present deme, the closed class of the oldest epoch in which its lineage is sure to end.

    It is -1 if there is none, or if nothing merges there. Only lineages of one fate surely merge.
    """
    links, c = epochs[-1].rates.to_scipy(), to_host(epochs[-1].c)
    count, component = connected_components(links, connection="strong")
    sources, targets = (component[ends] for ends in links.nonzero())
    closed = np.setdiff1d(np.arange(count), sources[sources != targets])

    def descendants(leading: Any) -> Any:
        for epoch in reversed(epochs):
            leading = reachable(epoch.rates.to_scipy().T, leading)
            if epoch.entry is not None:
                leading = to_host(epoch.entry)[:, leading].any(axis=1)
        return leading

    everyone = np.ones((1, epochs[0].size), bool)
    can_end = np.array([descendants(component == k) for k in closed]) if len(closed) > 1 else everyone
    fate = closed[can_end.argmax(axis=0)]
    return np.where((can_end.sum(axis=0) == 1) & np.isin(fate, component[c > 0]), fate, -1)
