"""Carrying out a plan for T1 and T2: its methods run in turn, until one meets the tolerance."""

import contextlib
import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcopy.backend import compiled, kernel, on_host, select, to_host, try_in_turn, xp
from jaxcopy.backend.rescue import rescued
from jaxcopy.backend.xla import materialised
from jaxcopy.errors import TooLargeError
from jaxcopy.model.model import Model
from jaxcopy.model.prepared import Prepared, prepare, prepare_rates, with_merging
from jaxcopy.precision import derivative_tolerance
from jaxcopy.solvers import t1
from jaxcopy.solvers.plan.engines import numpy_engine
from jaxcopy.solvers.plan.timescales import METHODS, Job, Plan, Step, plan
from jaxcopy.solvers.t2 import lanczos, power_arnoldi
from jaxcopy.solvers.types import Request, Slopes, Solution, Vectors, unsolved
from jaxcopy.tracing import held_fixed


class Answer(NamedTuple):
    model: Prepared
    solution: Solution
    method: str
    """The last one that ran. Under a transformation, the one that was asked for."""


def solve(model: Model, job: Job, *, strict: bool = True) -> Answer:
    """With `strict`, a known model that is not valid raises."""
    chosen, request = plan(model, job), Request(job.rtol, 0.0, job.wanted, job.sharding)
    if chosen.is_traced:
        name = job.method if isinstance(job.method, str) else "auto"
        return Answer(*_traced(model, job, chosen, request), name)
    with on_host():  # Which spares asking again whether a program is being traced.
        prepared, tried = prepare(model, strict=strict), list[str]()
    try:
        found = _in_turn(chosen.steps, prepared, request, job.for_gradient, tried)
    except jax.errors.JaxRuntimeError:  # The device ran out of memory, or its library failed.
        if not (others := tuple(name for name in dict.fromkeys(tried) if name != tried[-1])):
            raise
        return solve(model, job._replace(method=others), strict=strict)
    return Answer(prepared, found, tried[-1])


def _in_turn(
    steps: tuple[Step, ...], model: Prepared, request: Request, for_gradient: bool, tried: list | None = None
) -> Solution:
    def attempt(step: Step, earlier: Solution | None = None) -> Solution:
        if tried is not None:
            tried.append(step.method)
        relaxation = earlier.relaxation if earlier and request.spectrum is None else request.relaxation
        asked = dataclasses.replace(request, budget=step.budget, tuning=step.tuning, relaxation=relaxation)
        if step.rows is None:
            found = step.engine.run(run_method, step.method, model, asked, *step.options, static=(0,))
        else:
            padded = model.padded(step.rows, dense=METHODS[step.method].is_dense)
            found = step.engine.run(run_method, step.method, padded, asked, static=(0,))
            found = _trimmed(found if step.engine.kind == "traced" else to_host(found), model.size)
        return found if earlier is None else _best_of(earlier, found)

    def missed(found: Solution) -> Array:
        return _falls_short(found, request.rtol, for_gradient) & (model.error <= request.rtol)

    if not steps:
        return _as_run(model, unsolved(model.size, request))
    return try_in_turn(attempt(steps[0]), [functools.partial(attempt, step) for step in steps[1:]], missed)


def run_method(name: str, model: Prepared, request: Request, *options: Any) -> Solution:
    via_vectors = request.wanted == "slopes" and (model.size == 1 or not request.tuning.short_slopes)
    asked = dataclasses.replace(request, wanted="vectors") if via_vectors else request
    method = _single_site if model.size == 1 else METHODS[name].solve
    return _as_run(model, method(model, asked, *options), via_vectors)


def _as_run(model: Prepared, found: Solution, via_vectors: bool = False) -> Solution:
    """With the error of Q_k added to the method's own. An error that is NaN becomes infinite."""
    relaxation, rate, error, steps, vectors, slopes = found

    def total(error: Array) -> Array:
        return xp.where((error >= 0) & model.valid, error + model.error, xp.inf)

    if vectors is not None:
        vectors = vectors._replace(error=total(xp.where(vectors.defined, vectors.error, xp.inf)))
        if via_vectors:
            slopes, vectors = Slopes(_diagonal_products(vectors.right, vectors.left), vectors.error), None
    elif slopes is not None:
        slopes = slopes._replace(error=total(slopes.error))
    relaxation = relaxation._replace(error=total(relaxation.error))
    return Solution(relaxation, rate, total(error), steps.astype(int), vectors, slopes)


@kernel()
def _diagonal_products(right: Array, left: Array) -> Array:
    return xp.diag(right) * xp.diag(left)


def _single_site(model: Prepared, request: Request, *_: Any) -> Solution:
    zero, one = xp.zeros(()), xp.ones((1, 1))
    vectors = Vectors(one, one, zero, xp.isfinite(model.c[0])) if request.wanted == "vectors" else None
    return Solution(t1.of_single_site(), model.c[0], zero, xp.asarray(0), vectors)


