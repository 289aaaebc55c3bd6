"""A result that carries no derivative gives NaN, and spoils no other derivative."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcopy as jc
from jaxcopy.tracing import held_fixed, without_derivative

X = np.array([1.0, 2.0])


def opaque(x):
    return without_derivative({"squares": held_fixed(x) ** 2, "count": jnp.asarray(2)}, x)["squares"]


@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
def test_only_its_own_derivatives_are_nan(jacobian):
    both = jax.jit(lambda x, y: jnp.stack([opaque(x)[0] * y, x[1] * y]))
    by_x, by_y = jacobian(both, (0, 1))(X, 3.0)
    np.testing.assert_array_equal(by_x, [[np.nan, np.nan], [0, 3]])
    np.testing.assert_array_equal(by_y, [1, 2])


def test_changes_do_not_cancel_at_any_order():
    assert np.isnan(jax.jvp(opaque, (X,), (np.array([1.0, -1.0]),))[1]).all()
    assert np.isnan(jax.grad(lambda x: opaque(x)[0] - opaque(x)[1])(X)).all()
    for outer, inner in [(jax.jacfwd, jax.jacrev), (jax.jacrev, jax.jacrev), (jax.jacfwd, jax.jacfwd)]:
        own, other = jax.jit(outer(inner(lambda x: jnp.stack([opaque(x)[0], x[0] * x[1]]))))(X)
        np.testing.assert_array_equal([own, other], [np.full((2, 2), np.nan), [[0, 1], [1, 0]]])


def test_a_loop_may_carry_it_along():
    def loss(x):
        def step(state, _):
            return (state[0] * x.sum(), opaque(x)), None

        return jax.lax.scan(step, (1.0, x), length=2)[0]

    slopes, carried = jax.grad(loss, has_aux=True)(X)
    np.testing.assert_array_equal([slopes, carried], [[6, 6], [1, 4]])
    np.testing.assert_array_equal(jax.grad(lambda x: x @ jax.lax.stop_gradient(opaque(x)))(X), [1, 4])


KEY = jax.random.key(0)
SIMULATIONS = {
    "copying": lambda model, u: (
        jc.simulate_copying(KEY, model, [1.0], mutation_rate=u, record=()).mean_diversity
    ),
    "lineages": lambda model, u: jc.simulate_lineages(KEY, model, [0, 1], mutation_rate=u).merger_times,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SIMULATIONS)
def test_samples_have_no_derivative_but_can_be_carried(name):
    def sample(m, c, u):
        return SIMULATIONS[name](jc.Model.from_network(jc.ring(3), m, c, 2), u).sum()

    value, slopes = jax.value_and_grad(sample, (0, 1, 2))(1.0, 1.0, 0.1)
    assert np.isfinite(value) and np.isnan(slopes).all()
    assert jax.grad(lambda m: (m**2, sample(m, 1.0, 0.1)), has_aux=True)(1.0) == (2, value)
