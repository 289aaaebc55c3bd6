"""Building models, the pair operator, and the stationary distribution."""

import dataclasses

import jax
import networkx as nx
import numpy as np
import pytest
import reference
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from reference import assert_close, random_c, random_rates

import jaxcopy as jc


def test_links_point_forward_in_time_and_loops_count_once():
    graph = nx.MultiDiGraph([("a", "b", {"weight": 1}), ("a", "b", {"weight": 2}), ("b", "b"), ("b", "c")])
    model = jc.Model.from_network(jc.Network.from_networkx(graph), m=[5, 2, 3])
    np.testing.assert_allclose(model.rates, [[0, 0, 0], [1.5, 0, 0], [0, 3, 0]])
    assert model.labels == ("a", "b", "c") and not model.reversible


@given(st.integers(0, 10_000), st.booleans())
def test_pair_operator_is_dense_b(seed, reversible):
    rates, c = random_rates(seed, reversible=reversible), random_c(seed)
    model, (b, kept) = jc.Model.from_rates(rates, c), reference.pair_matrix(rates, c)
    psi = np.random.default_rng(seed).normal(size=(8, 8))
    assert model.reversible == reversible
    assert_close(jc.PairOperator(model)(psi), reference.unflatten(b @ psi.ravel()[kept], kept), 1e-13)
    assert_close(jc.PairOperator(model).T(psi), reference.unflatten(b.T @ psi.ravel()[kept], kept), 1e-13)


def test_pair_operator_on_sparse_rates_with_hubs():
    rates = random_rates(0, 200, reversible=False, density=0.01)
    rates[0, 1:], rates[2:90, 1] = 0.1, 0.2
    operator = jc.PairOperator(jc.Model.from_rates(scipy.sparse.csr_array(rates), c=2.0))
    assert sum(leaf.size for leaf in jax.tree.leaves(operator)) < 200**2 / 5
    psi, a = np.random.default_rng(0).normal(size=(200, 200)), reference.generator(rates)
    assert_close(operator(psi), a @ psi + psi @ a.T - 2 * np.diag(np.diag(psi)), 1e-13)
    assert_close(operator.T(psi), a.T @ psi + psi @ a - 2 * np.diag(np.diag(psi)), 1e-13)


def test_pair_operator_in_strips_shuts_infinite_c_and_has_its_transpose_for_a_derivative():
    rates, c = random_rates(0, 200, reversible=False, density=0.01), np.where(np.arange(200) % 3, 2, np.inf)
    operator = jc.PairOperator(jc.Model.from_rates(scipy.sparse.csr_array(rates), c))
    (psi, dual), a = np.random.default_rng(0).normal(size=(2, 200, 200)), reference.generator(rates)
    kept = np.diag(c) < np.inf
    x = kept * psi
    assert_close(operator(psi), kept * (a @ x + x @ a.T - 2 * np.diag(np.diag(x))), 1e-13)
    assert_close(jax.grad(lambda psi: (dual * operator(psi)).sum())(psi), operator.T(dual), 1e-13)


def test_balance_is_found_across_hundreds_of_decades():
    order = np.random.default_rng(0).permutation(300)
    rates = reference.biased_chain(300, 1.0, 0.1)
    rates[0, 2], rates[2, 0] = 1.0, 0.01
    model = jc.Model.from_rates(rates[np.ix_(order, order)])
    assert model.reversible
    np.testing.assert_allclose(jc.stationary(model), 0.9 * 0.1 ** (299.0 - order), rtol=1e-10)
    rates[2, 0] *= 1 + 1e-9
    general = jc.Model.from_rates(rates[np.ix_(order, order)])
    assert not general.reversible
    np.testing.assert_allclose(jc.stationary(general), jc.stationary(model), rtol=1e-8)


