"""The method `dissection`, against dense algebra, closed forms and `spectral`."""

import contextlib
import sys
import threading

import jax
import networkx as nx
import numpy as np
import pytest
import reference
import scipy.optimize
import scipy.sparse

import jaxcopy as jc
from jaxcopy.backend import Engine, local_hardware, on_host, pretending
from jaxcopy.progress import watching
from jaxcopy.solvers.plan import dissection as plan
from jaxcopy.solvers.reduction.dissection.fronts import dissect, lay_out
from jaxcopy.solvers.reduction.dissection.poles import poles_for
from jaxcopy.solvers.reduction.dissection.sweep import sweep

GRAPHS = {
    "grid": nx.grid_2d_graph(11, 13),
    "geometric": nx.random_geometric_graph(120, 0.19, seed=1),
    "tree": nx.barabasi_albert_graph(130, 1, seed=0),
    "path": nx.path_graph(110),
    "near-ring": nx.newman_watts_strogatz_graph(120, 2, 0.05, seed=0),
}


def weights_of(name):
    links = scipy.sparse.triu(nx.to_scipy_sparse_array(GRAPHS[name], dtype=float), format="csr")
    links.data = np.random.default_rng(0).lognormal(size=links.nnz)
    return links + links.T


def uneven_c(size):
    c = np.random.default_rng(1).lognormal(size=size)
    c[::7], c[3::11] = 0, np.inf
    return c


def torus(shape, weights, c=1.0):
    """The model, and its 1 / T1 and 1 / T2 from a sum over the wave vectors."""
    sites = np.arange(np.prod(shape)).reshape(shape)
    neighbours = np.concatenate([np.roll(sites, 1, axis).ravel() for axis in (0, 1)])
    links = scipy.sparse.csr_array((np.repeat(weights, sites.size), (np.tile(sites.ravel(), 2), neighbours)))
    waves = (2 * w * np.sin(np.pi * np.arange(n) / n) ** 2 for n, w in zip(shape, weights, strict=True))
    d = np.sort(np.add.outer(*waves).ravel()) / sum(weights)
    rate = scipy.optimize.brentq(
        lambda rate: 1 / c + np.mean(1 / (2 * d - rate)), 1e-14, 1.999 * d[1], xtol=1e-30, rtol=1e-15
    )
    return jc.Model.from_network(jc.Network.from_adjacency(links + links.T), c=c), d[1], rate


@pytest.mark.parametrize(("low", "accuracy"), [(0.9, 0.1), (1e-3, 1e-5), (1e-11, 1e-12)])
def test_the_poles_give_the_kernel_to_their_error(low, accuracy):
    with on_host():
        poles = poles_for(low, 2.0, accuracy)
    x = np.geomspace(low, 2, 300)
    error = np.abs(poles.kernel(x) * np.add.outer(x, x) - 1).max()
    assert poles.error / 2 < error <= poles.error + 1e-14 and poles.error <= accuracy


@pytest.mark.parametrize("ordering", ["pymetis", "superlu"])
@pytest.mark.parametrize("name", GRAPHS)
def test_a_sweep_agrees_with_the_dense_inverse(name, ordering, monkeypatch):
    if ordering == "superlu":
        monkeypatch.setitem(sys.modules, "pymetis", None)
    links = weights_of(name)
    tree = dissect(links, plan._front_seconds, np.inf)
    assert len(tree.fronts) > 5
    laplacian = (scipy.sparse.diags_array(links.sum(axis=1)) - links).tocsr()[tree.order][:, tree.order]
    v, shift = np.random.default_rng(0).normal(size=links.shape[0]), -0.01 + 0.05j
    found = sweep(lay_out(tree, laplacian), lambda *_: Engine("numpy"), v, shift)
    expected = np.abs(np.linalg.inv(laplacian.toarray() + shift * np.eye(len(v)))) ** 2 @ v
    reference.assert_close(found, expected, 1e-11)


@pytest.mark.parametrize("name", GRAPHS)
def test_it_agrees_with_spectral_within_its_error(name):
    network = jc.Network.from_adjacency(weights_of(name))
    for c, rtol in ((uneven_c(network.num_sites), 1e-9), (np.inf, 1e-5)):
        model = jc.Model.from_network(network, c=c)
        found, exact = (
            jc.timescales(model, method=method, rtol=goal)
            for method, goal in (("dissection", rtol), ("spectral", 1e-11))
        )
        assert found.method == "dissection" and found.residual <= rtol
        np.testing.assert_allclose((found.t1, found.t2), (exact.t1, exact.t2), float(found.residual) + 1e-11)


@pytest.mark.parametrize("c", [1e-7, 1.0, np.inf])
def test_anisotropic_torus(c):
    model, slowest, rate = torus((24, 9), (1.0, 0.03), c)
    found = jc.timescales(model, method="dissection")
    assert (found.t1 * slowest, found.t2 * rate) == pytest.approx((1, 1), rel=1e-9)


def test_t2_is_t1_on_a_path_with_infinite_c():
    model = jc.Model.from_network(jc.Network.from_networkx(nx.path_graph(150)), c=np.inf)
    found = jc.timescales(model, method="dissection")
    assert (found.t1, found.t2) == pytest.approx([0.5 / np.sin(np.pi / 298) ** 2] * 2, rel=1e-9)


@pytest.mark.parametrize("graph", [nx.star_graph(120), nx.balanced_tree(5, 3), nx.complete_graph(30)])
def test_modes_that_repeat_beyond_the_slow_ones(graph):
    model = jc.Model.from_network(jc.Network.from_networkx(graph), c=np.inf)
    found, exact = (jc.timescales(model, method=method) for method in ("dissection", "inverse"))
    np.testing.assert_allclose((found.t1, found.t2), (exact.t1, exact.t2), 2e-9)


