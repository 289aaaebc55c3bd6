"""Diversity, coalescence times and what follows from them, against dense B and closed forms."""

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
import reference
from reference import assert_close, random_c, random_rates

import jaxcopy as jc
from jaxcopy.linalg.linear_solve import Solved
from jaxcopy.solvers.evolution import evolved

MODELS = {
    "reversible": (random_rates(1, reversible=True), random_c(1)),
    "directed": (random_rates(3, reversible=False), random_c(3)),
    "one-way chain": (np.eye(8, k=1), 1.0),
    "one-way cycle": (np.roll(np.eye(8), 1, axis=1), 0.1),
    "biased chain": pytest.param(reference.biased_chain(), 1.0, marks=pytest.mark.slow),
}
every_model = pytest.mark.parametrize(("rates", "c"), MODELS.values(), ids=MODELS)


def dense_equilibrium(rates, c, u):
    b, kept = reference.pair_matrix(rates, c)
    either = (u[:, None] + u[None, :]).ravel()[kept]
    return reference.unflatten(np.linalg.solve(np.diag(either) - b, either), kept)


@every_model
def test_coalescence_times_and_fst(rates, c):
    model, exact = jc.Model.from_rates(rates, c, site_size=7), 7 * reference.coalescence_times(rates, c)
    np.testing.assert_allclose(jc.coalescence_times(model), exact, rtol=1e-9)
    assert jc.fst(model)[2, 5] == pytest.approx(1 - (exact[2, 2] + exact[5, 5]) / (2 * exact[2, 5]), abs=1e-9)
    assert not np.diag(jc.fst(model)).any()


@every_model
def test_equilibrium_diversity(rates, c):
    model, n = jc.Model.from_rates(rates, c, site_size=7), len(rates)
    for u in [np.full(n, 1e-12), np.linspace(0, 0.1, n), np.eye(n)[2], np.full(n, 1e3)]:
        assert_close(jc.equilibrium_diversity(model, u), dense_equilibrium(rates, c, 7 * u), 1e-9)
    assert not jc.equilibrium_diversity(model, 0.0).any()


@every_model
def test_diversity(rates, c):
    model = jc.Model.from_rates(rates, c, site_size=2)
    times = 2 * np.array([30, 0, 1e-3, 1, 10, 100]) * reference.solve(rates, c).t2
    h = np.asarray(jc.diversity(model, times))
    for found, time in zip(h, times, strict=True):
        assert_close(found, reference.diversity(rates, c, time / 2), 1e-9)
    assert h.min() >= 0 and h.max() <= 1 and (np.diff(h[np.argsort(times)], axis=0) <= 0).all()

    initial = np.random.default_rng(0).random(rates.shape)
    initial = (initial + initial.T) / 2
    assert_close(
        jc.diversity(model, times, initial)[4], reference.diversity(rates, c, times[4] / 2, initial), 1e-9
    )


@pytest.mark.slow
def test_diversity_of_nearby_sizes_on_a_card(pretend_card):
    for size in 7, 8:
        rates, c = random_rates(size, size, reversible=True), random_c(1, size)
        found = jc.diversity(jc.Model.from_rates(rates, c), [500.0])[0]
        assert_close(found, reference.diversity(rates, c, 500.0), 1e-9)


@pytest.mark.slow
def test_the_host_rescues_a_traced_diversity(monkeypatch):
    def failing(model, start, times, *_):
        if isinstance(start, jax.core.Tracer):
            return Solved(jnp.full((len(times), *start.shape), jnp.nan), jnp.asarray(np.inf))
        return evolved(model, start, times, *_)

    monkeypatch.setattr("jaxcopy.coalescent.diversity.evolved", failing)
    rates, times = random_rates(0, 5, reversible=True), [1.0, 300, 400]
    found = jax.vmap(lambda c: jc.diversity(jc.Model.from_rates(rates, c), times)[1])(np.array([0.5, 2]))
    for h, c in zip(found, [0.5, 2], strict=True):
        assert_close(h, reference.diversity(rates, c, 300), 1e-9)


def test_diversity_at_times_that_no_stepping_could_reach():
    model = jc.Model.from_rates(MODELS["reversible"][0], c=1e-9)
    mode = jc.quasistationary(model)
    multiples = np.array([0.1, 1, 3, 10, 20, 1e6])
    expected = np.exp(-multiples)[:, None, None] * np.asarray(mode.structure_factor)
    np.testing.assert_allclose(jc.diversity(model, multiples * mode.t2), expected, rtol=1e-8)


def test_island_and_ring_closed_forms():
    n, m, c = 8, 0.3, 2.0
    islands = jc.coalescence_times(jc.Model.from_network(jc.complete(n), m, c))
    np.testing.assert_allclose(islands, n / c + (1 - np.eye(n)) * (n - 1) / (2 * m), rtol=1e-9)
    d = np.arange(n)
    np.testing.assert_allclose(
        jc.coalescence_times(jc.Model.from_network(jc.ring(n), m, c))[0],
        n / c + d * (n - d) / (2 * m),
        rtol=1e-9,
    )