@pytest.mark.parametrize("bridge", [1.0, 1e-2, 1e-12])
def test_q_of_two_one_way_cycles_that_share_a_site(bridge):
    """The flow round each cycle is steady, so Q_k is its flow over the site's rate, however weak the link."""
    rates = np.zeros((5, 5))
    rates[[0, 1, 2, 0, 3, 4], [1, 2, 0, 3, 4, 0]] = 1, 2, 4, bridge, 8 * bridge, 16
    weights = np.array([1, 1 / 2, 1 / 4, 1 / 8, bridge / 16])
    np.testing.assert_allclose(jc.stationary(jc.Model.from_rates(rates)), weights / weights.sum(), rtol=1e-13)


def test_a_link_that_underflows_beside_the_fastest_is_not_passed_over():
    rates = np.zeros((4, 4))
    rates[[0, 1, 2, 3, 1, 3], [1, 0, 3, 2, 2, 0]] = 4 * [1e200] + [1e-200, 3e-200]
    with pytest.raises(ValueError, match="not valid"):
        jc.stationary(jc.Model.from_rates(rates))


def test_the_diagonal_of_rates_is_ignored():
    rates = random_rates(0, reversible=True)
    np.testing.assert_array_equal(jc.Model.from_rates(reference.generator(rates)).rates, rates)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"rates": [[0, -1], [1, 0]]}, r"rates\[0, 1\] is -1"),
        ({"rates": [[0, 1], [np.nan, 0]]}, r"rates\[1, 0\] is nan"),
        ({"rates": [[0, np.inf], [1, 0]]}, "is inf"),
        ({"rates": [[0, 1j], [1, 0]]}, "real numbers"),
        ({"rates": np.ones((2, 3))}, "square"),
        ({"rates": np.ones((0, 0))}, "empty"),
        (
            {"rates": np.kron(np.eye(2), np.ones((2, 2)))},
            "2 disconnected components: 2 sites.*largest_component=True",
        ),
        ({"rates": [[0, 0, 0], [1, 0, 1], [0, 0, 0]], "labels": "abc"}, r"2 closed classes.*'a'.*'c'"),
        ({"c": 0}, "c is 0 on every site"),
        ({"rates": [[0, 1], [0, 0]], "c": [1, 0]}, "of the closed class"),
        ({"c": [1, 2, 3]}, "one for each of the 2 sites"),
        ({"c": [1, -2]}, r"c\[1\] is -2"),
        ({"site_size": 0}, "one positive number"),
        ({"rates": np.roll(np.eye(3), 1, 1), "reversible": True}, "not in detailed balance"),
        ({"labels": "aa"}, "label of its own"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        jc.Model.from_rates(**{"rates": [[0, 1], [1, 0]], **arguments})


def test_changed_leaves_are_caught():
    model = jc.Model.from_rates(random_rates(0, reversible=True))
    changed = jax.tree.map(lambda leaf: leaf + 0.1 * np.random.default_rng(0).random(leaf.shape), model)
    with pytest.raises(ValueError, match="not valid"):
        jc.timescales(changed)


@pytest.mark.parametrize("size", [5, 70], ids=["dense", "sparse"])
def test_an_undirected_network_whose_leaves_lost_their_symmetry_is_solved_as_it_stands(size):
    rng = np.random.default_rng(0)
    stepped = jax.tree.map(
        lambda leaf: leaf * rng.uniform(0.8, 1.2, leaf.shape) if leaf.dtype.kind == "f" else leaf,
        jax.device_get(jc.ring(size)),
    )
    model = jc.Model.from_network(stepped)
    assert not model.reversible
    assert_close(jc.stationary(model), reference.stationary(model.rates), 1e-9)


@pytest.mark.parametrize("c", [2.0, np.ones(1), np.ones(4)])
def test_a_replaced_c_of_the_wrong_shape_is_refused(c):
    with pytest.raises(ValueError, match="build the model again"):
        jc.timescales(dataclasses.replace(jc.Model.from_network(jc.ring(5)), c=c))


def test_a_model_with_exact_rates_survives_the_change_to_float64():
    with jax.enable_x64(False):
        model = jc.Model.from_network(jc.ring(6))
    assert jc.timescales(model).t2 == pytest.approx(reference.solve(model.rates, 1).t2, rel=1e-9)
