import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

from jaxcopy.backend import Engine
from jaxcopy.operators import hops
from jaxcopy.operators.entries import checked_square
from jaxcopy.operators.matrices import Dense, store
from jaxcopy.simulation.forward import choices

weights_with_zeros = st.lists(
    st.sampled_from([0, 0, 1, 1, 2, 1e-6]) | st.floats(0.01, 100), min_size=13, max_size=13
)


@given(weights_with_zeros.filter(any))
def test_an_alias_table_gives_each_index_its_chance(weights):
    weights = np.array(weights, float)
    table = jax.jit(choices.alias_table)(weights)
    keep = np.asarray(table.keep) / 2**31
    chances = (keep + np.bincount(table.alias, 1 - keep, len(keep))) / len(keep)
    np.testing.assert_allclose(chances[:13], weights / weights.sum(), atol=1e-9)
    assert not chances[13:].any() and not chances[:13][weights == 0].any()


@pytest.mark.parametrize("on_host", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("dense", [False, True])
def test_hops_follow_the_rates(dense, weighted, on_host):
    rates = scipy.sparse.random_array((100, 100), density=0.04, rng=0).toarray()
    rates = (rates if weighted else 1.0 * (rates > 0)) * (np.arange(100) % 7 > 0)[:, None]
    matrix = Dense(jnp.asarray(rates)) if dense else store(checked_square("rates", rates))
    sites = np.flatnonzero(rates.any(axis=1))
    words = np.random.default_rng(0).integers(2**32, size=(len(sites), 5000), dtype=np.uint32)
    words[:, :2] = 0, 2**32 - 1
    starts = np.broadcast_to(sites[:, None], words.shape)
    engine = Engine("numpy" if on_host else "traced")
    targets = engine.run(lambda matrix: hops.hop_table(matrix)(starts, words), matrix)
    seen = np.array([np.bincount(row, minlength=100) for row in np.asarray(targets)])
    expected = 5000 * rates[sites] / rates[sites].sum(axis=1, keepdims=True)
    assert not seen[expected == 0].any()
    assert (
        scipy.stats.chisquare(seen[expected > 0], expected[expected > 0], ddof=len(sites) - 1).pvalue > 1e-3
    )


def test_a_weak_link_keeps_its_chance_in_float32(float32):
    rates = jnp.array([[0, 0.3, 0.7, 2e-8]] * 4)
    totals = np.asarray(jax.jit(hops.hop_table)(Dense(rates)).totals[:4], np.int64)
    assert totals[-1] == 2**31
    assert (totals[3] - totals[2]) / 2**31 == pytest.approx(2e-8, rel=0.02)


@pytest.mark.parametrize("mean", [0, 0.01, 3, 328, 60_000])
def test_the_poisson_table_matches_scipy(mean):
    counts, totals = jax.jit(choices.poisson_table, static_argnums=1)(float(mean), 2**16)
    np.testing.assert_allclose(totals / totals[-1], scipy.stats.poisson.cdf(counts, mean), atol=1e-9)
