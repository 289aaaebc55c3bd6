"""`ensemble` under `grad`, `jit` or `vmap`, whose networks are known while m and c may be traced.

The derivatives by one m and one c follow from the elasticities, so the host solves the members as usual.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import sequential_vmap

from jaxcopy.backend.rescue import call_on_host
from jaxcopy.coalescent.timescales import timescales
from jaxcopy.ensembles.members import Columns, Goal, Rates, Row, as_columns, attempt, failure, model_of
from jaxcopy.ensembles.mixed import read_parts, solve_part, solve_stream
from jaxcopy.model.model import Model
from jaxcopy.networks.network import Network
from jaxcopy.operators.pairs import finite_part
from jaxcopy.precision import is_double
from jaxcopy.solvers.plan.batches import route_of_networks
from jaxcopy.tracing import held_fixed, is_traced, without_derivative


def solve(members: list[Network | Row], rates: Rates, goal: Goal, batch_size: int | None) -> dict[str, Any]:
    """The columns of an `Ensemble`. `reasons` is among them only if the values are known now."""
    most_sites = max((each.num_sites for each in members if isinstance(each, Network)), default=0)
    fixed, with_slopes = held_fixed(rates), goal._replace(elasticities=goal.elasticities or is_traced(rates))
    by_site = any(is_traced(rate) and rate.ndim for rate in rates)
    route = route_of_networks(most_sites, fixed, by_site=by_site)
    if route == "traced":
        rows = [_traced_row(member, rates, goal) for member in members]
        return {name: jnp.stack([row[name] for row in rows]) for name in rows[0].keys() - {"reasons"}}
    if route == "host":
        found = as_columns(solve_stream(members, Rates(*map(np.asarray, fixed)), with_slopes, batch_size))
    else:
        found = _by_callback(members, fixed, with_slopes)
    columns: dict[str, Any] = without_derivative(found, rates)
    if is_traced(rates):
        m, c = (rate if is_traced(rate) else jnp.ones(()) for rate in rates)
        # A failed member's NaN is kept out of the products, or it would spoil the others' gradients.
        t1, t2, slope = (
            jnp.where(found["converged"], found[name], 0) for name in ("t1", "t2", "elasticity_c")
        )
        for name, value in (("t1", t1 * (held_fixed(m) / m)), ("t2", _with_slopes(t2, slope, m, c))):
            columns[name] = jnp.where(found["converged"], value, columns[name])
    return {name: column for name, column in columns.items() if goal.elasticities or name != "elasticity_c"}


@jax.custom_jvp
def _with_slopes(t2: Array, elasticity_c: Array, m: Array, c: Array) -> Array:
    return t2


@_with_slopes.defjvp
def _with_slopes_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (_, elasticity_c, m, c), (_, _, dm, dc) = primals, tangents
    t2, by_c = _with_slopes(*primals), without_derivative(elasticity_c, m, c)  # Second derivatives are NaN.
    return t2, t2 * ((-1 - by_c) * (dm / m) + by_c * (dc / c))


def _by_callback(members: list[Network | Row], rates: Rates, goal: Goal) -> Columns:
    """The compiled program waits while NumPy solves the members."""
    parts, double = list(read_parts(members, lambda *_: False)), is_double()

    def arrays(rows: list[Row]) -> Columns:
        return {name: column for name, column in as_columns(rows).items() if name != "reasons"}

    def on_the_host(_: Columns, rates: Rates) -> Columns:
        with jax.enable_x64(double):
            known = Rates(*map(np.asarray, rates))
            found = arrays([row for part in parts for row in solve_part(part, known, goal)])
        return {name: column.astype(blank[name].dtype) for name, column in found.items()}

    blank = arrays([failure("", goal)] * len(members))
    blank["steps"] = blank["steps"].astype(np.int32)  # A type that both precisions have.
    return sequential_vmap(lambda rates: call_on_host(on_the_host, blank, rates))(
        Rates(*map(jnp.asarray, rates))
    )


def _traced_row(member: Network | Row, rates: Rates, goal: Goal) -> Row:
    """One network in a program of its own, which has every derivative."""
    if not isinstance(member, Network):
        return without_derivative(member, rates)

    def find(scale: Any) -> Any:
        c = (
            jnp.where(jnp.isinf(rates.c), rates.c, scale * finite_part(rates.c))
            if goal.elasticities
            else rates.c
        )
        return timescales(Model.from_network(member, rates.m, c), rtol=goal.rtol)

    def row() -> Row:
        model_of(member, Rates(1.0, 1.0))  # With traced rates, a fault of the links would not be raised.
        times, change = jax.jvp(find, (1.0,), (1.0,)) if goal.elasticities else (find(1.0), None)
        values = {name: getattr(times, name) for name in ("t1", "t2", "converged", "steps")}
        values["residual"] = without_derivative(held_fixed(times.residual), rates)
        return values | ({"elasticity_c": change.t2 / times.t2} if change else {}) | {"reasons": ""}

    found = attempt(row, goal)
    return without_derivative(found, rates) if found["reasons"] else found
