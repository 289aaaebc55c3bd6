import networkx
import numpy as np
import pytest
import reference

import jaxcopy as jc
from experiments import barrier
from jaxcopy.inference.minimise import descend


def simulated(rates, seed):
    """Divergences with an error for each pair, and one for each site that all its pairs share."""
    rng, size = np.random.default_rng(seed), len(rates)
    own, shared = np.triu(rng.normal(0, 0.01, (size, size))), rng.normal(0, 0.005, size)
    return reference.coalescence_times(rates, 1.0) * np.exp(own + own.T + np.add.outer(shared, shared))


def test_the_scores_and_errors_are_those_of_leaving_each_site_out():
    graph = networkx.ladder_graph(3)
    network, rates = jc.Network.from_networkx(graph), networkx.to_numpy_array(graph)
    observed = simulated(rates * np.add.outer(*2 * [np.linspace(0.1, 1, 6)]), 0)
    fit = jc.fit_rates(network, observed, smoothness=0.1, cross_validate=True)
    variance, score, logs = np.log(observed[np.triu_indices(6)]).var(), {}, []
    for weight in (1e5, 0.1):
        squares, logs = [], []
        for site in range(6):
            training = observed.copy()
            training[site, :] = training[:, site] = np.nan
            unit = variance / np.nanvar(np.log(training[np.triu_indices(6)]))
            without = jc.fit_rates(network, training, smoothness=weight * unit)
            times = reference.coalescence_times(without.model.rates, without.model.c)
            squares.append(np.log(observed / times)[site] ** 2)
            logs.append(np.log(without.network.links()[2]))
        score[weight] = 1 - np.mean(squares) / variance
    assert (fit.held_out, fit.held_out_uniform) == pytest.approx((score[0.1], score[1e5]), abs=0.003)
    centred = logs - np.mean(logs, axis=1, keepdims=True)
    jackknife = np.sqrt(5 / 6 * ((centred - centred.mean(axis=0)) ** 2).sum(axis=0))
    np.testing.assert_allclose(fit.rate_errors, jackknife, rtol=0.03)
    plain = jc.fit_rates(network, observed, smoothness=0.1)
    np.testing.assert_allclose(fit.model.rates, plain.model.rates, rtol=1e-3)
    assert plain.held_out is None and plain.rate_errors is None


@pytest.mark.parametrize("stage", ["one rate everywhere, fold 2", "smoothness 1, fold 2"])
def test_one_unfinished_fold_is_reported(stage, monkeypatch):
    def cut_short(loss, start, name, max_steps, *tolerance):
        return descend(loss, start, name, 0 if name.startswith(stage) else max_steps, *tolerance)

    monkeypatch.setattr("jaxcopy.inference.cross_validation.descend", cut_short)
    observed = simulated(networkx.to_numpy_array(networkx.cycle_graph(5)), 0)
    with pytest.warns(RuntimeWarning, match=r"not converged in [12] of the searches of its cross-validation"):
        fit = jc.fit_rates(jc.ring(5), observed, smoothness=1, cross_validate=True)
    assert not fit.converged


def test_rate_errors_come_from_fits_whose_rates_have_settled(monkeypatch):
    truth, _ = barrier.lattice(3, 10)
    observed = simulated(networkx.to_numpy_array(truth.to_networkx()), 1)
    monkeypatch.setattr("jaxcopy.inference.cross_validation._FOLDS", 3)
    found = jc.fit_rates(truth, observed, smoothness=0.003, cross_validate=True)
    monkeypatch.setattr(
        "jaxcopy.inference.cross_validation.descend", lambda *arguments: descend(*arguments[:4], 1e-6)
    )
    tight = jc.fit_rates(truth, observed, smoothness=0.003, cross_validate=True)
    assert found.converged
    np.testing.assert_allclose(found.rate_errors, tight.rate_errors, rtol=0.03)


@pytest.mark.parametrize("slowing", [1, pytest.param(10, marks=pytest.mark.slow)])
def test_auto_shows_a_barrier_only_where_there_is_one(slowing):
    truth, crossing = barrier.lattice(4, slowing)
    observed = simulated(networkx.to_numpy_array(truth.to_networkx()), 1)
    fit = jc.fit_rates(truth, observed, smoothness="auto")
    rates = fit.network.links()[2]
    if slowing == 1:
        assert rates.max() < 1.2 * rates.min() and fit.held_out < fit.held_out_uniform + 0.01
    else:
        assert 3 * rates[crossing].max() < np.median(rates) and fit.held_out > fit.held_out_uniform + 0.2


@pytest.mark.slow
def test_genomes_simulated_without_a_barrier_show_none():
    truth, _ = barrier.lattice(5, 1)
    observed = barrier.simulate_divergences(truth, np.arange(25), 300, 1)
    rates = jc.fit_rates(truth, observed, divergences=True, smoothness="auto").network.links()[2]
    assert rates.min() > np.median(rates) / 1.5


@pytest.mark.slow
@reference.needs_data
def test_the_barrier_of_eems_shows():
    stem = reference.DATA / "barrier-schemeZ-nIndiv300-nSites3000"
    samples = jc.read_places(f"{stem}.coord")
    habitat, observed = jc.Habitat.grid(50, samples.points), jc.read_observed(f"{stem}.diffs", len(samples))
    sites = habitat.nearest(samples.points)
    fit = jc.fit_rates(habitat.network, observed, samples=sites, divergences=True, smoothness="auto")
    sources, targets, rates = fit.network.links()
    from_middle = np.abs((habitat.positions[sources, 0] + habitat.positions[targets, 0]) / 2 - 6)
    assert 3 * np.median(rates[from_middle < 1.5]) < np.median(rates[from_middle > 3])
