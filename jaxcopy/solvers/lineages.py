"""Linear solves with B_k and its leading eigenvalue, each with a bound on its error.

The inverse of -B_k has no negative entry. So a residual that is small beside a positive source, state by
state, proves an error that is as small beside the solution.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jaxcopy.backend import select, while_loop, xp
from jaxcopy.linalg.bicgstab import bicgstab
from jaxcopy.operators.lineages import Level, Lineages
from jaxcopy.operators.matrices import Matrix
from jaxcopy.progress import report

_MOST_CORRECTIONS = 12
_MOST_SHIFTS = 100  # Five are usual. A defective eigenvalue takes some tens.
_ROUNDING = 4  # Times epsilon. Rounding in `accurately` acts as a change of each rate in its last digits.


def rounding(x: Array) -> Array:
    """NumPy may keep more digits than the working precision has."""
    return _ROUNDING * xp.finfo(x.dtype).eps


class Effort(NamedTuple):
    goal: Any
    """The error to reach."""
    max_steps: Any
    """Of each pass of a linear solve."""


class Solution(NamedTuple):
    x: Array
    residual: Array
    error: Array


def solve(
    lineages: Lineages,
    b: Array,
    scale: Array,
    effort: Effort,
    extra: Callable[[Array], Array] | None = None,
    *,
    summed: bool = False,
) -> Solution:
    """Solve -B_k x + extra(x) = b. The error is the largest residual over `scale`, or their sum.

    Each correction is taken off the residual, which is never found afresh from x. The rounding of x alone
    would leave a residual as large as epsilon times the condition number.
    """
    goal, max_steps = xp.maximum(effort.goal, rounding(b) / 8), effort.max_steps
    guess = scale / lineages.leaving  # Jacobi's preconditioner: the time that a state lasts.

    def norm(scaled: Array) -> Array:
        return xp.abs(scaled).sum() if summed else xp.abs(scaled).max()

    def image(product: Callable[[Array], Array], x: Array) -> Array:
        return product(x) if extra is None else product(x) + extra(x)

    def correct(state: tuple[Solution, Array]) -> tuple[Solution, Array]:
        now, left = state
        scaled, gain = now.residual / (now.error * scale), goal / now.error / 2
        step = bicgstab(lambda y: image(lineages, guess * y) / scale, scaled, norm, gain, max_steps)
        step = now.error * guess * step
        residual = now.residual - image(lineages.accurately, step)
        after = Solution(now.x + step, residual, norm(residual / scale))
        report("a linear solve", after.error)
        return select(after.error < now.error / 2, (after, left - 1), (now, 0 * left))

    start = Solution(xp.zeros_like(b), b, norm(b / scale)), xp.asarray(_MOST_CORRECTIONS)
    return while_loop(lambda state: (state[0].error > goal) & (state[1] > 0), correct, start)[0]


class Decay(NamedTuple):
    rate: Array
    vector: Array
    """The right eigenvector, with a mean of 1."""
    error: Array


class _Iterate(NamedTuple):
    decay: Decay
    shift: Array
    """Proven to lie below the eigenvalue."""
    left: Array


def slowest_decay(lineages: Lineages, effort: Effort) -> Decay:
    """The lowest eigenvalue of -B_k, by inverse iteration with the best lower bound as its shift (Noda).

    Let a positive x have the residual e (rate + merging) x. It is then an exact eigenvector once `rate` and
    each state's merging are changed by the factor e, so the eigenvalue is within 2 e of `rate`.
    """
    merging, rtol = lineages.merging, effort.goal

    def step(now: _Iterate) -> _Iterate:
        (rate, x, _), shift = now.decay, now.shift
        # At first x and the rate are 0, and this finds the mean time to the first merger.
        source, scale = (xp.where(rate > 0, factor * x, 1) for factor in (rate - shift, rate + merging))
        distance = xp.where(rate > 0, 1 - shift / rate, 1)
        goal = xp.maximum(distance * xp.minimum(distance, 0.03), xp.maximum(rtol / 100, rounding(x)))
        misfit = source + shift * x - lineages.accurately(x)
        # The first term keeps the system far from singular, and changes only the length of the new x.
        change, residual, missed = solve(
            lineages, misfit, scale, effort._replace(goal=goal), lambda y: rate * y.mean() * x - shift * y
        )
        # A little of the old x is kept, so that no entry sinks into the solve's own error.
        kept = xp.minimum(xp.sqrt(goal), 0.02) * (rate > 0)
        change, residual = (1 - kept) * change, (1 - kept) * residual + kept * misfit
        source, new = source - rate * change.mean() * x, x + change
        rate = shift + source.sum() / new.sum()
        scale = (rate + merging) * new
        excess = (source - residual - (rate - shift) * new) / scale
        # States that cannot reach the slowest ones decay faster. An upper bound may leave them out.
        fast = excess > rtol / 4
        above = xp.where(fast, -xp.inf, excess + lineages.hopped(fast * new) / scale).max()
        above, below = xp.minimum(xp.where(fast.all(), xp.inf, above), excess.max()), -excess.min()
        positive = (new > 0).all() & (rate > 0)
        error = xp.where(positive, 2 * xp.maximum(above, below) + rounding(x), xp.inf)
        report("the merger timescale", error)
        bound = rate * (1 - xp.maximum(2 * below, rtol / 4))
        shift = xp.where(positive, xp.maximum(bound, shift * (shift < rate * (1 - rtol / 4))), shift)
        new = xp.maximum(new, goal * x)
        return _Iterate(Decay(rate, new / new.mean(), error), shift, (now.left - 1) * (missed <= goal))

    zero = xp.zeros((), merging.dtype)
    start = _Iterate(Decay(zero, xp.zeros_like(merging), zero + xp.inf), zero, xp.asarray(_MOST_SHIFTS))
    return while_loop(lambda now: (now.decay.error > rtol) & (now.left > 0), step, start).decay


def merger_rate(
    level: Level, rates: Matrix, c: Array, component: Array | None, effort: Effort
) -> tuple[Array, Array]:
    """The rate of `slowest_decay` and its error. `component` names each site's strong component.

    A hop between components is never undone, so counting it as a loss leaves the eigenvalues as they are.
    It also leaves none of them defective, as they are along a river of equal sites.
    """
    leaks = None
    if component is not None:
        within = rates.values * (rates.at_rows(component) == rates.at_columns(component))
        rates, leaks = rates.with_values(within), rates.row_sum(rates.values - within)
    rate, _, error = slowest_decay(Lineages.of(level, rates, c, leaks=leaks), effort)
    return rate, error
