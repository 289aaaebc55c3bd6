"""Each statistical test also runs on a process with one rate doubled, and must then fail."""

import dataclasses

import jax
import jax.numpy as jnp
import msprime
import numpy as np
import pytest
import reference
import scipy.stats

import jaxcopy as jc

KEY = jax.random.key(0)
RATES = reference.random_rates(1, 4, reversible=False, spread=0.5)
C = np.array([1.0, 3.0, 0.5, 2.0])
FIVE = [0, 0, 1, 3, 3]
DOUBLINGS = [(1, 1), (2, 1), (1, 2)]


def run(sites, rates=RATES, c=C, size=3.0, **options):
    model = jc.Model.from_rates(rates, c, size, reversible=False)
    return jax.device_get(jc.simulate_lineages(KEY, model, sites, replicates=20_000, **options))


def agrees(samples, expected):
    return abs(samples.mean() - expected) <= 4 * samples.std() / np.sqrt(len(samples))


@pytest.mark.parametrize("c", [C, np.array([0, np.inf, 1, 1])])
@pytest.mark.parametrize(("m_factor", "c_factor"), DOUBLINGS)
def test_pairs_merge_at_their_mean_coalescence_time(c, m_factor, c_factor):
    exact = jc.coalescence_times(jc.Model.from_rates(RATES, c, 3.0))
    pairs = [(0, 0), (1, 1), (0, 2), (3, 1)]
    found = [agrees(run(pair, m_factor * RATES, c_factor * c).merger_times, exact[pair]) for pair in pairs]
    assert all(found) == (m_factor == c_factor == 1)


@pytest.fixture(scope="module")
def msprime_times():
    demography = msprime.Demography.isolated_model(3.0 / C)
    demography.migration_matrix = RATES / 3.0
    samples = [msprime.SampleSet(1, site) for site in FIVE]
    runs = msprime.sim_ancestry(samples, demography=demography, ploidy=1, num_replicates=4000, random_seed=1)
    return np.array([trees.nodes_time[5:] for trees in runs])


@pytest.mark.parametrize(("m_factor", "c_factor"), DOUBLINGS)
def test_samples_of_five_match_msprime(msprime_times, m_factor, c_factor):
    times = run(FIVE, m_factor * RATES, c_factor * C).merger_times
    alike = scipy.stats.ks_2samp(times, msprime_times).pvalue > 1e-3
    assert alike.all() if m_factor == c_factor == 1 else not alike[-1]


@pytest.mark.parametrize("factor", [1, 2])
def test_mutation_by_site_gives_the_equilibrium_diversity(factor):
    u = np.array([0.2, 0, 0.01, 0.05])
    pair_rate = (u[:, None] + u[None, :]).ravel()
    exact = np.linalg.solve(np.diag(pair_rate) - reference.pair_matrix(RATES, C)[0] / 3, pair_rate).reshape(
        4, 4
    )
    species = run(FIVE, mutation_rate=factor * u).species
    found = [
        agrees(species[:, a] != species[:, b], exact[FIVE[a], FIVE[b]]) for a in range(5) for b in range(a)
    ]
    assert all(found) if factor == 1 else not any(found)


def test_one_site_gives_ewens_number_of_species():
    theta = 2 * 0.25 * 3.0
    species = run([0] * 5, np.zeros((1, 1)), 1.0, mutation_rate=0.25).species
    count = (species == np.arange(5)).sum(axis=1)
    chances = np.array([24, 50, 35, 10, 1]) * theta ** np.arange(1, 6)
    assert scipy.stats.chisquare(np.bincount(count)[1:], chances / chances.sum() * len(count)).pvalue > 1e-3


def test_the_time_limit_is_reported():
    runs = run([0, 2], time_limit=4.0)
    assert agrees(~runs.finished, reference.diversity(RATES, C, 4.0 / 3)[0, 2])
    assert (runs.finished == (runs.merger_times[:, 0] <= 4)).all()
    assert (runs.mergers[:, 0] == np.where(runs.finished[:, None], [[0, 1]], -1)).all()
    assert (runs.species[:, 1] == ~runs.finished).all()


def test_mergers_form_a_tree_and_infinite_c_merges_at_once():
    runs = run(FIVE, c=np.inf)
    assert (runs.merger_times[:, :2] == 0).all() and (np.diff(runs.merger_times[:, 1:]) > 0).all()
    assert (np.sort(runs.mergers[:, :2, 1]) == [[1, 4]]).all()
    assert (np.sort(runs.mergers[:, :, 1]) == [[1, 2, 3, 4]]).all()
    assert (runs.mergers[:, :, 0] < runs.mergers[:, :, 1]).all() and not runs.species.any()


@pytest.mark.slow
def test_it_composes_with_jit_and_vmap_and_marks_bad_members():
    def simulate(key, c, sites):
        return jc.simulate_lineages(key, jc.Model.from_rates(RATES, c, reversible=False), sites, replicates=3)

    keys, c = jax.random.split(KEY, 4), jnp.array([1.0, 2.0, 0.0, 1.0])
    sites = jnp.array([[0, 1], [2, 3], [0, 1], [0, 4]])
    batched = jax.jit(jax.vmap(simulate))
    batch = batched(keys, c, sites)
    np.testing.assert_allclose(batch.merger_times[1], simulate(keys[1], 2.0, [2, 3]).merger_times, rtol=1e-6)
    assert np.isnan(batch.merger_times[2:]).all() and not batch.finished[2:].any()
    assert "callback" not in batched.trace(keys, c, sites).lower(lowering_platforms=("cuda",)).as_text()


def test_float32(float32):
    times = run([0, 2]).merger_times
    assert times.dtype == np.float32 and agrees(times, 3 * reference.coalescence_times(RATES, C)[0, 2])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sites": [0]}, "two or more"),
        ({"sites": ["a", "b"]}, "site numbers"),
        ({"sites": [0, 4]}, "from 0 to 3"),
        ({"sites": [0, -1]}, "from 0 to 3"),
        ({"time_limit": -1}, "time_limit"),
        ({"time_limit": [1, 2]}, "one number"),
        ({"mutation_rate": [1, 2]}, "mutation_rate"),
        ({"replicates": 10**13}, "fewer replicates"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        jc.simulate_lineages(KEY, jc.Model.from_rates(RATES), **{"sites": [0, 1], **options})


def test_a_model_changed_so_that_nothing_merges_is_refused():
    model = dataclasses.replace(jc.Model.from_rates(RATES), c=jnp.zeros(4))
    with pytest.raises(ValueError, match="not valid"):
        jc.simulate_lineages(KEY, model, [0, 1])
