"""The pair equation in N unknowns, for any way of applying G.

Merging acts on a pair array X only through the flux v_i = c_i X_ii. Without merging, a source diag(v) makes
an array whose diagonal is G v. So v solves equations in K = 1 / c + G.

**The slowest mode**, under detailed balance. One lineage has modes u_a with rates d_a, and the pair (a, b)
adds 1 / (d_a + d_b - rate) to G. The pairs of slow modes are left out of G, so that none of its poles is near
the root, even when T2 = T1. They keep their amplitudes g as unknowns, and make the diagonal Z g. Then

    K v = Z g,        rate = min over |g| = 1 of  sum_ab (d_a + d_b) g_ab^2 + Z g . K^(-1) Z g.

`step` moves towards that root, from K v for some fluxes and a rough inverse of K.

**A linear system in B.** Only the mode that does not decay is left out of G. `Bordered` solves for v and
the amount of that mode.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxcopy.backend import inner, matmul, scan, xp
from jaxcopy.backend.lapack import Factors, eigh, lu_factor, lu_solve
from jaxcopy.linalg.linear_solve import LinearMap, minimal_residual

_SITES_AT_ONCE = 1024  # Z may have hundreds of columns, so it is made in pieces that fit the cache.
_MOST_BORDERED_STEPS = 60  # The preconditioner is good to a few percent, so ten are usual.


class Merging(NamedTuple):
    """v_i = c_i X_ii, written as  of_flux_i v_i = of_pair_i X_ii,  which is finite for any c_i."""

    of_flux: Array
    of_pair: Array

    @classmethod
    def of(cls, c: Array, parting: Array) -> "Merging":
        """`parting` is the rate at which a pair leaves each site."""
        parting = xp.where(parting > 0, parting, 1)
        return cls(1 / xp.maximum(c, parting), xp.minimum(c / parting, 1))

    @property
    def is_fast(self) -> Array:
        """Where a pair sooner merges than parts."""
        return self.of_pair == 1

    def diagonal(self, flux: Array, summed: Array) -> Array:
        """X_ii. Where merging is fast, its sum over the modes all but cancels. v / c does not."""
        return xp.where(self.is_fast, self.of_flux * flux, summed)


def unmerged(flux: Array, c: Array) -> Array:
    """v / c. A site with c = 0 has no flux, and no equation."""
    return flux / xp.where(c > 0, c, 1)


@functools.cache
def _pairs_of(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The modes a <= b, and each pair's number. JAX remembers their type, so both precisions must keep it."""
    a, b = (modes.astype(np.int32) for modes in np.triu_indices(count))
    number = np.zeros((count, count), np.int32)
    number[a, b] = number[b, a] = np.arange(len(a))
    return a, b, number


class SlowPairs(NamedTuple):
    """The pairs a <= b of the slowest modes. Fluxes and diagonals lie along the last axis of an array."""

    modes: Array
    """(N, slow)"""
    rates: Array
    """d_a + d_b"""
    floor: Array | float
    """What G keeps of each slow pair, so that K is positive definite however few modes are fast."""
    z: Array | None
    """(pairs, N): the diagonal that each pair makes, if it is stored."""

    @classmethod
    def of(cls, modes: Array, rates: Array, floor: Array | float = 0.0, stored: bool = True) -> "SlowPairs":
        a, b, _ = _pairs_of(len(rates))
        pairs = cls(modes, rates[a] + rates[b], floor, None)
        return pairs._replace(z=pairs._diagonals(modes.T)) if stored else pairs

    @property
    def _weights(self) -> np.ndarray:
        """A pair with a < b stands for (b, a) too."""
        a, b, _ = _pairs_of(self.modes.shape[1])
        return np.where(a == b, 1, 2**0.5)

    def _diagonals(self, modes: Array) -> Array:
        a, b, _ = _pairs_of(len(modes))
        return modes[a] * modes[b] * self._weights[:, None]

    def amplitudes(self, g: Array) -> Array:
        """As a symmetric (slow, slow) array."""
        return (g / self._weights)[_pairs_of(self.modes.shape[1])[2]]

    def diagonal(self, g: Array) -> Array:
        """Z g"""
        if self.z is not None:
            return matmul(g, self.z)
        return (matmul(self.modes, self.amplitudes(g)) * self.modes).sum(axis=1)

    def onto(self, fluxes: Array) -> Array:
        """Z^T v for each row v."""
        if self.z is not None:
            return matmul(fluxes, self.z.T)
        a, b, _ = _pairs_of(self.modes.shape[1])
        return matmul(fluxes[:, None, :] * self.modes.T[None], self.modes)[:, a, b] * self._weights[None, :]

    def image(self, flux: Array, c: Array, fast: Array) -> Array:
        """K v, given what the pairs that are not both slow add to G v."""
        return unmerged(flux, c) + fast + self.floor * self.diagonal(self.onto(flux[None])[0])


