"""Each algorithm on plain matrices, against LAPACK, on both engines."""

import jax
import numpy as np
import pytest
import reference
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from reference import assert_close

from jaxcopy.backend import Engine, evaluate, inner, transposed, tridiagonal, xp
from jaxcopy.backend.lapack import cholesky_solve
from jaxcopy.backend.panels import symmetric_sum
from jaxcopy.backend.tridiagonal import Tridiagonal, eigenvector, lowest_ritz
from jaxcopy.linalg import lanczos
from jaxcopy.linalg.arnoldi import arnoldi
from jaxcopy.linalg.linear_solve import minimal_residual
from jaxcopy.linalg.lyapunov import Factored
from jaxcopy.linalg.null_vector import log_null_vector
from jaxcopy.tracing import pytree


@pytest.fixture
def matrix():
    return np.random.default_rng(0).normal(size=(70, 70))


@pytest.fixture(params=["numpy", "jax"])
def run(request):
    return Engine("device" if request.param == "jax" else "numpy").run


@pytree
class Shifted(lanczos.Operator):
    matrix: jax.Array

    def half(self, x):
        return self.matrix @ x / 2


def test_lanczos(matrix, run):
    a = matrix @ matrix.T + np.eye(70)
    shift = np.linalg.norm(a, 2) / 4

    def lowest(operator):
        start = lanczos.begin(xp.ones(70), xp.asarray(shift), 500)
        ritz, end = lanczos.converge(operator, start, lambda ritz: ritz.residual / 1e-10, 500, 1)
        weights = eigenvector(end.matrix, ritz.value)
        return ritz.value, lanczos.combine(operator, xp.zeros(70), start, end, weights)

    value, x = run(lowest, Shifted(a + shift * np.eye(70)))
    assert value == pytest.approx(np.linalg.eigvalsh(a)[0], rel=1e-12)
    assert_close(a @ x, value * x, 1e-8)


def random_tridiagonal(seed, size, first):
    """Positive definite, with a lowest eigenvalue of about `first` that lives in row 0."""
    rng = np.random.default_rng(seed)
    diagonal, couplings = rng.uniform(2, 3, 41), rng.uniform(0.2, 0.9, 41)
    diagonal[0], couplings[0] = first, min(first, 0.5)
    return Tridiagonal(diagonal, couplings, np.asarray(size))


tridiagonals = st.builds(
    random_tridiagonal, st.integers(0, 1000), st.integers(1, 40), st.sampled_from([1e-30, 1e-8, 2.5])
)


@given(tridiagonals, st.booleans())
def test_the_lowest_ritz_pair_keeps_the_digits_of_a_tiny_value(matrix, compiled):
    import mpmath

    n = int(matrix.size)
    t = np.diag(matrix.diagonal[:n]) + np.diag(matrix.couplings[: n - 1], 1)
    found = Engine("device" if compiled else "numpy").run(lowest_ritz, matrix)
    with mpmath.workdps(80):  # Eliminate upwards at the value: the first pivot must vanish.
        pivots = [mpmath.mpf(t[-1, -1]) - float(found.value)]
        for k in range(n - 2, -1, -1):
            pivots.insert(
                0, mpmath.mpf(t[k, k]) - float(found.value) - mpmath.mpf(t[k, k + 1]) ** 2 / pivots[0]
            )
        y = np.cumprod([1.0, *(float(t[k, k + 1] / pivots[k + 1]) for k in range(n - 1))])
    assert min(pivots[1:], default=1) > 0 and abs(pivots[0]) / (y @ y) <= 1e-14 * found.value
    assert found.residual == pytest.approx(matrix.couplings[n - 1] * y[-1] / np.linalg.norm(y), rel=1e-4)
    assert found.tail == pytest.approx(y[1:] @ y[1:] / (y @ y), rel=1e-4, abs=0)


@jax.jit
def both_eliminations(matrix, x):
    return [
        jax.jvp(lambda x, eliminate=eliminate: eliminate(matrix, x)[:2], (x,), (1.0,))
        for eliminate in (tridiagonal._row_by_row, tridiagonal._by_cyclic_reduction)
    ]


@given(tridiagonals)
def test_the_elimination_for_a_gpu_agrees_with_that_for_a_cpu(matrix):
    for_cpu, for_gpu = both_eliminations(matrix, 0.1)
    np.testing.assert_allclose(for_gpu, for_cpu, rtol=1e-12)


