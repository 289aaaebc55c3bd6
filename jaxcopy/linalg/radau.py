"""A stiff differential equation on the host, by Radau collocation.

Over each step x is a polynomial that meets the equation at some nodes, the last of which ends the step. So
what decays at once comes out exactly, however fast it is. SciPy's multistep methods stall, or accept a wrong
step, where a rate changes by a factor of e^30 or more.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse
from scipy.sparse.linalg import splu

_MOST_STEPS, _MOST_CORRECTIONS = 20_000, 25


class Equation(NamedTuple):
    slopes: Callable[[Any, Any], Any]
    """Of several times, and a row of x for each."""
    jacobian: Callable[[Any, Any], Any]
    lifetime: Callable[[Any], Any]
    """For how long from a time the Jacobian keeps its size. One far too large would fake convergence."""
    scale: Callable[[Any], Any]
    """What the error of each entry of x is relative to."""


@functools.cache
def _rule(stages: int) -> tuple[Any, ...]:
    """The nodes in (0, 1], and matrices from the changes there to Legendre coefficients and to slopes.

    Then the second matrix's eigenvalues and right and left vectors: one of each conjugate pair.
    """
    nodes = np.append(legendre.legroots([0] * (stages - 1) + [-1, 1]).real[:-1], 1)
    fit = np.linalg.inv(legendre.legvander(np.append(-1, nodes), stages))[:, 1:]
    derivative = 2 * legendre.legval(nodes, legendre.legder(fit)).T
    values, vectors = np.linalg.eig(derivative)
    upper = values.imag > 0
    return (nodes + 1) / 2, fit, derivative, values[upper], vectors[:, upper], np.linalg.inv(vectors)[upper]


def integrate(
    equation: Equation, x: Any, now: Any, times: Any, step: Any, rtol: Any, stages: int
) -> Iterator:
    """x at each of the rising times, for as long as it succeeds. `stages` is even, and `step` a first try."""
    nodes, fit, derivative, values, right, left = _rule(stages)
    waiting, trend, factored_for, expires = list(times), 0 * x, 0, now
    for _ in range(_MOST_STEPS):
        lifetime = equation.lifetime(now)
        step = min(step, lifetime, times[-1] - now)
        end = times[-1] if step == times[-1] - now else now + step
        if not end > now:
            return
        length = end - now
        at, changes = now + length * nodes, np.outer(length * nodes, trend)
        if step != factored_for or end > expires:
            jacobian = sparse.csc_array(equation.jacobian(now + length / 2, x + length / 2 * trend))
            shifts = sparse.diags_array(np.repeat(values / length, len(x)), format="csc")
            try:
                factors = splu(shifts - sparse.block_diag([jacobian] * len(values), "csc"), "MMD_AT_PLUS_A")
            except RuntimeError:  # It is singular, or not finite.
                return
            factored_for, expires = step, now + lifetime
        error = last = np.inf
        for _ in range(_MOST_CORRECTIONS):
            misfits = left @ (equation.slopes(at, x + changes) - derivative @ changes / length)
            correction = 2 * (right @ factors.solve(misfits.ravel()).reshape(misfits.shape)).real
            changes, allowed = changes + correction, rtol * equation.scale(x + changes[-1])
            if (size := np.abs(correction / allowed).max()) < 0.05:
                error = np.abs(fit[-1] @ changes / allowed).max()  # The polynomial's last coefficient.
            if size < 0.05 or not size < 2 * last:
                break
            last = size
        if error <= 1:
            while waiting and waiting[0] <= end:
                yield x + legendre.legval(2 * (waiting.pop(0) - now) / length - 1, fit @ changes)
            x, now, trend = x + changes[-1], end, (changes[-1] - changes[-2]) / (end - at[-2])
        # The step keeps its length where it can, so that the factors serve again.
        step = step * (2 if error < 0.5**stages else 1 if error <= 1 else 0.5)
