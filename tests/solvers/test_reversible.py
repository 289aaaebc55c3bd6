"""Models with detailed balance, against dense B and the paper's exact cases."""

import contextlib

import jax
import networkx as nx
import numpy as np
import pytest
import reference
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from reference import assert_close, random_c, random_rates, stiff_models

import jaxcopy as jc
from jaxcopy.backend import Hardware, pretending
from jaxcopy.solvers.plan import timescales as methods

METHODS = [name for name, method in methods.METHODS.items() if any(method.arrays)]  # Those that give P and Q.
seeds = st.integers(0, 10_000)


def random_model(seed, **options):
    rates, c = random_rates(seed, reversible=True, **options), random_c(seed)
    return rates, c, jc.Model.from_rates(rates, c)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_agrees_with_dense_b(method):
    for seed in range(12):
        rates, c, model = random_model(seed)
        exact = reference.solve(rates, c)
        times, mode = jc.timescales(model, method=method), jc.quasistationary(model, method=method)
        assert (times.t1, times.t2, mode.t2) == pytest.approx((exact.t1, exact.t2, exact.t2), rel=1e-9)
        assert times.method == method and times.converged and times.steps > 0
        assert_close(mode.structure_factor, exact.p, 1e-9)
        assert_close(mode.distribution, exact.q, 1e-9)


def test_stiff_models_are_solved_by_auto_and_never_misreported():
    for rates, c in stiff_models():
        model, exact = jc.Model.from_rates(rates, c), reference.solve_precisely(rates, c)
        for method in ["auto", "lanczos", "spectral"]:
            with contextlib.nullcontext() if method == "auto" else contextlib.suppress(jc.ConvergenceError):
                found = jc.timescales(model, method=method)
                assert (found.t1, found.t2) == pytest.approx((exact.t1, exact.t2), rel=1e-9)


@pytest.mark.parametrize("rtol", [1e-4, 1e-6])
def test_the_error_of_lanczos_is_within_its_bound_even_where_t2_is_t1(rtol):
    checked = 0
    for rates, c in stiff_models([*range(30), 381]):
        exact = reference.solve_precisely(rates, c)
        with contextlib.suppress(jc.ConvergenceError):
            found = jc.timescales(jc.Model.from_rates(rates, c), method="lanczos", rtol=rtol)
            assert (found.t1, found.t2) == pytest.approx((exact.t1, exact.t2), rel=float(found.residual))
            checked += 1
    assert checked > 15


@pytest.mark.parametrize("c", [0.01, 1.0, np.inf])
def test_biased_chain(c):
    """Q_k spans 19 decades. The reference adds positive terms only, so each entry is accurate."""
    rates = reference.biased_chain()
    b, kept = reference.pair_matrix(rates, c)
    power = np.eye(len(b)) + b / 4
    for _ in range(22):
        power = power @ power
        power /= power.max()
    p, q = reference.unflatten(power.sum(1), kept), reference.unflatten(power.sum(0), kept)
    q /= q.sum()
    model = jc.Model.from_rates(rates, c)
    mode = jc.quasistationary(model)
    assert 1 / mode.t2 == pytest.approx(-(q.ravel()[kept] @ b).sum(), rel=1e-9)
    assert_close(mode.structure_factor, p / (p * q).sum(), 1e-9)
    assert_close(mode.distribution, q, 1e-9)
    assert 1 / jc.timescales(model).t1 == pytest.approx(1.1 - 2 * 0.1**0.5 * np.cos(np.pi / 20), rel=1e-9)


@pytest.mark.parametrize("method", ["lanczos", "spectral"])
def test_sparse_storage_with_hubs(method):
    graph = nx.barabasi_albert_graph(120, 2, seed=1)
    c = np.random.default_rng(0).lognormal(0, 1, 120)
    c[:3] = np.inf, 0, np.inf
    model = jc.Model.from_network(jc.Network.from_networkx(graph), c=c)
    mode = jc.quasistationary(model, method=method)
    a, p = reference.generator(model.rates), np.asarray(mode.structure_factor)
    image = a @ p + p @ a.T - np.diag(np.nan_to_num(c, posinf=0) * np.diag(p))
    opened = ~np.diag(np.isinf(c))
    # A positive eigenvector can only be the leading one.
    np.testing.assert_allclose(-image[opened] / p[opened], 1 / mode.t2, rtol=1e-8)