@pytest.mark.parametrize("steps_per_check", [None, 7])
def test_arnoldi_restarts_through_complex_pairs(matrix, run, steps_per_check):
    def third(a):
        options = {"size": 20, "max_steps": 2000, "rank": 2, "steps_per_check": steps_per_check}
        return arnoldi(a.dot, xp.ones(70), xp.real, lambda pair: pair.uncertainty > 1e-10, **options)

    a = matrix + 20 * np.eye(70)
    pair, steps = run(third, a)
    assert steps > 20
    assert pair.value.real == pytest.approx(np.sort(np.linalg.eigvals(a).real)[-3], rel=1e-10)


def test_arnoldi_stops_once_only_rounding_is_left(matrix):
    def insatiable(a):
        return arnoldi(a.dot, xp.ones(70), xp.real, lambda _: True, size=20, max_steps=100_000)

    pair, steps = evaluate(insatiable, matrix)
    assert steps < 1000
    assert pair.value.real == pytest.approx(np.linalg.eigvals(matrix).real.max(), rel=1e-12)


def test_a_symmetric_sum_by_panels(run):
    terms = np.random.default_rng(0).normal(size=(3, 515, 4))

    def total(terms, like):
        return symmetric_sum(xp.asarray(2), lambda k: (terms[k], 3 * terms[k]), like)

    expected = 3 * (terms[0] @ terms[0].T + terms[1] @ terms[1].T)
    assert_close(run(total, terms, expected), expected, 1e-14)


def test_a_large_transpose_by_strips(run):
    tall = np.random.default_rng(0).normal(size=(1405, 603))
    np.testing.assert_array_equal(run(transposed, tall), tall.T)


def test_a_long_sum_in_float32_keeps_its_digits(run):
    """Equal terms round the same way at every addition, which is the worst case."""
    level = np.full((2000, 2000), 0.1, np.float32)
    assert run(inner, level, level) == pytest.approx(level.size * float(level[0, 0]) ** 2, rel=1e-6)


@pytest.mark.parametrize("columns", [(), (1,), (3,)])
def test_a_cholesky_solve_of_one_vector_or_several(matrix, run, columns):
    definite, b = matrix @ matrix.T + np.eye(70), np.random.default_rng(1).normal(size=(70, *columns))
    assert_close(run(cholesky_solve, np.linalg.cholesky(definite), b), np.linalg.solve(definite, b), 1e-11)


def test_minimal_residual_solves_or_says_nan(matrix, run):
    a, b = np.eye(70) + matrix / 30, np.ones(70)
    assert_close(run(lambda a, b: minimal_residual(a.dot, b, 1e-12, 60), a, b), np.linalg.solve(a, b), 1e-10)
    assert np.isnan(
        run(lambda b: minimal_residual(lambda x: xp.roll(x, 1), b, 1e-12, 10), np.eye(70)[0])
    ).all()


def test_lyapunov_solve_of_a_jordan_block(matrix, run):
    a, r = np.eye(70, k=1) - np.eye(70), matrix + matrix.T
    found = run(lambda a, r: Factored.build(a, xp.ones(70), xp.zeros(70), xp.asarray(0.1)).solve(r), a, r)
    assert_close(found, scipy.linalg.solve_continuous_lyapunov(0.05 * np.eye(70) - a, r), 1e-7)


def test_null_vector_across_panels(run):
    rates = reference.random_rates(0, 70, reversible=False, density=0.05)
    q = np.exp(run(log_null_vector, rates))
    np.testing.assert_allclose(q / q.sum(), reference.stationary(rates), rtol=1e-10)


def test_isolated_slow_modes_cost_the_lyapunov_solver_one_factor_each(run):
    rates = scipy.linalg.block_diag(*(reference.random_rates(k, 60, reversible=False) for k in range(2)))
    rates[0, -1] = rates[-1, 0] = 1e-4
    a, r = rates - np.diag(rates.sum(axis=1)) - 1e-7 * np.eye(120), np.eye(120)

    def solve(a):
        solver = Factored.build(a, xp.ones(120), xp.zeros(120), xp.zeros(()))
        return solver.solve(r), solver.count

    found, count = run(solve, a)
    assert_close(found, scipy.linalg.solve_continuous_lyapunov(-a, r), 1e-5)
    assert count <= 4  # Poles spread evenly over these eight decades would take all ten.
