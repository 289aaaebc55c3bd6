import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
import scipy.sparse
import scipy.stats

import jaxcopy as jc

KEY = jax.random.key(0)
N = 30
UNEVEN_C = reference.random_c(1, N)


def walks(key, model, **options):
    return jc.estimate_t2(key, model, **{"method": "walks", **options})


def random_model(reversible, c):
    rates = reference.random_rates(2, N, reversible=reversible, spread=0.5, density=0.1)
    return jc.Model.from_rates(rates, c, 7.0), 7 * reference.solve(rates, c).t2


def exact_elasticity(model):
    up, down = (
        reference.solve(np.asarray(model.rates), s * np.asarray(model.c)).t2 for s in (1.001, 1 / 1.001)
    )
    return np.log(up / down) / (2 * np.log(1.001))


@pytest.mark.slow
@pytest.mark.parametrize(("reversible", "c"), [(True, UNEVEN_C), (True, np.inf), (False, UNEVEN_C)])
def test_the_standard_error_covers_the_exact_t2_at_its_rate(reversible, c):
    model, exact = random_model(reversible, c)
    results = [walks(key, model, rtol=0.12) for key in jax.random.split(KEY, 40)]
    t2, error = np.array([(result.t2, result.standard_error) for result in results]).T
    scores = (t2 - exact) / error
    assert (3 * error <= 0.12 * t2).all()
    assert abs(scores.mean()) < 0.6
    for width in (1, 2):
        covered = int((np.abs(scores) < width).sum())
        assert scipy.stats.binomtest(covered, 40, 2 * scipy.stats.norm.cdf(width) - 1).pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(("reversible", "c"), [(True, 300.0), (False, UNEVEN_C)])
def test_the_elasticity_error_covers_a_finite_difference(reversible, c):
    model, _ = random_model(reversible, c)
    exact = exact_elasticity(model)
    results = [walks(key, model, rtol=0.12) for key in jax.random.split(KEY, 16)]
    found, error = np.array([(result.elasticity_c, result.elasticity_error) for result in results]).T
    scores = (found - exact) / error
    assert 0.5 < np.sqrt(np.mean(scores**2)) < 1.5
    assert np.median(error) < 0.2 * abs(exact)
    assert results[0].elasticity_c + results[0].elasticity_m == pytest.approx(-1)


@pytest.mark.slow
def test_it_lengthens_its_walks_until_the_bias_is_gone():
    rates = np.kron(np.eye(2), np.ones((15, 15)) / 14) + np.kron(1 - np.eye(2), np.eye(15)) / 10
    model = jc.Model.from_rates(rates, np.repeat([3.0, 0.0], 15))
    exact = reference.solve(rates, np.asarray(model.c)).t2
    result = walks(KEY, model, rtol=0.006)
    assert result.horizon > 4 * result.t1
    assert abs(result.t2 - exact) < 3 * result.standard_error <= 0.006 * result.t2


@pytest.mark.parametrize("c", [2.0, np.inf])
def test_sites_that_are_all_left_at_one_rate(c):
    model = jc.Model.from_network(jc.small_world(KEY, N, 0.3), c=c)
    result = walks(KEY, model)
    assert abs(result.t2 - reference.solve(np.asarray(model.rates), c).t2) < 4 * result.standard_error
    assert abs(result.elasticity_c - exact_elasticity(model)) <= 4 * result.elasticity_error < 0.02


def test_sites_outside_the_closed_class_count_for_nothing():
    rates = np.ones((N, N))
    rates[:, :5] = 0
    result = walks(KEY, jc.Model.from_rates(rates, 20.0))
    assert abs(result.t2 - reference.solve(rates[5:, 5:], 20.0).t2) < 4 * result.standard_error


@pytest.mark.parametrize(("c", "t2"), [(2.0, 5.0), (np.inf, 0.0)])
def test_one_site_is_exact(c, t2):
    result = walks(KEY, jc.Model.from_rates([[0.0]], c, 10))
    assert (result.t1, result.t2, result.standard_error) == (0, t2, 0)


@pytest.mark.parametrize("rates", [reference.biased_chain(N, 1, 1), np.roll(np.eye(N), 1, 1), np.eye(N, k=1)])
@pytest.mark.parametrize("c", [1.0, np.inf])
def test_it_says_when_the_timescales_are_too_close(rates, c):
    with pytest.raises(jc.ConvergenceError, match="too close"):
        walks(KEY, jc.Model.from_rates(rates, c), max_events=1e8)


@pytest.mark.parametrize(("rtol", "max_events"), [(1e-6, 1e7), (1e-2, 10)])
def test_it_keeps_to_its_budget(rtol, max_events):
    with pytest.raises(jc.ConvergenceError, match="more than max_events"):
        walks(KEY, jc.Model.from_network(jc.complete(N)), rtol=rtol, max_events=max_events)


