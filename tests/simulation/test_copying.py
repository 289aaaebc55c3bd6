"""Each statistical test also runs on a process with one rate doubled, and must then fail."""

import itertools

import card
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

import jaxcopy as jc
from jaxcopy.simulation.forward import population, statistics

KEY = jax.random.key(0)
RATES = np.array([[0, 1.0, 0.2], [0, 0, 1.5], [0.6, 0.3, 0]])
C = np.array([1.0, 2.0, 0.5])
ONE_LINK_DOUBLED = RATES + np.diag([1.0, 0], k=1)
RECORD = ("frequencies", "diversity", "species")


def run(rates, c, size, times, *, replicates=4000, **options):
    model = jc.Model.from_rates(rates, c, size, reversible=False)
    return jc.simulate_copying(KEY, model, times, replicates=replicates, record=RECORD, **options)


def agrees(samples, expected, slack=1e-12):
    samples = np.asarray(samples, float)
    error = samples.std(axis=0) / np.sqrt(len(samples))
    return (np.abs(samples.mean(axis=0) - expected) <= 4 * error + slack).all()


@pytest.mark.parametrize(("m", "c"), [(1, 1), (2, 1), (1, 2)])
def test_large_sites_follow_the_theory(m, c):
    times = [0.0, 30.0, 150.0]
    runs = run(m * RATES, c * C, 100, times, replicates=200)
    theory = jc.diversity(jc.Model.from_rates(RATES, C, 100), times)
    assert agrees(runs.diversity, theory, slack=0.01) == (m == c == 1)  # The theory is off by order 1 / M.


@pytest.mark.parametrize(("m", "c"), [(1, 0.1), (1, np.inf), (2, 0.1)])
def test_one_individual_on_each_site_is_infinite_c(m, c):
    times = [0.2, 0.5, 2.0]
    theory = [reference.diversity(RATES, np.inf, time) for time in times]
    assert agrees(run(m * RATES, c, 1, times).diversity, theory) == (m == 1)


@pytest.mark.parametrize("c", [2, 4])
def test_one_site_is_the_moran_model(c):
    times, initial = np.array([0.0, 2.0, 8.0]), np.arange(10)[None] // 4
    runs = run(np.zeros((1, 1)), c, 10, times, initial=initial)
    start = 1 - (4 * 3 + 4 * 3 + 2) / 90
    assert agrees(runs.mean_diversity, start * np.exp(-2 * times / 10)) == (c == 2)


@pytest.mark.parametrize("rates", [RATES, ONE_LINK_DOUBLED])
def test_a_site_wins_with_its_stationary_chance(rates):
    runs = run(rates, C, 2, [1.0, 2.0, 1e9], initial=[0, 1, 2])
    assert runs.fixed.all()
    assert (runs.frequencies[:, -1] == np.eye(3)[runs.winner]).all()
    assert agrees(np.eye(3)[runs.winner], reference.stationary(RATES)) == (rates is RATES)


def whole_chain(rates, c, size):
    """The generator on every assignment of two species to the individuals."""
    sites = np.repeat(np.arange(len(rates)), size)
    copying = (rates / size + np.diag(c / 2))[np.ix_(sites, sites)] / size
    states = list(itertools.product([0, 1], repeat=len(sites)))
    chain = np.zeros((len(states), len(states)))
    for (k, state), a, b in itertools.product(enumerate(states), range(len(sites)), range(len(sites))):
        chain[k, states.index((*state[:a], state[b], *state[a + 1 :]))] += copying[a, b]
    return states, reference.generator(chain)


@pytest.mark.parametrize("factor", [1, 2])
def test_fixation_times_match_the_whole_markov_chain(factor):
    states, chain = whole_chain(RATES, C, 2)
    times = np.array([1.0, 3.0, 6.0, 15.0])
    done = [scipy.linalg.expm(t * chain)[states.index((0, 0, 1, 1, 1, 1)), [0, -1]].sum() for t in times]
    runs = run(RATES, factor * C, 2, [0.0, 2.0, 1e9], initial=[0, 2, 2])
    assert agrees(np.asarray(runs.fixation_time)[:, None] <= times[None], done) == (factor == 1)


@pytest.mark.parametrize("factor", [1, 2])
def test_innovation_by_site_reaches_the_exact_equilibrium(factor):
    u = np.array([0.3, 0.0, 0.05])
    b, kept = reference.pair_matrix(RATES, np.inf)
    pair_rate = (u[:, None] + u[None, :]).ravel()[kept]
    exact = reference.unflatten(np.linalg.solve(np.diag(pair_rate) - b, pair_rate), kept)
    runs = run(RATES, 1.0, 1, [20.0, 30.0, 40.0], mutation_rate=factor * u)
    assert agrees(runs.diversity, exact[None]) == (factor == 1)
    assert not runs.fixed.any()
    np.testing.assert_allclose(runs.frequencies.sum(axis=2), (runs.species < 3).mean(axis=(2, 3)), atol=1e-6)


def test_a_run_says_when_it_stopped_at_its_limit():
    runs = run(RATES, 1.0, 1, [0.0, 0.5, 1.0])
    assert 0.1 < runs.fixed.mean() < 0.9
    assert (runs.fixed == (runs.mean_diversity[:, -1] == 0)).all()
    assert (runs.fixed == (runs.fixation_time <= 1)).all() and (runs.fixed == (runs.winner >= 0)).all()
    assert ((runs.fixation_time <= 0.5) == (runs.mean_diversity[:, 1] == 0)).all()


