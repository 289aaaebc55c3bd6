"""The slope of the chance of fixation, against a solve over all 2^N states."""

import jax
import networkx
import numpy as np
import pytest
import reference

import jaxcopy as jc

UPDATES = ["birth-death", "death-birth"]


def exact_slope(w, update):
    """A complex step in s gives the derivative to rounding."""
    n, s = len(w), 1e-20j
    matrix = np.eye(2**n, dtype=complex)
    for state in range(1, 2**n - 1):
        mutant = state >> np.arange(n) & 1
        fitness = (1 + s * mutant)[:, None]
        if update == "birth-death":
            flow = fitness * w / np.maximum(w.sum(1, keepdims=True), 1e-300)
        else:
            flow = fitness * w / np.where(w.any(0), (fitness * w).sum(0), 1)[None, :]
        changes = (flow * (mutant[:, None] != mutant[None, :])).sum(0)
        matrix[state, state], matrix[state, state ^ 2 ** np.arange(n)] = changes.sum(), -changes
    return np.linalg.solve(matrix, np.eye(2**n)[-1])[2 ** np.arange(n)].mean().imag / s.imag


def weights():
    directed = reference.random_rates(3, 6, reversible=False)
    rooted, with_sink = directed.copy(), directed + directed.T
    rooted[:, 0], with_sink[5] = 0, 0
    return {
        "directed": directed,
        "undirected": directed + directed.T,
        "self loops": directed + directed.T + np.diag(np.arange(6.0)),
        "a site that none replaces": rooted,
        "a site with no offspring": with_sink,
        "star": networkx.to_numpy_array(networkx.star_graph(5)),
    }


@pytest.mark.parametrize("update", UPDATES)
@pytest.mark.parametrize("name", weights())
def test_against_all_states(name, update):
    w = weights()[name]
    found = jc.fixation_slope(jc.Network.from_adjacency(w), update=update)
    np.testing.assert_allclose(found, exact_slope(w, update), rtol=1e-9, atol=1e-14)


@pytest.mark.parametrize("n", [2, 9])
def test_complete_networks(n):
    found = [jc.fixation_slope(jc.complete(n), update=update) for update in UPDATES]
    np.testing.assert_allclose(found, [(n - 1) / (2 * n), (n - 2) / (2 * n)], atol=1e-12)


def test_a_sparse_regular_network_is_no_amplifier():
    """The isothermal theorem."""
    np.testing.assert_allclose(jc.fixation_slope(jc.ring(100)), 99 / 200, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "update"), [("undirected", UPDATES[0]), ("directed", UPDATES[1])])
def test_the_gradient_by_the_weights(name, update):
    network = jc.Network.from_adjacency(weights()[name])
    start = network.links()[2]
    change = np.cos(np.arange(len(start)))

    def exact(step):
        graph = network.with_weights(start + step * change).to_networkx()
        return exact_slope(networkx.to_numpy_array(graph), update)

    found = jax.jit(jax.grad(lambda w: jc.fixation_slope(network.with_weights(w), update=update)))(start)
    np.testing.assert_allclose(found @ change, (exact(1e-5) - exact(-1e-5)) / 2e-5, rtol=1e-6)


def test_refusals():
    with pytest.raises(ValueError, match="update is 'moran'"):
        jc.fixation_slope(jc.ring(4), update="moran")
    with pytest.raises(ValueError, match="network is a Model"):
        jc.fixation_slope(jc.Model.from_network(jc.ring(4)))
    with pytest.raises(ValueError, match="2 disconnected components"):
        jc.fixation_slope(jc.Network.from_adjacency(np.kron(np.eye(2), np.ones((2, 2)))))