@pytest.mark.parametrize(
    ("c", "rtol"), [(1.0, 1e-9), (0.37, 1e-9), (np.inf, 1e-9), (1e-6, 1e-9), (1.0, 1e-11)]
)
@pytest.mark.parametrize("method", ["lanczos", "spectral"])
def test_float32_steps_keep_the_tolerance_where_every_rounding_agrees(method, c, rtol):
    """All links of a torus round alike. Pairs have a closed form, as a sum over its wave vectors."""
    side, m = 9, 0.77
    graph = nx.grid_graph([side] * 3, periodic=True)
    waves = 2 * m / 3 * np.sin(np.pi * np.arange(side) / side) ** 2
    d = (waves[:, None, None] + waves[None, :, None] + waves[None, None, :]).ravel()
    rate = scipy.optimize.brentq(
        lambda rate: 1 / c + np.mean(1 / (2 * d - rate)), 1e-12, 1.999 * waves[1], xtol=1e-30, rtol=1e-15
    )
    found = jc.timescales(
        jc.Model.from_network(jc.Network.from_networkx(graph), m, c), method=method, rtol=rtol
    )
    assert 1 / found.t2 == pytest.approx(rate, rel=rtol, abs=0)


def test_spectral_corrects_for_the_rounding_of_eigh():
    """With infinite c on a path, T2 is T1. The weak link puts both far beyond what `eigh` resolves."""
    weights = np.diag(np.where(np.arange(39) == 17, 1e-7, 1.0), 1)
    found = jc.timescales(jc.Model.from_rates(weights + weights.T, np.inf), method="spectral")
    differences = np.sqrt(weights.sum(1)[:-1, None]) * np.diff(np.eye(40), axis=0)
    slowest = 1 / np.linalg.norm(np.linalg.pinv(differences), 2) ** 2
    assert 1 / found.t2 == pytest.approx(slowest, rel=1e-10, abs=0)


def test_one_site():
    model = jc.Model.from_network(jc.complete(1), c=2.0, site_size=10.0)
    found, mode = jc.timescales(model), jc.quasistationary(model)
    assert (found.t1, found.t2, found.ratio, jc.third_timescale(model)) == (0, 5, 0, 0)
    assert mode.structure_factor == mode.distribution == 1


@pytest.mark.parametrize("method", ["lanczos", "spectral", "power"])
def test_complete_network(method):
    """Pairs are together or apart, so B reduces to two states."""
    n, m, c = 8, 0.7, 1.3
    two_states = [[-2 * m - c, 2 * m], [2 * m / (n - 1), -2 * m / (n - 1)]]
    found = jc.timescales(jc.Model.from_network(jc.complete(n), m, c, site_size=50), method=method)
    assert found.t1 == pytest.approx(50 * (n - 1) / (m * n), rel=1e-9)
    assert found.t2 == pytest.approx(-50 / np.linalg.eigvals(two_states).max(), rel=1e-9)


@pytest.mark.slow
def test_large_complete_network_reaches_the_limits_of_the_paper():
    n, m, c = 300, 0.7, 1.3
    mode = jc.quasistationary(jc.Model.from_network(jc.complete(n), m, c))
    assert mode.t2 == pytest.approx((2 * m + c) * n / (2 * m * c), rel=2 / n)
    assert mode.structure_factor[0, 0] == pytest.approx(2 * m / (2 * m + c), rel=2 / n)


