"""A stiff epoch of many demes of constant size, by Krylov bases of the resolvent. The check shifts them."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxcopy.linalg.null_vector import log_null_vector
from jaxcopy.model.epochs.epoch import Epoch
from jaxcopy.model.model import Model
from jaxcopy.model.prepared import Prepared, prepare
from jaxcopy.operators.components import within_components
from jaxcopy.operators.generator import exit_rates
from jaxcopy.operators.matrices import Matrix
from jaxcopy.precision import epsilon
from jaxcopy.solvers.evolution import evolved
from jaxcopy.solvers.history.progress import Progress
from jaxcopy.solvers.plan.history import TIMES_AT_ONCE

_LONGEST_DECAY = 100.0  # In e-folds: what one call of `evolved` can follow, with a wide margin.
_MOST_DECAYS = 40  # phi has settled long before, unless two modes decay at nearly the same rate.
_NOISE = 1e-13  # Rounding, after the nine squarings of the small exponential within `evolved`.
_UNDERFLOW = -750.0  # The logarithm of a survival that rounds to 0.
_WIDEST_WEIGHTS = 7.0  # The range of log Q_k over which dividing by Q_k Q_l costs few digits.


def _prepared(rates: Matrix, c: Any) -> Prepared:
    """With a positive shift the resolvent needs no Q_k, so the demes need not be connected."""
    try:
        return prepare(Model.from_rates(rates.to_scipy(), c))
    except ValueError:
        model: Any = prepare(Model(rates, c, np.ones(()), False), strict=False)  # type: ignore[arg-type]
        weights, nowhere = log_null_vector(within_components(rates)[0].dense()), np.zeros(rates.size, bool)
        return dataclasses.replace(model, closed=nowhere, log_weights=weights, error=np.zeros(()))


def _run(
    model: Prepared, x: Any, spans: Any, rtol: Any, is_check: bool, transposed: bool, **more: Any
) -> Any:
    """x after each of the spans, or NaN. `evolved` is given the rest."""
    spectral = model.reversible and model.size > 1 and np.ptp(model.log_weights) < _WIDEST_WEIGHTS
    # An earlier first time moves the shift of the resolvent, and so gives other errors.
    times = model.unit * np.array([0.7 * spans[0]] * is_check + list(spans))
    found: Any = evolved(model, x, times, rtol, transposed, spectral, **more).x
    if is_check:
        # Both runs may round alike, so this one shows what rounding could have left of larger values.
        stages = np.abs([x, *found])
        sizes = stages.max(axis=(1, 2), keepdims=True, initial="source" in more)
        found = (found + _NOISE * sizes[1:] * (stages / sizes).max(axis=0))[1:]
    return (found + found.swapaxes(1, 2)) / 2


def _flow_of_chances(epoch: Epoch, rtol: Any) -> tuple[Prepared, bool, Any]:
    """A model, whether to transpose its B, and weights. Divided by those, phi follows that B.

    B, unlike its transpose, is applied by differences, which keep slow merging beside fast hops. And
    phi_kl / (Q_k Q_l) follows the B of the reversed hops, Q_j m_ji / Q_i, if every deme has a Q_k > 0.
    """
    model, transpose = _prepared(epoch.rates, epoch.c), epoch.rates.T
    q: Any = np.exp(model.log_weights)
    back = transpose.with_values(transpose.values * transpose.at_columns(q) / transpose.at_rows(q))
    exits = exit_rates(epoch.rates)
    # The reversed hops leave each deme at the same rate as the true ones only if q is stationary.
    if np.ptp(model.log_weights) < _WIDEST_WEIGHTS and np.allclose(exit_rates(back), exits, rtol / 100, 0):
        # They are the true hops only as far as detailed balance holds, which `model.error` measures.
        is_balanced = model.reversible and model.error <= rtol / 100
        return model if is_balanced else _prepared(back, epoch.c), False, np.outer(q, q)
    return model, True, np.ones(())


def path(epoch: Epoch, start: Progress, possible: Any, times: Any, rtol: Any, is_check: bool) -> Iterator:
    """phi and log survival at each time. `possible` marks the pairs that phi can reach.

    It goes in stretches of at most `_LONGEST_DECAY` e-folds, and after each scales phi to sum to 1 again.
    """
    (model, transposed, weights), hazards, phi = _flow_of_chances(epoch, rtol), epoch.hazards(), start.x
    now, log_survival, waiting, decays, settled = start.now, 0.0, list(times), 0, False
    while waiting and decays <= _MOST_DECAYS + len(times):
        rate = np.abs((hazards * phi).sum())
        if settled:
            yield phi, log_survival - rate * (waiting.pop(0) - now)
            continue
        limit = now + _LONGEST_DECAY / rate
        targets = [time for time in waiting[:TIMES_AT_ONCE] if time <= limit] or [limit]
        # The rounding of the transpose leaks alike in both runs, so comparing them would not show it.
        if transposed and epsilon() / 2 * epoch.fastest() * targets[-1] > rtol:
            return
        x, spans = phi / weights, np.array(targets) - now
        found = weights * _run(model, x, spans, rtol, is_check, transposed, support=possible)
        masses = found.sum(axis=(1, 2))
        if not masses.min() > 0:
            return
        for time, x, mass in zip(targets, found, masses, strict=True):
            if time == waiting[0]:
                waiting.pop(0)
                yield x / mass, log_survival + np.log(mass)
        last, phi, decays = phi, found[-1] / masses[-1], decays + (targets[-1] == limit)
        now, log_survival = targets[-1], log_survival + np.log(masses[-1])
        # Once survival has underflowed, and a long decay leaves phi as it was, the rate is final.
        settled = log_survival < _UNDERFLOW and now == limit and np.abs(phi - last).max() <= rtol * phi.max()


def mean_times(epoch: Epoch, later: Any, until: Any, rtol: Any, is_check: bool) -> Any:
    model, bound = _prepared(epoch.rates, epoch.c), later.max() + until

    def at_scale(scale: Any) -> Any:
        source = 1 / scale / model.unit
        return scale * _run(model, later / scale, [until], rtol, is_check, False, source=source)[0]

    # Errors are relative to the scale. If the bound was far above the times, solve again at their own.
    found = at_scale(bound)
    scale = max(later.max(), found.max())
    return at_scale(scale) if scale < bound / 8 else found
