"""One network serves nearly every test, since each new shape is compiled anew."""

import jax
import networkx
import numpy as np
import pytest
import reference
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxcopy as jc

GRAPH = networkx.relabel_nodes(networkx.ladder_graph(3), dict(enumerate("abcdef")))
LINKED = networkx.to_numpy_array(GRAPH)
NETWORK = jc.Network.from_networkx(GRAPH)


def truth(seed, *, symmetric=True):
    rng = np.random.default_rng(seed)
    rates, c = LINKED * rng.lognormal(0, 0.7, (6, 6)), rng.lognormal(0, 0.7, 6)
    rates = rates + rates.T if symmetric else rates
    return rates, c, reference.coalescence_times(rates, c)


def noisy(times, seed=0):
    noise = np.triu(np.random.default_rng(seed).normal(0, 0.02, times.shape))
    return times * np.exp(noise + np.triu(noise, 1).T)


@settings(max_examples=5)
@given(seed=st.integers(0, 1000), site_size=st.sampled_from([1.0, 1e4]))
def test_exact_times_give_back_the_rates(seed, site_size):
    rates, c, times = truth(seed)
    fit = jc.fit_rates(NETWORK, site_size * times, site_size=site_size)
    assert fit.converged and fit.scale == 1
    np.testing.assert_allclose(fit.model.rates, rates, rtol=1e-4)
    np.testing.assert_allclose(fit.model.c, c, rtol=1e-4)
    assert fit.model.labels == fit.network.labels == tuple("abcdef")


@pytest.mark.slow
def test_each_direction_gets_its_own_rate():
    rates, c, times = truth(1, symmetric=False)
    fit = jc.fit_rates(NETWORK, times, asymmetric=True)
    np.testing.assert_allclose(fit.model.rates, rates, rtol=0.01)
    np.testing.assert_allclose(fit.model.c, c, rtol=0.01)
    sources, targets, weights = fit.network.links()
    np.testing.assert_allclose(weights, rates[targets, sources], rtol=0.01)


def test_divergences_in_one_triangle_give_rates_relative_to_c():
    rates, c, times = truth(2)
    unit = np.exp(np.log(c).mean())
    fit = jc.fit_rates(NETWORK, np.where(np.tri(6), 3e-8 * times, np.nan), divergences=True)
    np.testing.assert_allclose(fit.model.rates, rates / unit, rtol=1e-4)
    np.testing.assert_allclose(fit.scale, 3e-8 / unit, rtol=1e-4)


def test_an_unsampled_site_is_filled_in():
    rates, _, _ = truth(3)
    times = reference.coalescence_times(rates, 0.7)
    observed = times.copy()
    observed[1, :] = observed[:, 1] = np.nan
    fit = jc.fit_rates(NETWORK, observed, shared_c=True)
    np.testing.assert_allclose(jc.coalescence_times(fit.model), times, rtol=1e-4)
    assert np.ptp(fit.model.c) == 0
    np.testing.assert_array_equal(np.isnan(fit.residuals), np.isnan(observed))


def test_residuals_are_those_of_the_fitted_model_and_beat_the_truth():
    times = truth(4)[2]
    observed = noisy(times)
    fit = jc.fit_rates(NETWORK, observed)
    residuals = np.log(observed / reference.coalescence_times(fit.model.rates, fit.model.c))
    np.testing.assert_allclose(fit.residuals, residuals, atol=1e-8)
    pairs = np.triu_indices(6)
    assert fit.converged
    assert residuals[pairs].std() < np.log(observed / times)[pairs].std()
    assert fit.explained == pytest.approx(1 - residuals[pairs].var() / np.log(observed)[pairs].var())


def test_rounded_times_still_converge():
    rates, _, times = truth(5)
    fit = jc.fit_rates(NETWORK, times.round(6))
    assert fit.converged
    np.testing.assert_allclose(fit.model.rates, rates, rtol=1e-3)


def test_smoothness_trades_fit_for_even_rates():
    fits = [jc.fit_rates(NETWORK, noisy(truth(6)[2]), smoothness=weight) for weight in (1e-3, 0.1, 1e3)]
    spreads = [np.log(fit.network.links()[2]).std() + np.log(fit.model.c).std() for fit in fits]
    assert spreads[0] > spreads[1] > 0.01 > spreads[2]
    assert fits[0].explained > fits[1].explained > fits[2].explained


def test_a_fit_cut_short_says_so():
    calls = []
    with pytest.warns(RuntimeWarning, match="not converged after 3 steps"):
        fit = jc.fit_rates(NETWORK, truth(0)[2], max_steps=3, progress=lambda *call: calls.append(call))
    assert not fit.converged
    assert calls == [(1, 3), (2, 3), (3, 3)]


def changed(i, j, value):
    times = truth(0)[2]
    times[i, j] = value
    return times


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"observed": np.ones((5, 5))}, "each of 6 sites"),
        ({"observed": changed(0, 0, 0)}, "'a' and 'a' is 0.*diagonal"),
        ({"observed": changed(0, 1, np.inf)}, "'a' and 'b' is inf"),
        ({"observed": changed(0, 1, 99)}, "99 one way round"),
        ({"observed": np.full((6, 6), np.nan)}, "says nothing"),
        ({"observed": np.ones((6, 6))}, "says nothing"),
        ({"observed": np.where(np.eye(6), truth(0)[2], np.nan)}, "6 observed pairs cannot fix 13 rates"),
        ({"smoothness": -1}, "smoothness is -1"),
        ({"site_size": 0}, "site_size"),
        ({"max_steps": 0}, "max_steps"),
        ({"network": GRAPH}, "from_networkx"),
        ({"network": jc.Network.from_adjacency(np.eye(6))}, "no link"),
        ({"network": jc.Network.from_adjacency(np.kron(np.eye(2), np.ones((3, 3))))}, "disconnected"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        jc.fit_rates(**{"network": NETWORK, "observed": truth(0)[2], **arguments})


def test_a_traced_fit_is_refused():
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(lambda observed: jc.fit_rates(NETWORK, observed))(truth(0)[2])
