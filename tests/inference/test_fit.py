import jax
import networkx
import numpy as np
import pytest
import reference
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxcopy as jc
from jaxcopy.inference.observations import observations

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


def test_an_interrupted_fit_holds_the_best_rates_so_far():
    def stop(step, _):
        if step == 3:
            raise KeyboardInterrupt

    with pytest.raises(jc.FitInterrupted) as caught:
        jc.fit_rates(NETWORK, truth(0)[2], progress=stop)
    with pytest.warns(RuntimeWarning):
        three_steps = jc.fit_rates(NETWORK, truth(0)[2], max_steps=3)
    assert not caught.value.fit.converged
    np.testing.assert_array_equal(caught.value.fit.model.rates, three_steps.model.rates)


def test_fst_gives_rates_relative_to_c():
    rates, _, _ = truth(7)
    times = reference.coalescence_times(rates, 0.7)
    fst = 1 - np.add.outer(np.diag(times), np.diag(times)) / (2 * times)
    fit = jc.fit_rates(NETWORK, fst, fst=True, shared_c=True)
    np.testing.assert_allclose(fit.model.rates, rates / 0.7, rtol=1e-4)
    assert np.isnan(np.diag(fit.residuals)).all()


SHUFFLED = np.ix_(*2 * [[3, 0, 5, 1, 4, 2]])


@pytest.mark.parametrize("kept", [1 - np.eye(6), np.tri(6, k=-1), np.tri(6).T, np.tri(6)[SHUFFLED]])
def test_a_diagonal_or_a_triangle_of_zeros_is_unobserved(kept):
    rates = truth(8)[0]
    fit = jc.fit_rates(NETWORK, kept * reference.coalescence_times(rates, 0.7), shared_c=True)
    np.testing.assert_allclose(fit.model.rates, rates, rtol=1e-3)
    np.testing.assert_array_equal(np.isnan(fit.residuals), kept + kept.T == 0)


def fst_with_a_gap_and_a_zero():
    """A full table that lacks the pair (4, 1), and in which (3, 2) is measured as 0."""
    times = truth(8)[2]
    fst = 1 - np.add.outer(np.diag(times), np.diag(times)) / (2 * times)
    fst[4, 1] = fst[1, 4] = np.nan
    fst[3, 2] = fst[2, 3] = 0
    return fst


@pytest.mark.parametrize("kept", [np.tri(6), np.tri(6).T, np.tri(6)[SHUFFLED]])
@pytest.mark.parametrize("filler", [0, np.nan])
@pytest.mark.parametrize("kind", [{"fst": True}, {"samples": list("abcabc"), "fst": False}])
def test_a_triangle_keeps_its_gaps_and_its_measured_zeros(kept, filler, kind):
    full, options = fst_with_a_gap_and_a_zero(), {"samples": None, **kind}
    found, right = (observations(x, NETWORK.labels, **options) for x in (np.where(kept, full, filler), full))
    assert found.weights.sum() == 14
    np.testing.assert_array_equal(found.weights, right.weights)
    np.testing.assert_allclose(found.logs, right.logs)


def test_a_zero_that_may_be_filler_or_a_value_is_refused():
    observed = np.tril(fst_with_a_gap_and_a_zero())
    observed[0, 1:] = np.nan
    with pytest.raises(ValueError, match="'b' and 'e' is 0 one way round and missing the other"):
        jc.fit_rates(NETWORK, observed, fst=True)


def test_samples_are_averaged_and_weighed_by_their_pairs():
    homes = np.random.default_rng(0).permutation(np.repeat(range(6), [1, 2, 2, 3, 5, 9]))
    observed = noisy(noisy(truth(9)[2], 1)[np.ix_(homes, homes)]) * (1 - np.eye(22))
    fit = jc.fit_rates(NETWORK, observed, samples=[NETWORK.labels[k] for k in homes], shared_c=True)
    groups = {}
    for i, j in zip(*np.triu_indices(22, 1), strict=True):
        groups.setdefault(tuple(sorted((homes[i], homes[j]))), []).append(observed[i, j])
    pairs, counts = tuple(np.array(list(groups)).T), [len(group) for group in groups.values()]
    means = np.array([np.mean(group) for group in groups.values()])

    def residuals(logs):
        rates = networkx.to_numpy_array(NETWORK.with_weights(np.exp(logs[1:])).to_networkx())
        return np.sqrt(counts) * np.log(means / reference.coalescence_times(rates, np.exp(logs[0]))[pairs])

    best = np.exp(scipy.optimize.least_squares(residuals, np.zeros(8), ftol=1e-14).x)
    np.testing.assert_allclose([fit.model.c[0], *fit.network.links()[2]], best, rtol=1e-3)
    assert np.isnan(fit.residuals[0, 0])


@pytest.mark.parametrize("weak", [1e-3, 1e-5])
def test_a_weak_link_is_found(weak):
    rates = np.diag([1, 2, weak, 1, 3], 1)
    times = reference.coalescence_times(rates + rates.T, 1.0)
    fit = jc.fit_rates(jc.Network.from_adjacency(rates + rates.T), times, shared_c=True)
    assert fit.converged
    np.testing.assert_allclose(fit.model.rates, rates + rates.T, rtol=0.01)


def test_a_site_that_lineages_only_leave_is_fitted():
    rates = np.array([[0, 1, 0, 0], [0, 0, 2, 0], [0, 0, 0, 0.5], [0, 3, 0, 0]])
    fit = jc.fit_rates(
        jc.Network.from_adjacency(rates.T), reference.coalescence_times(rates, 2.0), shared_c=True
    )
    np.testing.assert_allclose(fit.model.rates, rates, rtol=1e-4)


@pytest.mark.parametrize("asymmetric", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_single_precision_fits_too(float32, asymmetric):
    rates, _, times = truth(0)
    fit = jc.fit_rates(NETWORK, times, asymmetric=asymmetric)
    assert fit.converged and fit.model.c.dtype == np.float32
    np.testing.assert_allclose(fit.model.rates, rates, rtol=0.01)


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
        ({"samples": list("abcdez")}, "'z', which is no site"),
        ({"samples": list("abcde")}, "each of 5 samples"),
        ({"fst": True}, "between -1 and 1"),
        ({"fst": True, "observed": truth(0)[2] / 100}, "no F_ST with itself"),
        ({"fst": True, "divergences": True}, "both"),
        ({"smoothness": "best"}, "smoothness"),
        ({"smoothness": "auto", "samples": list("aabbcd")}, "4 sampled sites are too few"),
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
