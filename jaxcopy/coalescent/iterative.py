"""T2 of any model by power iteration or restarted Arnoldi, on psi itself."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxcopy.coalescent import relaxation
from jaxcopy.coalescent.certificate import Certificate, certify, merging_rate, with_escapes
from jaxcopy.coalescent.request import Request
from jaxcopy.coalescent.results import Solution, normalised
from jaxcopy.linalg.arnoldi import arnoldi
from jaxcopy.linalg.power import power_iteration
from jaxcopy.model.prepared import Prepared
from jaxcopy.model.tiles import TiledPairs

Map = Callable[[Array], Array]
Iteration = Callable[[Map, Array, Array, Map, Array], tuple[Array, Array]]
"""(apply, start, shift, unfinished, max_steps) -> (vector, steps)"""

_FILTER = 4  # Products between two orthogonalisations, which cost more than a product does.


def solve_by_power(model: Prepared, request: Request, patience: Array) -> Solution:
    return _solve(power_iteration, model, request, patience, lambda condition: 200 * condition)


def solve_by_arnoldi(model: Prepared, request: Request, patience: Array) -> Solution:
    return _solve(_filtered_arnoldi, model, request, patience, lambda condition: 120 * jnp.sqrt(condition))


def _filtered_arnoldi(
    apply: Map, start: Array, shift: Array, unfinished: Map, max_steps: Array
) -> tuple[Array, Array]:
    def positive(vector: Array) -> Array:
        return vector.real * jnp.sign(vector.real.sum())

    pair, steps = arnoldi(
        lambda x: lax.fori_loop(0, _FILTER, lambda _, x: x + apply(x) / shift, x),
        start,
        jnp.real,
        lambda pair: unfinished(positive(pair.vector)),
        size=8 if start.size > 200**2 else 30,
        max_steps=max_steps // _FILTER,
    )
    return positive(pair.vector), steps * _FILTER


def _solve(
    iterate: Iteration, model: Prepared, request: Request, patience: Array, most_steps: Map
) -> Solution:
    slowest = relaxation.matrix_free(model, request.rtol, 10 * patience)
    # Further steps than these would mean that rounding has stalled the iteration.
    enough = most_steps(model.fastest / slowest.rate) + 1000
    max_steps = jnp.where(
        (enough < 10 * patience) & (slowest.error < 0.01), jnp.minimum(enough, 3 * patience), 0
    )

    def leading(
        sites: Array, *, transposed: bool, rate: Array | None = None
    ) -> tuple[Array, Array, Certificate, Array]:
        """The slowest mode among the pairs of these sites."""
        rates, q = model.rates.T if transposed else model.rates, model.stationary
        pairs = TiledPairs.of(rates, model.exits, model.c, request.sharding)
        support = pairs.open & pairs.outer(sites)

        def judge(x: Array) -> tuple[Array, Certificate]:
            decay = merging_rate(pairs, x, q) if rate is None else rate
            return decay, certify(pairs, x, support, decay, slowest.rate)

        def unfinished(x: Array) -> Array:
            found = judge(x)[1]
            return ~((found.vector_error if request.vectors else found.rate_error) <= request.rtol / 4)

        start = support * (pairs.outer(q) if transposed else 1.0)
        x, steps = iterate(
            lambda x: jnp.where(support, pairs(x), 0),
            start,
            1.05 * model.fastest,
            unfinished,
            max_steps * support.any(),
        )
        return pairs.untiled(x), *judge(x), steps

    # A right eigenvector reaches every pair, but has the closed class's rate only if nothing outlasts that.
    right, rate, found, steps = leading(model.closed | request.vectors, transposed=False)
    instant = (model.closed.sum() == 1) & (model.closed & jnp.isinf(model.c)).any()
    total, error, defined = with_escapes(
        jnp.where(instant, jnp.inf, rate), jnp.where(instant, 0, found.rate_error), slowest
    )
    if not request.vectors:
        return Solution(slowest, total, error, steps, None)
    if model.reversible:
        left, left_error = right * jnp.outer(model.stationary, model.stationary), found.vector_error
    else:
        left, _, (_, left_error), _ = leading(model.closed, transposed=True, rate=rate)
    return Solution(
        slowest, total, error, steps, normalised(right, left, found.vector_error + left_error, defined)
    )
