"""Coalescence times and their adjoint for m_ij = m_ji, both from one diagonalisation.

Let -A = U diag(d) U^T, and let L^+ invert X -> -A X - X A away from the constant mode. With G v the diagonal
of L^+ diag(v), the times are

    T = t (1 - L^+ diag(z)),    (1 / c + G) z = 1,    t = N^2 / sum(z)

For a loss with dloss/dT = W, the adjoint solves the same pair equation with W in place of the ones:

    adjoint = s + L^+ (W - diag(y + s z)),    (1 / c + G) y = diag(L^+ W),    sum(y + s z) = sum(W)

An N x N result X is kept as X U. That saves a product, and its rows have the same inner products as X's.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxcopy.backend import Engine, inner, matmul, overwrite, xp
from jaxcopy.backend.lapack import Factors, eigh, lu_factor, lu_solve
from jaxcopy.inference.links import Gradient, Links, dense_rates
from jaxcopy.linalg.linear_solve import Descent, conjugate_gradients
from jaxcopy.linalg.lyapunov import approximate_diagonal_map

# A solve starts from the last one's answer, and cuts that residual by this factor. So its error follows the
# length of the optimiser's step: loose early in a fit, and tight at the end.
_WARM_REDUCTION = 0.01
_COLD_REDUCTION = 1e-8  # The first solve starts from 0, and has the whole way to go.
_ROUNDING = 1e-14  # A relative residual that is not worth reducing.
_MOST_STEPS = 50  # The preconditioner is good to a few percent, so one or two are usual.


class _System(NamedTuple):
    """The diagonalisation for one set of rates, which the times and their adjoint share."""

    modes: Array
    """U"""
    kernel: Array
    """1 / (d_a + d_b), and 0 for the constant mode."""
    c: Array
    preconditioner: Factors

    def in_modes(self, diagonal: Array) -> Array:
        """U^T diag(diagonal) U"""
        return matmul(self.modes.T * diagonal[None, :], self.modes)

    def inverted(self, in_modes: Array) -> Array:
        """(L^+ R) U, from U^T R U."""
        return matmul(self.modes, self.kernel * in_modes)

    def diagonal(self, rows: Array) -> Array:
        """That of X, from X U."""
        return xp.einsum("ia,ia->i", rows, self.modes)


class SymmetricTimes:
    """The times among the `sampled` sites, for one set of rates after another."""

    def __init__(self, links: Links, sampled: np.ndarray, engine: Engine) -> None:
        self._links, self._sampled, self._engine = links, sampled, engine
        self._z: Any = np.zeros(links.num_sites)
        self._y: Any = self._z
        self._reduction = _COLD_REDUCTION

    def solve(self, rates: np.ndarray, c: np.ndarray) -> np.ndarray:
        arguments = (self._links, rates, c, self._sampled, self._z, self._reduction)
        self._system, self._forward, times = self._engine.run(_times, *arguments)
        self._rates = rates
        return np.asarray(times)

    def gradient(self, by_times: np.ndarray) -> Gradient:
        """Of a loss whose derivative by the last `solve`'s times is the symmetric array `by_times`."""
        solved = (self._links, self._rates, self._sampled, self._system, self._forward)
        gradient, y = self._engine.run(_gradient, *solved, by_times, self._y, self._reduction)
        if np.isfinite(gradient.correction):  # The next solves start from these, unless they failed.
            self._z, self._y, self._reduction = np.asarray(self._forward.x), y, _WARM_REDUCTION
        return gradient


def _system(links: Links, rates: Array, c: Array) -> _System:
    hops, size = dense_rates(links, rates), links.num_sites
    exits = hops.sum(axis=1)
    # Moving the constant mode to the top keeps it out of a slowest mode whose rate is nearly 0.
    # No other rate exceeds 2 max(exits), so 3 puts it last. It is then rolled to the front, with rate 0.
    decay, modes = eigh(xp.diag(exits) - hops + 3 * exits.max() / size)
    decay, modes = overwrite(xp.roll(decay, 1), 0, 0), xp.roll(modes, 1, axis=1)
    kernel = overwrite(1 / (decay[:, None] + decay[None, :]), (0, 0), 0)
    approximation = approximate_diagonal_map(decay, modes, xp.zeros(()), 1)
    return _System(modes, kernel, c, lu_factor(approximation + xp.diag(1 / c)))


def _solve(
    system: _System, constant: float, source: Array | float, guess: Array, reduction: float
) -> Descent:
    """(1 / c + G) x = constant + diag(L^+ source), for a `source` in the modes.

    It carries L^+ (source - diag(x)) U. x is z for the times, and y for the adjoint.
    """

    def apply(x: Array) -> tuple[Array, Array]:
        rows = system.inverted(system.in_modes(-x))
        return x / system.c - system.diagonal(rows), rows

    rows = system.inverted(source - system.in_modes(guess))
    start = Descent(guess, rows, constant + system.diagonal(rows) - guess / system.c)
    goal = xp.maximum(
        reduction * xp.linalg.norm(start.residual), _ROUNDING * xp.linalg.norm(guess / system.c)
    )
    return conjugate_gradients(apply, lambda r: lu_solve(system.preconditioner, r), start, goal, _MOST_STEPS)


def _times(
    links: Links, rates: Array, c: Array, sampled: Array, guess: Array, reduction: float
) -> tuple[_System, Descent, Array]:
    system = _system(links, rates, c)
    forward = _solve(system, 1.0, 0.0, guess, reduction)
    t = links.num_sites**2 / forward.x.sum()
    return system, forward, t * (1 + matmul(forward.carried[sampled], system.modes[sampled].T))


def _gradient(
    links: Links,
    rates: Array,
    sampled: Array,
    system: _System,
    forward: Descent,
    by_times: Array,
    guess: Array,
    reduction: float,
) -> tuple[Gradient, Array]:
    """The gradient, and y for the next solve to start from. The letters are those at the top of this file."""
    z, sampled_modes = forward.x, system.modes[sampled]
    backward = _solve(system, 0.0, matmul(sampled_modes.T, matmul(by_times, sampled_modes)), guess, reduction)
    t, s = links.num_sites**2 / z.sum(), (by_times.sum() - backward.x.sum()) / z.sum()
    merging, adjoint = backward.x + s * z, backward.carried + s * forward.carried

    def across_links(rows: Array) -> Array:
        return rows[links.sources] - rows[links.targets]

    by_links = -2 * t * rates * xp.einsum("ea,ea->e", across_links(adjoint), across_links(forward.carried))
    by_c = -t * merging * z / system.c
    # The times are exact for a 1 / c that is too large by residual / z.
    return Gradient(by_links, by_c, -t * inner(merging, forward.residual)), backward.x