@pytest.mark.slow
def test_stiff_models_get_a_right_answer_or_a_refusal():
    solved = 0
    for rates, c in reference.stiff_models(range(10)):
        exact = reference.solve_precisely(rates, c)
        with contextlib.suppress(jc.ConvergenceError):
            found = jc.timescales(jc.Model.from_rates(rates, c), method="dissection")
            assert (found.t1, found.t2) == pytest.approx((exact.t1, exact.t2), rel=1e-9)
            solved += 1
    assert solved >= 8


def test_the_derivatives_by_m_and_each_c():
    network = jc.Network.from_adjacency(weights_of("grid"))
    c = uneven_c(network.num_sites)
    by_m, by_c = jax.grad(
        lambda m, c: jc.timescales(jc.Model.from_network(network, m, c), method="dissection").t2, (0, 1)
    )(0.7, c)
    mode = jc.quasistationary(jc.Model.from_network(network, 0.7, c), method="spectral")
    expected = -(mode.t2**2) * np.diag(mode.structure_factor) * np.diag(mode.distribution)
    reference.assert_close(by_c, expected, 1e-7)
    np.testing.assert_allclose(0.7 * by_m, -mode.t2 - np.nan_to_num(c, posinf=0) @ expected, 1e-7)


@pytest.mark.slow
def test_under_jit_and_vmap_a_bad_member_is_nan():
    network = jc.Network.from_adjacency(weights_of("tree"))

    def t2(m, c, method="dissection"):
        return jc.timescales(jc.Model.from_network(network, m, c), method=method).t2

    values, by_m = jax.jit(jax.vmap(jax.value_and_grad(t2)))(np.array([2.0, 1.0]), np.array([0.5, -1.0]))
    exact = jax.value_and_grad(t2)(2.0, 0.5, "spectral")
    np.testing.assert_allclose((values[0], by_m[0]), exact, 1e-7)
    assert np.isnan(values[1]) and np.isnan(by_m[1])
    with pytest.raises(ValueError, match="cannot be exported"):
        jax.export.export(jax.jit(t2))(1.0, 1.0)


def test_float32(float32):
    model, slowest, rate = torus((40, 5), (1.0, 1.0))
    found = jc.timescales(model, method="dissection")
    assert found.t2.dtype == np.float32
    assert (found.t1 * slowest, found.t2 * rate) == pytest.approx((1, 1), rel=1e-4)


def test_auto_takes_it_for_a_large_ring_that_has_no_room_for_pairs():
    model, _, rate = torus((500, 3), (1.0, 1.0))
    with pretending(local_hardware()._replace(memory=3 * 10**7, host_memory=3 * 10**7)):
        found = jc.timescales(model)
        assert found.method == "dissection" and found.t2 * rate == pytest.approx(1, rel=1e-9)
        assert jc.scan(1500, family="ring", realisations=1).results["converged"].all()
        with pytest.raises(jc.TooLargeError):
            jc.quasistationary(model)


@pytest.mark.slow
def test_auto_does_not_search_for_the_cuts_of_a_network_that_mixes_fast(monkeypatch):
    monkeypatch.setattr(plan, "dissect", None)
    model = jc.Model.from_network(jc.small_world(jax.random.key(0), 1200, 0.005))
    assert jc.timescales(model, rtol=1e-3).method == "lanczos"


def test_refusals_name_the_remedy():
    tangle = jc.Model.from_network(jc.small_world(jax.random.key(0), 5000, 0.002))
    with pytest.raises(jc.TooLargeError, match=r"small set of sites.*auto.*estimate"):
        jc.timescales(tangle, method="dissection")
    with pytest.raises(ValueError, match=r"P and Q.*auto"):
        jc.quasistationary(jc.Model.from_network(jc.ring(8)), method="dissection")


def test_a_tolerance_that_rounding_puts_out_of_reach_is_refused():
    model = jc.Model.from_network(jc.ring(600))
    with pytest.raises(jc.ConvergenceError, match="larger rtol"):
        jc.timescales(model, method="dissection", rtol=2e-14)


def test_threads_change_no_digit_and_end_at_an_interrupt(monkeypatch):
    model, before = torus((12, 12), (1.0, 0.5))[0], threading.active_count()
    alone = jc.timescales(model, method="dissection")
    monkeypatch.setattr(plan, "_LEAST_THREADED_SECONDS", 0)

    def interrupt(stage, _):
        if "dissection" in stage:
            assert threading.active_count() > before
            raise KeyboardInterrupt

    with pretending(local_hardware()._replace(cores=3)):
        assert jc.timescales(model, method="dissection").t2 == alone.t2
        with watching(interrupt), pytest.raises(KeyboardInterrupt):
            jc.timescales(model, method="dissection")
    assert threading.active_count() <= before


@pytest.mark.slow
def test_a_card_takes_the_large_fronts(monkeypatch):
    model, _, rate = torus((12, 12), (1.0, 0.5))
    monkeypatch.setattr(plan, "_LEAST_PRODUCTS_FOR_A_CARD", 1e5)
    kinds, choose = set(), plan._on_card_if_large
    monkeypatch.setattr(
        plan, "_on_card_if_large", lambda *shape: kinds.add(choose(*shape).kind) or choose(*shape)
    )
    with pretending(local_hardware()._replace(platform="gpu")):
        assert jc.timescales(model, method="dissection").t2 * rate == pytest.approx(1, rel=1e-9)
    assert kinds == {"device", "numpy"}
