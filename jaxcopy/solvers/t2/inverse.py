"""T2 of any model by shifted inverse iteration: O(N^3), and indifferent to stiff rates and slow mixing.

Each step is written as a correction, (-B - shift)^(-1) (B psi + rate psi), to the current psi. The inverse
may then be inexact, since the accuracy comes from the residual. Where rounding matters, that is summed from
differences across links.

1. If the last step gained little, move the shift towards the rate, and factorise again.
2. Correct psi, and take the new rate from how much it grew.
3. Bound the error. The ratios of the two iterates enclose the rate, and so do the local rates -(B psi) / psi.

A large model takes cheap steps, with a truncated inverse in float32, for as long as they gain. Their ratios
prove nothing, so only the local rates can vouch for them.
"""

from typing import NamedTuple

from jax import Array

from jaxcopy.backend import (
    cond,
    inner,
    masked,
    matmul,
    placeholder,
    select,
    shortcut,
    update_if,
    while_loop,
    xp,
)
from jaxcopy.model.prepared import Prepared
from jaxcopy.operators.pairs import Pairs, with_diagonal
from jaxcopy.precision import epsilon, inner_solve, loose_inner_solve, near_shift
from jaxcopy.progress import report
from jaxcopy.solvers import t1
from jaxcopy.solvers.eigenvectors import refined_vectors, shift_near
from jaxcopy.solvers.error_bounds import with_escapes
from jaxcopy.solvers.reduction.resolvent import LEAST_TRUNCATED_SITES, Resolvent, general_resolvent
from jaxcopy.solvers.types import Relaxation, Request, Solution

_MOST_STEPS = 60
_SHIFT_APPROACH = 0.97  # A new shift goes this share of the way to the rate's lower bound.
_CHEAP_APPROACH = 0.8  # Nearer, the truncated inverse's own error in the rate would be amplified.
_SLOW_GAIN = 0.04  # A step that shrinks the enclosure by less is worth a new shift.
_SLOW_CHEAP_GAIN = 0.25  # The same for cheap steps, which seldom gain more than a digit.
_LEAST_CHEAP_GAIN = 0.5  # If a new shift does not bring them to this, exact steps take over.
_MEMORY = 2 / 3  # The weight of earlier steps in the mean gain, since float32 makes a stiff model's erratic.
_BEST_CHEAP_GAIN = 0.01  # A step seems to shrink the error further only if that had been infinite.
_FAR_SHIFT = 0.3  # Nearer the rate than this share of it, no other shift would help a cheap step.
_STEPS_PER_SHIFT = 8  # A new shift is not worth its cost to save fewer cheap steps than this.
_NEGLIGIBLE = 1 / 16  # Of `rtol`. With less rounding than this, a plain product will do for the residual.
_ASTRAY = 0.01  # Cheap steps that stall at a wider enclosure may have led astray, so exact ones start afresh.


class _Iterate(NamedTuple):
    """psi is `base + rest`. Rounded to one array, its fast hops would bury a slow decay in the residual."""

    psi: Array
    base: Array
    base_image: Array
    """B base"""
    rounding: Array
    """Of the local rates in `base_image`. Summed from differences it is 0: that only rounds the rates."""
    rest: Array
    residual: Array
    """B psi + rate psi"""
    rate: Array
    lower_bound: Array
    """On the rate, and so a safe shift."""
    error: Array
    enclosure: Array
    """The relative width of the interval in which the ratios of the last two iterates place the rate."""
    steps: Array
    needs_shift: Array
    cheap: Array
    """Whether the next step uses the truncated inverse."""
    cheap_gain: Array
    """The factor by which cheap steps at this shift shrink the error: a running geometric mean."""
    steps_at_shift: Array


class _Loop(NamedTuple):
    iterate: _Iterate
    shift: Array
    resolvent: Resolvent


def solve(model: Prepared, request: Request) -> Solution:
    slowest = _relaxation(model, request)
    wants_vectors = request.wanted != "times"
    goal = xp.minimum(request.rtol, near_shift() / 100) if wants_vectors else request.rtol
    found = _within_closed_class(model, goal / 2)
    rate, error, defined = with_escapes(found.rate, found.error, slowest)
    if not wants_vectors:
        return Solution(slowest, rate, error, found.steps)
    start = xp.where(model.closed_pairs & model.is_connected, found.psi, model.open_pairs)
    resolvent = general_resolvent(model, shift_near(model, rate))
    vectors = refined_vectors(model, resolvent, rate, start, request.rtol, defined & (error < near_shift()))
    return Solution(slowest, rate, error, found.steps, vectors._replace(defined=defined))


def _relaxation(model: Prepared, request: Request) -> Relaxation:
    """An earlier method's if it will do, but only `eig` counts the ways of escaping the closed class."""
    if request.relaxation is None:
        return t1.dense(model, request.rtol)
    will_do = (request.relaxation.error <= request.rtol / 2) & model.is_connected
    return update_if(~will_do, lambda _: t1.dense(model, request.rtol), request.relaxation)


