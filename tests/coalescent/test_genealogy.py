"""More than two lineages, against B_k written out densely, closed forms, msprime and the simulator."""

import itertools
import math

import jax
import jax.numpy as jnp
import msprime
import networkx
import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose

import jaxcopy as jc
from jaxcopy.backend import Hardware, pretending

RATES = reference.random_rates(1, 4, reversible=False, spread=0.5)
C = np.array([1.0, 3.0, 0.5, 2.0])
ISLANDS = np.ones((3, 3))


def dense_timescale(rates, c, k):
    """From the Kronecker sum for k labelled lineages."""
    a, eye = reference.generator(rates), np.eye(len(rates))
    b = sum(np.kron(np.kron(np.eye(len(a) ** p), a), np.eye(len(a) ** (k - 1 - p))) for p in range(k))
    c = np.broadcast_to(c, len(eye))
    states = itertools.product(range(len(a)), repeat=k)
    loss = np.array([sum(c[i] for i, j in itertools.combinations(s, 2) if i == j) for s in states])
    kept = np.isfinite(loss)
    return -1 / np.linalg.eigvals(b[np.ix_(kept, kept)] - np.diag(loss[kept])).real.max()


def dense_genealogy(rates, c, sample):
    """The height and the spectrum from the chain of lineages that know their number of descendants."""
    n, c = len(sample), np.broadcast_to(c, len(rates))

    def merged(state, a, b):
        others = [lineage for place, lineage in enumerate(state) if place not in (a, b)]
        return settled([*others, (state[a][0], state[a][1] + state[b][1])])

    def meetings(state):
        return [(a, b) for a, b in itertools.combinations(range(len(state)), 2) if state[a][0] == state[b][0]]

    def settled(state):
        at_once = [pair for pair in meetings(state) if np.isinf(c[state[pair[0]][0]])]
        return merged(state, *at_once[0]) if at_once else tuple(sorted(state))

    states, moves = [settled([(site, 1) for site in sample])], []
    for row, state in enumerate(states):
        targets = [(merged(state, a, b), c[state[a][0]]) for a, b in meetings(state)]
        for place, (site, size) in enumerate(state):
            hops = (j for j in range(len(rates)) if j != site)
            targets += [
                (settled([*state[:place], (j, size), *state[place + 1 :]]), rates[site][j]) for j in hops
            ]
        for target, rate in targets:
            states += [target] * (len(target) > 1 and target not in states)
            moves += [(row, row, rate), *([(row, states.index(target), -rate)] if len(target) > 1 else [])]
    matrix = np.zeros((len(states), len(states)))
    for row, column, rate in moves:
        matrix[row, column] += rate
    rewards = [[1, *np.bincount([size for _, size in state], minlength=n + 1)[1:n]] for state in states]
    height, *sfs = np.linalg.solve(matrix, rewards)[0]
    return height, np.array(sfs)


def models():
    """Reversible and directed, with c = 0 and infinite c, and with sites outside the closed class."""
    for seed in range(6):
        rates = reference.random_rates(seed, 4, reversible=seed < 2, spread=2)
        if seed >= 4:
            rates[2:, :2] = 0
            rates[3, 2], rates[:2] = 1, rates[:2] / 30
        yield rates, reference.random_c(seed, 4)


def karate():
    return jc.Model.from_network(jc.Network.from_networkx(networkx.karate_club_graph()))


def test_known_answers():
    cases = (karate(), 2), (karate(), 3), (jc.Model.from_network(jc.ring(40)), 3)
    found = [jc.merger_timescale(*case) for case in cases]
    assert_allclose(found, [33.25313592, 10.98539180, 53.38942728], rtol=2e-9)


@pytest.mark.slow
def test_known_answers_for_four_lineages():
    assert_allclose(jc.merger_timescale(karate(), 4), 5.485691347, rtol=2e-9)
    tree = jc.mean_genealogy(karate(), [0, 5, 16, 33])
    assert_allclose([tree.height, tree.length], [50.32663895, 121.9461148], rtol=2e-9)
    assert_allclose(tree.sfs, [65.73528996, 33.06120864, 23.14961618], rtol=1e-8)


