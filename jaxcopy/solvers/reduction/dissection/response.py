"""G v for the pairs of modes that are not both slow, to a known relative error.

With x_a = d_a - rate / 2, G has the kernel 1 / (x_a + x_b). The sweeps give (r(x_a) + r(x_b)) / (x_a + x_b),
and `poles` makes r = 1/2 on the fast modes. So the pairs of fast modes come out right. A slow mode a with all
the fast ones lacks the share 1/2 - r(x_a), which a solve with L + d_a - rate supplies. What the sweeps make
of the slow pairs is known, and is subtracted.
"""

import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from jaxcopy.linalg.linear_solve import conjugate_gradients
from jaxcopy.solvers.reduction.dissection.poles import poles_for
from jaxcopy.solvers.reduction.dissection.slow_modes import EPSILON, SlowModes

_SOLVE_SHARE = 0.05  # Of the error that the poles are allowed.
_DIFFERENCE = 3e-3  # Of the way to G's pole: a step that balances a slope's noise with its curvature.
_MOST_STEPS = 200  # A solve's condition number is near 2, so fifteen are usual.


Sweeps = Callable[[np.ndarray, np.ndarray], Iterable[np.ndarray]]
"""Takes v and the shifts, and gives a `sweep` for each shift."""


class Response(NamedTuple):
    fast: np.ndarray
    """G v"""
    swept: np.ndarray
    """What the sweeps alone gave. It is positive if v is."""
    mixed_norm: float
    """The squared norm of X on the pairs of a slow mode and a fast one."""
    fast_form: float
    """What the pairs of two fast modes add to v . G v."""
    error: float
    """Of v . G v, from the poles."""
    rounding: float
    """The same from rounding."""
    leaning: float
    """What the error of the slow modes may add to the rate, if their pairs have the norm 1."""


class Responder:
    """Applies G at any rate, with as few poles as the accuracy allows."""

    def __init__(self, modes: SlowModes, sweeps: Sweeps) -> None:
        self._modes, self._sweeps = modes, sweeps
        self._top = 2 * modes.laplacian.diagonal().max()  # No mode is faster, by Gershgorin's theorem.
        # The rate stays below d_1 and the lowest fast one, so the same poles serve every rate.
        self._low = modes.lowest_fast - min(1.001 * modes.rates[1], modes.lowest_fast) / 2
        self._poles = functools.cache(functools.partial(poles_for, self._low, self._top))

    def __call__(self, v: np.ndarray, rate: float, accuracy: float) -> Response:
        modes, u = self._modes, self._modes.vectors
        if u.shape[1] == len(v):
            return Response(0 * v, 0 * v, 0.0, 0.0, 0.0, 0.0, 0.0)
        poles, x = self._poles(accuracy), modes.rates - rate / 2
        swept = poles.weights @ np.array(list(self._sweeps(v, 1j * poles.omegas - rate / 2)))
        amplitudes = u.T @ (v[:, None] * u)
        sources = v[:, None] * u - u @ amplitudes
        mixed = self._with_fast(modes.fast_part(sources), modes.rates - rate, _SOLVE_SHARE * accuracy)
        mended = 2 * mixed * (0.5 - poles.halves(x)) - u @ (poles.kernel(x) * amplitudes)
        fast = swept + np.vecdot(u, mended)
        form, mixed_form = v @ fast, 2 * np.vdot(sources, mixed)
        # Rounding moves each rate by the spacing of the floats at the fastest.
        rounding = EPSILON * self._top / self._low * abs(v @ swept)
        leaning = 4 * modes.angle * np.linalg.norm(sources)
        error = (poles.error + 2 * _SOLVE_SHARE * accuracy) * abs(form)
        return Response(fast, swept, 2 * np.vdot(mixed, mixed), form - mixed_form, error, rounding, leaning)

    def fast_norm(self, v: np.ndarray, rate: float, accuracy: float) -> tuple[float, float]:
        """The squared norm of X on the pairs of fast modes, as the slope of their form, and its error."""
        reach = self._modes.lowest_fast - rate
        if np.isinf(reach):
            return 0.0, 0.0
        below, above = (self(v, rate + side * _DIFFERENCE * reach, accuracy) for side in (-1, 1))
        norm = (above.fast_form - below.fast_form) / (2 * _DIFFERENCE * reach)
        # The poles err smoothly, and so almost alike on both sides. The solves and rounding need not.
        noise = 4 * _SOLVE_SHARE * above.error + above.rounding
        return norm, noise / (_DIFFERENCE * reach) + _DIFFERENCE**2 * abs(norm)

    def _with_fast(self, sources: np.ndarray, shifts: np.ndarray, rtol: float) -> np.ndarray:
        """(L + shift)^(-1) on the fast modes, with a shift for each column."""
        modes = self._modes
        return conjugate_gradients(  # type: ignore[return-value]
            lambda x: modes.fast_part(modes.laplacian @ x + shifts * x),
            lambda residual: modes.fast_part(modes.solve(residual)),
            sources,  # type: ignore[arg-type]
            rtol,
            _MOST_STEPS,
        )
