import os
import subprocess
import sys
from unittest import mock

import card
import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
import reference

import jaxcopy as jc
from experiments.benchmarks.script import one_by_one
from jaxcopy.backend import hardware
from jaxcopy.backend.random import HostKey
from jaxcopy.ensembles import batches, members, small_worlds
from jaxcopy.networks.sampling import Sampler
from jaxcopy.solvers.plan import batches as plan

KEY = jax.random.key(0)

# Mean T1 / T2 and its standard error, from an independent NumPy code. Exact ones are good to half a digit.
KNOWN_RATIOS = {
    10: {0: (0.2732, 0), 0.01: (0.286, 2e-3), 0.1: (0.264, 4e-3), 1: (0.0635, 0)},
    80: {0: (0.4538, 0), 0.01: (0.131, 6e-3), 0.1: (0.0194, 2e-4), 1: (0.0083, 0)},
}


def network(k, n=10, p=0.1):
    return jc.small_world(jax.random.fold_in(KEY, k), n, p)


def exact(k, m=1.0, c=1.0, p=0.1):
    links = nx.to_numpy_array(network(k, p=p).to_networkx())
    return reference.solve(np.reshape(m, (-1, 1)) * links / links.sum(1, keepdims=True), c)


def assert_exact(ensemble, rtol=1e-9, **model):
    for k, (t1, t2) in enumerate(zip(*np.asarray([ensemble.t1, ensemble.t2]), strict=True)):
        expected = exact(k, **model)
        np.testing.assert_allclose([t1, t2], [expected.t1, expected.t2], rtol=rtol)


@pytest.mark.parametrize(("realisations", "batch_size"), [(1, None), (35, None), (7, 3)])
def test_realisation_k_matches_dense_b_whatever_the_batches(realisations, batch_size, each_route):
    ensemble = jc.small_world_ensemble(KEY, 10, 0.1, realisations, batch_size=batch_size)
    assert ensemble.t2.shape == (realisations,)
    assert ensemble.failures == 0
    assert_exact(ensemble)


@pytest.mark.parametrize("seed", range(4))
def test_rates_may_differ_by_site(seed, each_route):
    m, c = np.random.default_rng(seed).lognormal(0, 1, 10), reference.random_c(seed, 10)
    assert_exact(jc.small_world_ensemble(KEY, 10, 0.1, 3, m, c), m=m, c=c)


@pytest.mark.slow
def test_sparse_networks_match_arpack(each_route):
    ensemble = jc.small_world_ensemble(KEY, 201, 0.02, 3)
    adjacencies = [nx.to_numpy_array(network(k, 201, 0.02).to_networkx()) for k in range(3)]
    np.testing.assert_allclose([ensemble.t1, ensemble.t2], one_by_one(adjacencies, 20), rtol=1e-9)


