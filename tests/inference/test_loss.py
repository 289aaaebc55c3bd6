import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
import reference

import jaxcopy as jc
from jaxcopy.backend import Engine, evaluate
from jaxcopy.inference import symmetric_times
from jaxcopy.inference.links import Links, dense_rates
from jaxcopy.inference.loss import Loss, Problem
from jaxcopy.inference.observations import observations

SAMPLED = [0, 2, 3, 5, 7]
ON_SAMPLED = np.ix_(SAMPLED, SAMPLED)


def example(symmetric, fst):
    rates = reference.random_rates(1, reversible=False)
    rates = (rates + rates.T if symmetric else rates) * (1 - np.eye(8))
    network, observed = jc.Network.from_adjacency(rates.T), np.full((8, 8), np.nan)
    values = np.tril(np.random.default_rng(0).uniform(0.1, 0.5, (5, 5)), -fst)
    observed[ON_SAMPLED] = np.where(values > 0, values, np.nan)
    problem = Problem(Links.of(network), observations(observed, network.labels, None, fst), False)
    return problem, observed, np.random.default_rng(1).normal(size=len(problem.links) + 8)


def by_definition(unknowns, links, observed, fst, times_of):
    rates, c = unknowns[: len(links)], unknowns[len(links) :]
    hops = np.einsum("ei,ej->ije", np.eye(8)[links.targets], np.eye(8)[links.sources])
    hops = hops + hops.swapaxes(0, 1) if links.symmetric else hops
    times, (i, j) = times_of(hops @ np.e**rates, np.e**c), np.nonzero(~np.isnan(observed))
    log = times.__array_namespace__().log
    if fst:
        logs = -np.log(1 - observed[i, j])
        misfit = ((logs + log((times[i, i] + times[j, j]) / (2 * times[i, j]))) ** 2).mean()
    else:
        logs = np.log(observed[i, j])
        misfit = (logs - log(times[i, j])).var()
    at_sites = [rates[(links.sources == k) | (links.targets == k)] for k in range(8)]
    uneven = sum(own.size * own.var() for own in at_sites) / (2 * len(links))
    return misfit / logs.var() + 0.3 * (uneven + ((c[links.sources] - c[links.targets]) ** 2).mean())


@pytest.mark.parametrize("fst", [False, True])
@pytest.mark.parametrize("symmetric", [True, False])
def test_the_loss_and_its_gradient_follow_the_definition(symmetric, fst):
    problem, observed, point = example(symmetric, fst)

    def exact(x):
        return by_definition(x, problem.links, observed, fst, reference.coalescence_times)

    value, gradient = Loss(problem, 0.3)(point)
    assert value == pytest.approx(exact(point), rel=1e-8)
    differences = [(exact(point + step) - exact(point - step)) / 2e-5 for step in 1e-5 * np.eye(len(point))]
    reference.assert_close(gradient, np.array(differences), 1e-4)


@pytest.mark.slow
def test_the_gradient_is_that_of_jax():
    problem, observed, point = example(True, False)

    def times_of(rates, c):
        return jc.coalescence_times(jc.Model.from_rates(rates, c, reversible=True))

    expected = jax.jit(jax.grad(lambda x: by_definition(x, problem.links, observed, False, times_of)))
    np.testing.assert_allclose(Loss(problem, 0.3)(point)[1], expected(jnp.asarray(point)), atol=1e-7)


def test_a_warm_solve_is_as_loose_as_the_step_is_long():
    problem, _, point = example(True, False)
    for length in (1e-1, 1e-4):
        warm, moved = Loss(problem, 0.3), point + length * np.cos(np.arange(len(point)))
        warm(point)
        (value, gradient), (exact_value, exact_gradient) = warm(moved), Loss(problem, 0.3)(moved)
        assert abs(value - exact_value) < 1e-3 * length**2
        assert np.abs(gradient - exact_gradient).max() < 0.02 * length


@pytest.mark.parametrize("c", [1.0, 1e5])
@pytest.mark.parametrize("seed", range(4))
def test_symmetric_times_cross_a_barrier_and_can_be_solved_again(seed, c):
    """At the same rates, a warm solve starts from nothing but rounding."""
    links, rng = Links.of(jc.Network.from_networkx(nx.grid_2d_graph(6, 6))), np.random.default_rng(seed)
    crosses = (links.sources < 18) != (links.targets < 18)
    rates, c = np.where(crosses, 1e-8, 1) * rng.lognormal(size=len(links)), c * rng.lognormal(size=36)
    expected = reference.coalescence_times(evaluate(dense_rates, links, rates), c)
    solver = symmetric_times.SymmetricTimes(links, np.arange(36), Engine("numpy"))
    rounding = 1e-12 * expected.max()  # With the larger c, the times span twelve decades.
    for _ in range(2):
        np.testing.assert_allclose(solver.solve(rates, c), expected, rtol=1e-5, atol=rounding)
        assert np.isfinite(solver.gradient(np.eye(36)).correction)


@pytest.mark.parametrize("rate", [1, 1e-4, 1e-7])
def test_symmetric_times_keep_the_short_times_beside_long_ones(rate):
    """Two sites have T_ii = 2 / c, however slowly they exchange lineages."""
    solver = symmetric_times.SymmetricTimes(Links.of(jc.complete(2)), np.arange(2), Engine("numpy"))
    expected = 2 + (1 - np.eye(2)) / (2 * rate)
    np.testing.assert_allclose(solver.solve(np.array([rate]), np.ones(2)), expected, rtol=1e-7)


def test_symmetric_times_follow_rates_that_leave_the_flux_as_it_was():
    links = Links.of(jc.ring(7))
    solver = symmetric_times.SymmetricTimes(links, np.arange(7), Engine("numpy"))
    for rates, c in np.array([[1, 1], [1, 3], [0.2, 3]])[:, :, None] * np.ones(7):
        expected = reference.coalescence_times(evaluate(dense_rates, links, rates), c)
        reference.assert_close(solver.solve(rates, c), expected, 1e-12)
        solver.gradient(np.eye(7))


@pytest.mark.slow
def test_a_step_lowers_for_a_card_and_stays_on_it():
    problem, _, point = example(True, False)
    links, sampled, (rates, c) = problem.links, problem.observed.sites, np.split(np.exp(point), [-8])

    def step(links, rates, c):
        guess = jnp.zeros(len(c) + 1)
        system, forward, times = symmetric_times._times(links, rates, c, sampled, guess, 0.01)
        return symmetric_times._gradient(links, rates, sampled, system, forward, times, guess, 0.01)

    text = jax.jit(step).trace(links, rates, c).lower(lowering_platforms=("cuda",)).as_text()
    assert "cusolver" in text and "hybrid" not in text and "callback" not in text


@pytest.mark.slow
@pytest.mark.parametrize("symmetric", [True, False])
def test_the_compiled_path_of_a_card_agrees(symmetric, monkeypatch):
    problem, _, point = example(symmetric, False)
    on_host = Loss(problem, 0.3)
    monkeypatch.setattr("jaxcopy.inference.loss.fit_engine", lambda size: Engine("device"))
    on_device = Loss(problem, 0.3)
    for x in (point, 1.01 * point):
        np.testing.assert_allclose(np.hstack(on_device(x)), np.hstack(on_host(x)), atol=1e-5)