class Inverse(NamedTuple):
    """A positive definite stand-in for K^(-1). It gives no flux where c = 0."""

    solve: LinearMap
    """Acts on each row of an array."""
    coupling: Array
    """Z^T K^(-1) Z"""


def diagonal_inverse(pairs: SlowPairs, conductance: Array) -> Inverse:
    """For a K that is near diag(1 / conductance)."""
    (size, count), width = pairs.modes.shape, min(len(pairs.modes), _SITES_AT_ONCE)
    # Z is a product of two modes, and appears twice.
    scaled = xp.pad(pairs.modes * conductance[:, None] ** 0.25, ((0, -size % width), (0, 0)))

    def add_piece(total: Array, piece: Array) -> tuple[Array, None]:
        z = pairs._diagonals(piece)
        return total + matmul(z, z.T), None

    pieces = scaled.reshape(-1, width, count).transpose(0, 2, 1).copy()
    coupling = scan(add_piece, xp.zeros((len(pairs.rates),) * 2), pieces)[0]
    return Inverse(lambda rows: conductance[None, :] * rows, coupling)


class Products(NamedTuple):
    """What is known of K: rows v_k, and their images K v_k. They are scaled so that v_k . K v_l = I."""

    fluxes: Array
    images: Array

    @classmethod
    def of(cls, flux: Array, image: Array) -> "Products":
        length = xp.sqrt(matmul(flux, image))
        return cls((flux / length)[None], (image / length)[None])


def made_exact(inverse: Inverse, pairs: SlowPairs, known: Products) -> Inverse:
    """The BFGS update of an inverse M^(-1), which takes each known image to its flux.

    With V and Y for the fluxes and the images, it is  V^T V + (1 - V^T Y) M^(-1) (1 - Y^T V).
    """
    fluxes, images = known
    solved = inverse.solve(images)
    along, across = pairs.onto(fluxes), pairs.onto(solved)
    half = matmul(along.T, (along + matmul(matmul(images, solved.T), along)) / 2 - across)

    def solve(rows: Array) -> Array:
        mixture = matmul(rows, fluxes.T)
        rest = inverse.solve(rows - matmul(mixture, images))
        return rest + matmul(mixture - matmul(rest, images.T), fluxes)

    return Inverse(solve, inverse.coupling + half + half.T)


class Step(NamedTuple):
    """The least value, and what attains it. The slow pairs of X have the norm 1."""

    excess: Array
    """The least value less the rate. Over the squared norm of all X, it is Newton's step in the rate."""
    slow: Array
    """The amplitudes of the slow pairs: g, less what `floor` leaves of them in G."""
    gap: Array
    """Up to the next value among the slow pairs."""
    mixture: Array
    flux: Array
    """v: this mixture of the known fluxes."""
    residual: Array
    """r = Z g - K v"""
    remainder: Array
    """r . K^(-1) r, the only part of `excess` that rests on the rough inverse."""
    correction: Array
    """What K^(-1) Z g adds to v, roughly."""


def _among_slow_pairs(pairs: SlowPairs, coupling: Array, rate: Array | float) -> tuple[Array, Array, Array]:
    """The stationary values less the rate, the amplitudes of the least, and the share of each that is g."""
    net = pairs.rates - rate
    kept = 1 - pairs.floor * net  # 1 / net = floor + kept / net, and G holds the first term.
    values, vectors = eigh(xp.diag(net * kept) + coupling * kept[:, None] * kept[None, :])
    return values, xp.where(vectors[0, 0] < 0, -vectors[:, 0], vectors[:, 0]), kept


def rough_root(pairs: SlowPairs, inverse: Inverse, guess: Array, highest: Array) -> tuple[Array, Array]:
    """The rate and v that the rough inverse gives with no product, which saves about one `step`."""
    values, slow, kept = _among_slow_pairs(pairs, inverse.coupling, guess)
    rate = xp.minimum(xp.maximum(guess + values[0], guess / 10), highest)
    return rate, inverse.solve(pairs.diagonal(kept * slow)[None])[0]


