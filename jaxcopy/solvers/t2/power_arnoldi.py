"""T2 of any model by power iteration or restarted Arnoldi, on psi itself."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxcopy.backend import fori_loop, inner, kernel, matmul, update_if, while_loop, xp
from jaxcopy.backend.xla import materialised
from jaxcopy.linalg.arnoldi import arnoldi
from jaxcopy.linalg.power import power_iteration
from jaxcopy.model.prepared import Prepared
from jaxcopy.operators.pairs import Pairs, finite_part, symmetric_outer, with_diagonal
from jaxcopy.progress import report
from jaxcopy.solvers import t1
from jaxcopy.solvers.error_bounds import Errors, Scales, enclose, merging_rate, with_escapes
from jaxcopy.solvers.types import Relaxation, Request, Solution, normalised, reversed_in_time, unsolved
from jaxcopy.tracing import pytree, static

_POWER_STEPS, _ARNOLDI_STEPS = 20, 25  # To 1e-9: over the condition number, and over its root.
_FILTER = 4  # Products between two orthogonalisations, which cost more than a product does.
_SWEEPS = 8  # Between two residuals. They gain about three digits, which is all that the last rate allows.
_FIRST_SWEEP = 0.5  # Half a sweep removes the modes that alternate, as on a bipartite network.
_LEAST_GAIN = 0.7  # Sweeps that shrink the error by less give way to Arnoldi.
_LARGE = 200  # Sites, beyond which Arnoldi's basis is short, since moving it costs more than the products.


class _Assessment(NamedTuple):
    rate: Array
    errors: Errors
    finished: Array


@pytree
class _Problem:
    """The slowest mode of `pairs` among the pairs of some sites."""

    pairs: Pairs
    sites: Array
    exits: Array
    stationary: Array
    level: Array
    """What hops leave unchanged: a constant, or Q_k if they are transposed."""
    weights: Array
    """The sum that hops conserve, scaled so that it is 1 for `level`."""
    known_rate: Array | None
    shift: Array
    """Just above the fastest rate, so that 1 + B / shift has no negative entry."""
    scales: Scales
    rtol: Array
    for_vector: bool = static()
    """Whether `rtol` is for the vector, or only for its rate."""

    @property
    def support(self) -> Array:
        return self.pairs.open_among(self.sites)

    def operator(self) -> Callable[[Array], Array]:
        support = self.support
        return lambda x: xp.where(support, self.pairs(x), 0)

    def assess(self, x: Array) -> tuple[_Assessment, Array]:
        """How good x is, and its residual."""
        moved = self.pairs.moved(x)
        rate = (
            merging_rate(self.pairs, x, moved, self.stationary)
            if self.known_rate is None
            else self.known_rate
        )
        image = self.pairs.completed(moved, x)
        errors = enclose(x, image, self.support, rate, self.scales)
        error = errors.of_vector if self.for_vector else errors.of_rate
        report("T2 by iteration", error)
        return _Assessment(rate, errors, error <= self.rtol), image + rate * x


class _Iterate(NamedTuple):
    x: Array
    assessment: _Assessment
    steps: Array


Iteration = Callable[[_Problem, Array, Array], _Iterate]
"""Takes the problem, the start and the most steps."""


def solve_by_power(model: Prepared, request: Request) -> Solution:
    return _solve(_power, lambda condition: _POWER_STEPS * condition, model, request)


def solve_by_arnoldi(model: Prepared, request: Request) -> Solution:
    return _solve(_sweeps_then_arnoldi, lambda condition: _ARNOLDI_STEPS * xp.sqrt(condition), model, request)


def find_t1(model: Prepared, rtol: Array, budget: Array | float) -> Relaxation:
    """Its products are with one vector, so it can afford more of them than T2."""
    return t1.matrix_free(model, rtol, xp.maximum(10 * budget, 4 * model.size))


def _solve(
    iterate: Iteration, usual_steps: Callable[[Array], Array], model: Prepared, request: Request
) -> Solution:
    slowest = request.relaxation or find_t1(model, request.rtol, request.budget)
    usual = usual_steps(model.fastest / slowest.rate)
    # Far more steps than usual would mean that rounding has stalled the iteration.
    worthwhile = (usual < request.budget) & (slowest.error < 0.01)
    max_steps = xp.where(worthwhile, xp.minimum(10 * usual + 1000, 2 * request.budget), 0)
    return update_if(
        worthwhile,
        lambda _: _solve_given_t1(iterate, model, request, slowest, max_steps),
        unsolved(model.size, request, slowest),
    )


def _solve_given_t1(
    iterate: Iteration, model: Prepared, request: Request, slowest: Relaxation, max_steps: Array
) -> Solution:
    wants_vectors = request.wanted == "vectors"
    # Where the closed class is one site with infinite c, no pair is left in it.
    instant = (model.closed.sum() == 1) & (model.closed & xp.isinf(model.c)).any()

    def leading(sites: Array, *, transposed: bool, rate: Array | None = None) -> _Iterate:
        """The slowest mode among the pairs of these sites."""
        q, ones = model.stationary, 1.0 * sites
        level, weights = (q, ones) if transposed else (ones, q)
        problem = _Problem(
            pairs=model.pairs(transposed=transposed, sharding=request.sharding),
            sites=sites,
            exits=model.exits,
            stationary=q,
            level=level,
            weights=weights,
            known_rate=rate,
            shift=1.05 * model.fastest,
            scales=Scales.of(model, slowest),
            rtol=request.rtol / 4,
            for_vector=wants_vectors,
        )
        return iterate(problem, _start(problem), max_steps * ~(instant & (sites.sum() == 1)))

    # A right eigenvector reaches every pair, but has the closed class's rate only if nothing outlasts that.
    right, (rate, errors, _), steps = leading(
        model.present if wants_vectors else model.closed, transposed=False
    )
    decay = with_escapes(xp.where(instant, xp.inf, rate), xp.where(instant, 0, errors.of_rate), slowest)
    solution = Solution(slowest, decay.rate, decay.error, steps)
    if not wants_vectors:
        return solution
    if model.reversible:
        left, left_errors = reversed_in_time(right, model.log_weights), errors
    else:
        left, (_, left_errors, _), _ = leading(model.closed, transposed=True, rate=rate)
    error = errors.of_vector + left_errors.of_vector
    return solution._replace(vectors=normalised(right, left, error, decay.has_vectors))


@kernel()
def _start(problem: _Problem) -> Array:
    """Level, except that a pair on one site may merge before it parts."""
    pairs, parting = problem.pairs, 2 * problem.exits
    unmerged = xp.where(parting > 0, parting / (parting + finite_part(pairs.c)), 1)
    start = with_diagonal(xp.outer(problem.level, problem.level), unmerged * problem.level**2)
    return pairs.sharded(xp.where(problem.support, start, 0))


@kernel()
def _power(problem: _Problem, start: Array, max_steps: Array) -> _Iterate:
    x, steps, _ = power_iteration(
        problem.operator(), start, problem.shift, lambda x: ~problem.assess(x)[0].finished, max_steps
    )
    return _Iterate(x, problem.assess(x)[0], steps)


def _sweeps_then_arnoldi(problem: _Problem, start: Array, max_steps: Array) -> _Iterate:
    def by_arnoldi(swept: _Iterate) -> _Iterate:
        found = _arnoldi(problem, swept.x, max_steps)
        return found._replace(steps=swept.steps + found.steps)

    swept = _sweeps(problem, start, max_steps)
    return update_if(~swept.assessment.finished & (max_steps > 0), by_arnoldi, swept)


@kernel()
def _arnoldi(problem: _Problem, start: Array, max_steps: Array) -> _Iterate:
    apply, large = problem.operator(), problem.sites.size > _LARGE

    def positive(vector: Array) -> Array:
        return vector.real * xp.sign(vector.real.sum())

    pair, steps = arnoldi(
        lambda x: fori_loop(0, _FILTER, lambda _, x: x + apply(x) / problem.shift, x),
        start,
        xp.real,
        lambda pair: ~problem.assess(positive(pair.vector))[0].finished,
        size=8 if large else 30,
        max_steps=max_steps // _FILTER,
    )
    x = positive(pair.vector)
    if large:
        return _Iterate(x, problem.assess(x)[0], steps * _FILTER)
    # Sums over a long basis leave noise on the smallest entries, which plain steps clear.
    cleared = _power(problem, x, xp.minimum(max_steps, 1000))
    return cleared._replace(steps=cleared.steps + steps * _FILTER)


class _Sweeping(NamedTuple):
    iterate: _Iterate
    unfinished: Array


def _sweeps(problem: _Problem, start: Array, max_steps: Array) -> _Iterate:
    """Jacobi sweeps for as long as they gain quickly, which on a well-mixed network is to the end.

    They work on a correction, in float32 and with no basis, so they move far less memory than Arnoldi does.
    """
    narrow = problem.pairs.in_float32()

    def advance(state: _Sweeping) -> _Sweeping:
        x, before, steps = state.iterate
        now, residual = _assessed(problem, x)
        report("T2 by iteration", now.errors.of_rate)
        error, last_error = now.errors.of_vector, before.errors.of_vector
        # The first sweeps start from a poor rate, and may lose ground.
        gaining = (steps == 0) | (error < xp.where(steps == _SWEEPS, xp.inf, _LEAST_GAIN * last_error))
        going = ~now.finished & gaining & (steps < max_steps)
        x = update_if(going, lambda x: _swept(problem, narrow, x, residual, now.rate), x)
        return _Sweeping(_Iterate(x, now, steps + going * _SWEEPS), going)

    unknown = xp.full((), xp.nan)
    assessment = _Assessment(unknown, Errors(unknown, unknown), xp.asarray(False))
    first = _Sweeping(_Iterate(start, assessment, xp.asarray(0)), xp.asarray(True))
    return while_loop(lambda state: state.unfinished, advance, first).iterate


@kernel()
def _assessed(problem: _Problem, x: Array) -> tuple[_Assessment, Array]:
    now, residual = problem.assess(x)
    return now, residual.astype(xp.float32)


@kernel(donate=(2,))
def _swept(problem: _Problem, pairs: Pairs, x: Array, residual: Array, rate: Array) -> Array:
    """Correct x by sweeping towards the y with B y + rate y = -residual, in float32.

    A sweep divides what is left by the rate at which each pair changes, e_i + e_j. That is too much for an
    error f_i in which only one lineage is astray, since the other's hops do nothing to it. So those errors
    are found by averaging over the other lineage, and get the share e_j / (e_i + e_j) that they would miss.
    """
    parts = (residual, rate, problem.exits, problem.level, problem.weights)
    source, rate, exits, level, weights = (xp.asarray(part, xp.float32) for part in parts)
    loss = with_diagonal(exits[:, None] + exits[None, :], 2 * exits + finite_part(pairs.c))
    pace = xp.where(problem.support & (loss > 0), 1 / loss, 0)
    wait, missed = xp.where(exits > 0, 1 / exits, 0), exits * level

    def sweep(left: Array) -> Array:
        mean = matmul(weights, left)
        astray = wait * (mean - inner(weights, mean).astype(xp.float32) * level)
        return pace * (left + symmetric_outer(astray, missed))

    def advance(_: Array, y: Array) -> Array:
        return y + sweep(materialised(source + pairs(y) + rate * y))

    y = fori_loop(1, _SWEEPS, advance, _FIRST_SWEEP * sweep(source))
    return xp.abs(x + (y + pairs.transpose(y)) / 2)  # The compiler may round (i, j) and (j, i) differently.
