"""Carrying out the attempts of `plan.steady`, for any solver that is built on a resolvent.

A solver is called as `solve(model, *by_site, *others, rtol, transposed, is_spectral)`.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcopy.backend import to_host, try_in_turn
from jaxcopy.backend.rescue import rescued
from jaxcopy.linalg.linear_solve import Solved
from jaxcopy.model.prepared import Prepared
from jaxcopy.operators.generator import exit_rates
from jaxcopy.solvers.plan.steady import Attempt, attempts


class Problem(NamedTuple):
    model: Prepared
    rtol: Any
    by_site: tuple
    """Arrays whose every axis runs over the sites, and so is padded along with the model."""
    others: tuple = ()

    def is_missed_by(self, found: Solved) -> Any:
        """Whether another attempt is worth making. None can do better than the model's own error."""
        return (self.model.error <= self.rtol) & ~(found.error <= self.rtol)


def in_turn(
    solve: Callable, problem: Problem, transposed: bool = False, plan: Sequence[Attempt] = ()
) -> Solved:
    """By each attempt, until one meets `rtol`."""
    (model, rtol, by_site, others), size = problem, problem.model.size

    def attempt(step: Attempt, _: Solved | None = None) -> Solved:
        given = (model, *by_site)
        if rows := step.rows:
            given = (
                model.padded(rows, dense=True),
                *jax.tree.map(lambda x: np.pad(x, (0, rows - size)), by_site),
            )
        given = (*given, *others, rtol, transposed, step.is_spectral)
        x, error = step.engine.run(solve, *given, static=(len(given) - 2, len(given) - 1))
        return Solved(to_host(x)[..., :size, :size] if rows else x, error)

    first, *later = plan or attempts(model)
    return try_in_turn(
        attempt(first), [functools.partial(attempt, step) for step in later], problem.is_missed_by
    )


def with_rescue(solve: Callable, problem: Problem, transposed: bool, found: Solved) -> Solved:
    """`found` is a program's first attempt. The host rescues a miss; an export holds the later attempts."""

    on_host, later = attempts(problem.model, numpy_only=True), attempts(problem.model)[1:]

    def in_numpy(_: Solved, problem: Problem) -> Solved:
        # Sums that were rounded to float32 would leak lineages, and float64 would take the leak for real.
        rates = problem.model.rates
        exits = exit_rates(rates.with_values(rates.values.astype(np.float64)))
        model = dataclasses.replace(problem.model, exits=exits)
        return in_turn(solve, problem._replace(model=model), transposed, on_host)

    def exported(found: Solved, problem: Problem) -> Solved:
        return in_turn(solve, problem, transposed, later) if later else found

    return rescued(found, problem.is_missed_by(found), problem, in_numpy, exported)
