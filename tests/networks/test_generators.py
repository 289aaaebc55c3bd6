import functools

import jax
import networkx as nx
import numpy as np
import pytest
import scipy.stats

import jaxcopy as jc
from jaxcopy.backend import random as threefry
from jaxcopy.networks import sampling
from jaxcopy.operators.matrices import Dense, Sparse

KEY = jax.random.key(0)
KEYS = jax.random.split(KEY, 2000)
SIGNIFICANCE = 1e-4
# Even and odd rings differ in whether a site has an opposite.
LAYOUTS = [(12, 0.3, Dense), (13, 0.02, Dense), (80, 0.02, Sparse), (81, 0.004, Sparse)]


def adjacency(network):
    return nx.to_numpy_array(network.to_networkx())


def adjacencies(keys, n, p):
    """Compiled, and without going through networkx, which would take longer than the sampling."""
    draw = jax.vmap(lambda key: jc.small_world(key, n, p)._incoming.dense().astype(np.float16))
    return np.asarray(jax.jit(draw)(keys))


@functools.cache
def sample(n, p):
    samples = adjacencies(KEYS, n, p)
    assert ((samples == 0) | (samples == 1)).all()
    return samples > 0


def assert_unremarkable(statistic, freedom):
    """Too little scatter is as wrong as too much."""
    assert SIGNIFICANCE < scipy.stats.chi2.cdf(statistic, freedom) < 1 - SIGNIFICANCE


def assert_binomial(counts, trials, p):
    law = scipy.stats.binom(trials, p)
    edges = np.unique(law.ppf(np.linspace(0.02, 0.98, 12)))
    expected = len(counts) * np.diff([0, *law.cdf(edges), 1])
    observed = np.bincount(np.searchsorted(edges, counts), minlength=len(expected))
    assert scipy.stats.chisquare(observed, expected).pvalue > SIGNIFICANCE


@pytest.mark.parametrize("n", [1, 2, 3, 4, 9, 100])
def test_the_ring_and_the_complete_network_match_networkx(n):
    cycle = nx.to_numpy_array(nx.cycle_graph(n)) * (1 - np.eye(n))
    for network in (jc.ring(n), jc.small_world(KEY, n, 0)):
        np.testing.assert_array_equal(adjacency(network), cycle)
    for network in (jc.complete(n), jc.small_world(KEY, n, 1)):
        np.testing.assert_array_equal(adjacency(network), 1 - np.eye(n))


@pytest.mark.parametrize(("n", "p", "layout"), LAYOUTS)
def test_shortcuts_are_independent_and_have_probability_p(n, p, layout):
    assert isinstance(jc.small_world(KEY, n, p)._incoming, layout)
    samples, ring = sample(n, p), adjacency(jc.ring(n))
    assert (samples == samples.transpose(0, 2, 1)).all()
    assert samples[:, ring > 0].all()
    assert not samples.diagonal(axis1=1, axis2=2).any()

    first, second = np.nonzero(np.triu(1 - ring, 1))
    shortcuts = samples[:, first, second]
    assert_binomial(shortcuts.sum(1), len(first), p)
    assert_binomial(samples[:, 0].sum(1) - 2, n - 3, p)
    assert_binomial(samples[:, -1].sum(1) - 2, n - 3, p)

    excess = shortcuts.sum(0) - len(samples) * p
    variance = len(samples) * p * (1 - p)
    assert_unremarkable((excess**2).sum() / variance, len(excess))
    distance = np.minimum(second - first, n - second + first) - 2
    by_distance = np.bincount(distance, excess) ** 2 / (np.bincount(distance) * variance)
    assert_unremarkable(by_distance.sum(), len(by_distance))


@pytest.mark.parametrize(("n", "p", "layout"), LAYOUTS[::2])
def test_a_key_gives_one_network_however_it_is_run(n, p, layout):
    key = KEYS[7]
    expected = sample(n, p)[7]
    np.testing.assert_array_equal(adjacency(jc.small_world(key, n, p)), expected)
    np.testing.assert_array_equal(adjacency(jc.small_world(jax.random.key_data(key), n, p)), expected)
    with jax.enable_x64(False):
        np.testing.assert_array_equal(adjacency(jc.small_world(key, n, p)), expected)


