"""What is compiled, and how often, over loops of different networks, sizes and tolerances."""

import gc
import tracemalloc

import jax
import networkx as nx
import numpy as np
import pytest
import reference

import jaxcopy as jc
from experiments.benchmarks.jobs import by_scipy


@pytest.fixture
def compiled():
    """The names of the programs that are lowered from here on, whether or not a cache on disk has them."""
    names = []

    def note(event, _seconds, fun_name=None, **_):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(note)
    yield names
    jax.monitoring.unregister_event_duration_listener(note)


def scale_free(n, seed=0):
    return jc.Network.from_networkx(nx.barabasi_albert_graph(n, 3, seed=seed))


def test_the_count_sees_a_compilation(compiled):
    jax.jit(lambda x: x + 1)(1.0)
    assert len(compiled) == 1


@pytest.mark.parametrize(("n", "rtol"), [(7, None), (41, 1e-6), (101, None), (143, 1e-10)])
def test_no_quantity_of_a_small_known_model_compiles_anything(compiled, n, rtol):
    network = scale_free(n)
    directed = jc.Model.from_rates(reference.random_rates(n, n, reversible=False, density=5 / n), c=0.1 * n)
    results = [jc.critical_benefit_cost(network, rtol=rtol)]
    for model in (jc.Model.from_network(network, m=1 / n, c=n), directed):
        times, mode = jc.timescales(model, rtol=rtol), jc.quasistationary(model, rtol=rtol)
        results += [times.t1, times.t2, times.ratio, times.converged, model.rates, jc.stationary(model)]
        results += [mode.distribution, jc.ring_profile(mode.structure_factor), jc.fst(model, rtol=rtol)]
        results += [jc.third_timescale(model, rtol=rtol), jc.equilibrium_diversity(model, 0.01, rtol=rtol)]
        results += [jc.diversity(model, [1.0, 2.0], rtol=rtol), jc.sensitivity(model, rtol=rtol).network]
    if n < 50:
        results += [jc.merger_timescale(model, 3, rtol=rtol), jc.mean_genealogy(model, [0, 1, 1], rtol=rtol)]
        results += [jc.fixation_slope(network, rtol=rtol)]
    assert compiled == []
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(results))


def geometric(n, seed):
    return nx.random_geometric_graph(n, 0.25, seed=seed)


@pytest.mark.parametrize(
    ("draw", "method"),
    [(geometric, "spectral"), (lambda n, seed: nx.barabasi_albert_graph(n, 3, seed=seed), "lanczos")],
    ids=["dense", "kernels"],
)
def test_networks_of_nearby_sizes_share_their_programs_on_a_card(compiled, pretend_card, draw, method):
    for k in range(20):
        graph, scale = draw(135 + k % 10, k), 1.5**k
        model = jc.Model.from_network(jc.Network.from_networkx(graph), scale, scale)
        found = jc.timescales(model, method=method, rtol=1e-7 if k % 2 else None)
    expected = by_scipy(nx.to_scipy_sparse_array(graph, dtype=float))
    assert (scale * float(found.t1), scale * float(found.t2)) == pytest.approx(expected, rel=2e-7)
    assert 0 < len(compiled) <= 2


def test_coalescence_times_share_their_program_on_a_card(compiled, pretend_card):
    for k in range(20):
        rates = reference.random_rates(k, 5 + k, reversible=True, density=0.3)
        times = jc.coalescence_times(jc.Model.from_rates(rates))
    b, _ = reference.pair_matrix(rates, 1.0)
    np.testing.assert_allclose(b @ np.ravel(times), -1, rtol=1e-8)
    assert len(compiled) == 1


def test_compiled_sweeps_keep_psi_exactly_symmetric(monkeypatch):
    """Nothing would damp an antisymmetric part."""
    monkeypatch.setattr("jaxcopy.solvers.plan.timescales._LEAST_KERNELS_ON_CPU", 100)
    rates = reference.random_rates(0, 200, reversible=False, spread=0.3, density=0.025)
    psi = jc.quasistationary(jc.Model.from_rates(rates), method="arnoldi").structure_factor
    assert (psi == psi.T).all()


def test_a_plain_gradient_compiles_no_solver(compiled):
    def t2(m, c, network):
        return jc.timescales(jc.Model.from_network(network, m, c)).t2

    jax.grad(t2, (0, 1))(1.0, 2.0, scale_free(37))
    assert not {"jit(_program)", "jit(_of_rates)"} & set(compiled)
    compiled.clear()
    jax.grad(t2, (0, 1))(3.0, 0.5, scale_free(37, seed=1))
    assert compiled == []


def test_memory_stays_flat_over_a_loop_of_different_networks():
    def solve(seeds):
        for seed in seeds:
            jc.timescales(jc.Model.from_rates(reference.random_rates(seed, 5 + seed % 50, reversible=True)))
        gc.collect()
        return tracemalloc.get_traced_memory()[0], len(jax.live_arrays())

    solve(range(50))
    tracemalloc.start()
    try:
        before, after = solve(range(50, 60)), solve(range(60, 160))
    finally:
        tracemalloc.stop()
    assert np.all(np.subtract(after, before) <= [200_000, 0])  # One matrix kept from each would be 800 kB.


def curve_and_time_of_a_history(c):
    history = jc.History.from_epochs([0, c], [([[0]], c), ([[0]], 2.0)])
    return jc.coalescence_rate(history, [1.0], (0, 0)).iicr[0] + jc.coalescence_times(history)[0, 0]


@pytest.mark.slow
@pytest.mark.parametrize(
    "function",
    [
        lambda c: jax.vmap(lambda c: jc.diversity(jc.Model.from_network(jc.ring(3), c=c), [c]))(
            c * np.ones(2)
        ),
        jax.grad(lambda c: jc.diversity(jc.Model.from_rates([[0]], c), [2.0])[0, 0, 0]),
        jax.grad(curve_and_time_of_a_history),
    ],
    ids=["vmap of diversity", "grad of diversity", "grad of a history"],
)
def test_what_changes_over_time_compiles_nothing_on_a_second_call(compiled, function):
    function(1.5)
    compiled.clear()
    assert np.isfinite(function(2.5)).all()
    assert compiled == []


PATH = jc.Network.from_adjacency([[0, 1, 0, 0], [1, 0, 2, 0], [0, 2, 0, 3], [0, 0, 3, 0]])


def uneven(x):
    return jc.Model.from_network(PATH, x ** np.arange(4.0))


SLOPES = {
    "fst": jax.grad(lambda x: jc.fst(uneven(x))[0, 3]),
    "mutation": jax.grad(lambda x: jc.equilibrium_diversity(uneven(x), x / 10)[0, 3]),
    "benefit": jax.grad(lambda x: jc.critical_benefit_cost(PATH.with_weights(x ** np.arange(3.0)))),
    "stationary": jax.grad(lambda x: jc.stationary(uneven(x))[0]),
    "quasistationary": jax.grad(lambda x: jc.quasistationary(uneven(x)).structure_factor[0, 3]),
    "third": jax.grad(lambda x: jc.third_timescale(uneven(x))),
    "hessian": jax.hessian(lambda x: jc.timescales(uneven(x)).t2),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SLOPES)
def test_a_derivative_compiles_nothing_on_a_second_call(compiled, name):
    SLOPES[name](1.5)
    compiled.clear()
    assert np.isfinite(SLOPES[name](2.5))
    assert compiled == []
