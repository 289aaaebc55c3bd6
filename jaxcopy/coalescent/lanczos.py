"""T2 under detailed balance by Lanczos' method, on X = D^(1/2) psi D^(1/2), where B is symmetric."""

import jax.numpy as jnp
from jax import Array

from jaxcopy.coalescent import relaxation
from jaxcopy.coalescent.certificate import certify
from jaxcopy.coalescent.request import Request
from jaxcopy.coalescent.results import Solution, normalised
from jaxcopy.linalg import lanczos
from jaxcopy.linalg.tridiagonal import Ritz, eigenvector
from jaxcopy.model.operators import (
    SymmetricPairs,
    finite_part,
    in_site_order,
    open_pairs,
    pair_sum,
    symmetrised,
)
from jaxcopy.model.prepared import Prepared
from jaxcopy.tracing import epsilon, update_if

_STEPS_PER_ROOT_CONDITION = 5.0  # Measured: steps to 1e-9 over sqrt(|B| / gap).


def solve(model: Prepared, request: Request, patience: Array) -> Solution:
    """Gives up at once if T1 shows that it would need more than `patience` steps."""
    least_gap = model.fastest * (_STEPS_PER_ROOT_CONDITION / patience) ** 2
    slowest = relaxation.by_lanczos(model, request.rtol, least_gap)
    max_steps = jnp.where((slowest.rate >= least_gap) & (slowest.error < 0.01), 3 * patience, 0)

    hops = symmetrised(model.rates)
    pairs, order = SymmetricPairs(hops.product(), model.exits, model.c).reordered()
    root = jnp.exp(model.log_weights / 2)[order]

    def apply(x: Array) -> Array:
        return request.spread(-pairs(request.spread(x)))

    def truncation(ritz: Ritz) -> Array:
        # B's next eigenvalue is lambda_1, so Kato and Temple's bound r^2 / gap applies.
        gap = slowest.rate * (1 - slowest.error) - ritz.value
        return ritz.residual**2 / jnp.maximum(gap, ritz.residual + jnp.finfo(gap).tiny) / ritz.value

    def unfinished(ritz: Ritz) -> Array:
        if not request.vectors:
            return truncation(ritz) > request.rtol / 2
        # psi divides X by up to min Q. Below rounding, further steps only add copies of the mode.
        goal = request.rtol * (slowest.rate - ritz.value) * root.min() ** 2 / 64
        return ritz.residual > jnp.maximum(goal, 4 * epsilon() * model.fastest * jnp.sqrt(ritz.tail))

    def opening() -> tuple[lanczos.Recurrence, Array]:
        return _opening(pairs, root, request.spread(hops.renumbered_dense(order)), request)

    stride = 1 if model.size >= 256 else 4
    ritz, matrix = lanczos.converge(apply, opening()[0], unfinished, max_steps, stride)
    rounding = 8 * epsilon() * (matrix.diagonal[0] + model.fastest * ritz.tail) / ritz.value
    solution = Solution(slowest, ritz.value, truncation(ritz) + rounding, matrix.size, None)
    if not request.vectors:
        return solution

    weights, (state, ones) = eigenvector(matrix, ritz.value), opening()
    second = jnp.where(state.matrix.size == 2, weights[1] * state.previous_scale, 0) * state.previous
    x = lanczos.combine(apply, ones / jnp.linalg.norm(ones) + second, state, matrix, weights)
    x, frame = in_site_order(x, order), in_site_order(jnp.outer(root, root), order)
    error = certify(model.pairs(), x / frame, open_pairs(model.c), ritz.value, slowest.rate).vector_error
    return solution._replace(vectors=normalised(x / frame, x * frame, error))


def _opening(
    pairs: SymmetricPairs, root: Array, hops: Array, request: Request
) -> tuple[lanczos.Recurrence, Array]:
    """The first steps from psi = 1, and that start. They need no product, and keep the digits of a tiny c."""
    instant = jnp.isinf(pairs.c)

    def on_diagonal(v: Array, c: Array) -> Array:
        """-B diag(v)"""
        return request.spread(-pair_sum(hops * v[None, :], hops * v[None, :], jnp.diag(v), pairs.exits, c))

    # Hops leave psi = 1 as it is. Only merging acts, and the holes that infinite c makes in the diagonal.
    ones = request.spread(jnp.where(open_pairs(pairs.c), jnp.outer(root, root), 0))
    image = jnp.diag(finite_part(pairs.c) * root**2) - on_diagonal(instant * root**2, pairs.c)
    state = lanczos.step(lambda _: image, lanczos.begin(ones, min(16 * len(root) + 256, 20_000)))

    def second_step(state: lanczos.Recurrence) -> lanczos.Recurrence:
        # Without holes, the second vector is a diagonal less a multiple of the first.
        alpha, scale = state.matrix.diagonal[0], state.previous_scale
        diagonal = scale * pairs.c * root**2
        return lanczos.step(lambda _: on_diagonal(diagonal, pairs.c) - alpha * scale * image, state)

    return update_if(~instant.any(), second_step, state), ones
