"""Linear solves with B_k and its leading eigenvalue, each with a bound on its error.

The inverse of -B_k has no negative entry. So a residual that is small beside a positive source, state by
state, proves an error that is as small beside the solution.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from jax import Array

from jaxcopy.backend import select, while_loop, xp
from jaxcopy.linalg.bicgstab import bicgstab
from jaxcopy.operators.lineages import Level, Lineages
from jaxcopy.operators.matrices import Matrix
from jaxcopy.precision import epsilon
from jaxcopy.progress import report
from jaxcopy.tracing import pytree, static

_MOST_CORRECTIONS = 12  # One or two are usual. Each must at least halve the error.
_LEAST_GAIN = 0.03  # Of an early step of inverse iteration. A rougher solve would leave negative entries.
_MOST_SHIFTS = 100  # Five are usual. A defective eigenvalue takes some tens.
ROUNDINGS = 4  # Rounding in `accurately` acts as a change of each rate by so many epsilons.


@pytree
class Effort:
    goal: Any
    """The error to reach."""
    max_steps: Any
    """Of each pass of a linear solve."""
    careful: bool = static(default=False)
    """Whether every product is the accurate one. It costs more, and tells several very slow modes apart."""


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
    goal, max_steps = xp.maximum(effort.goal, epsilon() / 2), effort.max_steps
    quickly, noise = (lineages.accurately, 0.0) if effort.careful else (lineages, 4 * epsilon())
    guess = scale / lineages.leaving  # Jacobi's preconditioner: the time that a state lasts.

    def norm(scaled: Array) -> Array:
        return xp.abs(scaled).sum() if summed else xp.abs(scaled).max()

    def image(product: Callable[[Array], Array], x: Array) -> Array:
        return product(x) if extra is None else product(x) + extra(x)

    def correct(state: tuple[Solution, Array]) -> tuple[Solution, Array]:
        now, left = state
        scaled, gain = now.residual / (now.error * scale), goal / now.error / 2
        step = bicgstab(lambda y: image(quickly, guess * y) / scale, scaled, norm, gain, noise, max_steps)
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
    shrunk: Array
    """The factor by which each entry last fell. The next solve must resolve it that much more finely."""
    left: Array


def slowest_decay(lineages: Lineages, effort: Effort) -> Decay:
    """The lowest eigenvalue of -B_k, by inverse iteration with the best lower bound as its shift (Noda)."""
    merging, rtol, floor = lineages.merging, effort.goal, ROUNDINGS * epsilon()

    def step(now: _Iterate) -> _Iterate:
        (rate, x, _), shift = now.decay, now.shift
        # Solve (-B_k - shift) new = source. At first x and the rate are 0, and that gives a mean time.
        source, scale = (xp.where(rate > 0, factor * x, 1) for factor in (rate - shift, rate + merging))
        distance = xp.where(rate > 0, 1 - shift / rate, 1)
        goal = xp.maximum(distance * xp.minimum(distance, _LEAST_GAIN), xp.maximum(rtol / 100, floor))

        def shifted(y: Array) -> Array:
            """Its first term keeps the system far from singular, and changes only the length of `new`."""
            return rate * y.mean() * x - shift * y

        # This keeps a little of the old x, so that no entry sinks into the solve's own error.
        kept, image = xp.minimum(xp.sqrt(goal), _LEAST_GAIN), lineages.accurately(x) - shift * x
        source, aim = source + kept * xp.abs(image), replace(effort, goal=goal)
        change, residual, missed = solve(lineages, source - image, scale * now.shrunk, aim, shifted)
        source, new = source - rate * change.mean() * x, x + change
        rate = shift + source.sum() / new.sum()

        below, above = _enclose(lineages, new, rate, source - residual - (rate - shift) * new, rtol)
        error = xp.maximum(below, above) + floor
        report("the merger timescale", error)
        shift = xp.maximum(rate * (1 - xp.maximum(below, rtol / 4)), shift * (shift < rate * (1 - rtol / 4)))
        new = xp.maximum(new, goal * x)
        shrunk, left = xp.clip(new / x, kept, 1), (now.left - 1) * (missed <= goal)
        return _Iterate(Decay(rate, new / new.mean(), error), shift, shrunk, left)

    zero, zeros = xp.zeros((), merging.dtype), xp.zeros_like(merging)
    start = _Iterate(Decay(zero, zeros, zero + xp.inf), zero, zeros + 1, xp.asarray(_MOST_SHIFTS))
    return while_loop(lambda now: (now.decay.error > rtol) & (now.left > 0), step, start).decay


def _enclose(lineages: Lineages, x: Array, rate: Array, residual: Array, rtol: Array) -> tuple[Array, Array]:
    """How far the eigenvalue can lie below and above `rate`, relative to it, given (-B_k - rate) x.

    Let a positive x have the residual e (rate + merging) x. It is an exact eigenvector once `rate` and each
    state's merging are changed by the share e, so the eigenvalue is within 2 e (Collatz, Wielandt).
    """
    scale = (rate + lineages.merging) * x
    excess = residual / scale
    # States that cannot reach the slowest ones decay faster. An upper bound may set x to 0 on them.
    fast = excess > rtol / 4
    without = xp.where(fast, -xp.inf, excess + lineages.hopped(fast * x) / scale).max()
    above = xp.minimum(xp.where(fast.all(), xp.inf, without), excess.max())
    positive = (x > 0).all() & (rate > 0)
    return xp.where(positive, -2 * excess.min(), xp.inf), xp.where(positive, 2 * above, xp.inf)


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
