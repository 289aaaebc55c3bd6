"""Any member of a stack, from all of one lineage's modes.

With -S = U diag(d) U^T, the reduction to N unknowns says that T2 = 1 / rate is the least value of

    T(v) = sum_i v_i^2 / c_i + sum_ab (U^T diag(v) U)_ab^2 / (d_a + d_b - rate)

among the v with sum_i Q_i v_i = 1, where the pair a = b = 0 is left out. Conjugate gradients lower T, while
Newton's method follows with the rate. The least T rises with the rate, so T2 lies between it and 1 / rate.
"""

from typing import NamedTuple

import numpy as np

from jaxcopy.solvers.t2.stacked.stack import ROUNDING, Found, Stack, diagonal, inner

_MOST_STEPS = 40  # More would cost as much as solving the member alone.
_SLOW_MIXING = 30  # The ratio of the fastest rate to d_1 from which a dense preconditioner repays its cost.


class _Search(NamedTuple):
    """The members that are still being solved."""

    place: np.ndarray
    d: np.ndarray
    u: np.ndarray
    preconditioner: np.ndarray
    rate: np.ndarray
    v: np.ndarray
    amplitudes: np.ndarray
    """U^T diag(v) U"""
    direction: np.ndarray
    last_descent: np.ndarray
    last_gain: np.ndarray


def fill_in(found: Found, stack: Stack, c: np.ndarray, rtol: float, mode_rtol: float) -> None:
    """Solve every member that meets the tolerances. The others stay NaN. The stack is used up."""
    merges, with_structure = c > 0, found.structure_factor.size > 0
    inverse_c = np.where(merges, 1 / c, 0)  # Where c is 0, so is v.
    search = _begin(stack, c)
    for step in range(1, _MOST_STEPS + 1):
        place, d, u, _, rate, v, amplitudes = search[:7]
        stationary, net = u[:, :, 0] ** 2, d - rate[:, None] / 2
        pair_rates = net[:, :, None] + net[:, None, :]
        pair_rates[:, 0, 0] = np.inf
        mode = amplitudes / pair_rates
        image = inverse_c * v + np.vecdot(u @ mode, u)
        time, slope = np.vecdot(v, image), inner(mode, mode)
        residual = merges * (time[:, None] * stationary - image)

        # No pair's rate is above 2 d_max, which bounds how far T lies above its least value.
        excess = np.vecdot(residual, residual / (inverse_c + 0.5 / d[:, -1:])) * rate
        lag, gap = np.abs(time * rate - 1), d[:, 1] / rate - 1
        rounding = ROUNDING * d[:, -1] / d[:, 1]
        error, mode_error = excess + lag, np.sqrt(excess / gap) + lag / gap
        if with_structure:  # P is the eigenvector over sqrt(Q_i Q_j), which amplifies its error.
            error = np.maximum(error, 2 * (mode_error + rounding) / stationary.min(axis=1))
        done = (error + rounding <= rtol) & (mode_error + rounding * (1 + 1 / gap) <= mode_rtol)
        if done.any():
            norm, at = 1 + rate**2 * slope, place[done]
            found.t1[at], found.t2[at] = 1 / d[done, 1], 1 / _newton(rate, time, slope)[done]
            found.error[at], found.steps[at] = (error + rounding)[done], step
            found.elasticity_c[at] = (0 - np.vecdot(v, inverse_c * v) * rate / norm)[done]
            if with_structure:
                found.structure_factor[at] = _structure_factor(u[done], mode[done], rate[done], norm[done])
        going = ~done & (rounding < rtol) & np.isfinite(error)
        if not going.any():
            break
        rest = (pair_rates, residual, time, slope)
        if not going.all():
            search, rest = _Search(*(x[going] for x in search)), tuple(x[going] for x in rest)
        search = _step(search, inverse_c, *rest)