def step(pairs: SlowPairs, inverse: Inverse, known: Products, rate: Array | float) -> Step:
    """Find g and v from products with K at this rate. The error of v enters `excess` squared."""
    values, slow, kept = _among_slow_pairs(pairs, made_exact(inverse, pairs, known).coupling, rate)

    # The eigenvalue is a small difference of large terms. As a sum of squares it keeps its digits.
    diagonal = pairs.diagonal(kept * slow)
    mixture = matmul(known.fluxes, diagonal)
    residual = diagonal - matmul(mixture, known.images)
    solved = inverse.solve(residual[None])[0]
    remainder = matmul(solved, residual)
    excess = matmul((pairs.rates - rate) * kept, slow**2) + matmul(mixture, mixture) + remainder
    correction = solved - matmul(matmul(known.images, solved), known.fluxes)
    flux = matmul(mixture, known.fluxes)
    return Step(excess, slow, values[1] - values[0], mixture, flux, residual, remainder, correction)


def first_rate(mean_field: Array, slowest: Array) -> Array:
    """A guess at 1 / T2: the time to mix, and then the time to merge as if well mixed."""
    return 1 / (1 / mean_field + 1 / slowest)


def newton(
    pairs: SlowPairs, found: Step, rate: Array, fast_norm: Array, slowest: Array, pole: Array | float
) -> tuple[Array, Array]:
    """The next rate, and the relative error that taking G at this one leaves in it.

    `fast_norm` is the squared norm of the rest of X, which is the slope of v . G v in the rate. `slowest` is
    d_1, and `pole` is the first of G, the rate of the slowest fast mode.
    """
    change = found.excess / (1 + fast_norm)
    curvature = 2 * (fast_norm / (1 + fast_norm) / xp.minimum(pole - rate, found.gap) + pairs.floor)
    # The root is at most d_1. The margin keeps one that sits exactly there from being cut off.
    highest = xp.minimum(1.001 * slowest, (rate + pole) / 2)
    new = xp.minimum(xp.maximum(rate + change, rate / 10), highest)
    return new, (xp.abs(curvature) * change**2 + xp.abs(rate + change - new)) / new


class Bordered(NamedTuple):
    """The N + 1 equations for v and the amount of the mode that G leaves out, whose diagonal is `right`:

    of_flux v + of_pair (G v - amount right) = sites,        left . v + rate amount = balance.
    """

    merging: Merging
    right: Array
    last_row: Array
    preconditioner: Factors
    effect: Array
    """Of each unknown on X. They are measured by it: across a weak link, a tiny v moves X a long way."""

    @classmethod
    def of(cls, merging: Merging, approximation: Array, right: Array, left: Array, rate: Array) -> "Bordered":
        """`approximation` is of G."""
        sites = xp.diag(merging.of_flux) + merging.of_pair[:, None] * approximation
        sites = xp.concatenate([sites, -(merging.of_pair * right)[:, None]], axis=1)
        last_row = xp.append(left, rate)
        effect = xp.append(xp.abs(approximation).max(axis=0) + merging.of_flux, right.max())
        factors = lu_factor(xp.concatenate([sites, last_row[None, :]]))
        return cls(merging, right, last_row, factors, xp.where(effect > 0, effect, 1))

    def left_sides(self, x: Array, response: Array) -> tuple[Array, Array]:
        """`sites` and `balance`, for the x that holds v and then the amount. `response` is G v."""
        of_flux, of_pair = self.merging
        return of_flux * x[:-1] + of_pair * (response - x[-1] * self.right), inner(self.last_row, x)

    def roughly(self, sites: Array, balance: Array) -> Array:
        """v and then the amount, with the approximation in place of G."""
        return lu_solve(self.preconditioner, xp.append(sites, balance))

    def solve(self, apply_g: Callable[[Array], Array], sites: Array, balance: Array, rtol: float) -> Array:
        def preconditioned(scaled: Array) -> Array:
            x = scaled / self.effect
            return self.effect * self.roughly(*self.left_sides(x, apply_g(x[:-1])))

        first, most = self.effect * self.roughly(sites, balance), min(len(sites) + 3, _MOST_BORDERED_STEPS)
        return minimal_residual(preconditioned, first, rtol, most) / self.effect