@pytest.mark.parametrize(("n", "k"), [(30, 3), (9, 5), (4, 4)])
def test_a_ring_of_voters_has_its_closed_form(n, k):
    rate = sum(1 - np.cos(2 * np.pi * (j - (k - 1) / 2) / n) for j in range(k))
    assert_allclose(jc.merger_timescale(jc.Model.from_network(jc.ring(n), c=np.inf), k), 1 / rate, rtol=1e-9)


@pytest.mark.parametrize("n", [2, 3, 12, 16])
def test_one_site_is_kingmans_coalescent(n):
    model = jc.Model.from_rates([[0]], c=2, site_size=6)
    tree = jc.mean_genealogy(model, [0] * n)
    assert_allclose(tree.sfs, 3 * 2 / np.arange(1, n), rtol=1e-6)
    assert_allclose(
        [tree.height, jc.merger_timescale(model, n)], [6 * (1 - 1 / n), 3 / math.comb(n, 2)], 1e-9
    )


@pytest.mark.parametrize(("rates", "c"), list(models()))
def test_against_dense_matrices(rates, c):
    model, samples = jc.Model.from_rates(rates, c, 2.5), [[3, 0, 1, 0], [1, 1, 2, 2], [0, 1, 2, 3]]
    for k in (3, 4):
        assert_allclose(jc.merger_timescale(model, k), 2.5 * dense_timescale(rates, c, k), rtol=1e-9)
        trees = jc.mean_genealogy(model, [sample[:k] for sample in samples])
        for row, sample in enumerate(samples):
            height, sfs = dense_genealogy(rates, c, sample[:k])
            assert_allclose(
                [trees.height[row], trees.length[row]], [2.5 * height, 2.5 * sfs.sum()], rtol=1e-9
            )
            reference.assert_close(trees.sfs[row], 2.5 * sfs, 1e-8)


@pytest.mark.parametrize("reversible", [True, False])
def test_stiff_models_keep_their_digits(reversible):
    """Pairs have another solver. Of four lineages, the tree's length holds that of each three."""
    for rates, c in reference.stiff_models(range(8), reversible=reversible):
        model, pairs = jc.Model.from_rates(rates, c), list(itertools.combinations(range(4), 2))
        times = np.asarray(jc.coalescence_times(model))
        assert_allclose(jc.mean_genealogy(model, pairs).height, [times[pair] for pair in pairs], rtol=2e-9)
        # Each pair's path crosses a branch with i descendants for i (n - i) of the pairs.
        sfs = jc.mean_genealogy(model, [0, 1, 2, 3, 3]).sfs
        paths = 2 * sum(times[pair] for pair in itertools.combinations([0, 1, 2, 3, 3], 2))
        assert_allclose(np.asarray(sfs) @ [4, 6, 6, 4], paths, rtol=1e-6)


def test_a_weak_link_between_large_populations():
    """Several modes are a million times slower than the hops, which only accurate products tell apart."""
    rates = np.kron(np.eye(2), np.random.default_rng(1).random((5, 5)))
    rates[0, 5] = rates[5, 0] = 1e-5
    tree = jc.mean_genealogy(jc.Model.from_rates(rates, 1e-6), [0, 1, 5])
    assert_allclose(tree.sfs, dense_genealogy(rates, 1e-6, [0, 1, 5])[1], rtol=1e-6)


@pytest.mark.parametrize("seed", range(12))
def test_the_timescale_where_some_states_die_out_sooner(seed):
    """One-way links and infinite c leave the eigenvector zero on whole sets of states."""
    rng = np.random.default_rng(seed)
    rates = (rng.random((5, 5)) < 0.4) * rng.uniform(0.1, 1, (5, 5)) + 0.2 * np.eye(5, k=-1)
    rates[0] *= seed % 2
    c = [0.3, np.inf, 0, 0, 2.3]
    assert_allclose(jc.merger_timescale(jc.Model.from_rates(rates, c), 3), dense_timescale(rates, c, 3), 1e-7)


