"""`History`: demes whose sizes, links and very existence change over time."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jax import Array

from jaxcopy.backend import evaluate, to_device, unsent, xp
from jaxcopy.checks import on_device, per_site
from jaxcopy.errors import UndefinedError
from jaxcopy.model.epochs.demes import epochs_of, warn_of_ordered_events
from jaxcopy.model.epochs.epoch import Epoch, Moment
from jaxcopy.model.epochs.reach import fates
from jaxcopy.model.model import Model, require_model, stored_rates
from jaxcopy.networks.network import Labels
from jaxcopy.operators.entries import checked_square
from jaxcopy.operators.matrices import Matrix, off_diagonal, store
from jaxcopy.operators.pairs import finite_part
from jaxcopy.tracing import dropped, is_traced, pytree

if TYPE_CHECKING:
    import demes


@pytree
class History:
    """Demes whose sizes and migration rates change over time, and which may split, merge or mix.

    Build one with `read_history`, `from_demes` or `from_epochs`, and give it to `coalescence_times`, `fst` or
    `coalescence_rate`. Time is counted back from the present. It is a frozen pytree.

    Example:
        >>> small, large = (jc.Model.from_rates([[0]], c=1 / (2 * size)) for size in (100, 1000))
        >>> history = jc.History.from_epochs([0, 50], [small, large])
        >>> print(history.labels, history.start_times)
        (0,) [ 0. 50.]
    """

    _epochs: tuple[Epoch, ...]
    _labels: Labels | None = dropped()

    @property
    def labels(self) -> Labels:
        """The demes alive at time 0. They are 0 .. N-1 on a history that a JAX transformation returned."""
        return self._labels or tuple(range(self._epochs[0].size))

    @property
    def start_times(self) -> Array:
        """How long ago the younger end of each epoch is. The first is 0, and the last epoch has no end."""
        return to_device(evaluate(_stacked, [epoch.start for epoch in self._epochs]))

    @classmethod
    def from_demes(cls, graph: "demes.Graph") -> "History":
        """Make a history from a graph of the demes library.

        Args:
            graph: a `demes.Graph`. Its sizes count diploids, so c = 1 / (2 size).

        Returns:
            The `History`. Every time is in generations, whatever the graph's `time_units`.

        Raises:
            ValueError: if the graph has selfing or cloning, or no deme alive at time 0.

        Warns:
            RuntimeWarning: if a pulse at the moment of a deme's birth would act otherwise in msprime.

        Example:
            >>> import demes
            >>> builder = demes.Builder(time_units="years", generation_time=25)
            >>> builder.add_deme("A", epochs=[{"start_size": 900, "end_time": 2500}, {"start_size": 50}])
            >>> print(jc.History.from_demes(builder.resolve()).start_times)
            [  0. 100.]
        """
        import demes

        if not isinstance(graph, demes.Graph):
            raise ValueError(
                f"graph is a {type(graph).__name__}. Give a demes.Graph, as from Builder.resolve(), "
                "or give a file to read_history."
            )
        graph = graph.in_generations()
        history = cls(*epochs_of(graph))
        warn_of_ordered_events(graph)
        return history

    @classmethod
    def from_epochs(cls, start_times: Any, models: Sequence[Model | tuple[Any, Any]]) -> "History":
        """Make a history in which the same sites follow one model after another.

        Args:
            start_times: how long ago each model takes over, in the unit of T2. They rise from 0, and the last
                model holds for ever.
            models: a `Model` for each time. Sites are matched by label, or by position in a model without
                labels. Since a `Model` must be connected, an epoch in which some sites are cut off is given
                as the pair `(rates, c)`, as for `Model.from_rates`, with a site size of 1.

        Returns:
            The `History`. The times, rates and sizes may all be traced.

        Raises:
            ValueError: if the times do not rise from 0, or the models have different sites. Traced values are
                checked later, and make the answers NaN.

        Example:
            Two demes have been apart for 300 generations.

            >>> linked = jc.Model.from_rates([[0, 0.01], [0.01, 0]], c=1 / 1000)
            >>> history = jc.History.from_epochs([0, 300], [(np.zeros((2, 2)), 1 / 1000), linked])
            >>> print(f"{jc.coalescence_times(history)[0, 1]:.0f}")
            2350
        """
        if not isinstance(models, Sequence) or not models:
            raise ValueError(f"models is {models!r:.80}. Give a list of one or more Models.")
        starts = _checked_starts(start_times, len(models))
        stages = [_stage(model) for model in models]
        if len(sizes := {rates.size for rates, *_ in stages}) > 1:
            raise ValueError(
                f"The models have {' and '.join(map(str, sorted(sizes)))} sites. Give each the same sites, "
                "or describe splits and mergers in a demes graph."
            )
        labels, entries = _matched([model.labels if isinstance(model, Model) else None for model in models])
        epochs = (
            Epoch(starts[k], rates, c, None, entries[k], reversible)
            for k, (rates, c, reversible) in enumerate(stages)
        )
        return cls(tuple(epochs), labels)


def epochs(history: History) -> tuple[Epoch, ...]:
    """From the present into the past."""
    if (shape := np.shape(history._epochs[0].start.rounded)) != ():
        raise ValueError(f"history is a batch of shape {shape}. Map over it with jax.vmap.")
    return history._epochs


def oldest_model(history: History) -> Model:
    """The `Model` of the epoch that has no end, or an error if some lineages might never merge in it."""
    oldest = epochs(history)[-1]
    if is_traced(oldest.rates, oldest.c):
        return Model(oldest.rates, oldest.c, on_device(1.0), oldest.reversible)
    fate = fates([epoch for epoch in epochs(history) if not is_traced(epoch.rates)])
    if (fate < 0).any() or (fate != fate[0]).any():
        first, second = history.labels[0], history.labels[((fate < 0) | (fate != fate[0])).argmax()]
        raise UndefinedError(
            f"Lineages from {first!r} and {second!r} may never merge, so their mean time is infinite: the "
            "oldest epoch does not bring them to one deme with c > 0. Give its demes a common ancestor, or "
            "migration between them."
        )
    return Model.from_rates(oldest.rates.to_scipy(), oldest.c)


def deme_numbers(history: History, pair: Any) -> tuple[int, int]:
    """The positions of a pair of labels."""
    labels = history.labels
    if isinstance(pair, str) or not hasattr(pair, "__len__") or len(pair) != 2:
        raise ValueError(f"pair is {pair!r:.80}. Give two labels, such as {(labels[0], labels[-1])!r}.")
    if is_traced(pair):
        raise ValueError("pair holds labels, so it cannot be traced. Make it static.")
    for label in pair:
        if label not in labels:
            known = ", ".join(map(repr, labels[:10])) + ", ..." * (len(labels) > 10)
            raise ValueError(f"There is no deme {label!r} at time 0. Choose from {known}.")
    return labels.index(pair[0]), labels.index(pair[1])


def _stacked(starts: list[Moment]) -> Array:
    return xp.stack([start.since(Moment(0.0)) for start in starts])


def _checked_starts(start_times: Any, count: int) -> list[Moment]:
    rounded, rest = Moment.of("start_times", start_times)
    if rounded.shape != (count,):
        raise ValueError(
            f"start_times has shape {rounded.shape}. Give one time for each of the {count} models."
        )
    rest = np.zeros(count) if rest is None else rest
    if not is_traced(rounded) and (rounded[0] != 0 or (np.diff(rounded + rest) <= 0).any()):
        raise ValueError(
            f"start_times is {(rounded + rest).tolist()!r:.80}, but must rise from 0. Put the present model "
            "first, and count time into the past."
        )
    return [Moment(rounded[k], rest[k]) for k in range(count)]


def _stage(model: Any) -> tuple[Matrix, Array, bool]:
    """The rates and c per unit of time, and whether they are known to be reversible."""
    if isinstance(model, tuple) and len(model) == 2:
        rates = store(checked_square("rates", model[0], diagonal=False))
        c, site_size, reversible = per_site("c", model[1], rates.size, infinite=True), 1.0, False
    else:
        require_model(model)
        model = unsent(model)
        rates, c, site_size, reversible = stored_rates(model), model.c, model.site_size, model.reversible
    values, c = evaluate(_rates_per_time, rates, site_size), evaluate(_c_per_time, c, site_size)
    return rates.with_values(values), c, reversible


def _rates_per_time(rates: Matrix, site_size: Array) -> Array:
    return off_diagonal(rates, rates.values / site_size).values


def _c_per_time(c: Array, site_size: Array) -> Array:
    return xp.where(site_size > 0, xp.where(xp.isinf(c), c, finite_part(c) / site_size), xp.nan)


def _matched(orders: list[Labels | None]) -> tuple[Labels | None, list[Array | None]]:
    """The sites' labels, and for each epoch the matrix that takes them into its own order."""
    given = [order for order in orders if order is not None]
    named = [order for order in given if order != tuple(range(len(order)))]
    entries: list[Any] = [None] * len(orders)
    if not named:
        return None, entries
    labels = previous = named[0]
    if len(named) < len(given) and set(labels) == set(range(len(labels))):
        raise ValueError(
            "The sites are numbered in order in one model and out of order in another, so they could be "
            "matched by label or by position. Build every model with its sites in the same order."
        )
    for k, order in enumerate(orders):
        order = order if order in named else labels
        if missing := set(labels) - set(order):
            lost: Hashable = next(label for label in labels if label in missing)
            raise ValueError(f"models[{k}] has no site {lost!r}. Give every model the same labels.")
        if order != previous:
            position = {label: i for i, label in enumerate(order)}
            entries[k] = np.eye(len(order))[[position[label] for label in previous]]
        previous = order
    return labels, entries
