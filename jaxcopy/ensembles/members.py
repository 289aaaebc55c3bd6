"""What is measured of one member of an ensemble, whether it is solved alone or in a compiled batch."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxcopy.backend import evaluate, inner, is_on_host, to_host, xp
from jaxcopy.coalescent import methods
from jaxcopy.coalescent.results import as_timescales, one_or_nan, require_converged
from jaxcopy.coalescent.summaries import ring_profile
from jaxcopy.errors import ConvergenceError
from jaxcopy.model.model import Model
from jaxcopy.model.prepared import Prepared
from jaxcopy.operators.pairs import finite_part
from jaxcopy.precision import derivative_tolerance, float_type, tolerance
from jaxcopy.solvers.t2 import lanczos
from jaxcopy.solvers.types import Request, Solution, Wanted

Row = dict[str, Any]
"""One member's values, under the names of `Ensemble`'s fields."""
Columns = dict[str, np.ndarray]
"""The same for many members."""

_LANCZOS_BUDGET = 200_000.0  # Products with B: no limit, since a batch has no other method.


class Goal(NamedTuple):
    """What to find for each member."""

    rtol: float
    profile: bool = False
    elasticities: bool = False
    estimate: bool = False

    @property
    def wanted(self) -> Wanted:
        return "vectors" if self.profile else "slopes" if self.elasticities else "times"

    @property
    def solver_rtol(self) -> float:
        """As for any derivative, elasticities are solved for to the default tolerance or better."""
        return min(self.rtol, tolerance(None)) if self.elasticities else self.rtol


def attempt(find: Callable[[], Row], goal: Goal, num_sites: int = 0) -> Row:
    """The row that `find` gives, or one of NaN that says why it gave none.

    Memory that runs out is no fault of the member, and must not be saved as its result, so that is raised.
    """
    try:
        return find()
    except (ValueError, ConvergenceError) as error:
        if str(error).startswith("RESOURCE_EXHAUSTED"):  # JAX raises some of these as a ValueError.
            raise
        return failure(str(error), goal, num_sites)


def failure(reason: str, goal: Goal, num_sites: int = 0) -> Row:
    """A row of NaN, with the same names and shapes as a solved member's, so that the two can be stacked."""
    row: Row = {"t1": np.nan, "t2": np.nan, "converged": False, "steps": 0, "residual": np.inf}
    if goal.profile:
        row["profile"] = np.full(num_sites // 2 + 1, np.nan)
    if goal.elasticities:
        row["elasticity_c"] = np.nan
    if goal.estimate:
        row |= dict.fromkeys(["standard_error"] + ["elasticity_error"] * goal.elasticities, np.nan)
    return row | {"reasons": reason}


def solve_alone(model: Model, goal: Goal) -> Row:
    """A known model, by every method if need be. A miss raises `ConvergenceError`."""
    prepared, found, _ = methods.solve(model, methods.Job("auto", goal.solver_rtol, goal.wanted))
    row = to_host(evaluate(_row, prepared, found, goal))
    require_converged(row["residual"], goal.rtol, "P_d" if goal.profile else "T1 and T2")
    if not row["converged"]:
        raise ConvergenceError("The elasticities are not defined, or were not found accurately.")
    return row | {"reasons": ""}


def solve_in_batch(goal: Goal, model: Prepared) -> Row:
    """A traced, reversible model by Lanczos' method alone, which keeps the program small."""
    request = Request(goal.solver_rtol, _LANCZOS_BUDGET, goal.wanted)  # type: ignore[arg-type]
    return _row(model, lanczos.solve(model, request), goal, model.error)


def estimate_alone(key: Array, model: Model, goal: Goal) -> Row:
    """A known model, by sampling. A miss raises `ConvergenceError`."""
    from jaxcopy.simulation.estimate import estimate_t2  # Most ensembles never load the simulations.

    found = to_host(estimate_t2(key, model, rtol=goal.rtol))
    row = {"t1": found.t1, "t2": found.t2, "converged": True, "steps": int(found.events)}
    row |= {"residual": found.standard_error / (found.t2 or 1), "standard_error": found.standard_error}
    if goal.elasticities:
        row |= {"elasticity_c": found.elasticity_c, "elasticity_error": found.elasticity_error}
    return row | {"reasons": ""}


def _row(model: Prepared, found: Solution, goal: Goal, further_error: Any = 0.0) -> Row:
    """The values that `goal` asks for, all NaN if any of them missed the tolerance."""
    times = as_timescales(found, 1 / model.unit, goal.rtol, "auto")  # Members have site size 1.
    # A batch's errors come straight from its solver. `residual`, their maximum, would hide a negative one.
    errors, extras = [times.residual, found.error, found.relaxation.error], {}
    slopes, accurate = None, xp.asarray(True)
    if found.vectors is not None:
        errors.append(found.vectors.error)
        profile = ring_profile(found.vectors.right)
        extras["profile"] = to_host(profile) if is_on_host() else profile
        slopes = xp.diag(found.vectors.right) * xp.diag(found.vectors.left)
    elif found.slopes is not None:
        slopes, accurate = found.slopes.values, found.slopes.error <= max(goal.rtol, derivative_tolerance())
    if goal.elasticities:
        # d log T2 / d log c = -sum_i c_i slopes_i / rate, with rate = 1 / T2. Adding 0 turns -0 into 0.
        extras["elasticity_c"] = -inner(finite_part(model.c), slopes) / found.rate + 0.0
    # An error that is NaN or negative counts as infinite.
    error = xp.where(xp.stack(errors) >= 0, xp.stack(errors), xp.inf).max() + further_error
    converged = (error <= goal.rtol) & accurate
    values = {"t1": times.t1, "t2": times.t2, **extras}
    checked = {name: one_or_nan(converged) * value for name, value in values.items()}
    return checked | {"converged": converged, "steps": found.steps, "residual": error}


def with_misses_solved(batch: Columns, solve_again: Callable[[int], Row]) -> Columns:
    """The columns of a compiled batch, in which each member that missed is replaced by its row alone."""
    reasons = [""] * len(batch["converged"])
    for place in np.flatnonzero(~batch["converged"]).tolist():
        row = solve_again(place)
        reasons[place] = row["reasons"]
        for name, column in batch.items():
            column[place] = row[name]
    return batch | {"reasons": np.array(reasons)}


def stack(rows: Sequence[Row]) -> Columns:
    """Rows as columns. Floats take the working precision, though the host may have kept more digits."""
    columns = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    return {name: a.astype(float_type()) if a.dtype.kind == "f" else a for name, a in columns.items()}


def join(parts: Iterable[Columns]) -> Columns:
    """The members of all the parts, in order."""
    first, *rest = parts
    return {name: np.concatenate([part[name] for part in (first, *rest)]) for name in first}


def pick(columns: Columns, rows: Any) -> Columns:
    """The members at `rows`, which is a slice or an array of places."""
    return {name: column[rows] for name, column in columns.items()}
