"""Derivatives against finite differences of dense B, and against identities."""

import functools
import json
from pathlib import Path

import jax
import jax.numpy as jnp
import networkx
import numpy as np
import pytest
import reference
import scipy.optimize
from reference import assert_close, random_c, random_rates

import jaxcopy as jc
from jaxcopy.coalescent.timescales import find_timescales
from jaxcopy.solvers.chain import solve
from jaxcopy.solvers.plan.timescales import Job

N = 4


def differences(function, step=4e-3):
    """The first and second derivatives at 0 of a function of one variable, to sixth order."""
    values = np.array([function(k * step) for k in range(-3, 4)])
    first, second = (
        np.array([-1, 9, -45, 0, 45, -9, 1]) / 60,
        np.array([2, -27, 270, -490, 270, -27, 2]) / 180,
    )
    return first @ values / step, second @ values / step**2


def ours(rates, c, reversible):
    model = jc.Model.from_rates(rates, c, reversible=reversible)
    times, mode = jc.timescales(model), jc.quasistationary(model)
    arrays = (jc.stationary(model), mode.structure_factor.ravel(), mode.distribution.ravel())
    return jnp.concatenate([jnp.stack([times.t1, times.t2, times.ratio]), *arrays])


def theirs(rates, c):
    exact = reference.solve(rates, c)
    times = [exact.t1, exact.t2, exact.t1 / exact.t2]
    return np.concatenate([times, reference.stationary(rates), exact.p.ravel(), exact.q.ravel()])


@pytest.mark.slow
@pytest.mark.parametrize("reversible", [True, False])
def test_first_and_second_derivatives(reversible):
    """Every rate moves on its own, the zero ones too, so detailed balance does not survive the step."""
    for seed in range(4):
        rng = np.random.default_rng(seed)
        rates, c = random_rates(seed, N, reversible=reversible, spread=0.5, density=0.2), random_c(seed, N)
        d_rates, d_c, weights = (
            rng.normal(0, 0.2, (N, N)),
            rng.normal(0, 0.2, N),
            rng.normal(size=3 + N + 2 * N * N),
        )

        def along(t, rates=rates, c=c, d_rates=d_rates, d_c=d_c):
            return ours(rates + t * d_rates, c + t * d_c, reversible)

        first, second = differences(lambda t: theirs(rates + t * d_rates, c + t * d_c))  # noqa: B023
        slope, curvature = jax.jvp(lambda t: jax.jvp(along, (t,), (1.0,))[1], (0.0,), (1.0,))
        np.testing.assert_allclose(slope, first, rtol=1e-6, atol=1e-9)
        np.testing.assert_allclose(curvature, second, rtol=1e-6, atol=1e-7)
        if not reversible:
            slope, curvature = jax.value_and_grad(jax.grad(lambda t: weights @ along(t)))(0.0)  # noqa: B023
            assert (slope, curvature) == pytest.approx((weights @ first, weights @ second), rel=1e-6)


def test_known_derivatives():
    for case in json.loads((Path(__file__).parents[1] / "known_answers.json").read_text()):
        if "dt2_dc" in case:
            rates = np.array(case["rates"])
            c = np.broadcast_to(np.array(case["c"], float), len(rates))
            d_rates, d_c = jax.grad(lambda *args: jc.timescales(jc.Model.from_rates(*args)).t2, (0, 1))(
                rates, c
            )
            assert_close(d_rates, case["dt2_drates"], 1e-8)
            assert_close(d_c, case["dt2_dc"], 1e-8)


def both_times(network, method, m, c, site_size=1.0):
    found = jc.timescales(jc.Model.from_network(network, m, c, site_size), method=method)
    return jnp.stack([found.t1, found.t2])


@pytest.mark.parametrize(
    "method",
    ["auto", *(pytest.param(name, marks=pytest.mark.slow) for name in ("power", "arnoldi", "spectral"))],
)
@pytest.mark.parametrize("network", [jc.ring, jc.complete])
def test_scaling_identity_where_lambda_1_is_repeated(network, method):
    times = functools.partial(both_times, network(8), method)
    m, c = np.full(8, 0.7), np.linspace(0.5, 2, 8)
    d_m, d_c, d_size = jax.jacrev(times, (0, 1, 2))(m, c, 3.0)
    np.testing.assert_allclose(d_m @ m + d_c @ c, -times(m, c, 3.0), rtol=1e-8)
    np.testing.assert_allclose(3 * d_size, times(m, c, 3.0), rtol=1e-8)


@pytest.mark.slow
def test_second_derivative_along_a_repeated_eigenvalue():
    def t1(m):
        return both_times(jc.ring(N), "auto", m, 1.0)[0]

    assert jax.hessian(t1)(2.0) == pytest.approx(float(t1(2.0)) / 2, rel=1e-8)


@pytest.mark.slow
def test_link_weights_of_a_sparse_network_under_jit_and_vmap():
    network = jc.small_world(jax.random.key(0), 100, 0.02)
    weights = np.random.default_rng(0).lognormal(0, 0.5, (2, len(network.links()[0])))

    def t2(weights):
        return jc.timescales(
            jc.Model.from_network(network.with_weights(weights)), method="lanczos", rtol=1e-10
        ).t2

    gradients = jax.jit(jax.vmap(jax.grad(t2)))(weights)
    direction = weights[1] * np.sign(gradients[1])
    slope = differences(lambda t: t2(weights[1] + t * direction), 0.02)[0]
    assert gradients[1] @ direction == pytest.approx(slope, rel=1e-6)


