"""Coalescence times and their adjoint for m_ij = m_ji, both from one diagonalisation.

The times solve -B T = 1. For a loss with dloss/dT = W, the adjoint solves the same with W in place of the 1.
As in `reduction.resolvent`, each is a constant plus some X, and rests on the `Bordered` equations.

With -A = U diag(d) U^T, X is kept as X U. That saves two products, and its rows have the same inner products.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxcopy.backend import Engine, cond, inner, matmul, while_loop, xp
from jaxcopy.inference.links import Gradient, Links, dense_rates
from jaxcopy.linalg.lyapunov import Diagonalised
from jaxcopy.solvers.reduction.equations import Bordered, Merging
from jaxcopy.solvers.reduction.resolvent import Resolvent
from jaxcopy.solvers.t1 import spectrum_with_null

# A solve starts from the last one's answer, and cuts that error by this factor. So its own follows the
# length of the optimiser's step: loose early in a fit, and tight at the end.
_WARM_REDUCTION = 0.01
_COLD_REDUCTION = 1e-8  # The first solve starts from 0, and has the whole way to go.
_ROUNDING = 1e-14  # A relative correction that is not worth making.
# The preconditioner is good to a few percent, so one correction is usual. It is in float32, and so fails
# where links are 1e-8 times as fast as the rest. Later corrections therefore solve with G itself.
_ROUGH_STEPS, _MOST_STEPS = 5, 16


class _System(NamedTuple):
    """For one set of rates. The times and their adjoint share it."""

    modes: Diagonalised
    equations: Bordered
    c: Array


class _Solution(NamedTuple):
    unknowns: Any
    """The flux v, and then N times the constant."""
    rows: Any
    """X U"""
    missing: tuple[Any, Any]
    """The residuals of the equations: of the sites, and of the balance."""
    correction: Any
    steps: Any


class SymmetricTimes:
    """The times among the `sampled` sites, for one set of rates after another."""

    def __init__(self, links: Links, sampled: np.ndarray, engine: Engine) -> None:
        self._links, self._sampled, self._engine = links, sampled, engine
        self._for_times: Any = np.zeros(links.num_sites + 1)
        self._for_adjoint: Any = self._for_times
        self._reduction = _COLD_REDUCTION

    def solve(self, rates: np.ndarray, c: np.ndarray) -> np.ndarray:
        arguments = (self._links, rates, c, self._sampled, self._for_times, self._reduction)
        self._system, self._forward, times = self._engine.run(_times, *arguments)
        self._rates = rates
        return np.asarray(times)

    def gradient(self, by_times: np.ndarray) -> Gradient:
        """Of a loss whose derivative by the last `solve`'s times is the symmetric array `by_times`."""
        solved = (self._links, self._rates, self._sampled, self._system, self._forward)
        gradient, adjoint = self._engine.run(_gradient, *solved, by_times, self._for_adjoint, self._reduction)
        if np.isfinite(gradient.correction):  # The next solves start from these, unless they failed.
            self._for_times, self._for_adjoint = np.asarray(self._forward.unknowns), adjoint
            self._reduction = _WARM_REDUCTION
        return gradient


def _system(links: Links, rates: Array, c: Array) -> _System:
    hops, ones = dense_rates(links, rates), xp.ones(links.num_sites)
    exits = hops.sum(axis=1)
    spectrum = spectrum_with_null(xp.diag(exits) - hops, ones / links.num_sites**0.5)
    modes = Diagonalised.build(*spectrum, ones, xp.zeros(()))
    return _System(modes, Resolvent.around(modes, Merging.of(c, 2 * exits)).equations, c)


def _solve(system: _System, source: Array | float, total: Any, guess: Array, reduction: float) -> _Solution:
    """-B X = R, given the sum of R, and U^T R U apart from its constant mode. The flux is NaN if it fails."""
    modes, equations, c = system

    def plus(old: _Solution, x: Array, source: Array | float = 0.0) -> _Solution:
        """Each part is updated by its change, so that rounding never stalls the residual."""
        rows = matmul(modes.vectors, source - modes.in_modes(x[:-1]))
        sites, balance = equations.left_sides(x, -xp.einsum("ia,ia->i", rows, modes.vectors))
        missing = (old.missing[0] - sites, old.missing[1] - balance)
        correction = cond(
            old.steps < _ROUGH_STEPS,
            lambda: equations.roughly(*missing),
            lambda: equations.solve(modes.diagonal_map, *missing, _WARM_REDUCTION),
        )
        return _Solution(old.unknowns + x, old.rows + rows, missing, correction, old.steps + 1)

    def error(now: _Solution) -> Array:
        """In the diagonal of the solution, v / c, which holds its smallest entries."""
        return xp.linalg.norm(now.missing[0] / equations.merging.of_pair) + xp.linalg.norm(
            now.correction[:-1] / c
        )

    first = plus(_Solution(0.0, 0.0, (0.0, total / len(modes.vectors)), 0.0, 0), guess, modes.kernel * source)
    goal = xp.maximum(reduction * error(first), _ROUNDING * xp.linalg.norm(guess[:-1] / c))
    found = while_loop(
        lambda now: (error(now) > goal) & (now.steps < _MOST_STEPS),
        lambda now: plus(now, now.correction),
        first,
    )
    return found._replace(unknowns=xp.where(error(found) <= goal, found.unknowns, xp.nan))


def _times(
    links: Links, rates: Array, c: Array, sampled: Array, guess: Array, reduction: float
) -> tuple[_System, _Solution, Array]:
    system, size = _system(links, rates, c), links.num_sites
    forward = _solve(system, 0.0, size**2, guess, reduction)
    uneven = matmul(forward.rows[sampled], system.modes.vectors[sampled].T)
    return system, forward, forward.unknowns[-1] / size + uneven


def _gradient(
    links: Links,
    rates: Array,
    sampled: Array,
    system: _System,
    forward: _Solution,
    by_times: Array,
    guess: Array,
    reduction: float,
) -> tuple[Gradient, Array]:
    """The gradient, and the adjoint's unknowns for the next solve to start from."""
    sampled_modes = system.modes.vectors[sampled]
    source = matmul(sampled_modes.T, matmul(by_times, sampled_modes))
    backward = _solve(system, source, by_times.sum(), guess, reduction)
    flux, adjoint_flux = forward.unknowns[:-1], backward.unknowns[:-1]

    def across_links(rows: Array) -> Array:
        return rows[links.sources] - rows[links.targets]

    by_links = -2 * rates * xp.einsum("ea,ea->e", across_links(backward.rows), across_links(forward.rows))
    # The times are exact for a 1 / c that is too large by the residual over the flux.
    correction = -inner(adjoint_flux, forward.missing[0] / system.equations.merging.of_pair)
    return Gradient(by_links, -adjoint_flux * flux / system.c, correction), backward.unknowns