@pytest.mark.slow
def test_it_composes_with_jit_and_vmap_and_marks_bad_members():
    def estimate(key, c):
        return walks(key, jc.Model.from_network(jc.complete(N), c=c), rtol=0.06)

    keys, c = jax.random.split(KEY, 3), jnp.array([1.0, 2.0, -1.0])
    batched = jax.jit(jax.vmap(estimate))
    batch = batched(keys, c)
    model = jc.Model.from_network(jc.complete(N), c=2.0)
    assert abs(batch.t2[1] - reference.solve(np.asarray(model.rates), 2.0).t2) < 4 * batch.standard_error[1]
    assert abs(batch.elasticity_c[1] - exact_elasticity(model)) < 4 * batch.elasticity_error[1]
    assert batch.converged.tolist() == [True, True, False] and np.isnan(batch.t2[2])
    assert "callback" not in batched.trace(keys, c).lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.slow
def test_a_network_far_too_large_for_its_pairs_in_float32(float32):
    """Here a lineage flips one of 16 bits, and T2 solves a sum over the hypercube's known spectrum."""
    bits, sites = 16, np.arange(2**16)
    neighbours = (sites[:, None] ^ 2 ** np.arange(bits)[None]).ravel()
    rates = scipy.sparse.csr_array((np.full(len(neighbours), 1 / bits), (sites.repeat(bits), neighbours)))
    k = np.arange(1, bits + 1)
    exact = len(sites) * (1 + (scipy.stats.binom.pmf(k, bits, 0.5) * bits / (4 * k)).sum())
    result = walks(KEY, jc.Model.from_rates(rates))
    assert result.t2.dtype == np.float32 and result.t1 == pytest.approx(bits / 2, rel=1e-3)
    assert abs(result.t2 - exact) < 4 * result.standard_error


def test_a_directed_model_keeps_its_search_for_q_within_the_budget():
    sites = np.arange(2000)
    one_way = jc.Model.from_rates(scipy.sparse.csr_array((np.ones(2000), (sites, np.roll(sites, 1)))))
    with pytest.raises(jc.ConvergenceError, match="finding Q_k would take more than max_events"):
        walks(KEY, one_way, max_events=1e5)


def sampled_times(m=1.0, c=2.0, site_size=3.0, weight=1.0):
    network = jc.ring(12).with_weights(weight * np.ones(12))
    found = jc.estimate_t2(KEY, jc.Model.from_network(network, m, c, site_size), method="probes")
    return found.t2, found


def test_a_common_m_and_c_have_their_derivatives():
    def exact(*arguments):
        return jc.timescales(jc.Model.from_network(jc.ring(12), *arguments)).ratio

    def sampled(*arguments):
        return sampled_times(*arguments)[1].ratio

    point = np.array([0.5, 2.0, 3.0])
    slopes = [(exact(*point + d) - exact(*point - d)) / 2e-4 for d in 1e-4 * np.eye(3)]
    np.testing.assert_allclose(jax.grad(sampled, (0, 1, 2))(*point), slopes, rtol=0.01, atol=1e-8)
    slope, found = jax.grad(sampled_times, 1, has_aux=True)(0.5, 2.0)
    assert slope == pytest.approx(float(found.t2 * found.elasticity_c / 2))
    assert jax.grad(sampled_times, 1, has_aux=True)(0.5, np.inf)[0] == 0


def test_every_other_derivative_is_nan():
    def t2(*arguments):
        return sampled_times(*arguments)[0]

    by_m, by_c = jax.grad(t2, (0, 1))(1.0, np.ones(12))
    assert by_m < 0 and np.isnan(by_c).all()
    assert np.isnan(jax.grad(t2)(np.ones(12))).all()
    assert np.isnan(jax.grad(t2, 3)(1.0, 1.0, 1.0, 1.0))
    assert np.isnan(jax.grad(jax.grad(t2))(1.0))
    assert np.isnan(jax.grad(lambda m: sampled_times(m)[1].elasticity_c)(1.0))

    def with_c_replaced(c):
        model = jc.Model.from_network(jc.ring(12), c=c)
        return jc.estimate_t2(KEY, dataclasses.replace(model, c=model.c**2), method="probes").t2

    assert np.isnan(jax.grad(with_c_replaced)(2.0))


@pytest.mark.parametrize(
    "options", [{"rtol": 0}, {"rtol": 2}, {"max_events": 0}, {"max_events": "many"}, {"method": "exact"}]
)
def test_bad_input_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        walks(KEY, jc.Model.from_network(jc.complete(N)), **options)