def test_fast_mixing_gives_kingmans_timescale():
    model = jc.Model.from_rates(ISLANDS, c=1e-12)
    assert_allclose(jc.merger_timescale(model, 12), 3e12 / 66, rtol=1e-9)


def test_a_river_of_equal_sites_has_a_defective_eigenvalue():
    """The slowest states hold one lineage at the source, and the others apart on the way."""
    river = jc.Model.from_rates(reference.biased_chain(10, 0.1, 0), c=5)
    assert_allclose(jc.merger_timescale(river, 3), 1 / 0.2, rtol=1e-9)


def test_lineages_that_merge_at_once_take_no_time():
    voters = jc.Model.from_rates(ISLANDS, c=np.inf)
    trees = jc.mean_genealogy(voters, [[1, 1, 1, 1], [0, 0, 1, 1]])
    assert jc.merger_timescale(voters, 4) == trees.height[0] == trees.length[0] == trees.sfs[0].max() == 0
    assert_allclose(trees.sfs[1], [0, 1, 0], atol=1e-9)
    assert (np.asarray(trees.sfs) >= 0).all()


def test_twelve_on_three_demes_match_msprime():
    rates, c, sample = RATES[:3, :3] + 0.05, C[:3], [0] * 6 + [1] * 4 + [2] * 2
    demography = msprime.Demography.isolated_model(1 / c)
    demography.migration_matrix = rates * (1 - np.eye(3))
    runs = msprime.sim_ancestry(
        {0: 6, 1: 4, 2: 2}, demography=demography, ploidy=1, num_replicates=3000, random_seed=1
    )
    spectra = np.array([run.allele_frequency_spectrum(mode="branch", polarised=True)[1:-1] for run in runs])
    for factor in (1, 2):
        exact = np.asarray(jc.mean_genealogy(jc.Model.from_rates(factor * rates, c), sample).sfs)
        assert (abs(spectra.mean(0) - exact) < 4 * spectra.std(0) / 3000**0.5).all() == (factor == 1)


@pytest.mark.slow
def test_simulated_genealogies_agree():
    model, sample = jc.Model.from_rates(RATES, [0, np.inf, 1, 1], 3.0), [0, 0, 1, 3, 3]
    exact, runs = (
        jc.mean_genealogy(model, sample),
        jc.simulate_lineages(jax.random.key(0), model, sample, replicates=20_000),
    )
    for name in ("height", "length", "sfs"):
        values = np.asarray(getattr(runs, name))
        assert (abs(values.mean(0) - getattr(exact, name)) < 4 * values.std(0) / 20_000**0.5).all()


@pytest.mark.parametrize("n", [24, 50])
def test_a_lost_spectrum_is_refused_and_withholds_nothing_else(n):
    tree = jc.mean_genealogy(jc.Model.from_rates([[0]]), [0] * n)
    assert_allclose([tree.height, tree.length], [2 - 2 / n, (2 / np.arange(1, n)).sum()], rtol=1e-9)
    with pytest.raises(jc.ConvergenceError, match=f"spectrum of {n} lineages.*simulate_lineages"):
        _ = tree.sfs


def test_a_larger_rtol_gives_a_larger_sample_its_spectrum():
    sfs = jc.mean_genealogy(jc.Model.from_rates([[0]]), [0] * 22, rtol=1e-2).sfs
    reference.assert_close(sfs, 2 / np.arange(1, 22), 1e-2)


def test_a_solve_that_runs_out_of_steps_is_an_error(monkeypatch):
    monkeypatch.setattr("jaxcopy.solvers.plan.lineages.most_steps", lambda *_: 2)
    ring = jc.Model.from_network(jc.ring(20))
    for call, argument in ((jc.merger_timescale, 3), (jc.mean_genealogy, [0, 1, 2])):
        with pytest.raises(jc.ConvergenceError, match="did not reach rtol"):
            call(ring, argument)


