"""Traced programs: what they leave to the host, what they export, and what a failed derivative says."""

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
import reference
from reference import random_rates

import jaxcopy as jc
from jaxcopy.backend import rescue
from jaxcopy.solvers import chain as solvers_chain


@pytest.fixture
def rescues(monkeypatch):
    """A list that gains an entry whenever a program that is traced from here on calls the host."""
    calls, real = [], rescue.call_on_host
    monkeypatch.setattr(
        rescue,
        "call_on_host",
        lambda function, *rest: real(lambda *given: calls.append(1) or function(*given), *rest),
    )
    jax.clear_caches()
    return calls


def t2(network, m=1.0, c=1.0):
    return jc.timescales(jc.Model.from_network(network, m, c)).t2


def chain(weak):
    """Two triangles that are joined by one link of this weight."""
    weights = jnp.asarray(nx.to_numpy_array(nx.barbell_graph(3, 0)))
    return jc.Network.from_adjacency(weights.at[[2, 3], [3, 2]].set(weak), directed=False)


@pytest.mark.slow
def test_only_the_stiff_member_of_a_nested_batch_goes_to_the_host(monkeypatch):
    solved, real = [], solvers_chain._solved_again
    monkeypatch.setattr(solvers_chain, "_solved_again", lambda *given: solved.append(1) or real(*given))
    solve = jax.jit(jax.vmap(jax.vmap(lambda weak, c: t2(chain(weak), c=c), (0, None)), (None, 0)))
    solve(np.array([1.0, 0.5, -1.0]), np.array([1.0, 2.0])).block_until_ready()
    assert solved == []
    found = solve(np.array([1.0, 1e-10, -1.0]), np.array([1.0, 2.0]))
    for row, c in zip(found, (1.0, 2.0), strict=True):
        exact = [reference.solve_precisely(jc.Model.from_network(chain(w)).rates, c).t2 for w in (1.0, 1e-10)]
        np.testing.assert_allclose(row, [*exact, np.nan], rtol=1e-9)
    assert len(solved) == 2


@pytest.mark.parametrize("by_default", [True, False], ids=["float64", "float32"])
def test_the_rescue_keeps_the_precision_that_a_context_sets(by_default):
    def doubled(x):
        return rescue.rescued((x, x > 0), x > 0, x, lambda _, x: (2 * x, False), lambda answer, _: answer)

    jax.config.update("jax_enable_x64", by_default)
    try:
        with jax.enable_x64(not by_default):
            values = np.array([1 + 1e-12, -1], jnp.result_type(float))
            found, flags = jax.jit(jax.vmap(doubled))(values)
            assert found.tolist() == [2 * values[0], -1] and not flags.any()
    finally:
        jax.config.update("jax_enable_x64", True)


@pytest.mark.slow
def test_an_exported_program_holds_the_rest_of_the_chain():
    exported = jax.export.export(jax.jit(lambda weak: t2(chain(weak))))(1.0)
    assert "callback" not in exported.mlir_module()
    exact = reference.solve_precisely(jc.Model.from_network(chain(1e-10)).rates, 1.0).t2
    assert exported.call(1e-10) == pytest.approx(exact, rel=1e-9)


@pytest.mark.slow
def test_a_sparse_network_is_exported_with_gathers():
    network = jc.Network.from_networkx(nx.barabasi_albert_graph(70, 1, 0))
    solve = jax.jit(lambda c: jc.timescales(jc.Model.from_network(network, c=c), method="lanczos").t2)
    assert jax.export.export(solve)(1.0).call(2.0) == pytest.approx(float(t2(network, c=2.0)), rel=2e-9)


@pytest.mark.slow
@pytest.mark.parametrize("double", [True, False])
def test_six_decades_of_m_and_c_on_a_known_grid_need_no_rescue(rescues, double):
    with jax.enable_x64(double):
        grid, rates = jc.Network.from_networkx(nx.grid_2d_graph(15, 16)), np.logspace(-3, 3, 5)
        solve = jax.jit(jax.vmap(jax.value_and_grad(lambda m, c: t2(grid, m, c), (0, 1))))
        times, (by_m, by_c) = jax.device_get(solve(rates, rates[::-1]))
    expected = [t2(grid, m, c) for m, c in zip(rates, rates[::-1], strict=True)]
    np.testing.assert_allclose(times, expected, rtol=2e-9 if double else 1e-4)
    np.testing.assert_allclose(rates * by_m + rates[::-1] * by_c, -times, rtol=1e-9 if double else 1e-4)
    assert rescues == []


@pytest.mark.slow
def test_a_hopeful_program_leaves_sites_outside_the_closed_class_to_the_host(rescues):
    rates = random_rates(0, 210, reversible=False, spread=0.3, density=0.03)
    draining = rates * (np.arange(210)[None, :] > 0)
    solve = jax.jit(lambda rates: jc.timescales(jc.Model.from_rates(rates)).t2)
    for given, count in ((rates, 0), (draining, 1)):
        assert solve(given) == pytest.approx(float(jc.timescales(jc.Model.from_rates(given)).t2), rel=2e-9)
        assert len(rescues) == count
    assert np.isnan(solve(np.kron(np.eye(2), rates[:105, :105])))


def test_a_gradient_that_fails_says_so_and_why():
    """Seven islands copy from a mainland, and their escape leads, so lambda_2 is repeated."""
    rates = np.zeros((8, 8))
    rates[1:, 0] = 1

    def with_result(c):
        found = jc.timescales(jc.Model.from_rates(rates, c))
        return found.t2, found

    with pytest.warns(RuntimeWarning, match="derivative of T2 is NaN.*repeated"):
        slope, found = jax.grad(with_result, has_aux=True)(10.0)
    assert np.isnan(slope) and not found.converged and found.t2 == pytest.approx(1)
    with pytest.raises(jc.ConvergenceError, match="repeated"):
        jc.sensitivity(jc.Model.from_rates(rates, 10.0))
    assert jax.grad(with_result, has_aux=True)(0.1)[1].converged


def test_the_residual_has_no_derivative():
    assert np.isnan(jax.grad(lambda c: jc.timescales(jc.Model.from_network(jc.ring(4), c=c)).residual)(1.0))


@pytest.mark.parametrize(
    "graph", [nx.cycle_graph(260), nx.barabasi_albert_graph(260, 3, seed=0)], ids=["slow", "fast"]
)
def test_a_known_network_beyond_the_dense_sizes_can_be_traced(graph):
    """Its T1 is found while tracing, and settles whether the program holds Lanczos' method."""
    network = jc.Network.from_networkx(graph)
    found = jax.eval_shape(lambda m: jc.timescales(jc.Model.from_network(network, m)), 1.0)
    assert found.t2.shape == ()


def test_the_guess_of_q_that_an_undirected_network_gives_hides_no_fault():
    """A cut leaves the guess balanced, and weights that lost their symmetry do not."""
    path = jc.Network.from_networkx(nx.path_graph(6))
    weights = np.asarray(jax.tree.leaves(path)[0])
    cut, uneven = weights * (np.add.outer(*2 * [np.arange(6)]) != 5), weights + 2 * np.eye(6, k=1)
    found = jax.jit(jax.vmap(lambda w: t2(jax.tree.map(lambda _: w, path))))(np.stack([weights, cut, uneven]))
    exact = [reference.solve(w / w.sum(axis=1, keepdims=True), 1.0).t2 for w in (weights, uneven)]
    np.testing.assert_allclose(found, [exact[0], np.nan, exact[1]], rtol=1e-9)