def _first_iterate(model: Prepared) -> _Iterate:
    support = model.closed_pairs
    parts_unmerged = 1 / (1 + model.c / (2 * model.exits + model.mean_field_rate))
    psi = xp.where(support, with_diagonal(xp.ones(support.shape), parts_unmerged), 0)
    # A guess that is too high does no harm, but one far too low would make the first correction cancel psi.
    guess = inner(model.stationary**2, xp.where(xp.isinf(model.c), 2 * model.exits, model.c))
    image = xp.where(support, model.pairs().accurately(psi), 0)
    unknown = xp.where(support.any(), xp.inf, xp.zeros(()))
    return _Iterate(
        psi=psi,
        base=psi,
        base_image=image,
        rounding=xp.zeros(()),
        rest=xp.zeros_like(psi),
        residual=image + guess * psi,
        rate=xp.where(support.any() & model.valid, guess, xp.inf),
        lower_bound=xp.zeros(()),
        error=unknown,
        enclosure=unknown,
        steps=xp.asarray(0),
        needs_shift=xp.asarray(True),
        cheap=xp.asarray(model.size >= LEAST_TRUNCATED_SITES),
        cheap_gain=xp.ones(()),
        steps_at_shift=xp.asarray(0),
    )


class _Correction(NamedTuple):
    psi: Array
    change: Array
    rate: Array
    least: Array
    most: Array
    """The least and the most by which an entry of psi was multiplied."""


def _within_closed_class(model: Prepared, rtol: Array) -> _Iterate:
    pairs, support, first = model.pairs(), model.closed_pairs, _first_iterate(model)

    def shifted(loop: _Loop) -> _Loop:
        approach = xp.where(loop.iterate.cheap, _CHEAP_APPROACH, _SHIFT_APPROACH)
        shift = loop.shift + approach * (loop.iterate.lower_bound - loop.shift)
        resolvent = general_resolvent(model, -shift, closed_only=True)
        return _Loop(loop.iterate._replace(steps_at_shift=xp.asarray(0)), shift, resolvent)

    def step(loop: _Loop) -> _Loop:
        old, shift, resolvent = update_if(loop.iterate.needs_shift, shifted, loop)
        found = _correct(model, support, old, shift, resolvent)
        # Once corrections are tiny they collect in `rest`, where rounding to psi's size cannot lose them.
        settled = old.cheap & (xp.maximum(found.most - 1, 1 - found.least) < inner_solve())
        new = _with_residual(model, pairs, support, old, found, settled, rtol)
        new, local_error = _with_error(model, support, old, new, found, settled, shift)
        report("T2 by inverse iteration", new.error)
        return _Loop(*_with_next_step(first, old, new, shift, settled, local_error, rtol), resolvent)

    def unfinished(loop: _Loop) -> Array:
        state = loop.iterate
        return (state.error > rtol) & (state.steps < _MOST_STEPS) & xp.isfinite(state.rate)

    zero = xp.zeros(())
    start = _Loop(first, zero, placeholder(general_resolvent, model, zero))
    return while_loop(unfinished, step, start).iterate


def _correct(
    model: Prepared, support: Array, old: _Iterate, shift: Array, resolvent: Resolvent
) -> _Correction:
    """Correct psi, and take the new rate from its growth."""
    before, distance, q = old.psi, old.rate - shift, model.stationary
    # The first psi may be wrong by many decades. A cheap correction would bury its small entries.
    direct = old.cheap & (old.steps == 0)
    source = update_if(direct, lambda _: distance * before, old.residual)

    def exactly() -> Array:
        return resolvent(source, inner_solve())

    can_truncate = model.size >= LEAST_TRUNCATED_SITES
    solved = cond(old.cheap, lambda: resolvent.truncated(source), exactly) if can_truncate else exactly()
    solved = masked(support, solved)
    psi, change = cond(direct, lambda: (solved, solved - before), lambda: (before + solved, solved))
    psi, growth = xp.abs(psi), change / before

    def overlap(x: Array) -> Array:
        return inner(q, matmul(before * x, q))

    rate = shift + distance * overlap(before) / overlap(psi)
    least, most = masked(support, growth, xp.inf).min(), masked(support, growth, -1).max()
    return _Correction(psi, change, rate, 1 + least, 1 + most)