def test_a_single_species_is_fixed_from_the_start():
    runs = run(RATES, 1.0, 1, [0.0, 0.5, 1.0], initial=[2, 2, 2])
    assert (runs.fixation_time == 0).all() and (runs.winner == 2).all()


@given(st.lists(st.integers(0, 4), min_size=12, max_size=12))
def test_the_statistics_count_pairs(names):
    species = np.reshape(names, (3, 4))
    unlike = (species[:, None, :, None] != species[None, :, None, :]).sum(axis=(2, 3))
    expected = unlike / (16 - 4 * np.eye(3))
    np.testing.assert_allclose(jax.jit(statistics.pair_diversity)(species), expected)
    assert jax.jit(statistics.mean_diversity)(species) == pytest.approx(expected.mean())


@given(st.integers(0, 1000), st.integers(0, 40))
def test_events_applied_at_once_leave_what_they_would_in_turn(seed, count):
    rng = np.random.default_rng(seed)
    species = rng.permutation(6).astype(np.int32)
    events = population.Events(*rng.integers([[0], [-2]], 6, (2, 40), np.int32))
    before = population.Population(None, species.copy(), np.int32(6), None, None)
    mutant = 6
    for replaced, copied in zip(events.replaced[:count], events.copied[:count], strict=True):
        species[replaced], mutant = (mutant, mutant + 1) if copied < 0 else (species[copied], mutant)
    for apply in (population.apply_in_turn, population.apply_at_once):
        found = jax.jit(apply)(before, events, count)
        assert (found[0] == species).all() and found[1] == mutant


@pytest.mark.card
def test_the_program_for_a_card_is_right_when_a_cpu_runs_it(monkeypatch):
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *arguments, default, **_: default(*arguments))
    monkeypatch.setattr("jaxcopy.solvers.plan.simulation._RUNS_AT_ONCE", 200)
    runs = run(RATES, C, 2, [1.0, 3.0, 6.0, 1e9], initial=[0, 2, 2], replicates=401)
    states, chain = whole_chain(RATES, C, 2)
    done = [scipy.linalg.expm(t * chain)[states.index((0, 0, 1, 1, 1, 1)), [0, -1]].sum() for t in (2, 8)]
    assert len(np.unique(runs.fixation_time)) == 401
    assert agrees(np.asarray(runs.fixation_time)[:, None] <= np.array([[2, 8]]), done)


@pytest.mark.card
def test_a_card_does_not_wait_for_each_event():
    def simulate(key):
        return jc.simulate_copying(key, jc.Model.from_rates(RATES, C, 100), [20.0], replicates=8)

    runs, waits = card.count_waits(simulate, KEY)
    assert waits < runs.events.mean() / 100
    assert card.deepest_wait(card.compile_for_card(simulate, KEY)) <= 2


@pytest.mark.slow
def test_it_composes_with_jit_and_vmap_and_marks_bad_members():
    def simulate(key, c):
        model = jc.Model.from_rates(RATES, c, 2, reversible=False)
        return jc.simulate_copying(key, model, [1.0, 50.0], replicates=3)

    keys, c = jax.random.split(KEY, 4), jnp.array([1.0, 2.0, -1.0, jnp.inf])
    batch = jax.jit(jax.vmap(simulate))(keys, c)
    alone = simulate(keys[1], 2.0)
    np.testing.assert_allclose(batch.fixation_time[1], alone.fixation_time)
    np.testing.assert_allclose(batch.frequencies[1], alone.frequencies)
    assert np.isnan(batch.mean_diversity[2:]).all() and not batch.fixed[2:].any()


def test_a_traced_model_takes_its_size_from_initial():
    model, initial = jc.Model.from_rates(RATES, C, 2), np.zeros((3, 2), int)
    with pytest.raises(ValueError, match="Give `initial`"):
        jax.jit(lambda model: jc.simulate_copying(KEY, model, [1.0])).trace(model)
    traced = jax.jit(lambda model: jc.simulate_copying(KEY, model, [1.0], initial=initial)).trace(model)
    assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()


def test_float32(float32):
    runs = run(RATES, 1.0, 1, [0.5])
    assert runs.diversity.dtype == np.float32
    assert agrees(runs.diversity[:, 0], reference.diversity(RATES, np.inf, 0.5))
    with pytest.raises(ValueError, match="Use float64"):
        jc.simulate_copying(KEY, jc.Model.from_rates(np.ones((400, 400)), reversible=False), [1.0])


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ({"site_size": 2.5}, {}, "whole number"),
        ({"site_size": 1e12}, {}, "individuals"),
        ({"site_size": 2, "c": np.inf}, {}, "c is infinite"),
        ({}, {"key": 0}, "one random key"),
        ({}, {"times": [2, 1]}, "goes back"),
        ({}, {"times": []}, "list of times"),
        ({}, {"times": [np.inf]}, "finite"),
        ({}, {"replicates": 0}, "replicates"),
        ({}, {"replicates": 10**13}, "fewer replicates"),
        ({}, {"initial": [0, 1]}, "shape"),
        ({}, {"initial": [0.5, 1, 2]}, "whole numbers"),
        ({}, {"initial": [-1, 0, 1]}, "Number the species"),
        ({}, {"mutation_rate": -1}, "mutation_rate"),
        ({}, {"mutation_rate": 1e12}, "new species"),
        ({}, {"record": ["heights"]}, "Choose from"),
    ],
)
def test_bad_input_is_named(model, options, message):
    with pytest.raises(ValueError, match=message):
        jc.simulate_copying(
            **{"key": KEY, "model": jc.Model.from_rates(RATES, **model), "times": [1], **options}
        )
