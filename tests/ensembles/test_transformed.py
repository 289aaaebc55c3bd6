import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
import reference

import jaxcopy as jc

GRAPHS = [
    nx.lollipop_graph(3, 2),
    nx.star_graph(4),
    nx.DiGraph([(0, 1), (1, 2), (2, 3), (3, 4), (4, 0), (0, 2)]),
]


def exact(m, c, graphs=GRAPHS):
    incoming = [nx.to_numpy_array(graph).T for graph in graphs]
    found = [reference.solve(np.reshape(m, (-1, 1)) * w / w.sum(1, keepdims=True), c) for w in incoming]
    return np.array([[each.t1, each.t2, each.t1 / each.t2] for each in found]).T


def times(m, c, graphs=GRAPHS):
    found = jc.ensemble(iter(graphs), m, c)
    return jnp.stack([found.t1, found.t2, found.ratio])


def slope(m, c, dm, dc, graphs=GRAPHS, step=1e-5):
    return (exact(m + step * dm, c + step * dc, graphs) - exact(m - step * dm, c - step * dc, graphs)) / (
        2 * step
    )


@pytest.mark.parametrize("c", [2.0, np.inf])
@pytest.mark.parametrize("jacobian", [jax.jacrev(times, (0, 1)), jax.jit(jax.jacfwd(times, (0, 1)))])
def test_derivatives_by_m_and_c_match_dense_b(jacobian, c):
    np.testing.assert_allclose(
        jacobian(0.7, c), [slope(0.7, c, 1, 0), slope(0.7, c, 0, 1)], atol=1e-7, rtol=1e-6
    )


def test_it_maps_over_rates_and_a_bad_one_is_nan(float32):
    found = jax.vmap(times)(np.array([0.5, 2, -1, 1, 0]), np.array([1, 3, 1, np.nan, 1]))
    np.testing.assert_allclose(found[:2], [exact(0.5, 1), exact(2, 3)], rtol=1e-4)
    assert np.isnan(found[2:]).all()
    np.testing.assert_allclose(jax.jit(lambda: times(2.0, 3.0))(), exact(2, 3), rtol=1e-4)


def test_a_callback_keeps_a_precision_that_was_set_for_one_block():
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True):
            np.testing.assert_allclose(jax.jit(times)(0.7, 0.3), exact(0.7, 0.3), rtol=1e-9)
    finally:
        jax.config.update("jax_enable_x64", True)


def test_what_has_no_derivative_gives_nan_and_spoils_nothing_else():
    def fields(c):
        found = jc.ensemble([GRAPHS[0], nx.empty_graph(2)], c=c, elasticities=True)
        return jnp.stack([found.t2[0], found.t1[1], found.t2[1], found.elasticity_m[0], found.residual[0]])

    with pytest.warns(RuntimeWarning, match="1 of 2"):
        first = jax.jacrev(fields)(2.0)
    np.testing.assert_allclose(first, [slope(1, 2, 0, 1)[1, 0], *[np.nan] * 4], rtol=1e-6)
    assert np.isnan(jax.jit(jax.hessian(lambda c: times(1.0, c)[1]))(2.0)).all()


@pytest.mark.slow
def test_a_rate_for_each_site_has_its_derivatives_too():
    m, c, (dm, dc) = (
        np.linspace(0.5, 2, 5),
        np.array([1, 0.1, np.inf, 3, 2]),
        np.cos(np.arange(10).reshape(2, 5)),
    )

    def fields(m, c):
        found = jc.ensemble([GRAPHS[0], jc.ring(6)], m, c, elasticities=True)
        return jnp.stack([found.t1, found.t2, found.ratio]), found.elasticity_c

    _, change, elasticity = jax.jvp(fields, (m, c), (dm, dc), has_aux=True)
    np.testing.assert_allclose(change[:, :1], slope(m, c, dm, dc, GRAPHS[:1]), rtol=1e-6)
    assert np.isnan(change[:, 1]).all()
    plain = jc.ensemble(GRAPHS[:1], m, c, elasticities=True)
    np.testing.assert_allclose(elasticity[:1], plain.elasticity_c, rtol=1e-7)


def test_a_traced_network_is_refused_with_the_remedy():
    with pytest.raises(ValueError, match="vmap"):
        jax.grad(lambda w: jc.ensemble([jc.ring(4).with_weights(w)]).t2.sum())(np.ones(4))