@pytest.mark.slow
def test_a_defective_eigenvalue_spoils_its_own_derivative_only():
    def times(rates, c):
        found = jc.timescales(jc.Model.from_rates(rates, c))
        return found.t1, found.t2

    chain = np.eye(N, k=1)
    assert np.isnan(jax.grad(lambda rates: times(rates, 0.1)[0])(chain)[0, 1])
    assert np.isfinite(jax.grad(lambda rates: times(rates, 0.1)[1])(chain)).all()
    value, slope = jax.value_and_grad(lambda c: times(chain, c)[1])(5.0)
    assert value == pytest.approx(1) and np.isnan(slope)


def test_a_failed_solve_has_no_derivative():
    assert np.isnan(jax.grad(lambda c: both_times(jc.ring(N), "auto", 1.0, c)[1])(-1.0))


@pytest.mark.parametrize("symmetric_mode_leads", [True, False])
@pytest.mark.slow
def test_third_timescale(symmetric_mode_leads):
    def models():
        for seed in range(2000):
            rates = random_rates(seed, N, reversible=False, density=0.1)
            c = np.random.default_rng(seed).lognormal(0, 2, N)
            exact = reference.solve(rates, c)
            if exact.t3 > 1.002 * exact.t1 if symmetric_mode_leads else exact.t3 < (1 + 1e-9) * exact.t1:
                yield rates, c

    def check(rates, c):
        direction = rates * np.random.default_rng(0).normal(0, 0.2, (N, N))
        value, gradient = jax.value_and_grad(lambda rates: jc.third_timescale(jc.Model.from_rates(rates, c)))(
            rates
        )
        slope = differences(lambda t: reference.solve(rates + t * direction, c).t3, 1e-4)[0]
        assert (value, np.sum(gradient * direction)) == pytest.approx(
            (reference.solve(rates, c).t3, slope), rel=1e-6
        )

    cases = models()
    for _ in range(3):
        check(*next(cases))


@pytest.mark.parametrize("method", [("lanczos", "inverse"), ("spectral", "inverse"), ("inverse",)])
def test_slopes_in_c_from_the_diagonal_alone(method):
    """Odd seeds have a site with c = 0, whose slope is not 0, and one with infinite c, whose slope is."""
    for seed in range(6):
        rates, c = random_rates(seed, reversible=True), random_c(seed)
        exact, answer = (
            reference.solve(rates, c),
            solve(jc.Model.from_rates(rates, c), Job(method, 1e-9, "slopes")),
        )
        assert answer.method == method[0]
        assert_close(answer.solution.slopes.values, np.diag(exact.p * exact.q), 1e-8)


@pytest.mark.parametrize("c", [1.0, 1e-4, 30.0])
@pytest.mark.parametrize("traced", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_gradient_by_scalar_m_and_c_on_a_torus(c, traced):
    """The rate solves 1 / c + mean(1 / (2 d - rate)) = 0. This is large enough for the float32 steps."""
    side, m = 8, 0.77
    waves = 2 * m / 3 * np.sin(np.pi * np.arange(side) / side) ** 2
    d = (waves[:, None, None] + waves[None, :, None] + waves[None, None, :]).ravel()
    rate = scipy.optimize.brentq(
        lambda x: 1 / c + np.mean(1 / (2 * d - x)), 1e-12, 1.999 * waves[1], xtol=1e-30, rtol=1e-15
    )
    by_c = -1 / (c * rate * np.mean((2 * d - rate) ** -2.0))
    found = (JITTED_ELASTICITIES if traced else elasticities)(np.log(m), np.log(c))
    assert found == pytest.approx((-1 - by_c, by_c), abs=1e-8)


def elasticities(log_m, log_c):
    network = jc.Network.from_networkx(networkx.grid_graph([8] * 3, periodic=True))

    def log_t2(log_m, log_c):
        model = jc.Model.from_network(network, jnp.exp(log_m), jnp.exp(log_c))
        return jnp.log(find_timescales(model, Job(("lanczos", "spectral"), 1e-9)).t2)

    return jax.grad(log_t2, (0, 1))(log_m, log_c)


JITTED_ELASTICITIES = jax.jit(elasticities)


@pytest.mark.slow
def test_second_derivatives_by_scalar_m_and_c():
    weights = random_rates(0, N, reversible=False) + random_rates(0, N, reversible=False).T
    shares, direction = weights / weights.sum(1, keepdims=True), np.array([0.3, -0.2])

    def t2(x):
        return both_times(jc.Network.from_adjacency(weights), "auto", x[0], x[1])[1]

    _, second = differences(lambda t: reference.solve((0.7 + 0.3 * t) * shares, 1.3 - 0.2 * t).t2)
    assert direction @ jax.hessian(t2)(np.array([0.7, 1.3])) @ direction == pytest.approx(second, rel=1e-6)
