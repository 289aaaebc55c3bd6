"""T2 under detailed balance by Lanczos' method, on X = D^(1/2) psi D^(1/2), where B is symmetric.

1. Find T1. It gives the gap above T2's rate, and so both the cost and the error bound.
2. Start from psi = 1, whose first steps have a closed form.
3. Take steps until the bound meets `rtol`. On a large network the last ones are in float32.
4. For P and Q, run the steps again to add up the eigenvector, and check it.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxcopy.backend import kernel, matmul, select, update_if, xp
from jaxcopy.backend.tridiagonal import Ritz, eigenvector
from jaxcopy.linalg import lanczos
from jaxcopy.model.prepared import Prepared
from jaxcopy.operators.generator import symmetrised
from jaxcopy.operators.pairs import Pairs, finite_part
from jaxcopy.operators.strips import for_lanczos
from jaxcopy.precision import epsilon, float_type, is_double
from jaxcopy.progress import report
from jaxcopy.solvers import t1
from jaxcopy.solvers.error_bounds import Scales, enclose
from jaxcopy.solvers.t2.lanczos_start import Start
from jaxcopy.solvers.types import (
    Relaxation,
    Request,
    Slopes,
    Solution,
    Vectors,
    normalised,
    reversed_in_time,
    unsolved,
)

_STEPS_PER_ROOT_CONDITION = 5.0  # Steps to 1e-9, over sqrt(|B| / gap).
_LEAST_OVERLAP = 1 / 8
_SAMPLED_STEPS = 256  # For the slopes, or N / 2 if that is more. Slower solves are the spectral method's.


class _Bounds(NamedTuple):
    """The errors of a Ritz pair. `next_rate` bounds from below B's second decay rate, which is -lambda_1."""

    next_rate: Array
    fastest: Array
    first_alpha: Array

    def gap(self, ritz: Ritz) -> Array:
        """From the Ritz value up to the next rate. It vanishes as T2 approaches T1.

        We then use residual / 8, which assumes that the Ritz vector overlaps the eigenvector by at least 1/8.
        """
        return xp.maximum(
            self.next_rate - ritz.value, _LEAST_OVERLAP * ritz.residual + xp.finfo(float_type()).tiny
        )

    def truncation(self, ritz: Ritz) -> Array:
        """The Kato-Temple bound on the rate's relative error, residual^2 / gap."""
        return ritz.residual**2 / self.gap(ritz) / ritz.value

    def rounding(self, ritz: Ritz) -> Array:
        """The first row is as accurate as it is small. The others count by their share of the mode."""
        return 8 * epsilon() * (self.first_alpha + self.fastest * ritz.tail) / ritz.value

    def float32_rounding(self, ritz: Ritz) -> Array:
        """Rounding the later steps errs in proportion to their share of the mode, (residual / gap)^2."""
        return xp.finfo(xp.float32).eps * self.fastest * self.truncation(ritz) / self.gap(ritz)

    def float32_residual(self, ritz: Ritz) -> Array:
        """What that rounding adds to the residual."""
        return xp.finfo(xp.float32).eps * self.fastest * ritz.residual / self.gap(ritz)

    def least_residual(self, ritz: Ritz) -> Array:
        """Below this rounding, further steps only add copies of the mode."""
        return 4 * epsilon() * self.fastest * xp.sqrt(ritz.tail)

    def angle(self, ritz: Ritz, residual: Array) -> Array:
        """Between the Ritz vector and the eigenvector."""
        return residual / xp.maximum(self.next_rate - ritz.value, 0)


def least_gap(model: Prepared, budget: Array | float) -> Array:
    """The least rate of relaxation at which so many steps will do."""
    return model.fastest * (_STEPS_PER_ROOT_CONDITION / budget) ** 2


def find_t1(model: Prepared, rtol: Array, budget: Array | float) -> Relaxation:
    """It is left unfinished once it shows that T2 would exceed the budget."""
    return t1.of_reversible(model, rtol, least_gap(model, budget))


def solve(model: Prepared, request: Request) -> Solution:
    slowest = request.relaxation or find_t1(model, request.rtol, request.budget)
    worthwhile = (slowest.rate >= least_gap(model, request.budget)) & (slowest.error < 0.01)
    max_steps = xp.where(worthwhile, 3 * request.budget, 0).astype(int)
    return update_if(
        worthwhile,
        lambda _: _iterate(model, request, slowest, max_steps),
        unsolved(model.size, request, slowest),
    )


