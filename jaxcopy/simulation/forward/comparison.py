"""The forward process beside its theory: the model that predicts it, and many runs of it in parts."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopy.model.model import Model
from jaxcopy.simulation.copying import simulate_copying
from jaxcopy.simulation.forward.population import rates_by_kind

_EVENTS_PER_PART = 5e7  # Progress is shown, and Ctrl-C is heard, only between parts.
_OVERHEAD_OF_A_RUN = 1e4  # Counted as events, so that a part of very short runs stays small too.


class Decay(NamedTuple):
    """The fields of `CopyingRuns` that take little room."""

    mean_diversity: np.ndarray
    fixed: np.ndarray
    fixation_time: np.ndarray
    winner: np.ndarray
    events: np.ndarray

    def mean_and_error(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean diversity over the runs at each time, and its standard error."""
        runs = self.mean_diversity
        return runs.mean(axis=0), runs.std(axis=0, ddof=1) / np.sqrt(len(runs))


def matching_theory(model: Model) -> Model:
    """With one individual on each site, lineages merge on meeting whatever c is."""
    return dataclasses.replace(model, c=jnp.full_like(model.c, jnp.inf)) if model.site_size == 1 else model


def expected_events(model: Model, duration: float) -> float:
    """Of one run that does not fix."""
    return float(rates_by_kind(model, mutation_rate=0.0).sum()) * duration


def simulate_decay(
    key: Array, model: Model, times: np.ndarray, replicates: int, progress: Callable[[int, int], None]
) -> Decay:
    """Runs from all individuals different, in parts short enough to report on and to interrupt."""
    events_per_run = expected_events(model, times[-1]) + _OVERHEAD_OF_A_RUN
    # The last part is as large as the others, so that it shares their program. Its surplus is dropped.
    size = int(np.clip(_EVENTS_PER_PART / events_per_run, 1, replicates))
    parts = []
    for done in range(0, replicates, size):
        progress(done, replicates)
        runs = simulate_copying(jax.random.fold_in(key, done), model, times, replicates=size, record=())
        parts.append([np.asarray(getattr(runs, name)) for name in Decay._fields])
    return Decay(*(np.concatenate(column)[:replicates] for column in zip(*parts, strict=True)))
