"""What is measured of one member of an ensemble, whether alone, in a stack or in a compiled batch."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxcopy.backend import evaluate, inner, on_host, to_host, xp
from jaxcopy.coalescent.results import as_quasistationary, as_timescales, one_or_nan, require_converged
from jaxcopy.coalescent.summaries import by_distance
from jaxcopy.errors import ConvergenceError
from jaxcopy.model.model import Model
from jaxcopy.model.prepared import Prepared
from jaxcopy.networks.network import Network
from jaxcopy.operators.pairs import finite_part
from jaxcopy.precision import derivative_tolerance, float_type, tolerance
from jaxcopy.solvers import chain
from jaxcopy.solvers.plan.engines import numpy_engine
from jaxcopy.solvers.plan.timescales import UNLIMITED, Job
from jaxcopy.solvers.t2 import stacked
from jaxcopy.solvers.types import Request, Solution, Wanted

Row = dict[str, Any]
"""One member's values, under the names of `Ensemble`'s fields."""
Columns = dict[str, np.ndarray]
"""The same for many members."""


class Rates(NamedTuple):
    """Each is one number, or one for each site."""

    m: Any
    c: Any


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
        if is_out_of_memory(error):
            raise
        return failure(str(error), goal, num_sites)


def is_out_of_memory(error: Exception) -> bool:
    """JAX raises some of these as a ValueError, and others as a RuntimeError."""
    return str(error).startswith("RESOURCE_EXHAUSTED")


def failure(reason: str, goal: Goal, num_sites: int = 0) -> Row:
    """A row of NaN, with the same names and shapes as a solved member's, so that the two can be joined."""
    row: Row = {"t1": np.nan, "t2": np.nan, "converged": False, "steps": 0, "residual": np.inf}
    if goal.profile:
        row["profile"] = np.full(num_sites // 2 + 1, np.nan)
    if goal.elasticities:
        row["elasticity_c"] = np.nan
    if goal.estimate:
        row |= dict.fromkeys(["standard_error"] + ["elasticity_error"] * goal.elasticities, np.nan)
    return row | {"reasons": reason}


def model_of(network: Network, rates: Rates) -> Model:
    with on_host():
        return Model.from_network(network, *rates)


def solve_alone(network: Network, rates: Rates, goal: Goal) -> Row:
    """A known network, by every method if need be."""

    def solve() -> Row:
        job = Job("auto", goal.solver_rtol, goal.wanted)
        prepared, found, _ = chain.solve(model_of(network, rates), job)
        row = to_host(evaluate(_row, prepared, found, goal))
        require_converged(row["residual"], goal.rtol, "P_d" if goal.profile else "T1 and T2")
        if not row["converged"]:
            raise ConvergenceError("The elasticities are not defined, or were not found accurately.")
        return row | {"reasons": ""}

    return attempt(solve, goal, network.num_sites)


def solve_stack(weights: np.ndarray, rates: Rates, goal: Goal) -> Columns:
    """Undirected networks of one size, from their weights in an array of shape (members, N, N)."""
    size, limits = weights.shape[-1], np.finfo(float_type())
    m, c = (np.broadcast_to(rate, size).astype(float) for rate in rates)
    rtol = goal.solver_rtol - float(limits.eps)  # The answers are rounded to the working precision.
    mode_rtol = derivative_tolerance() / 10 if goal.elasticities else np.inf

    def solve() -> Columns:
        found = stacked.solve(weights, m, c, rtol, mode_rtol, goal.profile)
        values: Row = {"t1": found.t1, "t2": found.t2}
        converged = (found.t1 >= limits.tiny) & (found.t2 <= limits.max)  # T2 is never below T1.
        if goal.profile:
            values["profile"] = by_distance(xp.asarray(found.structure_factor))
        if goal.elasticities:
            values["elasticity_c"] = found.elasticity_c
        return values | {"converged": converged, "steps": found.steps, "residual": found.error + limits.eps}

    return numpy_engine(size).run(solve)


def solve_in_batch(goal: Goal, model: Prepared) -> Row:
    """A traced, reversible model by Lanczos' method alone, which keeps the program small."""
    request = Request(goal.solver_rtol, UNLIMITED, goal.wanted)  # type: ignore[arg-type]
    return _row(model, chain.run_method("lanczos", model, request), goal)


def estimate_alone(key: Array, network: Network, rates: Rates, goal: Goal) -> Row:
    """A known network, by sampling."""
    from jaxcopy.simulation.estimate import estimate_t2  # Most ensembles never load the simulations.

    def estimate() -> Row:
        found = to_host(estimate_t2(key, model_of(network, rates), rtol=goal.rtol))
        row = {"t1": found.t1, "t2": found.t2, "converged": True, "steps": int(found.events)}
        row |= {"residual": found.standard_error / (found.t2 or 1), "standard_error": found.standard_error}
        if goal.elasticities:
            row |= {"elasticity_c": found.elasticity_c, "elasticity_error": found.elasticity_error}
        return row | {"reasons": ""}

    return attempt(estimate, goal)


def _row(model: Prepared, found: Solution, goal: Goal) -> Row:
    """The values that `goal` asks for, all NaN if any of them missed the tolerance."""
    reporting = (found, 1 / model.unit, goal.rtol, "auto")  # Members have site size 1.
    times = as_timescales(*reporting)
    values, converged, error = {"t1": times.t1, "t2": times.t2}, times.converged, times.residual
    if goal.profile:
        mode = as_quasistationary(*reporting)
        values["profile"], error = by_distance(mode.structure_factor), xp.maximum(error, mode.residual)
        slopes, converged = xp.diag(mode.structure_factor) * xp.diag(mode.distribution), error <= goal.rtol
    elif found.slopes is not None:
        slopes = found.slopes.values
        converged = converged & (found.slopes.error <= max(goal.rtol, derivative_tolerance()))
    if goal.elasticities:
        # d log T2 / d log c = -sum_i c_i slopes_i / rate, with rate = 1 / T2. Adding 0 turns -0 into 0.
        values["elasticity_c"] = -inner(finite_part(model.c), slopes) / found.rate + 0.0
    checked = {name: one_or_nan(converged) * value for name, value in values.items()}
    return checked | {"converged": converged, "steps": found.steps, "residual": error}


def rows_or_again(columns: Columns, solve_again: Callable[[int], Row]) -> list[Row]:
    """The rows of a stack or a batch. Each member that missed is solved again, by its place."""
    rows = (dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True))
    return [row | {"reasons": ""} if row["converged"] else solve_again(k) for k, row in enumerate(rows)]


def as_columns(rows: Sequence[Row]) -> Columns:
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
