"""Models without detailed balance, and with sites outside the closed class."""

import contextlib

import jax
import numpy as np
import pytest
import reference
import scipy.linalg
import scipy.optimize
import scipy.sparse.linalg
from reference import assert_close, random_c, random_rates

import jaxcopy as jc


def drifting_cycle(seed):
    forward = np.roll(np.diag(np.random.default_rng(seed).lognormal(0, 0.3, 8)), 1, axis=1)
    return forward + (seed % 2) * 0.01 * forward.T


def draining_tree(seed):
    rng = np.random.default_rng(seed)
    rates = np.zeros((8, 8))
    for site in range(7):
        rates[site, rng.integers(site + 1, 8)] = rng.lognormal()
    return rates


def mainland_and_islands(seed):
    rates = random_rates(seed, reversible=False, density=0.6)
    rates[5:, :5] = 0
    rates[7, 5] = 1.0
    rates[:5, 5:] *= 0.1 if seed % 3 else 10
    return rates


def skipping_chain(seed):
    return reference.biased_chain(8) + 0.05 * np.eye(8, k=2 + seed % 2)


FAMILIES = [
    lambda seed: random_rates(seed, reversible=False),
    drifting_cycle,
    draining_tree,
    mainland_and_islands,
]


@pytest.mark.parametrize("family", [*FAMILIES, skipping_chain])
def test_auto_agrees_with_dense_b(family):
    for seed in range(10):
        rates, c = family(seed), random_c(seed)
        model, exact = jc.Model.from_rates(rates, c), reference.solve(rates, c)
        found, mode = jc.timescales(model), jc.quasistationary(model)
        assert not model.reversible
        assert (found.t1, found.t2) == pytest.approx((exact.t1, exact.t2), rel=1e-9)
        assert jc.third_timescale(model) == pytest.approx(exact.t3, rel=1e-9)
        assert_close(jc.stationary(model), reference.stationary(rates), 1e-9)
        assert_close(mode.structure_factor, exact.p, 1e-8)
        assert_close(mode.distribution, exact.q, 1e-8)


@pytest.mark.parametrize("method", [pytest.param("power", marks=pytest.mark.slow), "arnoldi"])
def test_iterative_methods(method):
    for family in FAMILIES:
        for seed in range(4):
            rates, c = family(seed), random_c(seed)
            model, exact = jc.Model.from_rates(rates, c), reference.solve(rates, c)
            assert jc.timescales(model, method=method).t2 == pytest.approx(exact.t2, rel=1e-9)
            # They can vouch for P and Q only with a clear gap, and Arnoldi only where no entry is tiny.
            sure = exact.t2 > 1.1 * exact.t1 and (method == "power" or family is FAMILIES[0])
            with contextlib.suppress(jc.ConvergenceError) if not sure else contextlib.nullcontext():
                mode = jc.quasistationary(model, method=method)
                assert_close(mode.structure_factor, exact.p, 1e-9)
                assert_close(mode.distribution, exact.q, 1e-9)


def test_rates_over_six_decades():
    for rates, c in reference.stiff_models(range(20), reversible=False):
        model, exact = jc.Model.from_rates(rates, c), reference.solve_precisely(rates, c, 30)
        found = jc.timescales(model)
        assert (found.t1, found.t2) == pytest.approx((exact.t1, exact.t2), rel=1e-9)
        assert jc.third_timescale(model) == pytest.approx(exact.t3, rel=1e-9)
        mode = jc.quasistationary(model)
        assert 1 / mode.t2 == pytest.approx(c @ np.diag(mode.distribution), rel=1e-8)


@pytest.mark.parametrize(("c", "defined"), [(0.1, True), (1.0, False), (10.0, False)])
def test_identical_islands(c, defined):
    """Seven islands copy from a mainland at rate 1, so an escape that leads is repeated."""
    rates = np.zeros((8, 8))
    rates[1:, 0] = 1
    model = jc.Model.from_rates(rates, c)
    assert jc.timescales(model).t2 == pytest.approx(max(1, 1 / c), rel=1e-9)
    with contextlib.nullcontext() if defined else pytest.raises(ValueError, match="not defined"):
        assert jc.quasistationary(model).distribution[0, 0] == pytest.approx(1)


