"""Two solvers of the Lyapunov equation  shift X - A X - X A^T = R  for symmetric R.

Both leave out the mode `right right^T`, whose eigenvalue may be 0, for the caller to treat. Both also give
a close approximation of G, the N x N matrix that takes a diagonal R to the diagonal of its X.

They rest on one identity. For any p_k > 0, with r_k(x) = prod_{j<k} (x - p_j) / (x + p_j),

    1 / (x + y) = sum_{k<K} f_k(x) f_k(y) + r_K(x) r_K(y) / (x + y),  f_k(x) = sqrt(2 p_k) r_k(x) / (x + p_k)

so a few well spread p_k give the kernel to a small relative error, and G is the sum of the elementwise
squares of the matrices f_k(shift / 2 - A).
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar

from jax import Array

from jaxcopy.backend import cond, fori_loop, matmul, overwrite, scan, shortcut, while_loop, xp
from jaxcopy.backend.lapack import orthonormal_columns, solve
from jaxcopy.backend.panels import mirrored, panels, symmetric_product, symmetric_sum
from jaxcopy.linalg.inverse_iteration import generic_vector
from jaxcopy.precision import epsilon, negligible_remainder
from jaxcopy.tracing import pytree

_KERNEL_ERROR = 0.03  # As a preconditioner's, it still lets each step gain one or two digits.
_LOG_RANGE_PER_FACTOR = 1.6  # Poles this far apart leave about `_KERNEL_ERROR` on a real spectrum.
_MOST_FACTORS = 10  # Each is an N x N array. Squaring makes up for any that are missing.
_MOST_ISOLATED = 4  # Slow modes that may get a pole each. The rest of the spectrum needs the other factors.
_LEAST_SEARCHED_ROWS = 100  # With fewer, factors cost too little to look for such modes.
_MOST_SQUARINGS = 40
_MOST_EXACT_ROWS = 40  # Up to here NumPy sums G over all mode pairs sooner than it builds the factors.


Chosen = TypeVar("Chosen")


def _sandwich(outer: Array, x: Array) -> Array:
    return symmetric_product(matmul(outer, x), outer)


class _PartialSum(NamedTuple):
    panels: list[Array]
    remainder: Array
    """r_k at each eigenvalue."""
    pole: Array
    """The next p_k, which goes where the remainder is largest."""
    error: Array


def approximate_diagonal_map(rates: Array, vectors: Array, shift: Array, slow: int) -> Array:
    """G for A = -U diag(rates) U^T, without the pairs among the `slow` slowest modes. Float32 is enough."""
    arguments = (rates + shift / 2, vectors.astype(xp.float32), slow)
    return shortcut(
        lambda: len(rates) <= _MOST_EXACT_ROWS,
        lambda: _by_mode_pairs(*arguments),
        lambda: _by_factors(*arguments),
    ).astype(rates.dtype)


def _by_mode_pairs(x: Array, u: Array, slow: int) -> Array:
    kernel = overwrite(1 / (x[:, None] + x[None, :]), (slice(slow),) * 2, 0).astype(xp.float32)
    diagonals = (u[:, :, None] * u[:, None, :]).reshape(len(x), -1)
    return matmul(diagonals * kernel.ravel(), diagonals.T)


def _by_factors(x: Array, u: Array, slow: int) -> Array:
    size, is_fast = len(x), xp.arange(len(x)) >= slow

    def matrix_function(values: Array, rows: slice, modes: int = size) -> Array:
        """A panel of U diag(values) U^T."""
        scaled = u[rows, :modes] * values[None, :modes].astype(xp.float32)
        return matmul(scaled, u[: rows.stop, :modes].T)

    def add_factor(state: _PartialSum) -> _PartialSum:
        scaled = xp.where(xp.arange(size) > 0, state.remainder / (x + state.pole), 0)
        factor, remainder = xp.sqrt(2 * state.pole) * scaled, scaled * (x - state.pole)

        def add(total: Array, rows: slice) -> Array:
            fast = matrix_function(xp.where(is_fast, factor, 0), rows)
            return total + fast * (fast + 2 * matrix_function(factor, rows, slow) if slow > 1 else fast)

        worst = xp.abs(remainder).argmax()
        error = xp.abs(remainder[worst]) * xp.abs(remainder * is_fast).max()
        return _PartialSum(list(map(add, state.panels, panels(size))), remainder, x[worst], error)

    def with_slowest(rows: slice) -> Array:
        """Mode 0 may have x <= 0, so its pairs are taken exactly."""
        kernel = xp.where(is_fast, 2 / (x + x[0]), 0)
        return u[rows, :1] * u[None, : rows.stop, 0] * matrix_function(kernel, rows)

    first, pole = list(map(with_slowest, panels(size))), xp.sqrt(x[1] * x[-1])
    start = _PartialSum(first, xp.ones_like(x), pole, xp.ones_like(pole))
    total = while_loop(lambda state: state.error > _KERNEL_ERROR, add_factor, start)
    return mirrored(total.panels)


@pytree
class Diagonalised:
    """For A = -V diag(d) V^(-1), where each mode pair (a, b) is divided by d_a + d_b + shift."""

    vectors: Array
    inverse: Array
    kernel: Array
    approximation: Array
    """Of G."""
    rate: Array
    """The eigenvalue of the mode that is left out."""

    @classmethod
    def build(cls, rates: Array, orthogonal: Array, scale: Array, shift: Array) -> "Diagonalised":
        """From the eigenpairs of the symmetric matrix -diag(scale) A diag(1 / scale)."""
        kernel = overwrite(1 / (rates[:, None] + rates[None, :] + shift), (0, 0), 0)
        similarity = (scale[None, :] / scale[:, None]) ** 2
        approximation = approximate_diagonal_map(rates, orthogonal, shift, 1) * similarity
        vectors, inverse = orthogonal / scale[:, None], orthogonal.T * scale[None, :]
        return cls(vectors, inverse, kernel, approximation, 2 * rates[0] + shift)

    @property
    def T(self) -> "Diagonalised":
        return Diagonalised(self.inverse.T, self.vectors.T, self.kernel, self.approximation.T, self.rate)

    @property
    def right(self) -> Array:
        return self.vectors[:, 0]

    @property
    def left(self) -> Array:
        return self.inverse[0]

    def solve(self, r: Array) -> Array:
        return _sandwich(self.vectors, self.kernel * _sandwich(self.inverse, r))

    def solve_diagonal(self, v: Array) -> Array:
        """`solve(diag(v))`"""
        return _sandwich(self.vectors, self.in_modes(v))

    def diagonal_map(self, v: Array) -> Array:
        """G v"""
        return xp.sum(matmul(self.vectors, self.in_modes(v)) * self.vectors, axis=1)

    def in_modes(self, v: Array) -> Array:
        """The amplitude of each pair of modes in `solve_diagonal(v)`."""
        return self.kernel * matmul(self.inverse * v[None, :], self.inverse.T)


class _Factoring(NamedTuple):
    factors: Array
    remainder: Array
    approximation: Array


class _Squaring(NamedTuple):
    times: Array
    power: Array


@pytree
class Factored:
    """For any stable A, diagonalisable or not: X = sum_k F_k R F_k^T + Z X Z^T, summed by squaring Z."""

    factors: Array
    count: Array
    """How many of `factors` are in use."""
    remainder: Array
    """Z"""
    squarings: Array
    resolvent: Array
    """(shift - A)^(-1) away from the null vector, for the mode pairs that include it."""
    right: Array
    left: Array
    approximation: Array
    rate: Array

    @classmethod
    def build(cls, a: Array, right: Array, left: Array, shift: Array) -> "Factored":
        """`right` and `left` are A's null vectors, with left . right = 1. If it has none, `left` is zero."""
        eye, null = xp.eye(len(a)), xp.outer(right, left)
        highest = 2 * xp.abs(xp.diag(a)).max() + xp.abs(shift)
        a = a - 2 * highest * null
        resolvent = solve(shift * eye - a, eye - null)
        moduli = _largest_moduli(resolvent, _MOST_ISOLATED + 1 if len(a) >= _LEAST_SEARCHED_ROWS else 1)
        poles, count = _poles(xp.clip(1 / moduli - shift / 2, epsilon() * highest, highest), highest)

        def add_factor(k: Array, state: _Factoring) -> _Factoring:
            pole = poles[k]
            solved = solve((pole + shift / 2) * eye - a, state.remainder)
            factor = xp.sqrt(2 * pole) * solved
            return _Factoring(
                overwrite(state.factors, k, factor),
                state.remainder - 2 * pole * solved,
                state.approximation + factor**2,
            )

        def significant(state: _Squaring) -> Array:
            norm = xp.abs(state.power).sum(axis=1).max()
            return (norm > negligible_remainder()) & (state.times < _MOST_SQUARINGS)

        start = _Factoring(xp.zeros((_MOST_FACTORS, *a.shape)), eye - null, 2 * null * resolvent)
        factors, remainder, approximation = fori_loop(0, count, add_factor, start)
        squarings, _ = while_loop(
            significant,
            lambda state: _Squaring(state.times + 1, matmul(state.power, state.power)),
            _Squaring(xp.asarray(0), remainder),
        )
        rate = xp.where(left.any(), shift, 1)
        return cls(factors, count, remainder, squarings, resolvent, right, left, approximation, rate)

    @property
    def T(self) -> "Factored":
        return dataclasses.replace(
            self,
            factors=self.factors.swapaxes(1, 2),
            remainder=self.remainder.T,
            resolvent=self.resolvent.T,
            right=self.left,
            left=self.right,
            approximation=self.approximation.T,
        )

    def solve(self, r: Array) -> Array:
        """`r` is a symmetric matrix, or a vector that stands for a diagonal one."""

        def term(k: Array) -> tuple[Array, Array]:
            factor = self.factors[k]
            return matmul(factor, r) if r.ndim == 2 else factor * r[None, :], factor

        def double(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            x, last_power = state
            power = cond(k > 0, lambda: matmul(last_power, last_power), lambda: last_power)
            return x + _sandwich(power, x), power

        x = symmetric_sum(self.count, term, self.remainder)
        x, _ = fori_loop(0, self.squarings, double, (x, self.remainder))
        return self._with_null_pairs(x, matmul(r, self.left) if r.ndim == 2 else r * self.left)

    def _with_null_pairs(self, x: Array, r_left: Array) -> Array:
        edge = matmul(self.resolvent, r_left)
        return x + matmul(xp.stack([edge, self.right], axis=1), xp.stack([self.right, edge]))

    def solve_truncated(
        self, r: Array, choose: Callable[[Array], tuple[Array, Chosen]]
    ) -> tuple[Array, Chosen]:
        """Solve for r - diag(v) by the sum over the factors alone, in float32. `approximation` is its G.

        `choose` takes the diagonal that r alone would give, and returns v and anything else. That diagonal
        needs only half of each term, so the whole costs no more than one solve.
        """
        scale = xp.abs(r).max() + xp.finfo(xp.float32).tiny  # A residual may lie below float32's range.
        source, r_left = (r / scale).astype(xp.float32), matmul(r, self.left)

        def first_half(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            halves, diagonal = state
            factor = self.factors[k].astype(xp.float32)
            half = matmul(factor, source)
            return overwrite(halves, k, half), diagonal + (half * factor).sum(axis=1)

        start = (xp.zeros(self.factors.shape, xp.float32), xp.zeros(len(r)))
        halves, diagonal = fori_loop(0, self.count, first_half, start)
        v, chosen = choose(scale * diagonal + 2 * self.right * matmul(self.resolvent, r_left))

        def second_half(k: Array) -> tuple[Array, Array]:
            factor = self.factors[k].astype(xp.float32)
            return halves[k] - factor * (v / scale).astype(xp.float32)[None, :], factor

        x = symmetric_sum(self.count, second_half, source)
        return self._with_null_pairs(scale * x.astype(r.dtype), r_left - v * self.left), chosen

    solve_diagonal = solve

    def diagonal_map(self, v: Array) -> Array:
        return xp.diag(self.solve(v))


Lyapunov = Diagonalised | Factored


def _poles(slowest: Array, highest: Array) -> tuple[Array, Array]:
    """The p_k and how many to use, for a spectrum that starts with `slowest` and ends at `highest`.

    They are spread evenly in the logarithm. But a weak link leaves a mode far below all others, and one pole
    on that mode does more than the many that would span the gap. So the first few may be taken singly.
    """
    k, log_ranges = xp.arange(_MOST_FACTORS), xp.nan_to_num(xp.log(highest / slowest))
    needed = xp.arange(len(slowest)) + xp.maximum(xp.ceil(log_ranges / _LOG_RANGE_PER_FACTOR), 1)
    isolated = needed.argmin()
    count = xp.minimum(needed[isolated], _MOST_FACTORS).astype(int)
    spread = slowest[isolated] * xp.exp(log_ranges[isolated] * (k - isolated + 0.5) / (count - isolated))
    return xp.where(k < isolated, slowest[xp.minimum(k, isolated)], spread), count


def _largest_moduli(matrix: Array, count: int) -> Array:
    """Of its eigenvalues, roughly: how orthogonal vectors grow in ten products, after six to settle."""

    def grow(block: Array, _: Array) -> tuple[Array, Array]:
        image = matmul(matrix, block)
        block = orthonormal_columns(image)
        return block, xp.log(xp.abs((block * image).sum(axis=0)))

    _, growth = scan(grow, generic_vector((len(matrix), count)), xp.arange(16))
    return xp.nan_to_num(xp.exp(growth[6:].mean(axis=0)))
