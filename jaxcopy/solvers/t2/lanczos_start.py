"""The first Lanczos steps from psi = 1, in closed form. They take no product and keep the digits of a tiny c.

Hops leave a constant psi alone, so only merging acts on it, and that changes only the diagonal. The first two
vectors are therefore constant off the diagonal, and the third differs from that only along the links. Where
some c is infinite, psi = 1 already has holes in its diagonal, and takes the place of the second vector.
"""

from typing import NamedTuple

from jax import Array

from jaxcopy.backend import inner, kernel, overwrite, select, xp
from jaxcopy.backend.tridiagonal import Tridiagonal
from jaxcopy.linalg import lanczos
from jaxcopy.model.prepared import Prepared
from jaxcopy.operators.pairs import Pairs, finite_part
from jaxcopy.solvers.t1 import room_for_steps


class FlatArray(NamedTuple):
    """An array X whose psi is constant off the diagonal."""

    constant: Array
    diagonal: Array
    excess: Array
    """The diagonal less that of a constant psi, found without subtracting. Hops act on this alone."""


class Start(NamedTuple):
    root: Array
    """sqrt(Q_k)"""
    first: FlatArray
    latest: FlatArray
    """The second vector, or else the first."""
    rows: Array
    """How many vectors come before `latest`."""
    first_alpha: Array
    first_beta: Array
    latest_alpha: Array
    following: FlatArray
    """The vector after `latest`, but for its entries along the links."""
    room: int

    @classmethod
    def of(cls, model: Prepared) -> "Start":
        apart = 2 * inner(model.stationary[1:], xp.cumsum(model.stationary)[:-1])
        root, exits, instant, c = model.root, model.exits, xp.isinf(model.c), finite_part(model.c)
        q = root**2

        def normalise(x: FlatArray) -> tuple[FlatArray, Array]:
            norm = xp.sqrt(apart * x.constant**2 + (x.diagonal**2).sum())
            return FlatArray(*(part / norm for part in x)), norm

        first, _ = normalise(FlatArray(xp.ones(()), ~instant * q, instant * -q))
        alpha = (c * first.diagonal**2).sum()
        second, beta = normalise(
            FlatArray(-alpha * first.constant, (c - alpha) * first.diagonal, c * first.diagonal)
        )
        has_second = ~instant.any()
        latest, beta = select(has_second, (second, beta), (first, xp.zeros(())))

        by_hops, by_merging = 2 * exits * latest.excess, c * latest.diagonal
        latest_alpha = (by_hops * latest.excess + by_merging * latest.diagonal).sum()
        diagonal = by_hops + by_merging - latest_alpha * latest.diagonal - beta * first.diagonal
        constant = -latest_alpha * latest.constant - beta * first.constant
        following = FlatArray(constant, xp.where(instant, 0, diagonal), latest.excess)
        alpha = xp.where(has_second, alpha, latest_alpha)
        rows, room = has_second.astype(int), room_for_steps(model.size)
        return cls(root, first, latest, rows, alpha, beta, latest_alpha, following, room)

    def recurrence(self, operator: Pairs, shift: Array) -> lanczos.Recurrence:
        """The state after these steps."""
        pivot = self.latest_alpha + shift
        half_p, next_vector, beta = _arrays(operator, self.root, self.latest, self.following, pivot)
        alphas, betas = (
            overwrite(xp.zeros(self.room + 1), 0, x) for x in (self.first_alpha, self.first_beta)
        )
        matrix = Tridiagonal(alphas, betas, self.rows)
        state = lanczos.Recurrence(
            half_p, next_vector, beta, pivot, shift, xp.asarray(False), matrix, xp.zeros_like(alphas)
        )
        return lanczos.with_row(state, self.latest_alpha)

    def combined(self, weights: Array) -> FlatArray:
        """The sum of weights[k] q_k over these steps."""
        weight = self.rows * weights[1]
        return FlatArray(*(a + weight * b for a, b in zip(self.first, self.latest, strict=True)))

    def array(self, operator: Pairs, x: FlatArray) -> Array:
        return _array(operator, self.root, x)


@kernel()
def _array(pairs: Pairs, root: Array, x: FlatArray) -> Array:
    return pairs.level_array(x.constant, root, x.diagonal)


@kernel()
def _arrays(pairs: Pairs, root: Array, latest: FlatArray, following: FlatArray, pivot: Array) -> tuple:
    """Half of p, the next vector and its norm."""
    vector = pairs.level_array(following.constant, root, following.diagonal, following.excess)
    constant, diagonal = ((a + pivot * b) / 2 for a, b in zip(following[:2], latest[:2], strict=True))
    return (
        pairs.level_array(constant, root, diagonal, following.excess / 2),
        vector,
        xp.sqrt(inner(vector, vector)),
    )
