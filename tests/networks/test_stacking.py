import jax
import networkx as nx
import numpy as np
import pytest

import jaxcopy as jc


def dense_rates(network):
    return jc.Model.from_network(network).rates


@pytest.mark.parametrize(
    "further", [nx.path_graph(300), nx.complete_graph(300), nx.cycle_graph(300, nx.DiGraph)]
)
def test_each_member_of_a_stack_is_the_network_that_was_given(further):
    graphs = [nx.barabasi_albert_graph(300, 2 + seed, seed) for seed in range(2)] + [further]
    networks = [*map(jc.Network.from_networkx, graphs), jc.small_world(jax.random.key(0), 300, 0.01)]
    batch = jc.stack(networks)
    assert batch.directed == further.is_directed()
    np.testing.assert_allclose(
        jax.jit(jax.vmap(dense_rates))(batch), [*map(dense_rates, networks)], rtol=1e-14
    )


@pytest.mark.parametrize("n", [100, 400])
def test_similar_networks_have_one_structure_and_so_share_a_program(n):
    networks = (jc.Network.from_networkx(nx.barabasi_albert_graph(n, 3, seed)) for seed in range(20))
    shapes = {(jax.tree.structure(each), *map(np.shape, jax.tree.leaves(each))) for each in networks}
    assert len(shapes) == 1


@pytest.mark.parametrize(
    ("networks", "message"),
    [
        (lambda: [], "empty"),
        (lambda: jc.ring(4), "Give a list"),
        (lambda: [jc.ring(4), jc.ring(5)], r"networks\[1\] has 5 sites.*ensemble"),
        (lambda: [nx.path_graph(3)], "Network.from_networkx"),
        (lambda: [jc.stack([jc.ring(4)] * 2)], r"batch of shape \(2,\).*vmap"),
    ],
)
def test_what_cannot_be_stacked(networks, message):
    with pytest.raises(ValueError, match=message):
        jc.stack(networks())
