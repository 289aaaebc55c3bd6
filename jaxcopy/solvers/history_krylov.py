"""A stiff epoch of many demes of constant size, by Krylov bases of the resolvent. It runs on the host only.

It does not bound the error of a small entry. With `is_check` it takes other shifts, so that two runs can
be compared.
"""

import dataclasses
from typing import Any

import numpy as np

from jaxcopy.linalg.arnoldi import LinearMap
from jaxcopy.linalg.exponential import evolve
from jaxcopy.linalg.null_vector import log_null_vector
from jaxcopy.model.history_epoch import Epoch
from jaxcopy.model.model import Model
from jaxcopy.model.prepared import Prepared, prepare
from jaxcopy.operators.components import within_components
from jaxcopy.operators.generator import exit_rates
from jaxcopy.operators.matrices import Matrix
from jaxcopy.operators.pairs import open_pairs, symmetric_part
from jaxcopy.solvers.evolution import checked_solve
from jaxcopy.solvers.history_types import Path, rounding
from jaxcopy.solvers.reduction.resolvent import general_resolvent, spectral_resolvent
from jaxcopy.solvers.t1 import symmetric_spectrum

TIMES_AT_ONCE = 12  # Each takes three N x N arrays.
_LONGEST_DECAY = 100.0  # In e-folds: what one call of `evolve` can follow, with a wide margin.
_MOST_DECAYS = 40  # phi has settled long before, unless two modes decay at nearly the same rate.
_NOISE = 1e-13  # Rounding, after the nine squarings of the small exponential within `evolve`.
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


@dataclasses.dataclass(frozen=True)
class _Flow:
    """x' = B x + source on the pairs of `support`, or the same with the transpose of B."""

    model: Prepared
    support: Any
    source: float = 0.0
    transposed: bool = False

    def __call__(self, start: Any, times: Any, rtol: Any, is_check: bool, scale: Any) -> Any:
        """x at each time, or NaN.

        `evolve` knows no source. So its vector is x / `scale`, flattened, and then one entry that stays
        constant and feeds the source in. `scale` should be x's size, so that neither part swamps the other.
        """
        model, support, transposed = self.model, self.support, self.transposed
        if not model.error <= rtol:  # Both runs use the same Q_k, so comparing them would not show its error.
            return np.full((len(times), *support.shape), np.nan)
        is_spectral = model.reversible and model.size > 1 and np.ptp(model.log_weights) < _WIDEST_WEIGHTS
        spectrum = symmetric_spectrum(model) if is_spectral else None
        pairs = model.pairs(transposed=transposed)
        gain = support * (self.source / scale / model.unit)

        def square(x: Any) -> Any:
            """The N x N array within a vector of `evolve`."""
            return symmetric_part(x[:-1].reshape(support.shape), support)

        def resolvent_at(shift: Any) -> LinearMap:
            inverse = (
                spectral_resolvent(model, spectrum, shift) if spectrum else general_resolvent(model, shift)
            )
            inverse = inverse.T if transposed else inverse

            def resolve(x: Any) -> Any:
                b = shift * square(x) + x[-1] * gain
                solved = checked_solve(
                    model,
                    inverse,
                    shift,
                    b,
                    rtol,
                    input_size=np.abs(x).max(),
                    rounding=rounding(),
                    transposed=transposed,
                    support=support,
                )
                return np.append(solved * support, x[-1])

            return resolve

        def apply(x: Any) -> Any:
            return np.append(pairs(square(x)) + x[-1] * gain, 0)

        # An earlier first time moves the shift of the resolvent, and so gives other errors.
        spans = model.unit * np.array([0.7 * times[0]] * is_check + list(times))
        x: Any = np.append(start / scale, self.source > 0)
        found = evolve(
            apply, resolvent_at, x, spans, fastest=model.fastest, short=0 * spans[0], rtol=rtol / 4
        )
        if is_check:
            # Both runs may round alike, so this one shows what rounding could have left of larger values.
            sizes = np.abs(found).max(axis=1, keepdims=True)
            found = found + _NOISE * sizes * np.maximum(np.abs(x), (np.abs(found) / sizes).max(axis=0))
        return scale * np.array([square(row) for row in found[int(is_check) :]])


def _flow_of_chances(epoch: Epoch, possible: Any, rtol: Any) -> tuple[_Flow, Any]:
    """The flow that phi follows once it is divided by the weights, which come second.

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
        return _Flow(model if is_balanced else _prepared(back, epoch.c), possible), np.outer(q, q)
    return _Flow(model, possible, transposed=True), np.ones(())


def path(epoch: Epoch, phi: Any, possible: Any, times: np.ndarray, rtol: Any, is_check: bool) -> Path:
    """phi and the logarithm of survival at each time. `possible` marks the pairs that phi can reach.

    It goes in stretches of at most `_LONGEST_DECAY` e-folds, and after each scales phi to sum to 1 again.
    """
    (flow, weights), hazards = _flow_of_chances(epoch, possible, rtol), epoch.hazards()
    now, log_survival, waiting, decays, settled = 0.0, 0.0, list(times), 0, False
    while waiting and decays <= _MOST_DECAYS + len(times):
        rate = np.abs((hazards * phi).sum())
        if settled:
            yield phi, log_survival - rate * (waiting.pop(0) - now)
            continue
        limit = now + _LONGEST_DECAY / rate
        targets = [time for time in waiting[:TIMES_AT_ONCE] if time <= limit] or [limit]
        # The rounding of the transpose leaks alike in both runs, so comparing them would not show it.
        if flow.transposed and rounding() / 2 * epoch.fastest * targets[-1] > rtol:
            return
        found = weights * flow(phi / weights, np.array(targets) - now, rtol, is_check, (phi / weights).max())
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


def mean_times_before(epoch: Epoch, mean_times: Any, duration: Any, rtol: Any, is_check: bool) -> Any:
    """T_ij at the younger end of `duration`, from those at the older."""
    flow = _Flow(_prepared(epoch.rates, epoch.c), open_pairs(epoch.c), source=1)
    bound = mean_times.max() + duration
    found = flow(mean_times, [duration], rtol, is_check, bound)[0]
    # Errors are relative to the scale. If the bound was far above the times, solve again at their own.
    scale = max(mean_times.max(), found.max())
    return flow(mean_times, [duration], rtol, is_check, scale)[0] if scale < bound / 8 else found
