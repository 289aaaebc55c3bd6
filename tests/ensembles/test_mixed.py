import warnings
import weakref

import jax
import networkx as nx
import numpy as np
import pytest
import reference

import jaxcopy as jc
from jaxcopy.ensembles import ensemble as driver
from jaxcopy.ensembles import mixed
from jaxcopy.solvers.plan import batches as plan


def graphs():
    """Weighted, of 2 to 16 sites, and directed if the size is a multiple of 5."""
    rng = np.random.default_rng(0)
    for n in rng.permutation(np.arange(2, 17)).tolist():
        graph = nx.cycle_graph(n, nx.DiGraph) if n % 5 == 0 else nx.path_graph(n)
        graph.add_edges_from(rng.integers(n, size=(n // 2, 2)).tolist())
        nx.set_edge_attributes(graph, {link: rng.lognormal() for link in graph.edges}, "weight")
        yield graph


def exact(graph, m, c):
    incoming = nx.to_numpy_array(graph).T
    rates = m * incoming / incoming.sum(1, keepdims=True)
    return reference.solve(rates - np.diag(np.diag(rates)), c)


@pytest.mark.parametrize("c", [0.3, np.inf])
def test_mixed_networks_match_dense_b_in_order(each_route, c):
    given = (jc.Network.from_networkx(graph) if len(graph) % 2 else graph for graph in graphs())
    found = jc.ensemble(given, 2.0, c, elasticities=True)
    assert isinstance(found.t2, jax.Array)
    for k, graph in enumerate(graphs()):
        expected = exact(graph, 2.0, c)
        np.testing.assert_allclose([found.t1[k], found.t2[k]], [expected.t1, expected.t2], rtol=1e-9)
        by_m, by_c = (
            np.log(exact(graph, 2 * a, c * b).t2 / exact(graph, 2 / a, c / b).t2) / 2e-4
            for a, b in np.exp(1e-4 * np.eye(2))
        )
        np.testing.assert_allclose([found.elasticity_m[k], found.elasticity_c[k]], [by_m, by_c], atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("c", [1.0, np.inf])
def test_ghost_sites_change_nothing_under_vmap(monkeypatch, c):
    networks = [nx.barabasi_albert_graph(n, 2, n) for n in (65, 96, 70)] + [nx.cycle_graph(80)]
    alone = jc.ensemble(networks, c=c)
    monkeypatch.setattr(mixed, "solve_alone", lambda *_: pytest.fail("The batch missed."))
    batched = jc.ensemble(networks, c=c, batch_size=3)
    np.testing.assert_allclose([batched.t1, batched.t2], [alone.t1, alone.t2], rtol=2e-9)


def test_an_invalid_network_spoils_no_other(each_route):
    networks = [jc.ring(10), nx.empty_graph(3), "ring.gml", nx.Graph(), nx.Graph([(0, 1, {"weight": -1})])]
    with pytest.warns(RuntimeWarning, match="4 of 7 networks.*number 1: The network has 3 disconnected"):
        found = jc.ensemble([*networks, jc.ring(1), jc.ring(10)], c=2.0, elasticities=True)
    assert found.converged.tolist() == [not reason for reason in found.reasons] == [1, 0, 0, 0, 0, 1, 1]
    assert np.isnan(found.t2[1:5]).all()
    np.testing.assert_allclose(found.t2[::6], exact(nx.cycle_graph(10), 1, 2).t2, rtol=1e-9)
    assert (found.t2[5], found.elasticity_c[5]) == pytest.approx((0.5, -1))


def test_a_generator_is_read_a_part_at_a_time(monkeypatch):
    monkeypatch.setattr(plan, "_LARGEST_PART", 4)
    monkeypatch.setattr(plan, "WORKER_SECONDS", np.inf)
    alive, most, convert = weakref.WeakSet(), [], driver.as_member

    def watched(*arguments):
        alive.add(member := convert(*arguments))
        most.append(len(alive))
        return member

    monkeypatch.setattr(driver, "as_member", watched)
    found = jc.ensemble(jc.ring(n) for n in range(3, 63))
    np.testing.assert_allclose(found.t1, 1 / (1 - np.cos(2 * np.pi / np.arange(3, 63))), rtol=1e-9)
    assert max(most) <= 4 + 4 + 1  # The part being read, the one before it, and the very first network.


def test_a_small_job_compiles_nothing(compilations):
    with warnings.catch_warnings(action="error"):
        jc.ensemble([*graphs(), nx.barabasi_albert_graph(150, 3, 0)], elasticities=True)
    assert not compilations


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"networks": nx.path_graph(3)}, "networks is a Graph"),
        ({"networks": jc.ring(3)}, "networks is a Network"),
        ({"networks": []}, "empty"),
        ({"m": 0}, "m is 0"),
        ({"c": -1}, "c is -1"),
        ({"rtol": 2}, "rtol is 2"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        jc.ensemble(**{"networks": [jc.ring(4)]} | options)


@pytest.mark.slow
def test_a_card_compiles_once_for_nearby_sizes_and_only_if_that_repays(on_a_card, compilations, monkeypatch):
    networks = [nx.random_labeled_tree(n, seed=n) for n in range(17, 25)]
    expected = np.asarray(jc.ensemble(networks).t2)
    assert not compilations
    monkeypatch.setattr(plan, "_COMPILING_SECONDS", 0)
    monkeypatch.setattr(mixed, "solve_alone", lambda *_: pytest.fail("The batch missed."))
    np.testing.assert_allclose(jc.ensemble(networks).t2, expected, rtol=2e-9)
    np.testing.assert_allclose(jc.ensemble(networks[:1:-1], c=1.0).t2, expected[:1:-1], rtol=2e-9)
    assert len(compilations) == 1