@pytest.mark.parametrize(("shortcuts", "method"), [(1.0, "arnoldi"), (0.15, "arnoldi"), (1e-4, "inverse")])
@pytest.mark.slow
def test_large_sparse_networks(shortcuts, method):
    """As the shortcuts weaken, sweeps give way to restarts, and those to inverse iteration."""
    n = 310  # Beyond one `eig` for T1.
    ring = np.roll(np.eye(n), 1, axis=1) + np.roll(np.eye(n), -1, axis=1)
    rates = ring + shortcuts * random_rates(0, n, reversible=False, spread=0.3, density=0.01)
    a, model = reference.generator(rates), jc.Model.from_rates(rates)

    found = jc.timescales(model)
    assert found.method == method
    assert -1 / found.t1 == pytest.approx(np.sort(np.linalg.eigvals(a).real)[-2], rel=1e-9)
    assert reference.brackets_t2(a, 1.0, found.t2, 1e-9)
    np.testing.assert_allclose(jc.stationary(model), reference.stationary(rates), rtol=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_sweeps_finish_a_well_mixed_network_whose_rates_are_uneven(seed):
    rates = random_rates(seed, 60, reversible=False, spread=1.5, density=0.1)
    model = jc.Model.from_rates(rates)
    found = jc.timescales(model, method="arnoldi")
    assert found.steps < 200
    assert reference.brackets_t2(reference.generator(rates), 1.0, found.t2, 1e-9)


@pytest.mark.parametrize("period", [2, 3])
def test_sweeps_on_a_network_whose_hops_go_round_in_layers(period):
    layer = np.arange(12) % period
    rates = np.random.default_rng(0).lognormal(size=(12, 12)) * ((layer[:, None] + 1) % period == layer[None])
    expected, model = reference.solve(rates, 1.0), jc.Model.from_rates(rates)
    assert jc.timescales(model, method="arnoldi").t2 == pytest.approx(expected.t2, rel=1e-9)


@pytest.mark.parametrize("method", ["auto", pytest.param("arnoldi", marks=pytest.mark.slow)])
def test_traced_rates_under_jit_and_vmap(method):
    batch = np.stack(
        [random_rates(0, reversible=True), drifting_cycle(0), draining_tree(0), np.zeros((8, 8))]
    )
    found = jax.jit(jax.vmap(lambda rates: jc.timescales(jc.Model.from_rates(rates), method=method)))(batch)
    assert found.converged.tolist() == [True, True, True, False]
    np.testing.assert_allclose(
        found.t2, [*(reference.solve(rates, 1).t2 for rates in batch[:3]), np.nan], rtol=1e-9
    )


@pytest.mark.parametrize("method", ["lanczos", "spectral"])
def test_methods_that_need_balance_refuse(method):
    with pytest.raises(ValueError, match="needs detailed balance"):
        jc.timescales(jc.Model.from_rates(drifting_cycle(0)), method=method)


def test_a_false_claim_of_balance_gives_nan():
    solve = jax.jit(
        lambda rates: jc.timescales(jc.Model.from_rates(rates, reversible=True), method="lanczos")
    )
    assert solve(random_rates(0, reversible=True)).converged
    assert np.isnan(solve(drifting_cycle(1)).t2)


@pytest.mark.parametrize("traced", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_trap_that_lineages_all_but_never_leave(traced):
    """Site 0 is left at a rate of 1e-8 and entered far more rarely still, so T2 is only just above T1."""
    rates = random_rates(1, 110, reversible=False, density=0.04)
    rates[0] *= 1e-8 / rates[0].sum()
    rates[:, 0] *= 1e-13
    model = jc.Model.from_rates(rates)
    found = (jax.jit(jc.timescales) if traced else jc.timescales)(model)
    # The rest mixes and merges at once, and feeds the trap at its stationary rate. Trapped pairs merge too.
    entering = reference.stationary(rates[1:, 1:]) @ rates[1:, 0]
    assert 1 / found.t1 == pytest.approx(1e-8 + entering, rel=1e-9)
    assert 1 / found.t2 == pytest.approx(1e-8 + entering, rel=1e-9)
    assert jc.third_timescale(model) == pytest.approx(float(found.t1), rel=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_cheap_steps_agree_with_exact_ones_on_stiff_models(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    rates = random_rates(seed, 100, reversible=False, density=0.02, spread=1 + seed) * 10 ** rng.uniform(
        -seed, 0, (100, 1)
    )
    model = jc.Model.from_rates(rates, random_c(seed, 100))
    cheap = jc.timescales(model, method="inverse"), jc.coalescence_times(model)
    for module in ("t2.inverse", "reduction.resolvent"):
        monkeypatch.setattr(f"jaxcopy.solvers.{module}.LEAST_TRUNCATED_SITES", 101)
    exact = jc.timescales(model, method="inverse", rtol=1e-10)
    assert cheap[0].steps != exact.steps
    assert cheap[0].t2 == pytest.approx(float(exact.t2), rel=float(cheap[0].residual + exact.residual))
    np.testing.assert_allclose(cheap[1], jc.coalescence_times(model), rtol=2e-9)


def test_the_rounding_of_a_hub_s_sum_is_within_the_error():
    """Four states stand for all pairs of a star: both at the hub, one there, on one leaf, or on two."""
    n, c = 400, 2.5e-4
    rates = np.zeros((n + 1, n + 1))
    rates[0, 1:], rates[1:, 0] = 1 / n, 1

    def imbalance(rate):
        together, apart = 2 + c - rate, 2 - rate
        return 2 * (1 + 1 / n) * c / (together * apart) - rate * (4 - rate) / apart

    expected = 1 / scipy.optimize.brentq(imbalance, 0, c, xtol=1e-20, rtol=1e-15)
    found = jc.timescales(jc.Model.from_rates(rates, c), method="inverse")
    assert abs(found.t2 / expected - 1) <= found.residual


@pytest.mark.parametrize("seed", [0, 5, 8])
def test_a_long_one_way_cycle_on_which_cheap_steps_overshoot_the_rate(seed):
    rates = random_rates(seed, 100, reversible=False, density=0, spread=[0.5, 1, 0.1][seed % 3])
    model = jc.Model.from_rates(rates, random_c(seed, 100) * 10 ** np.random.default_rng(seed).uniform(-3, 3))
    # Inverse iteration on B itself, which is sparse enough to factorise.
    a = scipy.sparse.csr_array(reference.generator(rates))
    loss = np.diag(model.c).ravel()
    kept = np.isfinite(loss)
    minus_b = scipy.sparse.diags_array(np.where(kept, loss, 0)) - scipy.sparse.kronsum(a, a)
    factors, psi = scipy.sparse.linalg.splu(minus_b.tocsr()[kept][:, kept].tocsc()), np.ones(kept.sum())
    for _ in range(100):
        psi = factors.solve(psi / psi.max())
    assert jc.timescales(model, method="inverse").t2 == pytest.approx(psi.max(), rel=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_the_gradient_across_a_weak_link_between_directed_clusters(seed):
    rates = scipy.linalg.block_diag(
        *(random_rates(seed + k, 52, reversible=False, density=0.1) for k in (0, 9))
    )
    rates[0, -1], rates[52, 1] = 1e-6, 2e-6

    def t2(c):
        return jc.timescales(jc.Model.from_rates(rates, c)).t2

    # Merging within a cluster is quick, so T2 is nearly linear in 1 / c.
    assert_close(jax.grad(t2)(1.0), 2 * (t2(2.0) - t2(1.0)), 0.05)
