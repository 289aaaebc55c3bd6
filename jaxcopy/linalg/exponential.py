"""The action of a matrix exponential: by products for short times, and by resolvents for long ones."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxcopy.backend import fori_loop, known_or, matmul, scan, while_loop, xp
from jaxcopy.backend.lapack import solve
from jaxcopy.linalg.arnoldi import Krylov, LinearMap, begin, extend
from jaxcopy.precision import epsilon, is_double, least_survival

BASIS = 40  # Vectors of one Krylov basis: enough for ten digits over a window of times.
_CHECK_EVERY = 4
_WINDOW = 10.0  # One basis serves times up to this multiple of the first.
_POLE = 6.0  # The shift of the resolvent, times that first time.
_HALVINGS = 12  # Fractions of the first step that are tried along with it, in case it is too long.
_MOST_WINDOWS = 200  # Beyond one for each time. Only a solve that has failed needs as many.


def poisson_mixture(jump: LinearMap, x: Array, mean: Array, terms: Array | int) -> Array:
    """exp(mean (jump - 1)) x, by Horner's rule. Nothing is subtracted if `jump` has no negative entry."""
    half = xp.exp(-mean / 2)
    first = x * half
    return half * fori_loop(0, terms, lambda k, total: first + jump(total) * (mean / (terms - k)), first)


def by_products(apply: LinearMap, x: Array, time: Array, fastest: Array) -> Array:
    """exp(time A) x for a generator A, none of whose states is left at a rate above `fastest`."""
    largest_mean = 200 if is_double() else 40  # So that exp(-mean / 2) is far from underflow.
    pieces = xp.ceil(time * fastest / largest_mean).astype(int)
    mean, digits = time * fastest / xp.maximum(pieces, 1), -math.log(epsilon())
    terms = (mean + xp.sqrt(2 * digits * mean) + digits / 2).astype(int)
    return fori_loop(
        0, pieces, lambda _, x: poisson_mixture(lambda y: y + apply(y) / fastest, x, mean, terms), x
    )


@functools.cache
def _pade_roots() -> tuple[np.ndarray, np.ndarray]:
    """Reciprocal zeros and poles of the (3, 4) Pade approximant of exp, which vanishes far to the left."""
    top = [math.comb(3, k) * math.factorial(7 - k) for k in range(4)]
    bottom = [math.comb(4, k) * math.factorial(7 - k) * (-1) ** k for k in range(5)]
    return np.append(np.roots(top), 0), np.roots(bottom)


def _small_exponentials(h: Array, scaled_times: Array) -> Array:
    """The first column of exp(t (1 - h^(-1))) for each t, without inverting h, which is nearly singular."""
    squarings, eye, h = (9 if is_double() else 5), xp.eye(len(h))[None], h[None]
    z = scaled_times[:, None, None] / 2**squarings * (h - eye)

    def multiply(product: Array, roots: tuple[Array, Array]) -> tuple[Array, None]:
        zero, pole = roots
        return matmul(solve(h - pole * z, h - zero * z), product), None

    step, _ = scan(multiply, eye + 0j * z, tuple(map(xp.asarray, _pade_roots())))
    return fori_loop(0, squarings, lambda _, power: matmul(power, power), xp.array(step.real))[:, :, 0]


class _Subspace(NamedTuple):
    krylov: Krylov
    size: Array
    weights: Array
    """Of the basis vectors, in a row for each time."""
    errors: Array


def _window(resolve: LinearMap, x: Array, scaled_times: Array, wanted: Array, rtol: Array) -> _Subspace:
    """Grow a Krylov basis of the resolvent until the wanted times stop changing."""

    def grow(state: _Subspace) -> _Subspace:
        size = state.size + _CHECK_EVERY
        krylov = fori_loop(state.size, size, lambda j, k: extend(resolve, x.shape, j, k), state.krylov)
        rows = known_or(size, BASIS)  # JAX cannot skip the rows not yet in use.
        peaks = xp.abs(krylov.basis[:rows]).max(axis=1)
        used = (xp.arange(rows) < size) & (peaks != 0)
        h = xp.where(used[:, None] & used[None, :], krylov.projection[:rows, :rows], xp.eye(rows))
        weights = _small_exponentials(h, scaled_times)
        survival = xp.linalg.norm(weights, axis=1)
        change = (xp.abs(weights - state.weights[:, :rows]) * peaks[None, :]).sum(axis=1)
        errors = change / (survival * xp.min(peaks, where=used, initial=1))
        errors = xp.where((state.size > 0) & (survival > least_survival()), errors, xp.inf)
        return _Subspace(krylov, size, xp.pad(weights, ((0, 0), (0, BASIS - rows))), errors)

    def unfinished(state: _Subspace) -> Array:
        hopeful = (state.size <= _CHECK_EVERY) | (state.errors < xp.inf)
        return (state.size < BASIS) & (wanted & hopeful & (state.errors > rtol)).any()

    count = len(wanted)
    first = _Subspace(begin(x, BASIS), xp.asarray(0), xp.zeros((count, BASIS)), xp.full(count, xp.inf))
    return while_loop(unfinished, grow, first)


