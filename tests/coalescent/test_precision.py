"""Float32, which is JAX's default, and a change of precision midway."""

import warnings

import jax
import networkx as nx
import numpy as np
import pytest
import reference

import jaxcopy as jc
from experiments.benchmarks.standard import FAMILIES


@pytest.mark.parametrize("n", [150, 300])
@pytest.mark.parametrize("family", FAMILIES)
def test_float32_answers_what_float64_does_by_the_same_method(family, n):
    def solve():
        model = jc.Model.from_network(jc.Network.from_networkx(FAMILIES[family](n)))
        return jax.device_get((jc.timescales(model), jc.coalescence_times(model)[0]))

    exact, exact_times = solve()
    with jax.enable_x64(False):
        found, times = solve()
    assert found.method == exact.method != "inverse" and found.t2.dtype == times.dtype == np.float32
    np.testing.assert_allclose([found.t1, found.t2, *times], [exact.t1, exact.t2, *exact_times], rtol=1e-4)
    assert abs(float(found.t1) / exact.t1 - 1) <= found.residual  # It counts the result's own rounding.


@pytest.mark.parametrize("built", ["network", "model"])
def test_what_was_built_in_float32_keeps_its_digits_for_float64(built):
    graph = nx.barabasi_albert_graph(150, 3, 1)
    nx.set_edge_attributes(graph, {link: 0.1 + k / 7 for k, link in enumerate(graph.edges)}, "weight")
    with jax.enable_x64(False):
        network = jc.Network.from_networkx(graph)
        model = jc.Model.from_network(network, 0.3, 0.7, 1.1)
        assert model.rates.dtype == network.links()[2].dtype == np.float32
    model = model if built == "model" else jc.Model.from_network(network, 0.3, 0.7, 1.1)
    fresh = jc.Model.from_network(jc.Network.from_networkx(graph), 0.3, 0.7, 1.1)
    for quantity in (
        lambda model: jc.timescales(model).t2,
        lambda model: jc.quasistationary(model).t2,
        lambda model: jc.diversity(model, [50.0]),
        lambda model: jc.merger_timescale(model, 2),
        lambda model: jc.equilibrium_diversity(model, 0.01),
        jc.coalescence_times,
        jc.third_timescale,
        jc.stationary,
    ):
        np.testing.assert_allclose(quantity(model), quantity(fresh), rtol=1e-12)


def test_a_harmless_underflow_is_no_error_when_numpy_is_told_to_raise(float32):
    rates = np.eye(60, k=1) + 0.1 * np.eye(60, k=-1)
    with np.errstate(all="raise"):
        q = jc.stationary(jc.Model.from_rates(rates))
    assert q[0] == 0 and q[-1] == pytest.approx(0.9, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "quantity",
    [lambda model: jc.timescales(model).t2, lambda model: jc.coalescence_times(model).mean()],
    ids=["T2", "coalescence times"],
)
def test_a_float32_gradient_is_right_or_nan_when_merging_is_slow(quantity):
    """The arrays are then level to within their rounding, and the slopes by m rest on their differences."""
    network, m = jc.Network.from_networkx(nx.barbell_graph(3, 1)), np.linspace(1, 2, 7)
    slopes = jax.jit(jax.grad(lambda m, c: quantity(jc.Model.from_network(network, m, c)), (0, 1)))
    b, _ = reference.pair_matrix(np.asarray(jc.Model.from_network(network, m).rates), 1e-6 * m)
    with jax.enable_x64(False):
        (by_m, by_c), (usual, _) = jax.device_get((slopes(m, 1e-6 * m), slopes(m, m)))
    assert np.isnan(by_m).all() and np.isfinite(usual).all()
    # Both are then 1 / sum(c_i Q_i^2), and so in inverse proportion to c.
    assert by_c @ (1e-6 * m) == pytest.approx(np.linalg.solve(b, np.ones(49)).mean(), rel=1e-4)


def test_leaves_that_were_rounded_to_float32_are_warned_of_unless_they_are_exact():
    with jax.enable_x64(False):
        exact, rounded = (jax.device_put(jc.Model.from_network(jc.ring(6), m)) for m in (1.0, 0.3))
    with warnings.catch_warnings(action="error"):
        jc.timescales(exact)
    with pytest.warns(RuntimeWarning, match="rounded to float32.*Build it again"):
        jc.timescales(rounded)
