"""When a pair of lineages merges: its survival, its coalescence rate, and the size that this suggests."""

from collections.abc import Hashable
from typing import Any

from jax import Array

from jaxcopy.backend import evaluate, to_device, xp
from jaxcopy.coalescent.results import one_or_nan, require_converged
from jaxcopy.errors import UndefinedError
from jaxcopy.model.epochs.epoch import Moment
from jaxcopy.model.epochs.reach import can_merge, sure_merger
from jaxcopy.model.history import History, deme_numbers, epochs
from jaxcopy.model.model import Model
from jaxcopy.precision import tolerance
from jaxcopy.solvers.history.progress import Progress
from jaxcopy.solvers.history.sweeps import curves
from jaxcopy.tracing import is_traced, pytree


@pytree
class CoalescenceRate:
    """The result of `coalescence_rate`. Each curve has one value for each time.

    Attributes:
        rate: the rate at which the pair merges, given that it has not yet: -d log(survival) / dt.
        survival: the chance that it has not yet merged.
        converged: whether both met `rtol`. If not, they are NaN.

    Example:
        >>> deme = jc.Model.from_rates([[0]], c=1 / 1000)
        >>> curves = jc.coalescence_rate(deme, [0, 1000], pair=(0, 0))
        >>> print(np.round(curves.survival, 3), np.round(curves.iicr))
        [1.    0.368] [1000. 1000.]
    """

    rate: Array
    survival: Array
    converged: Array

    @property
    def iicr(self) -> Array:
        """The inverse instantaneous coalescence rate, 1 / `rate`. It is twice the size that PSMC infers."""
        return to_device(evaluate(_inverse, self.rate))


def coalescence_rate(
    model: Model | History, times: Any, pair: tuple[Hashable, Hashable], *, rtol: float | None = None
) -> CoalescenceRate:
    """Compute the survival, coalescence rate and IICR of a pair of lineages, back through time.

    For a `Model` the IICR tends to T2, although no size changes. At the very time of a change in a `History`,
    the rate is that of the older epoch.

    Args:
        model: a `Model` or a `History`.
        times: how long ago, as a list in any order. They are in the unit of T2, or for a demes file in
            generations.
        pair: the labels of the two demes that are sampled at time 0. They may be the same.
        rtol: the largest relative error of each value; by default 1e-9 in float64 and 1e-4 in float32.

    Returns:
        A `CoalescenceRate` with the curves `rate`, `survival` and `iicr`. The rate stays accurate where
        survival has underflowed to 0.

    Raises:
        UndefinedError: if the two lineages can never meet, or an infinite c has surely merged them by one
            of the times.
        ConvergenceError: if `rtol` is missed. Under `jit`, `vmap` or `grad` the curves are NaN instead.
        TooLargeError: if the N x N arrays would not fit in memory.

    Example:
        Two lineages from one of two demes first see that deme alone, and later the whole.

        >>> demes = jc.Model.from_rates([[0, 0.01], [0.01, 0]], c=1 / 1000)
        >>> print(np.round(jc.coalescence_rate(demes, [0, 30, 1000], pair=(0, 0)).iicr))
        [1000. 1544. 2025.]
    """
    if not isinstance(model, Model | History):
        raise ValueError(f"model is a {type(model).__name__}. Give a Model or a History.")
    history = model if isinstance(model, History) else History.from_epochs([0], [model])
    rtol, times, demes = tolerance(rtol), Moment.of("times", times), deme_numbers(history, pair)
    if times.rounded.ndim != 1 or not times.rounded.size:
        raise ValueError(f"times has shape {times.rounded.shape}. Give a list of one or more times.")
    if not is_traced(history):
        _require_a_rate(history, demes, times)
    result, error = evaluate(_result, curves(epochs(history), demes, times, rtol), rtol)
    require_converged(error, rtol, "The coalescence rate")
    return to_device(result)


def _require_a_rate(history: History, demes: tuple[int, int], times: Moment) -> None:
    first, second = (history.labels[deme] for deme in demes)
    if not can_merge(epochs(history), *demes):
        raise UndefinedError(
            f"Lineages from {first!r} and {second!r} can never meet in a deme with c > 0. Give them a common "
            "ancestor or migration, or choose another pair."
        )
    if (epoch := sure_merger(epochs(history), *demes)) is None:
        return
    if epoch is epochs(history)[0]:
        raise UndefinedError(
            f"c is infinite on {first!r}, so two lineages there merge at once. Choose two sites."
        )
    if not is_traced(times) and (evaluate(Moment.since, times, epoch.start) >= 0).any():
        raise UndefinedError(
            f"Lineages from {first!r} and {second!r} are still on one deme at time "
            f"{float(epoch.start.rounded):g}, when its c becomes infinite and every pair merges. From then "
            "on the survival is 0, and the rate is undefined. Ask for earlier times."
        )


def _result(found: Progress, rtol: Array) -> tuple[CoalescenceRate, Array]:
    error = xp.where(xp.isnan(found.rate + found.log_survival).any(), xp.inf, found.error)
    factor = one_or_nan(error <= rtol)
    return CoalescenceRate(factor * found.rate, factor * xp.exp(found.log_survival), error <= rtol), error


def _inverse(rate: Array) -> Array:
    """Written so that a rate of 0 at one time does not spoil the gradient at the others."""
    return xp.where(rate == 0, xp.inf, 1 / xp.where(rate == 0, 1, rate))