def _begin(stack: Stack, c: np.ndarray) -> _Search:
    """The spectrum, and the v of a pair that never meets again soon once it has parted."""
    d, u = np.linalg.eigh(stack.matrix)
    d[:, 0], d[:, 1], u[:, :, 0] = 0, np.maximum(d[:, 1], 0), stack.null

    stationary, local = stack.null**2, 1 / (1 / c + 0.5 / diagonal(stack.matrix))
    preconditioner = stack.matrix
    preconditioner[:] = 0
    diagonal(preconditioner)[:] = local
    if (slow := (d[:, -1] > _SLOW_MIXING * d[:, 1]) & (d[:, 1] > ROUNDING**0.5 * d[:, -1])).any():
        preconditioner[slow] = _dense_preconditioner(d[slow], u[slow], c)
    v = np.matvec(preconditioner, stationary)
    mean_field = np.vecdot(v, stationary)
    v, rate = v / mean_field[:, None], 1 / (1 / mean_field + 1 / d[:, 1])
    zero = np.zeros_like(v)
    return _Search(stack.place, d, u, preconditioner, rate, v, _in_modes(u, v), zero, zero, 1 + rate)


def _dense_preconditioner(d: np.ndarray, u: np.ndarray, c: np.ndarray) -> np.ndarray:
    """The inverse of T's matrix, with the first terms of the ADI series for 1 / (d_a + d_b)."""
    d = np.maximum(d - d[:, 1:2] / 4, d[:, 1:2] / 8)
    matrix, remainder = np.diag(np.where(c > 0, 1 / c, 0)), np.ones_like(d)
    for share in (1 / 6, 1 / 2, 5 / 6):
        shift = d[:, 1:2] ** share * d[:, -1:] ** (1 - share)
        factor = remainder * np.sqrt(2 * shift) / (d + shift)
        matrix = matrix + ((u * factor[:, None, :]) @ u.mT) ** 2
        remainder = remainder * (d - shift) / (d + shift)
    return np.linalg.inv(matrix) * np.outer(c > 0, c > 0)


def _step(search: _Search, inverse_c: np.ndarray, *evaluated: np.ndarray) -> _Search:
    """One step of Polak and Ribiere's conjugate gradients, along which sum_i Q_i v_i stays 1."""
    (pair_rates, residual, time, slope), stationary = evaluated, search.u[:, :, 0] ** 2
    descent, across = (np.matvec(search.preconditioner, x) for x in (residual, stationary))
    descent = descent - across * (np.vecdot(descent, stationary) / np.vecdot(across, stationary))[:, None]
    turn = np.maximum(np.vecdot(residual, descent - search.last_descent) / search.last_gain, 0)
    direction = descent + turn[:, None] * search.direction
    change, pull = _in_modes(search.u, direction), np.vecdot(residual, direction)
    length = pull / (np.vecdot(direction, inverse_c * direction) + inner(change, change / pair_rates))
    rate = _newton(search.rate, time - length * pull, slope)
    change *= length[:, None, None]
    change += search.amplitudes
    return search._replace(
        rate=np.minimum(rate, (search.rate + search.d[:, 1]) / 2),  # The root lies below the pole at d_1.
        v=search.v + length[:, None] * direction,
        amplitudes=change,
        direction=direction,
        last_descent=descent,
        last_gain=np.vecdot(residual, descent),
    )


def _newton(rate: np.ndarray, time: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """A step towards the root of rate - 1 / T, where `slope` is dT / d rate."""
    return rate + (1 / time - rate) / (1 + slope / time**2)


def _structure_factor(u: np.ndarray, mode: np.ndarray, rate: np.ndarray, norm: np.ndarray) -> np.ndarray:
    ratios = u / u[:, :, :1]
    return (1 - rate[:, None, None] * (ratios @ mode @ ratios.mT)) / norm[:, None, None]


def _in_modes(u: np.ndarray, v: np.ndarray) -> np.ndarray:
    """U^T diag(v) U. With v lifted to 0 or more it is an array times its transpose, at half the work."""
    least = v.min(axis=1, keepdims=True)
    scaled = np.sqrt(v - least)[:, :, None] * u
    product = scaled.mT @ scaled
    diagonal(product)[:] += least
    return product
