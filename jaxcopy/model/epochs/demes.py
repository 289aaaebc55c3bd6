"""The epochs of a `demes.Graph`. A new one begins wherever anything changes."""

import itertools
import math
import warnings
from collections.abc import Collection
from typing import Any

import numpy as np

from jaxcopy.model.epochs.epoch import Epoch, Growth, Moment
from jaxcopy.model.epochs.reach import reachable
from jaxcopy.operators.entries import checked_square
from jaxcopy.operators.matrices import store


def epochs_of(graph: Any, sampled: Collection[Any] = ()) -> tuple[tuple[Epoch, ...], tuple[str, ...]]:
    """The epochs of a graph in generations, and the demes alive at time 0: all, or those that are `sampled`.

    Each epoch holds only the demes that can be home to a lineage from them.
    """
    _require_outcrossing(graph)
    index = {deme.name: i for i, deme in enumerate(graph.demes)}
    labels = tuple(sampled or (deme.name for deme in graph.demes if deme.end_time == 0))
    occupied = np.isin(list(index), labels)
    if not labels:
        raise ValueError("No deme is alive at time 0. Count time from the end_time of the youngest deme.")

    epochs = []
    for start, end in itertools.pairwise([*_changes(graph), math.inf]):
        jumps, rates = _jumps(graph, index, start)[occupied], _migration(graph, index, start)
        occupied = reachable(rates, jumps.any(axis=0))
        entry: Any = jumps[:, occupied]
        young, old, linear = np.array(
            [_sizes(graph.demes[i], start, end) for i in np.flatnonzero(occupied)]
        ).T
        epoch = Epoch(
            Moment.of("A time", float(start)),
            store(checked_square("rates", rates[occupied][:, occupied], diagonal=False)),
            1 / (2 * young),
            Growth(1 / (2 * old), linear) if (young != old).any() else None,
            None if np.array_equal(entry, np.eye(len(entry))) else entry,
        )
        epochs.append(epoch)
    return tuple(epochs), labels


def warn_of_ordered_events(graph: Any) -> None:
    """Where a pulse at a deme's birth moves some lineage otherwise than it does in msprime."""
    index = {deme.name: i for i, deme in enumerate(graph.demes)}
    if not (ties := {pulse.time for pulse in graph.pulses} & {deme.start_time for deme in graph.demes}):
        return
    occupied = np.array([deme.end_time == 0 for deme in graph.demes])
    for time in _changes(graph):
        jumps = _jumps(graph, index, time)[occupied]
        if time in ties and not np.allclose(
            jumps, _jumps(graph, index, time, as_msprime=True)[occupied], 0, 1e-12
        ):
            warnings.warn(
                f"A pulse comes at the moment of a deme's birth, {time:g} generations ago. Here the deme is "
                "born first, and then the pulse moves migrants. msprime takes them the other way round, and "
                "so gets other times. For both to agree, give the pulse a time of its own.",
                RuntimeWarning,
                stacklevel=3,
            )
        occupied = reachable(_migration(graph, index, time), jumps.any(axis=0))


def _require_outcrossing(graph: Any) -> None:
    for deme in graph.demes:
        for name in ("selfing_rate", "cloning_rate"):
            if rate := max(getattr(epoch, name) for epoch in deme.epochs):
                raise ValueError(
                    f"The deme {deme.name!r} has a {name} of {rate:g}, and only random mating is modelled. "
                    "Give its effective size in place of that rate."
                )


def _changes(graph: Any) -> list[float]:
    spans = [*graph.migrations, *(epoch for deme in graph.demes for epoch in deme.epochs)]
    times = {time for span in spans for time in (span.start_time, span.end_time)}
    return sorted((times | {pulse.time for pulse in graph.pulses}) - {math.inf})


def _jumps(graph: Any, index: dict[str, int], time: float, *, as_msprime: bool = False) -> np.ndarray:
    """The chance that a lineage in deme i just after `time` was in deme j just before it.

    Going back, the pulses come in the reverse of their order, and then new demes return to their ancestors.
    In msprime, those with one ancestor return before the pulses.
    """
    jumps = np.eye(len(index))

    def move(deme: str, sources: list[str], shares: np.ndarray, staying: float) -> None:
        moving = jumps[:, index[deme]].copy()
        jumps[:, index[deme]] *= staying
        jumps[:, [index[source] for source in sources]] += np.outer(moving, shares)

    def undo_births(early: bool) -> None:
        for deme in graph.demes:
            if deme.start_time == time and early == (as_msprime and len(deme.ancestors) == 1):
                # The format lets these proportions miss a sum of 1 by a little.
                move(deme.name, deme.ancestors, np.array(deme.proportions) / math.fsum(deme.proportions), 0)

    undo_births(early=True)
    for pulse in reversed(graph.pulses):
        if pulse.time == time:
            staying = max(1 - math.fsum(pulse.proportions), 0)
            move(pulse.dest, pulse.sources, np.array(pulse.proportions), staying)
    undo_births(early=False)
    return jumps


def _migration(graph: Any, index: dict[str, int], time: float) -> np.ndarray:
    """m_ij just before `time`. Migrants go from source to dest, so lineages go from dest to source."""
    rates = np.zeros((len(index), len(index)))
    for flow in graph.migrations:
        if flow.end_time <= time < flow.start_time:
            rates[index[flow.dest], index[flow.source]] = flow.rate
    return rates


def _sizes(deme: Any, start: float, end: float) -> tuple[float, float, bool]:
    """The sizes at two times between which nothing else changes, and whether they are joined linearly."""
    epoch = next(epoch for epoch in deme.epochs if epoch.end_time <= start < epoch.start_time)
    young, old, is_linear = epoch.end_size, epoch.start_size, epoch.size_function == "linear"
    if young == old:
        return young, young, False
    if epoch.size_function not in ("exponential", "linear"):
        raise ValueError(
            f"The deme {deme.name!r} changes size by the size_function {epoch.size_function!r}. "
            "Use exponential or linear."
        )

    def size(time: float) -> float:
        near, far = (epoch.start_time - time) / epoch.time_span, (time - epoch.end_time) / epoch.time_span
        return young * near + old * far if is_linear else young**near * old**far

    return size(start), size(end), is_linear