def _with_residual(
    model: Prepared,
    pairs: Pairs,
    support: Array,
    old: _Iterate,
    found: _Correction,
    settled: Array,
    rtol: Array,
) -> _Iterate:
    """The iterate with a new rest if it has `settled`, and otherwise a new base. Either takes one product."""
    rate = found.rate
    part = cond(settled, lambda: old.rest + found.change, lambda: found.psi / found.psi.max())
    image, rounding = shortcut(  # Differences take NumPy four times as long.
        lambda: _rounding_of_product(model) < _NEGLIGIBLE * rtol * rate,
        lambda: (pairs(part), _rounding_of_product(model)),
        lambda: (pairs.accurately(part), xp.zeros(())),
    )
    image = masked(support, image)
    residual = image + rate * part

    def as_rest() -> _Iterate:
        total = (old.base_image + rate * old.base) + residual
        return old._replace(psi=old.base + part, rest=part, residual=total)

    def as_base() -> _Iterate:
        return old._replace(
            psi=part,
            base=part,
            base_image=image,
            rest=xp.zeros(part.shape),
            residual=residual,
            rounding=rounding,
        )

    return cond(settled, as_rest, as_base)._replace(rate=rate)


def _rounding_of_product(model: Prepared) -> Array:
    """In the local rates. It grows with the degree, since a sum of equal terms errs the same way at each."""
    degrees = model.rates.row_sum(1.0 * (model.rates.values > 0))
    return epsilon() * (4 * model.fastest + (degrees * model.exits).max())


def _with_error(
    model: Prepared,
    support: Array,
    old: _Iterate,
    new: _Iterate,
    found: _Correction,
    settled: Array,
    shift: Array,
) -> tuple[_Iterate, Array]:
    """The iterate with its bounds, and the error that the local rates allow."""
    distance, rate, least, most = old.rate - shift, found.rate, found.least, found.most
    # A correction that is not small carries the inverse's own error, and proves nothing.
    allowance = loose_inner_solve() * (most - 1 + xp.abs(least - 1))
    width = xp.abs(distance * (1 / least - 1 / most + allowance)) + old.rounding
    enclosure = xp.where(least > 0.5, xp.abs(width / rate) + 8 * epsilon(), xp.inf)

    misfit = xp.abs(new.residual)
    misfit = update_if(
        settled, lambda misfit: misfit + 4 * epsilon() * model.fastest * xp.abs(new.rest), misfit
    )
    local_error = (masked(support, misfit / new.psi).max() + new.rounding) / rate + 8 * epsilon()
    new = new._replace(
        lower_bound=xp.clip(shift + distance / most, shift, rate),
        error=xp.where(old.cheap, local_error, enclosure),
        enclosure=enclosure,
        steps=old.steps + 1,
        steps_at_shift=old.steps_at_shift + 1,
    )
    return new, local_error


def _with_next_step(
    first: _Iterate,
    old: _Iterate,
    new: _Iterate,
    shift: Array,
    settled: Array,
    local_error: Array,
    rtol: Array,
) -> tuple[_Iterate, Array]:
    """Choose between a cheap and an exact step, and whether to move the shift. Also returns the shift.

    A gain is the factor by which the error shrank, so a small one is good.
    """
    distance, rate, error, enclosure = old.rate - shift, new.rate, new.error, new.enclosure
    gain, can_shift = enclosure / old.enclosure, distance > near_shift() * rate
    latest = xp.maximum(xp.where(settled, local_error / old.error, gain), _BEST_CHEAP_GAIN)
    cheap_gain = xp.where(old.steps_at_shift > 2, old.cheap_gain**_MEMORY * latest ** (1 - _MEMORY), latest)
    # Cheap steps are judged once they have had two tries at a shift, unless they will soon finish.
    judged = (old.steps_at_shift >= 2) & ~(error * cheap_gain**_STEPS_PER_SHIFT < rtol)
    # Once the enclosure meets `rtol`, only fast modes are left, and no shift changes those.
    shift_may_help = (distance > _FAR_SHIFT * rate) & (rtol < enclosure) & (enclosure < 1)
    reshift = judged & ~(cheap_gain < _SLOW_CHEAP_GAIN) & shift_may_help
    gaining = ~judged | reshift | (cheap_gain < _LEAST_CHEAP_GAIN)
    new = new._replace(
        needs_shift=xp.where(old.cheap, reshift, (old.steps > 0) & ~(gain < _SLOW_GAIN) & can_shift),
        cheap=old.cheap & gaining,
        cheap_gain=cheap_gain,
    )
    broken = ~xp.isfinite(rate) | xp.isnan(error)
    astray = old.cheap & ~(error <= rtol) & (broken | (~gaining & ~(enclosure < _ASTRAY)))
    afresh = first._replace(steps=new.steps, needs_shift=xp.asarray(False), cheap=xp.asarray(False))
    new = select(astray, afresh, new)

    # Cheap steps may have moved the shift beyond the true rate, where exact ones cannot converge. So at
    # the change to exact steps it goes back to 0, unless the local rates prove it safe.
    unsafe = old.cheap & ~new.cheap & (shift > 0) & ~(shift < rate * (1 - local_error))
    new = new._replace(lower_bound=xp.where(unsafe, 0, new.lower_bound), needs_shift=new.needs_shift | unsafe)
    return new, xp.where(unsafe, 0, shift)