@pytest.mark.parametrize(
    ("call", "argument", "error", "words"),
    [
        (jc.merger_timescale, 1, ValueError, "lineages is 1"),
        (jc.merger_timescale, 2.5, ValueError, "lineages is 2.5"),
        (jc.merger_timescale, 4, jc.TooLargeError, r"4,421,275 states, needs about .* GB.*simulate_lineages"),
        (jc.merger_timescale, 10**9, jc.TooLargeError, r"about 10\^735 states.*simulate_lineages"),
        (jc.mean_genealogy, [0] * 4, jc.TooLargeError, "4,421,275 states"),
        (jc.mean_genealogy, [0], ValueError, "two or more site numbers"),
        (jc.mean_genealogy, [[0, 1], [2]], ValueError, "lists of one length"),
        (jc.mean_genealogy, [0, 100], ValueError, "sites holds 100"),
    ],
)
def test_refusals(call, argument, error, words):
    with pretending(Hardware("cpu", 10**9, 10**9, 2)), pytest.raises(error, match=words):
        call(jc.Model.from_network(jc.ring(100)), argument)


def test_float32(float32):
    model = jc.Model.from_rates(RATES, C)
    tree, (height, sfs) = jc.mean_genealogy(model, [0, 0, 1, 3]), dense_genealogy(RATES, C, [0, 0, 1, 3])
    assert tree.sfs.dtype == np.float32
    assert_allclose([tree.height, *tree.sfs], [height, *sfs], rtol=1e-4)
    assert_allclose(jc.merger_timescale(model, 3), dense_timescale(RATES, C, 3), rtol=1e-4)


def slopes(function, point, step=1e-5):
    """Central differences."""
    return np.array(
        [(function(point + d) - function(point - d)) / (2 * step) for d in step * np.eye(len(point))]
    ).T


def of_parameters(p):
    """A common m, one rate, two c and the site size. One c is infinite."""
    rates = p[0] * RATES + p[1] * np.outer(np.eye(4)[2], np.eye(4)[0])
    return rates, p[2] * np.eye(4)[0] + p[3] * np.eye(4)[2] + np.array([0, np.inf, 0, 1])


POINT = np.array([0.8, 0.3, 1.5, 0.4, 2.0])


def timescale(p):
    return jc.merger_timescale(jc.Model.from_rates(*of_parameters(p), p[4]), 3)


def summaries(p):
    tree = jc.mean_genealogy(jc.Model.from_rates(*of_parameters(p), p[4]), [0, 0, 1, 3])
    return jnp.hstack([tree.height, tree.sfs])


@pytest.mark.slow
def test_the_timescale_under_jit_vmap_and_grad():
    values, found = jax.jit(jax.vmap(jax.value_and_grad(timescale)))(np.stack([POINT, -POINT]))
    expected = slopes(lambda p: p[4] * dense_timescale(*of_parameters(p), 3), POINT)
    assert_allclose([values[0], *found[0]], [timescale(POINT), *expected], rtol=1e-6)
    assert np.isnan([values[1], *found[1]]).all()


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.jacrev, jax.jacfwd])
def test_the_genealogy_under_jit_vmap_and_grad(mode):
    found = jax.jit(jax.vmap(mode(summaries)))(np.stack([POINT, -POINT]))
    expected = slopes(lambda p: p[4] * np.hstack(dense_genealogy(*of_parameters(p), [0, 0, 1, 3])), POINT)
    reference.assert_close(found[0], expected, 1e-7)
    assert np.isnan(found[1]).all()


@pytest.mark.slow
def test_large_levels_are_compiled(monkeypatch):
    monkeypatch.setattr("jaxcopy.solvers.plan.lineages._MOST_HOST_STATES", 5000)
    model = jc.Model.from_network(jc.small_world(jax.random.key(0), 66, 0.03))
    found = jc.mean_genealogy(model, [0, 9, 40]).sfs
    monkeypatch.undo()
    assert_allclose(found, jc.mean_genealogy(model, [0, 9, 40]).sfs, rtol=1e-8)
