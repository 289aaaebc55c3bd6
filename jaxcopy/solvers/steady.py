"""The steady state of pairs that are killed at a rate of their sites: (killing_i + killing_j - B) x = b."""

import functools
from collections.abc import Sequence

import numpy as np
from jax import Array

from jaxcopy.backend import to_host, try_in_turn, xp
from jaxcopy.backend.rescue import rescued
from jaxcopy.linalg.linear_solve import Solved
from jaxcopy.model.prepared import Prepared
from jaxcopy.operators.pairs import symmetric_part
from jaxcopy.precision import regularising_shift
from jaxcopy.solvers.linear_system import either_killed, solve_pairs
from jaxcopy.solvers.plan.steady import Attempt, attempts
from jaxcopy.solvers.reduction.resolvent import Resolvent, general_resolvent, spectral_resolvent
from jaxcopy.solvers.t1 import symmetric_spectrum


def resolvent_for(model: Prepared, killing: Array | None, is_spectral: bool) -> Resolvent:
    # Without mutation in the closed class the hops alone are singular. A slight shift is refined away.
    slight = regularising_shift() * xp.minimum(model.mean_field_rate, 1)
    if is_spectral:
        return spectral_resolvent(model, symmetric_spectrum(model, killing), xp.zeros(()))
    if killing is None:
        return general_resolvent(model, slight * (model.size == 1))
    return general_resolvent(model, slight, killing=killing)


def _solved(
    model: Prepared,
    killing: Array | None,
    b: Array,
    rtol: Array,
    transposed: bool,
    resolvent: Resolvent | bool,
) -> Solved:
    """With this resolvent, or with a new one that is spectral or not."""
    resolvent = resolvent_for(model, killing, resolvent) if isinstance(resolvent, bool) else resolvent
    b, resolvent = symmetric_part(b, model.open_pairs), resolvent.T if transposed else resolvent
    x, error = solve_pairs(model, resolvent, either_killed(killing), b, rtol, transposed=transposed)
    return Solved(x, error + model.error)


def steady_state(
    model: Prepared,
    killing: Array | None,
    b: Array,
    rtol: Array | float,
    transposed: bool,
    plan: Sequence[Attempt],
) -> Solved:
    """By each attempt in turn, until one meets `rtol`."""

    def attempt(step: Attempt, _: Solved | None = None) -> Solved:
        options = (rtol, transposed, step.is_spectral)
        if step.rows is None:
            return step.engine.run(_solved, model, killing, b, *options, static=(4, 5))
        padded = (None if x is None else np.pad(x, (0, step.rows - model.size)) for x in (killing, b))
        x, error = step.engine.run(
            _solved, model.padded(step.rows, dense=True), *padded, *options, static=(4, 5)
        )
        return Solved(to_host(x)[: model.size, : model.size], error)

    later = [functools.partial(attempt, step) for step in plan[1:]]
    return try_in_turn(attempt(plan[0]), later, lambda found: (model.error <= rtol) & ~(found.error <= rtol))


def traced_steady_state(
    model: Prepared, resolvent: Resolvent, killing: Array | None, b: Array, rtol: Array, transposed: bool
) -> Solved:
    """With one resolvent. The host rescues a miss, and an exported program holds the later attempts."""
    spare, on_host = attempts(model)[1:], attempts(model, numpy_only=True)

    def again(plan: list[Attempt], found: Solved, problem: tuple) -> Solved:
        model, killing, b, rtol = problem
        return steady_state(model, killing, b, rtol, transposed, plan) if plan else found

    found = _solved(model, killing, b, rtol, transposed, resolvent)
    missed = (model.error <= rtol) & ~(found.error <= rtol)
    fallbacks = (functools.partial(again, plan) for plan in (on_host, spare))
    return rescued(found, missed, (model, killing, b, rtol), *fallbacks)
