"""A result that carries no derivative gives NaN, and spoils no other derivative."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcopy.tracing import held_fixed, without_derivative

X = np.array([1.0, 2.0])


def opaque(x):
    return without_derivative({"squares": held_fixed(x) ** 2, "count": jnp.asarray(2)}, x)["squares"]


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jit"])
@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
def test_only_its_own_derivatives_are_nan(jacobian, wrap):
    both = wrap(lambda x, y: jnp.stack([opaque(x)[0] * y, x[1] * y]))
    by_x, by_y = jacobian(both, (0, 1))(X, 3.0)
    np.testing.assert_array_equal(by_x, [[np.nan, np.nan], [0, 3]])
    np.testing.assert_array_equal(by_y, [1, 2])


def test_changes_do_not_cancel_at_any_order():
    assert np.isnan(jax.jvp(opaque, (X,), (np.array([1.0, -1.0]),))[1]).all()
    assert np.isnan(jax.grad(lambda x: opaque(x)[0] - opaque(x)[1])(X)).all()
    for outer, inner in itertools.product([jax.jacfwd, jax.jacrev], repeat=2):
        own, other = outer(inner(lambda x: jnp.stack([opaque(x)[0], x[0] * x[1]])))(X)
        np.testing.assert_array_equal([own, other], [np.full((2, 2), np.nan), [[0, 1], [1, 0]]])


def test_a_loop_may_carry_it_along():
    def loss(x):
        def step(state, _):
            return (state[0] * x.sum(), opaque(x)), None

        return jax.lax.scan(step, (1.0, x), length=2)[0]

    slopes, carried = jax.grad(loss, has_aux=True)(X)
    np.testing.assert_array_equal([slopes, carried], [[6, 6], [1, 4]])
    np.testing.assert_array_equal(jax.grad(lambda x: x @ jax.lax.stop_gradient(opaque(x)))(X), [1, 4])
