import jax
import networkx as nx
import numpy as np
import pytest
import reference
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.csgraph import connected_components

import jaxcopy as jc
from jaxcopy.operators.components import within_components
from jaxcopy.operators.matrices import Dense


@pytest.mark.parametrize("n", [6, 100])
@pytest.mark.parametrize("directed", [True, False])
def test_round_trips_and_new_weights(n, directed):
    w = reference.random_rates(0, n, reversible=False, density=0.01) + np.eye(n) * (np.arange(n) == 2)
    w = w if directed else w + w.T
    network = jc.Network.from_adjacency(scipy.sparse.coo_array(w))
    assert network.directed == directed
    np.testing.assert_array_equal(
        nx.to_numpy_array(jc.Network.from_networkx(network.to_networkx()).to_networkx()), w
    )
    squared = network.with_weights(network.links()[2] ** 2)
    np.testing.assert_array_equal(nx.to_numpy_array(squared.to_networkx()), w**2)


def test_labels_do_not_survive_a_transformation():
    network = jc.Network.from_networkx(nx.path_graph("abc"))
    assert network.labels == ("a", "b", "c")
    assert jax.jit(lambda network: network)(network).labels == (0, 1, 2)


def test_bad_networks():
    with pytest.raises(ValueError, match="empty"):
        jc.Network.from_networkx(nx.Graph())
    with pytest.raises(ValueError, match="weight of the link 'a' - 'b' is -1"):
        jc.Network.from_networkx(nx.Graph([("a", "b", {"weight": -1})]))
    with pytest.raises(ValueError, match="symmetric"):
        jc.Network.from_adjacency([[0, 1], [2, 0]], directed=False)


@given(st.integers(0, 10_000), st.floats(0.02, 0.2))
def test_strong_components_match_scipy(seed, density):
    w = (np.random.default_rng(seed).random((20, 20)) < density) * 1.0
    ours, theirs = (
        np.asarray(jax.jit(within_components)(Dense(w))[1]),
        connected_components(w, connection="strong")[1],
    )
    np.testing.assert_array_equal(ours[:, None] == ours, theirs[:, None] == theirs)