class _Clock(NamedTuple):
    x: Array
    now: Array
    results: Array
    longest_step: Array
    windows: Array


def evolve(
    apply: LinearMap,
    resolvent_at: Callable[[Array], LinearMap],
    x: Array,
    times: Array,
    *,
    fastest: Array,
    short: Array,
    rtol: Array,
) -> Array:
    """exp(t A) x for each of the rising `times`, or NaN where that fails.

    Times up to `short` are reached by products. Later ones come from bases of shift (shift - A)^(-1), which
    `resolvent_at(shift)` applies; their size does not depend on t. Where one basis cannot span the step to
    the next time, the clock moves on by the part that it can.
    """

    def for_each_result(mask: Array) -> Array:
        return mask.reshape(-1, *x.ndim * (1,))

    def by_steps(reached: tuple[Array, Array], time: Array) -> tuple[tuple[Array, Array], Array]:
        x, now = reached
        time = xp.where(time <= short, time, now)
        x = by_products(apply, x, time - now, fastest)
        return (x, time), x

    def by_window(clock: _Clock) -> _Clock:
        x, now = clock.x, clock.now
        first = xp.minimum(xp.min(times, where=times > now, initial=xp.inf) - now, clock.longest_step)
        targets = xp.concatenate([now + first * 0.5 ** xp.arange(_HALVINGS - 1, -1, -1), times])
        possible = (targets > now) & (targets - now <= _WINDOW * first)
        wanted = possible & (xp.arange(len(targets)) >= _HALVINGS - 1)
        shift = _POLE / first
        space = _window(resolvent_at(shift), x, xp.where(possible, targets - now, 0) * shift, wanted, rtol)

        failed = wanted & ~(space.errors <= rtol)
        good = possible & (space.errors <= rtol) & (targets < xp.min(targets, where=failed, initial=xp.inf))
        weights, basis = space.weights * xp.linalg.norm(x), space.krylov.basis[:BASIS]
        found = matmul(weights[_HALVINGS:], basis).reshape(clock.results.shape)
        results = xp.where(for_each_result(good[_HALVINGS:]), found, clock.results)

        best = xp.argmax(xp.where(good, targets, -1))
        x = xp.where(good.any() | xp.isnan(basis).any(), matmul(weights[best], basis).reshape(x.shape), x)
        advance = xp.where(good.any(), targets[best] - now, first * 0.5 ** (_HALVINGS + 1))
        longest = xp.where(good[_HALVINGS - 1] & (first < clock.longest_step), xp.inf, 2 * advance)
        return _Clock(x, xp.where(good.any(), targets[best], now), results, longest, clock.windows + 1)

    def alive(x: Array) -> Array:
        """Whether the squares in a norm of x are still far from underflow."""
        return xp.abs(x).max() > xp.finfo(x.dtype).tiny ** 0.4

    def unfinished(clock: _Clock) -> Array:
        return (clock.now < times[-1]) & alive(clock.x) & (clock.windows < _MOST_WINDOWS + len(times))

    (reached, now), results = scan(by_steps, (x, xp.zeros(())), times)
    results = xp.where(for_each_result(times <= short), results, xp.nan)
    end = while_loop(unfinished, by_window, _Clock(reached, now, results, xp.full((), xp.inf), xp.asarray(0)))
    # What has decayed to the edge of the floats is 0 from then on.
    vanished = (times > end.now) & ~alive(end.x) & ~xp.isnan(end.x).any()
    return xp.where(for_each_result(vanished), 0, end.results)