def _trimmed(found: Solution, size: int) -> Solution:
    """Without the ghost sites."""
    return jax.tree.map(lambda leaf: leaf[(slice(size),) * leaf.ndim] if np.ndim(leaf) else leaf, found)


def _falls_short(found: Solution, rtol: Array, for_gradient: bool) -> Array:
    short, loose = (found.error > rtol) | (found.relaxation.error > rtol), derivative_tolerance()
    if found.vectors is not None:
        return short | (found.vectors.defined & (found.vectors.error > (loose if for_gradient else rtol)))
    return short if found.slopes is None else short | (found.slopes.error > loose)


def _best_of(old: Solution, new: Solution) -> Solution:
    """Keep whichever of T1, T2 and the vectors or slopes is better in each."""

    def better(old: Any, new: Any) -> Any:
        return new and select(new.error <= old.error, new, old)

    rate, error, steps = select(new.error <= old.error, *((x.rate, x.error, x.steps) for x in (new, old)))
    parts = (better(old.vectors, new.vectors), better(old.slopes, new.slopes))
    return Solution(better(old.relaxation, new.relaxation), rate, error, steps, *parts)


def _traced(model: Model, job: Job, chosen: Plan, request: Request) -> tuple[Prepared, Solution]:
    """Whatever depends only on known rates is found now, and enters the program as a constant."""
    rates, steps = prepare_rates(model, hopeful=chosen.is_hopeful), chosen.steps
    if chosen.ahead:
        request = numpy_engine(rates.size).run(_found_ahead, chosen, rates, request)
        assert request.relaxation is not None
        with on_host():
            is_too_slow = request.relaxation.rate < lanczos.least_gap(rates, steps[0].budget)
        if steps[1:] and steps[0].method == "lanczos" and is_too_slow:
            steps = steps[1:]
    merging = held_fixed((model.c, model.site_size))
    program = compiled(_program, (0, 1, 2))
    return program(steps, chosen.spare, job._replace(rtol=0.0), rates, merging, request)


def _found_ahead(chosen: Plan, rates: Prepared, request: Request) -> Request:
    if chosen.ahead == "spectrum":
        spectrum = t1.symmetric_spectrum(rates)
        slowest = t1.from_spectrum(rates, spectrum, request.rtol)
        return dataclasses.replace(request, relaxation=slowest, spectrum=spectrum)
    method = lanczos if rates.reversible else power_arnoldi
    return dataclasses.replace(
        request, relaxation=method.find_t1(rates, request.rtol, chosen.steps[0].budget)
    )


def _program(
    steps: tuple[Step, ...],
    spare: tuple[Step, ...] | None,
    job: Job,
    rates: Prepared,
    merging: tuple[Array, Array],
    request: Request,
) -> tuple[Prepared, Solution]:
    # The compiler would work on constants as it compiles, far more slowly than the program does.
    rates, request = materialised((rates, request))
    model = with_merging(rates, *merging)
    found = _in_turn(steps, model, request, job.for_gradient)
    if spare is None:
        return model, found

    def in_numpy(so_far: tuple, problem: tuple) -> tuple:
        with contextlib.suppress(TooLargeError):
            steps = plan(problem[0], job._replace(rtol=float(problem[1])), numpy_only=True).steps
            return _solved_again(steps, job, so_far, problem)
        return so_far

    def exported(so_far: tuple, problem: tuple) -> tuple:
        if not (steps or spare):
            raise ValueError("The dissection method runs on the host, and so cannot be exported.")
        return _solved_again(spare, job, so_far, problem)

    # A stiff member of a batch then costs only its own solve.
    missed = _falls_short(found, request.rtol, job.for_gradient) & model.valid
    problem = (Model(model.rates, model.c, xp.ones(()), model.reversible), request.rtol)
    so_far = (found, model.component, model.closed, model.log_weights, model.error)
    found, component, closed, log_weights, error = rescued(so_far, missed, problem, in_numpy, exported)
    return dataclasses.replace(
        model, component=component, closed=closed, log_weights=log_weights, error=error
    ), found


def _solved_again(steps: tuple[Step, ...], job: Job, so_far: tuple, problem: tuple) -> tuple:
    """The better of two solutions, and what is then known of Q_k."""
    if not steps:
        return so_far
    model, request = prepare(problem[0], strict=False), Request(problem[1], 0.0, job.wanted)
    found = _in_turn(steps, model, request, job.for_gradient)
    slowest = found.relaxation._replace(eigenvalue=found.relaxation.eigenvalue * model.unit)
    found = _best_of(so_far[0], found._replace(relaxation=slowest, rate=found.rate * model.unit))
    return found, model.component, model.closed, model.log_weights, model.error
