"""B in each storage and on each engine, against dense products."""

import sys

import jax
import numpy as np
import pytest
import reference
import scipy.sparse
from reference import assert_close, random_c, random_rates

import jaxcopy as jc
from jaxcopy.backend import Engine, kernel
from jaxcopy.model.model import stored_rates
from jaxcopy.model.prepared import prepare
from jaxcopy.operators import product, strips
from jaxcopy.operators.row_sums import gathered_sums

N = 130


@pytest.fixture(scope="module")
def rates():
    """Sparse, with hubs of many sizes and a row with one link."""
    rates = random_rates(0, N, reversible=False, density=0.005)
    for hub, degree in enumerate([N, 60, 23, 11, 10]):
        rates[7 * hub, :degree] = np.random.default_rng(hub).uniform(0.5, 1, degree)
    return (rates * ~np.eye(N, dtype=bool)) / 256


@pytest.fixture(scope="module")
def x():
    x = np.random.default_rng(0).random((N, N))
    x[1, 1] = 0
    return x + x.T


@kernel()
def both_images(pairs, x):
    return pairs(x), pairs.accurately(x)


@pytest.mark.parametrize("engine", ["numpy", "kernels", "device"])
def test_pairs_apply_b_and_keep_symmetry_to_the_last_bit(rates, x, engine):
    """An iteration would amplify the slightest asymmetry into a wrong T2."""
    model = prepare(jc.Model.from_rates(rates, c := random_c(1, N)))
    a = reference.generator(rates)
    expected = a @ x + x @ a.T - np.diag(np.nan_to_num(c, posinf=0) * np.diag(x))
    expected[1, 1] = 0
    for found in Engine(engine).run(lambda model, x: both_images(model.pairs(), x), model, x):
        assert_close(found * model.unit, expected, 1e-13)
        assert (np.asarray(found) == np.asarray(found).T).all()


@pytest.mark.parametrize("threads", [1, 3])
def test_strips_take_the_passes_of_the_plain_operator(rates, threads, monkeypatch):
    monkeypatch.setattr(strips, "_WIDTH", 48)
    if threads == 1:  # As if SciPy had moved its routine.
        monkeypatch.delitem(sys.modules, "scipy.sparse._sparsetools")
    model = prepare(
        jc.Model.from_rates((rates + rates.T) * (np.arange(N)[:, None] + np.arange(N) > 60) + ring())
    )
    root, diagonal, source = np.random.default_rng(0).random((3, N))

    def passes(pairs):
        vector, half_p = (pairs.level_array(constant, root, diagonal, source) for constant in (1.0, 0.3))
        half_p, overlap = pairs.first_pass(half_p, vector, 0.7, 0.2)
        vector, norm = pairs.second_pass(half_p, vector, 0.4)
        return overlap, norm, pairs.diagonal_of(vector), pairs.square(pairs.narrowed(vector))

    def both():
        in_strips = strips.for_lanczos(model.pairs())
        assert len(in_strips.kept) == 4
        dense = type(model.pairs())(product.HostProduct(model.generator), model.c)
        return passes(in_strips), passes(dense)

    found, expected = Engine("numpy", threads=threads).run(both)
    for ours, theirs, rtol in zip(found, expected, [1e-13] * 3 + [2e-7], strict=True):
        assert_close(ours, theirs, rtol)


def ring():
    return np.roll(np.eye(N), 1, 0) + np.roll(np.eye(N), -1, 0)


@pytest.mark.parametrize("width", [1, 2])
def test_a_card_s_gathers_sum_rows_of_any_length(width):
    rng = np.random.default_rng(0)
    degrees = np.minimum(rng.multinomial(600, rng.dirichlet([0.05] * 200, 50)), 200)
    degrees[0] = np.append([3, 200, 200], np.ones(197))
    starts = np.pad(degrees.cumsum(axis=1), ((0, 0), (1, 0))).astype(np.int32)
    values, columns, x = (
        rng.random(640),
        rng.integers(200, size=640, dtype=np.int32),
        rng.random((200, width)),
    )
    sums = jax.jit(jax.vmap(lambda starts: gathered_sums(values, columns, starts, x, differences=True)))(
        starts
    )
    for found, each in zip(sums, starts, strict=True):
        w = scipy.sparse.csr_array((values[: each[-1]], columns[: each[-1]], each), (200, 200))
        np.testing.assert_allclose(found, w @ x - w.sum(axis=1)[:, None] * x, atol=1e-12)


def test_the_sparse_product_has_derivatives_by_its_matrix_and_its_block(rates, x):
    matrix = stored_rates(jc.Model.from_rates(rates))
    by_values, by_x = jax.jit(jax.grad(lambda v, x: (matrix.with_values(v).product()(x) * x).sum(), (0, 1)))(
        matrix.values, x
    )
    assert_close(by_x, (rates + rates.T) @ x, 1e-13)
    assert by_values @ matrix.values == pytest.approx((rates @ x * x).sum(), rel=1e-13)