def test_critical_benefit_cost():
    for k in (2, 3, 5):
        network = jc.Network.from_networkx(
            nx.random_regular_graph(k, 8, seed=1) if k > 2 else nx.cycle_graph(8)
        )
        assert jc.critical_benefit_cost(network) == pytest.approx(6 / (8 / k - 2), rel=1e-9)
    assert jc.critical_benefit_cost(jc.Network.from_networkx(nx.star_graph(7))) == np.inf
    with pytest.raises(ValueError, match="undirected"):
        jc.critical_benefit_cost(jc.Network.from_adjacency(MODELS["directed"][0]))


@reference.needs_data
def test_published_benefit_cost_ratios():
    dolphins = nx.read_gml(reference.DATA / "dolphins.gml")
    zebras = nx.read_edgelist(reference.DATA / "out.moreno_zebra_zebra", comments="%")
    zebras = zebras.subgraph(max(nx.connected_components(zebras), key=len))
    found = [jc.critical_benefit_cost(jc.Network.from_networkx(graph)) for graph in (dolphins, zebras)]
    assert found == pytest.approx([6.52373875125469, -446.032810964043], rel=1e-8)


@pytest.mark.parametrize("reversible", [True, False])
@pytest.mark.slow
def test_gradients_under_jit_and_vmap(reversible):
    rng = np.random.default_rng(0)
    rates, c = random_rates(1, 4, reversible=reversible), random_c(1, 4)
    u, weights, d_rates = rng.random(4) / 10, rng.normal(size=(4, 4)), rng.normal(size=(4, 4))

    def ours(t, time):
        model = jc.Model.from_rates(rates + t * d_rates, c + t, reversible=reversible)
        parts = [jc.coalescence_times(model), jc.equilibrium_diversity(model, u + t)]
        if not reversible:
            parts.append(100 * jc.diversity(model, (1 + t) * time[None], 0.5 + t)[0])
        return jnp.sum(weights * sum(parts))

    def theirs(t, time):
        model = (rates + t * d_rates, c + t)
        total = reference.coalescence_times(*model) + dense_equilibrium(*model, u + t)
        return np.sum(
            weights * (total + (not reversible) * 100 * reference.diversity(*model, (1 + t) * time, 0.5 + t))
        )

    times = np.array([0.5, 20.0])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(ours), (None, 0)))(0.0, times)
    np.testing.assert_allclose(values, [theirs(0, time) for time in times], rtol=1e-8)
    np.testing.assert_allclose(
        slopes, [(theirs(1e-6, time) - theirs(-1e-6, time)) / 2e-6 for time in times], rtol=1e-6
    )


@pytest.mark.slow
def test_a_second_derivative_of_diversity_is_nan_and_one_that_is_carried_along_spoils_nothing():
    def h(c):
        return jc.diversity(jc.Model.from_rates([[0]], c), [2.0])[0, 0, 0]

    assert jax.grad(h)(0.5) == pytest.approx(-2 / np.e)
    assert np.isnan(jax.grad(jax.grad(h))(0.5))
    assert jax.grad(lambda c: c * jax.lax.stop_gradient(jax.grad(h)(c)))(0.5) == pytest.approx(-2 / np.e)
    assert jax.grad(lambda c: (h(c), jax.grad(h)(c)), has_aux=True)(0.5)[0] == pytest.approx(-2 / np.e)


@pytest.mark.slow
def test_float32(float32):
    rates, c = MODELS["reversible"]
    model = jc.Model.from_rates(rates, c)
    assert_close(jc.coalescence_times(model), reference.coalescence_times(rates, c), 1e-4)
    assert_close(jc.diversity(model, [50.0])[0], reference.diversity(rates, c, 50.0), 1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([-1.0],), r"times\[0\] is -1"),
        ((1.0,), "list of one or more"),
        (([1.0], np.ones(3)), "initial has shape"),
        (([1.0], np.triu(np.ones((8, 8)))), "not symmetric"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        jc.diversity(jc.Model.from_rates(*MODELS["reversible"]), *arguments)


@pytest.mark.parametrize(("size", "c", "time"), [(20, 1e-8, 1e9), (50, 1e-8, 1e9), (50, 1e-11, 1e12)])
def test_diversity_where_merging_is_far_slower_than_mixing(size, c, time):
    model = jc.Model.from_network(jc.ring(size), c=c)
    mode = jc.quasistationary(model)
    late = np.asarray(mode.structure_factor) * np.exp(-time / float(mode.t2))
    assert_close(jc.diversity(model, [time])[0], late, 1e-9)
