"""Scans of a family that the user's function draws."""

import random
from concurrent.futures import ThreadPoolExecutor

import jax
import networkx as nx
import numpy as np
import pytest
import reference

import jaxcopy as jc
from jaxcopy.scans import run as driver
from jaxcopy.scans import tasks


@pytest.fixture(autouse=True)
def no_figure(monkeypatch):
    monkeypatch.setattr(driver, "_save_figure", lambda *_: None)


def tree(n, seed):
    assert type(n) is type(seed) is int
    assert 0 <= seed < 2**32
    return nx.random_labeled_tree(n, seed=seed)


def one_way(n, seed):
    return jc.Network.from_adjacency(np.random.default_rng(seed).random((n + 1, n + 1)))


def world(n, seed):
    return jc.small_world(jax.random.key(seed), n, 0.3)


@pytest.mark.parametrize("draw", [tree, one_way, world])
def test_each_saved_row_matches_dense_b_of_the_draw_from_its_seed(tmp_path, draw):
    jc.scan(6, family=draw, realisations=2, c=2, out=tmp_path)
    totals = []
    scan = jc.scan(
        [6, 7], family=draw, realisations=3, c=2, out=tmp_path, progress=lambda _, k: totals.append(k)
    )
    assert (totals[0], list(scan.ensembles)) == (4, [(6, 1, 2), (7, 1, 2)])
    results = scan.results
    assert len(set(results["seed"])) == 6
    for n, seed, sites, t2 in zip(
        *(results[name].tolist() for name in ("n", "seed", "sites", "t2")), strict=True
    ):
        drawn = draw(n, seed)
        incoming = nx.to_numpy_array(drawn if draw is tree else drawn.to_networkx()).T
        rates = incoming / incoming.sum(1, keepdims=True)
        assert sites == len(rates)
        assert t2 == pytest.approx(reference.solve(rates - np.diag(np.diag(rates)), 2).t2, rel=1e-9)


@pytest.mark.parametrize("options", [{}, {"profile": True}, {"estimate": True, "rtol": 0.1}])
def test_a_draw_that_fails_spoils_no_other(tmp_path, options):
    def fragile(n, seed):
        return [lambda: 1 / 0, lambda: None, lambda: nx.empty_graph(n), lambda: jc.complete(n)][seed % 4]()

    for realisations in (3, 4):
        with pytest.warns(RuntimeWarning, match="realisations"):
            results = jc.scan(30, family=fragile, realisations=realisations, out=tmp_path, **options).results
    order = np.argsort(results["seed"] % 4)
    assert np.isnan(results["t2"][order]).tolist() == [True, True, True, False]
    for reason, words in zip(
        results["reason"][order], ["ZeroDivisionError", "NoneType", "disconnected"], strict=False
    ):
        assert words in reason


@pytest.mark.parametrize(
    "changed",
    [
        lambda n, seed: tree(n, seed ^ 1),
        lambda n, seed: tree(n, seed) if n < 9 else nx.path_graph(n),
        lambda n, seed: jc.Network.from_networkx(tree(n, seed)).with_weights(np.arange(1, n)),
    ],
)
def test_a_folder_notices_another_function_even_if_nothing_is_missing(tmp_path, changed):
    jc.scan([8, 9], family=tree, realisations=2, out=tmp_path)
    with pytest.raises(ValueError, match=r"draws other networks than before.*another folder"):
        jc.scan(8, family=changed, realisations=2, out=tmp_path)
    jc.scan(8, family=lambda n, seed: tree(n, seed), realisations=3, out=tmp_path)


def test_a_function_that_ignores_its_seed_is_refused(tmp_path):
    rng = random.Random(0)
    with pytest.raises(ValueError, match="from the seed"):
        jc.scan(20, family=lambda n, _: nx.random_labeled_tree(n, seed=rng), out=tmp_path / "scan")
    assert not (tmp_path / "scan").exists()


def test_a_worker_that_draws_other_networks_is_refused():
    settings = tasks.Settings(0, "float64", 1e-9, False, "own")
    elsewhere = driver._checked_function(tree, 8, 0)._replace(process=-1)
    task = tasks.Task(next(iter(jc.scan(8, family=tree, realisations=1).ensembles)), 0, 1)
    assert tasks.solve_task(task, tasks.Work(settings, set(), elsewhere))["converged"].all()
    with pytest.raises(ValueError, match="every worker"):
        tasks.solve_task(task, tasks.Work(settings, set(), elsewhere._replace(draw=world)))


def test_a_function_may_seed_a_global_generator_even_among_threads():
    shared = random.Random()

    def draw(n, seed):
        shared.seed(seed)
        np.linalg.inv(np.eye(150))  # This lets another thread run.
        return nx.random_labeled_tree(n, seed=shared)

    grid = {"n": range(8, 12), "family": draw, "realisations": 5}
    with ThreadPoolExecutor(4) as threads:
        np.testing.assert_equal(jc.scan(**grid, executor=threads).results, jc.scan(**grid).results)