@pytest.mark.parametrize("seed", [0, 7, 2**32 - 1, 2**63 - 1])
def test_the_host_draws_the_very_bits_of_jax(seed):
    key = jax.random.fold_in(jax.random.key(seed), seed % 2**32)
    host = threefry.fold_in(threefry.on_host_if_known(jax.random.key(seed)), seed % 2**32)
    assert list(host) == jax.random.key_data(key).tolist()
    np.testing.assert_array_equal(
        threefry.random_words(host, (3, 5)), jax.random.bits(key, (3, 5), np.uint32)
    )


@pytest.mark.parametrize(("impl", "partitionable"), [("threefry2x32", False), ("rbg", True)])
def test_other_generators_are_left_to_jax(impl, partitionable):
    with jax.threefry_partitionable(partitionable):
        key = jax.random.key(3, impl=impl)
        traced = jax.jit(lambda key: jc.small_world(key, 12, 0.3))(key)
        np.testing.assert_array_equal(adjacency(jc.small_world(key, 12, 0.3)), adjacency(traced))


def test_known_and_traced_keys_give_one_layout():
    known, traced = jc.small_world(KEY, 80, 0.02), jax.jit(lambda key: jc.small_world(key, 80, 0.02))(KEY)
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a, b, strict=True), known, traced)


def test_one_key_gives_independent_networks_for_different_p():
    links = [sample(12, p).sum((1, 2)) for p in (0.3, 0.31)]
    assert scipy.stats.pearsonr(*links).pvalue > SIGNIFICANCE


def test_a_large_sparse_sample_takes_memory_in_proportion_to_its_links():
    n, p = 100_000, 2e-5
    network = jc.small_world(KEY, n, p)
    sources, targets, _ = network.links()
    assert sum(leaf.nbytes for leaf in jax.tree.leaves(network)) < 50 * len(sources)
    distance = np.minimum(targets - sources, n - targets + sources)
    assert (distance == 1).sum() == n
    assert scipy.stats.binomtest(len(sources) - n, n * (n - 3) // 2, p).pvalue > SIGNIFICANCE
    assert scipy.stats.kstest(distance[distance > 1], "uniform", (2, n / 2 - 2)).pvalue > SIGNIFICANCE


def test_a_sample_that_overflows_its_layout_is_reported_and_never_cut(monkeypatch):
    n, p = 80, 0.02
    whole = sample(n, p)[:40]
    fits = whole.sum((1, 2)) / 2 - n <= 60
    monkeypatch.setattr(sampling, "_binomial_cap", lambda *_: 60)
    assert 0 < fits.sum() < len(fits)
    monkeypatch.setattr(
        sampling, "_compiled_sample", sampling._sample
    )  # Or JAX would reuse an earlier trace.

    cramped = adjacencies(KEYS[:40], n, p)
    np.testing.assert_array_equal(np.isnan(cramped).any((1, 2)), ~fits)
    np.testing.assert_array_equal(cramped[fits], whole[fits])
    with pytest.raises(ValueError, match="more links than the layout"):
        jc.small_world(KEYS[fits.argmin()], n, p)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((0, 10, 0.1), "key is 0"),
        ((jax.random.split(KEY), 10, 0.1), "one random key"),
        ((KEY, 0, 0.1), "n is 0"),
        ((KEY, 10.5, 0.1), "n is 10.5"),
        ((KEY, 10, 1.5), "p is 1.5"),
        ((KEY, 10, np.nan), "p is nan"),
        ((KEY, 10, "0.1"), "p is '0.1'"),
        ((KEY, 10**7, 0.5), "GB"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        jc.small_world(*arguments)


def test_a_traced_p_is_refused():
    with pytest.raises(ValueError, match="Make it static"):
        jax.jit(lambda p: jc.small_world(KEY, 10, p))(0.1)