def test_ring_ratio_tends_to_one_half():
    """On a ring P_d is cos(k (N / 2 - d)), and the site where pairs meet fixes k."""
    n = 400
    k = scipy.optimize.brentq(
        lambda k: 2 * np.sin(k) * np.tan(k * n / 2) - 1, 1e-9, np.pi / n - 1e-12, xtol=1e-18
    )
    model = jc.Model.from_network(jc.ring(n))
    found = jc.timescales(model, method="spectral")
    assert 1 / found.t1 == pytest.approx(2 * np.sin(np.pi / n) ** 2, rel=1e-9)
    assert 1 / found.t2 == pytest.approx(4 * np.sin(k / 2) ** 2, rel=1e-9)
    assert found.ratio == pytest.approx(0.5, abs=5 / n)
    profile = jc.ring_profile(jc.quasistationary(model, method="spectral").structure_factor)
    assert_close(profile / profile[-1], np.cos(k * (n / 2 - np.arange(n // 2 + 1))), 1e-9)


@given(seeds, st.floats(-30, 30))
def test_scaling_and_relabelling(seed, decades):
    rates, c, model = random_model(seed)
    order, scale = np.random.default_rng(seed).permutation(8), 10**decades
    first = jc.quasistationary(model)
    second = jc.quasistationary(jc.Model.from_rates(scale * rates[np.ix_(order, order)], scale * c[order]))
    assert second.t2 * scale == pytest.approx(float(first.t2), rel=2e-9)
    assert_close(second.structure_factor, first.structure_factor[np.ix_(order, order)], 2e-9)


@given(seeds, st.integers(0, 7))
def test_t2_exceeds_t1_and_falls_with_c(seed, site):
    rates, c, model = random_model(seed, spread=2.0)
    found = jc.timescales(model)
    faster = jc.timescales(jc.Model.from_rates(rates, c + np.eye(8)[site]))
    assert found.t1 * (1 - 1e-9) <= faster.t2 <= found.t2 * (1 + 1e-9)


def test_float32(float32):
    for seed in range(8):
        rates, c, model = random_model(seed)
        exact, found, mode = reference.solve(rates, c), jc.timescales(model), jc.quasistationary(model)
        assert found.t2.dtype == np.float32
        assert (found.t1, found.t2) == pytest.approx((exact.t1, exact.t2), rel=1e-4)
        assert_close(mode.structure_factor, exact.p, 1e-4)
    for rates, c in stiff_models():
        exact = reference.solve_precisely(rates, c)
        with contextlib.suppress(jc.ConvergenceError):
            found = jc.timescales(jc.Model.from_rates(rates, c))
            assert (found.t1, found.t2) == pytest.approx((exact.t1, exact.t2), rel=1e-4)
    with pytest.raises(ValueError, match="beyond float32"):
        jc.timescales(model, rtol=1e-9)


def test_a_time_beyond_float32_is_refused(float32):
    model = jc.Model.from_network(jc.ring(4), m=1e-30, c=1e-30, site_size=1e10)
    for quantity in (jc.timescales, jc.quasistationary, jc.coalescence_times, jc.third_timescale):
        with pytest.raises((jc.ConvergenceError, ValueError), match="float64"):
            quantity(model)


def test_a_method_that_misses_the_tolerance_says_so():
    rates = np.diag([1, 1e-11, 1], 1)
    model = jc.Model.from_rates(rates + rates.T)
    with pytest.raises(jc.ConvergenceError, match="method auto"):
        jc.timescales(model, method="lanczos")
    found = jax.jit(lambda model: jc.timescales(model, method="lanczos"))(model)
    assert not found.converged and np.isnan([found.t1, found.t2, found.ratio]).all()


@pytest.mark.slow
def test_vmap_over_m_and_c_marks_bad_members_alone():
    network = jc.Network.from_adjacency(
        random_rates(0, 4, reversible=False) + random_rates(0, 4, reversible=False).T
    )
    m, c = np.array([1.0, 1e-9, -1.0, 1.0, 0.0, 1.0]), np.array([2.0, 1e3, 1.0, 0.0, 1.0, np.nan])
    found = jax.vmap(lambda m, c: jc.timescales(jc.Model.from_network(network, m, c)))(m, c)
    assert found.converged.tolist() == [True, True, False, False, False, False]
    assert np.isnan(found.t2[2:]).all()
    for k in range(2):
        exact = reference.solve_precisely(jc.Model.from_network(network, m[k]).rates, c[k], 30)
        assert found.t2[k] == pytest.approx(exact.t2, rel=1e-9)


def test_new_labels_and_values_compile_nothing():
    traces = []

    @jax.jit
    def total(model):
        traces.append(model.labels)
        return model.c.sum()

    for seed, labels in enumerate(["abcdefgh", "stuvwxyz"]):
        total(jc.Model.from_rates(random_rates(seed, reversible=True), labels=list(labels)))
    assert traces == [tuple(range(8))]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "qr"}, "Choose one of"),
        ({"rtol": 1e-17}, "beyond float64"),
        ({"rtol": -1}, "between 0 and 1"),
        ({"devices": "gpu"}, "list of devices"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        jc.timescales(random_model(0)[2], **options)


def test_a_problem_beyond_memory_is_refused_with_its_size():
    with pytest.raises(ValueError, match=r"needs about [\d,.]+ GB.*--estimate"):
        jc.quasistationary(jc.Model.from_network(jc.ring(400_000)))


def test_a_device_that_fails_hands_back_to_the_method_before(monkeypatch):
    def fail(*_):
        raise jax.errors.JaxRuntimeError("INTERNAL: cuSolver internal error")

    model = jc.Model.from_network(jc.ring(260))
    expected = jc.timescales(model)
    monkeypatch.setattr("jaxcopy.solvers.t1.symmetric_spectrum", fail)
    found = jc.timescales(model)
    assert (expected.method, found.method) == ("spectral", "lanczos")
    assert found.t2 == pytest.approx(float(expected.t2), rel=2e-9)


def test_a_card_is_not_given_an_eigenproblem_that_its_library_fails_on():
    model, card = jc.Model.from_network(jc.ring(24_000)), Hardware("gpu", 10**12, 10**12, cores=2)
    steps = methods.plan(model, methods.Job("auto", 1e-9), card).steps
    assert [step.method for step in steps] == ["lanczos", "dissection"]
    with pretending(card), pytest.raises(jc.TooLargeError, match="eigensolver"):
        jc.timescales(model, method="spectral")