def _iterate(model: Prepared, request: Request, slowest: Relaxation, max_steps: Array) -> Solution:
    hops, shift = symmetrised(model.rates), model.fastest / 4
    negated = Pairs.of(hops.with_values(-hops.values), model.exits + shift / 2, -model.c, request.sharding)
    operator, start = for_lanczos(negated), Start.of(model)
    bounds = _Bounds(slowest.rate * (1 - slowest.error), model.fastest, start.first_alpha)
    shortfall, float32_shortfall = _goals(model, request, bounds)

    state, sample = start.recurrence(operator, shift), None
    if request.wanted == "slopes":
        state = state._replace(samples=xp.zeros((_sampled_steps(model.size), model.size)))
        sample = functools.partial(_diagonal, operator)
    converge = functools.partial(
        lanczos.converge,
        max_steps=max_steps,
        block=1 if model.size >= 64 else 4,  # On a tiny network a look costs several steps.
        sample=sample,
    )
    in_float32_from = Ritz(xp.ones(()), xp.zeros(()), xp.zeros(()))  # A residual of 0 adds no error.
    if not (request.tuning.float32_steps and is_double()) or request.wanted == "vectors":
        ritz, state = converge(operator, state, shortfall)
    else:
        ritz, state = converge(
            operator, state, lambda ritz: xp.minimum(shortfall(ritz), float32_shortfall(ritz))
        )
        in_float32_from = select(shortfall(ritz) > 1, ritz, in_float32_from)
        half_p, next_vector = map(operator.narrowed, (state.half_p, state.next_vector))
        state = state._replace(half_p=half_p, next_vector=next_vector)
        ritz, state = converge(operator.in_float32(), state, shortfall, ritz=ritz)

    error = bounds.truncation(ritz) + bounds.rounding(ritz) + bounds.float32_rounding(in_float32_from)
    solution = Solution(slowest, ritz.value, error, state.matrix.size)
    if request.wanted == "times":
        return solution

    weights = eigenvector(state.matrix, ritz.value)
    if request.wanted == "slopes":
        rows = xp.arange(len(state.samples))
        later = matmul(weights[rows], xp.where((rows < state.matrix.size)[:, None], state.samples, 0))
        diagonal = start.combined(weights).diagonal + later
        residual = ritz.residual + bounds.least_residual(ritz) + bounds.float32_residual(in_float32_from)
        error = _elasticity_error(model, bounds, ritz, residual)
        return solution._replace(slopes=Slopes(diagonal**2 / (weights**2).sum(), error))

    first_steps = start.array(operator, start.combined(weights))
    x = lanczos.combine(operator, first_steps, start.recurrence(operator, shift), state, weights)
    return solution._replace(vectors=_vectors(model, request, solution, operator.square(x)))


def _goals(model: Prepared, request: Request, bounds: _Bounds) -> tuple[Callable[[Ritz], Array], ...]:
    """The error over its goal: as it is, and as float32 steps from here on would leave it."""

    def shortfall(ritz: Ritz) -> Array:
        report("T2 by Lanczos' method", bounds.truncation(ritz))
        of_rate = bounds.truncation(ritz) / (request.rtol / 2)
        if request.wanted == "times":
            return of_rate
        if request.wanted == "slopes":
            error = _elasticity_error(model, bounds, ritz, ritz.residual) / request.slopes_rtol
        else:  # psi divides X by up to the least Q_k, and its check costs another factor of some tens.
            error = (
                64
                * bounds.angle(ritz, ritz.residual)
                / xp.where(model.closed, model.stationary, 1).min()
                / request.rtol
            )
        return xp.fmin(xp.fmax(error, of_rate), ritz.residual / bounds.least_residual(ritz))

    def float32_shortfall(ritz: Ritz) -> Array:
        of_rate = bounds.float32_rounding(ritz) / (request.rtol / 3)
        if request.wanted == "times":
            return of_rate
        error = _elasticity_error(model, bounds, ritz, bounds.float32_residual(ritz))
        return xp.maximum(of_rate, error / request.slopes_rtol)

    return shortfall, float32_shortfall


def _elasticity_error(model: Prepared, bounds: _Bounds, ritz: Ritz, residual: Array) -> Array:
    """The elasticity is the sum of c_i X_ii^2 over the rate, and the diagonal is a small part of X."""
    weight = xp.maximum(finite_part(model.c).max() / ritz.value, 1 / (model.stationary**2).sum())
    return 2 * bounds.angle(ritz, residual) * xp.sqrt(weight)


def _sampled_steps(size: int) -> int:
    return min(max(size // 2, _SAMPLED_STEPS), t1.room_for_steps(size))


@kernel()
def _diagonal(pairs: Pairs, x: Array) -> Array:
    return pairs.diagonal_of(x)


def _vectors(model: Prepared, request: Request, found: Solution, x: Array) -> Vectors:
    """Check psi in its own frame, since that of X hides errors where Q_k is tiny."""
    pairs, scales = model.pairs(sharding=request.sharding), Scales.of(model, found.relaxation)
    psi, error = _checked(pairs, x, model.root, model.present, found.rate, scales)
    return normalised(psi, reversed_in_time(psi, model.log_weights), error)


@kernel()
def _checked(
    pairs: Pairs, x: Array, root: Array, sites: Array, rate: Array, scales: Scales
) -> tuple[Array, Array]:
    support = pairs.open_among(sites)
    psi = xp.where(support, x / xp.outer(root, root), 0)
    return psi, enclose(psi, pairs(psi), support, rate, scales).of_vector