@pytest.mark.slow
def test_four_devices_share_the_work_and_change_nothing(tmp_path):
    script = """
import sys, jax, numpy as np, jaxcopy as jc
from jaxcopy.ensembles.batches import program
from jaxcopy.solvers.plan.batches import plan_batches
assert len(program(lambda a, b: a + b, (), 0, plan_batches(10, 4, 12, 1))(np.arange(4), 1).devices()) == 4
key = jax.device_put(jax.random.key(0), jax.devices()[1])
ensemble = jc.small_world_ensemble(key, 10, 0.1, 11, batch_size=2)
np.save(sys.argv[1], [ensemble.t1, ensemble.t2])
"""
    settings = {"JAX_NUM_CPU_DEVICES": "4", "JAX_ENABLE_X64": "1", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", script, tmp_path / "t.npy"], env=os.environ | settings, check=True)
    here = jc.small_world_ensemble(KEY, 10, 0.1, 11)
    np.testing.assert_allclose(np.load(tmp_path / "t.npy"), [here.t1, here.t2], rtol=1e-9)


@pytest.mark.parametrize(("n", "p"), [(4, 0.5), (33, 0.2), (90, 0.01)])
def test_a_stack_draws_the_networks_that_its_keys_do(n, p):
    drawn = Sampler.of(n, p).draw_stack(HostKey(0, 0), np.array([0, 5, 2**31 + 1]))
    for links, k in zip(drawn, [0, 5, 2**31 + 1], strict=True):
        np.testing.assert_array_equal(links, nx.to_numpy_array(network(k, n, p).to_networkx()))


def test_profiles_match_dense_b(each_route):
    ensemble = jc.small_world_ensemble(KEY, 10, 0.1, 3, profile=True)
    for k, profile in enumerate(np.asarray(ensemble.profile)):
        structure = exact(k).p
        reference.assert_close(profile, [np.roll(structure, -d, 1).trace() / 10 for d in range(6)], 1e-9)


@pytest.mark.parametrize(("n", "p"), [(n, p) for n in KNOWN_RATIOS for p in KNOWN_RATIOS[n]])
def test_means_agree_with_an_independent_code(n, p):
    ratio = np.asarray(jc.small_world_ensemble(KEY, n, p, 100).ratio)
    mean, error = KNOWN_RATIOS[n][p]
    assert ratio.shape == (100,)
    assert abs(ratio.mean() - mean) < 4 * np.hypot(error, ratio.std(ddof=1) / 10) + 5e-5


def test_a_small_ensemble_compiles_nothing(compilations):
    for n, p in [(11, 0.1), (90, 0.01), (210, 0.02)]:
        assert not np.isnan(jc.small_world_ensemble(KEY, n, p, 3, profile=n < 20).t2).any()
    assert not compilations


def test_a_second_ensemble_compiles_nothing(always_compile, compilations):
    other_key = jax.random.key(1)
    jc.small_world_ensemble(KEY, 10, 0.1, 5)
    assert batches.program.cache_info().currsize
    compilations.clear()
    assert not np.isnan(jc.small_world_ensemble(other_key, 10, 0.2, 50, m=2.0).t2).any()
    assert not compilations


def test_a_card_compiles_only_what_repays_it_and_remembers_no_earlier_call(on_a_card):
    assert {plan.route_of_worlds(100, 100, None) for _ in range(1000)} == {"host"}
    assert plan.route_of_worlds(100, 100_000, None) == plan.route_of_worlds(100, 2, 2) == "compiled"
    assert not plan.repays_compiling(5000, 1000, padded=True)


def test_a_batch_that_runs_out_of_memory_is_halved():
    sizes = []

    def solve(batch, batching, room=3):
        sizes.append(len(batch))
        if len(batch) > room:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory.")
        return {"square": batch**2}

    batching = plan.plan_batches(10, 11, 12, 8)
    assert batches.run_batches(solve, np.arange(11), batching)["square"].tolist() == [k**2 for k in range(11)]
    assert sizes == [8, 4, 2, 2, 2, 2, 2, 2]
    with pytest.raises(RuntimeError, match="Out of memory"):
        batches.run_batches(lambda *arguments: solve(*arguments, room=0), np.arange(11), batching)


def test_a_card_that_states_no_limit_is_not_given_every_network_at_once():
    class Card:
        platform, memory_stats = "gpu", dict

    with mock.patch.object(jax, "local_device_count", return_value=1):
        silent = hardware._hardware_of(Card())
    with hardware.pretending(silent):
        assert 10 < plan.plan_batches(1000, 1000, 12, None).size < 100


@pytest.fixture
def lanczos_misses_realisation_1(monkeypatch, always_compile):
    def miss(*arguments):
        found = batches.run_batches(*arguments)
        found["t1"][1], found["t2"][1], found["converged"][1] = np.nan, np.nan, False
        return found

    monkeypatch.setattr(small_worlds, "run_batches", miss)


def test_what_a_batch_misses_is_solved_again(lanczos_misses_realisation_1):
    assert_exact(jc.small_world_ensemble(KEY, 10, 0.1, 3))


def test_a_failure_is_counted_and_spoils_the_mean(lanczos_misses_realisation_1, monkeypatch):
    def give_up(*_):
        raise jc.ConvergenceError("Too stiff.")

    monkeypatch.setattr(members.chain, "solve", give_up)
    with pytest.warns(RuntimeWarning, match="1 of 3 realisations.*number 1: Too stiff"):
        ensemble = jc.small_world_ensemble(KEY, 10, 0.1, 3)
    assert ensemble.converged.tolist() == [True, False, True]
    assert ensemble.failures == 1
    assert np.isnan(ensemble.ratio.mean())


@pytest.mark.card
@pytest.mark.parametrize(("use", "p"), [("jit", 0.01), ("jit", 0.2), ("grad", 0.2)])
def test_a_card_holds_no_more_arrays_than_the_batches_are_sized_for(use, p):
    n, batch_size = 1000, 4

    def total(m, c):
        found = jc.small_world_ensemble(KEY, n, p, 2 * batch_size, m, c, batch_size=batch_size)
        return (found.t1 + found.t2).sum()

    program = card.compile_for_card(total if use == "jit" else jax.grad(total, (0, 1)), *np.ones(2))
    arrays = card.peak_bytes(program) / (batch_size * n**2 * 8)
    assert arrays <= (plan.ARRAYS_PER_SOLVE if use == "jit" else plan.ARRAYS_PER_GRADIENT)


def test_a_batch_fills_half_of_a_card(on_a_card):
    batching = plan.plan_batches(1000, 500, 20, None)
    assert 8.8e9 < batching.size * 20 * 8e6 <= 9e9


def mean_t2(m, c, realisations=5):
    return jc.small_world_ensemble(KEY, 10, 0.1, realisations, m, c).t2.mean()


@pytest.mark.slow
def test_the_gradient_of_a_mean_matches_dense_b():
    def slope(dm, dc, step=1e-5):
        ends = [[exact(k, 0.7 + s * dm, 2 + s * dc).t2 for k in range(5)] for s in (-step, step)]
        return np.diff(np.mean(ends, axis=1))[0] / (2 * step)

    gradient = jax.jit(jax.grad(mean_t2, (0, 1)))
    np.testing.assert_allclose(gradient(0.7, 2.0), [slope(1, 0), slope(0, 1)], rtol=1e-6)
    assert np.isnan(gradient(0.7, -2.0)).all()


def test_a_traced_ensemble_lowers_for_cuda_in_padded_batches():
    traced = jax.jit(lambda: jc.small_world_ensemble(KEY, 10, 0.1, 5, batch_size=2).t2).trace()
    assert traced.out_info.shape == (5,)
    assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()


def test_a_gradient_keeps_no_pair_array_for_each_realisation():
    def kept_numbers(realisations):
        pullback = jax.eval_shape(lambda m: jax.vjp(lambda m: mean_t2(m, 1.0, realisations), m)[1], 1.0)
        return sum(leaf.size for leaf in jax.tree.leaves(pullback))

    assert kept_numbers(1005) - kept_numbers(5) < 10 * 1000


def test_users_can_map_their_own_function_over_keys_and_rates():
    def t2(k, m, c):
        return jc.timescales(jc.Model.from_network(network(k), m, c), method="lanczos").t2

    members = jnp.arange(3), jnp.array([0.5, 1, 2]), jnp.array([3, jnp.inf, 0.1])
    expected = [exact(int(k), float(m), float(c)).t2 for k, m, c in zip(*members, strict=True)]
    np.testing.assert_allclose(jax.jit(jax.vmap(t2))(*members), expected, rtol=1e-9)


def test_float32_solves_the_same_networks(each_route):
    with jax.enable_x64(False):
        ensemble = jc.small_world_ensemble(KEY, 10, 0.1, 5)
    assert ensemble.t2.dtype == np.float32
    assert_exact(ensemble, 1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"key": 0}, "key is 0"),
        ({"key": jax.random.key(0, impl="rbg")}, "differently in a batch"),
        ({"p": 2}, "p is 2"),
        ({"realisations": 0}, "realisations is 0"),
        ({"batch_size": 0}, "batch_size is 0"),
        ({"m": 0}, "m is 0"),
        ({"m": [1, 2]}, "m has shape"),
        ({"c": 0}, "c is 0"),
        ({"n": 10**6}, "GB"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        jc.small_world_ensemble(**{"key": KEY, "n": 10, "p": 0.1} | options)
