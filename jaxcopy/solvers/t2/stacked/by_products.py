"""The times of members that mix quickly, with no eigenvector of S, which would take most of the work.

All of -B's rates but the slowest lie between d_1 and 2 d_max + max c. A Chebyshev polynomial in B, taken in
float32, damps those. One product in float64 then gives the rate, and Kato and Temple's bound on its error.
"""

import numpy as np

from jaxcopy.linalg.inverse_iteration import generic_vector
from jaxcopy.solvers.t2.stacked.stack import ROUNDING, Found, Stack, diagonal, inner

_SMOOTHING_STEPS = 12  # They bring the guess of d_1 within about half of it.
_START = 12  # The error before the first step is seldom more, on small worlds and scale-free networks.


def fill_in(found: Found, stack: Stack, c: np.ndarray, rtol: float) -> None:
    """Solve those members that this suits. The others stay NaN."""
    if not (hopeful := _is_hopeful(stack, c, rtol)).any():
        return
    stack = stack.only(hopeful)
    d = np.linalg.eigvalsh(stack.matrix)
    low, high = d[:, 1], 2 * d[:, -1] + c.max()
    steps = _steps(low, high, rtol)
    order = np.argsort(-steps)
    if not len(order := order[steps[order] <= _most_steps(len(c))]):
        return
    stack, low, high, steps = stack.only(order), low[order], high[order], steps[order].astype(int)

    x = _filtered(stack, c, low, high, steps)
    image = _pair_product(stack.matrix, c, x)
    norm = inner(x, x)
    rate = inner(x, image) / norm
    image -= rate[:, None, None] * x
    gap = low - ROUNDING * high - rate
    excess = inner(image, image) / norm / gap + ROUNDING * high
    error = excess / (rate - excess)
    done = (gap > 0) & (error > 0) & (error <= rtol)
    for column, values in zip(found[:4], (1 / low, 1 / rate, error, steps), strict=True):
        column[stack.place[done]] = values[done]


def _most_steps(size: int) -> float:
    """So many products were measured to cost as much as the eigenvectors and the reduction."""
    return min(28, 290 / size**0.5)


def _steps(low: np.ndarray, high: np.ndarray, rtol: float) -> np.ndarray:
    return np.ceil(np.log(_START / rtol) / (2 * np.arccosh((high + low) / (high - low)))).clip(1)


def _is_hopeful(stack: Stack, c: np.ndarray, rtol: float) -> np.ndarray:
    """Whether few steps may do, and float32's rounding leaves room.

    One smoothed vector guesses d_1. The guess is too high, so the steps must fit with some to spare.
    """
    fastest, probe = 2 * diagonal(stack.matrix).max(axis=1), np.asarray(generic_vector(c.shape))
    probe = probe - stack.null * np.vecdot(stack.null, probe)[:, None]
    for _ in range(_SMOOTHING_STEPS):
        probe -= np.matvec(stack.matrix, probe) / fastest[:, None]
    low = np.vecdot(probe, np.matvec(stack.matrix, probe)) / np.vecdot(probe, probe)
    high, rate = 2 * fastest + c.max(), np.vecdot(stack.null**4, 1 / (1 / c + 1 / fastest[:, None]))
    has_room = (np.finfo(np.float32).eps * high) ** 2 <= rtol * rate * low
    return has_room & (_steps(low, high, rtol) <= 0.8 * _most_steps(len(c)))


def _pair_product(matrix: np.ndarray, c: np.ndarray, x: np.ndarray) -> np.ndarray:
    """-B x in the symmetric form, for a `matrix` of -S."""
    half = matrix @ x
    image = half + half.mT
    diagonal(image)[:] += c * diagonal(x)
    return image


def _filtered(
    stack: Stack, c: np.ndarray, low: np.ndarray, high: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    """T_steps of B, mapped so that it stays within 1 from `low` to `high`. The `steps` must be falling."""
    scale = (-4 / (high - low))[:, None]
    matrix, scaled_c = (stack.matrix * scale[:, :, None]).astype(np.float32), (scale * c).astype(np.float32)
    diagonal(matrix)[:] = scale * (diagonal(stack.matrix) - (high + low)[:, None] / 4)
    null = stack.null.astype(np.float32)
    now = null[:, :, None] * null[:, None, :]
    diagonal(now)[:] /= 1 + c / (2 * diagonal(stack.matrix))  # The chance to part before merging.
    before, now = now, _pair_product(matrix, scaled_c, now) / 2
    result = np.empty(now.shape)
    for going in (np.arange(1, steps[0])[:, None] < steps).sum(axis=1):
        result[going : len(now)] = now[going:]
        following = _pair_product(matrix[:going], scaled_c[:going], now[:going])
        following -= before[:going]
        before, now = now, following
    result[: len(now)] = now
    return result
