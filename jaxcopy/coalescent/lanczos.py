"""T2 under detailed balance by Lanczos' method, on X = D^(1/2) psi D^(1/2), where B is symmetric."""

import jax.numpy as jnp
from jax import Array

from jaxcopy.coalescent import relaxation
from jaxcopy.coalescent.certificate import certify
from jaxcopy.coalescent.request import Request
from jaxcopy.coalescent.results import Solution, normalised
from jaxcopy.linalg import lanczos
from jaxcopy.linalg.tridiagonal import Ritz, eigenvector
from jaxcopy.model.operators import finite_part, symmetrised
from jaxcopy.model.prepared import Prepared
from jaxcopy.model.tiles import TiledPairs
from jaxcopy.networks.matrices import Matrix
from jaxcopy.tracing import epsilon, update_if

_STEPS_PER_ROOT_CONDITION = 5.0  # Steps to 1e-9, over sqrt(|B| / gap).
_LEAST_MIXED_SITES = 512  # Below this, float32 steps save less than compiling them costs.


def solve(model: Prepared, request: Request, patience: Array) -> Solution:
    """Gives up at once if T1 shows that it would need more than `patience` steps."""
    least_gap = model.fastest * (_STEPS_PER_ROOT_CONDITION / patience) ** 2
    slowest = relaxation.by_lanczos(model, request.rtol, least_gap)
    max_steps = jnp.where((slowest.rate >= least_gap) & (slowest.error < 0.01), 3 * patience, 0)

    hops, root = symmetrised(model.rates), jnp.exp(model.log_weights / 2)
    pairs = TiledPairs.of(hops, model.exits, model.c, request.sharding)
    stride = 1 if model.size >= 64 else 4
    mixed = model.size >= _LEAST_MIXED_SITES and epsilon() < 1e-10 and not request.vectors

    def gap(ritz: Ritz) -> Array:
        """B's next eigenvalue is lambda_1."""
        known = slowest.rate * (1 - slowest.error) - ritz.value
        return jnp.maximum(known, ritz.residual + jnp.finfo(known).tiny)

    def truncation(ritz: Ritz) -> Array:
        """Kato and Temple's bound."""
        return ritz.residual**2 / gap(ritz) / ritz.value

    def cost_of_float32(ritz: Ritz) -> Array:
        """Rounding the later steps errs in proportion to their share of the mode, (residual / gap)^2."""
        return jnp.finfo(jnp.float32).eps * model.fastest * truncation(ritz) / gap(ritz)

    def unfinished(ritz: Ritz) -> Array:
        if not request.vectors:
            return truncation(ritz) > request.rtol / 2
        # psi divides X by up to min Q. Below rounding, further steps only add copies of the mode.
        goal = request.rtol * (slowest.rate - ritz.value) * root.min() ** 2 / 64
        return ritz.residual > jnp.maximum(goal, 4 * epsilon() * model.fastest * jnp.sqrt(ritz.tail))

    def needs_all_digits(ritz: Ritz) -> Array:
        return unfinished(ritz) & (cost_of_float32(ritz) > request.rtol / 3 if mixed else True)

    state = _opening(pairs, hops, root)[0]
    ritz, state = lanczos.converge(lambda x: -pairs(x), state, needs_all_digits, max_steps, stride)
    rounding = jnp.where(mixed & unfinished(ritz), cost_of_float32(ritz), 0)
    if mixed:
        rough = pairs.in_float32()
        ritz, state = lanczos.converge(
            lambda x: -rough(x), state.in_float32(), unfinished, max_steps, stride, ritz
        )
    matrix = state.matrix
    rounding += 8 * epsilon() * (matrix.diagonal[0] + model.fastest * ritz.tail) / ritz.value
    solution = Solution(slowest, ritz.value, truncation(ritz) + rounding, matrix.size, None)
    if not request.vectors:
        return solution

    weights, (state, first) = eigenvector(matrix, ritz.value), _opening(pairs, hops, root)
    opened = first + jnp.where(state.matrix.size == 2, weights[1], 0) * state.previous
    x, frame = lanczos.combine(lambda x: -pairs(x), opened, state, matrix, weights), pairs.outer(root)
    psi = jnp.where(pairs.open, x / frame, 0)
    plain = TiledPairs.of(model.rates, model.exits, model.c, request.sharding)
    error = certify(plain, psi, plain(psi), pairs.open, ritz.value, slowest.rate).vector_error
    right = pairs.untiled(psi)
    return solution._replace(vectors=normalised(right, right * jnp.outer(root, root) ** 2, error))


def _opening(pairs: TiledPairs, hops: Matrix, root: Array) -> tuple[lanczos.Recurrence, Array]:
    """The first steps from psi = 1, and q_0. They need no product, and keep the digits of a tiny c."""
    instant, links = jnp.isinf(pairs.c), pairs.tiled(hops)

    def on_diagonal(v: Array) -> Array:
        """-B diag(v)"""
        return -pairs.merged(links * (pairs.rows(v) + pairs.columns(v)), pairs.diagonal(v))

    # Hops leave psi = 1 as it is. Only merging acts, and the holes that infinite c makes in the diagonal.
    image = pairs.diagonal(finite_part(pairs.c) * root**2) - on_diagonal(instant * root**2)
    start = lanczos.begin(jnp.where(pairs.open, pairs.outer(root), 0), min(16 * len(root) + 256, 20_000))
    state = lanczos.step(lambda _: image, start)

    def second_step(state: lanczos.Recurrence) -> lanczos.Recurrence:
        # Without holes, the second vector is a diagonal less a multiple of the first.
        diagonal = start.scale * pairs.c * root**2
        image = on_diagonal(diagonal) - state.matrix.diagonal[0] * pairs.diagonal(diagonal)
        return lanczos.step(lambda _: image, state)

    return update_if(~instant.any(), second_step, state), state.previous
