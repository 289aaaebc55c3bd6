import card
import jax
import jax.numpy as jnp
import networkx
import numpy as np
import pytest
import reference
import scipy.linalg
import scipy.optimize
import scipy.sparse

import jaxcopy as jc
from jaxcopy.backend import Engine, local_hardware, on_host, pretending
from jaxcopy.cli import solve_summary
from jaxcopy.linalg.cauchy import cauchy_factors, factors_needed
from jaxcopy.linalg.chebyshev import Interval, Series, rational_functions, resolvent_by_column
from jaxcopy.operators.matrices import Dense
from jaxcopy.operators.product import HostProduct
from jaxcopy.progress import watching
from jaxcopy.simulation import estimate
from jaxcopy.solvers.estimate.probes.fast_pairs import Laplacian
from jaxcopy.solvers.plan import estimate as planned

KEY = jax.random.key(0)


def rates_of(graph, spread=0.0):
    """m = 1, on links whose weights are log-normal."""
    links = np.triu(networkx.to_numpy_array(graph))
    links = links * np.random.default_rng(0).lognormal(0, spread, links.shape)
    return (links + links.T) / (links + links.T).sum(axis=1, keepdims=True)


def sparse_answer(rates, c):
    """T1, T2 and the elasticity by c, from SciPy's factorisation of the sparse B."""
    n, q = len(rates), np.sqrt(reference.stationary(rates))
    hops = scipy.sparse.csr_array(np.diag(rates.sum(axis=1)) - q[:, None] * rates / q[None, :])
    merging = np.diag(np.broadcast_to(c, n)).ravel()
    kept = np.flatnonzero(np.isfinite(merging))
    pairs = scipy.sparse.kronsum(hops, hops, format="csr")[kept][:, kept]
    (rate,), mode = scipy.sparse.linalg.eigsh(pairs + scipy.sparse.diags_array(merging[kept]), 1, sigma=0)
    return 1 / np.linalg.eigvalsh(hops.toarray())[1], 1 / rate, -merging[kept] @ mode[:, 0] ** 2 / rate


def ring_t2(n):
    """With m = c = 1, from the known modes."""
    d = 1 - np.cos(2 * np.pi * np.arange(n) / n)
    return 1 / scipy.optimize.brentq(lambda rate: 1 + np.mean(1 / (2 * d - rate)), 1e-14, d[1], xtol=1e-20)


def probe(rates, c=1.0, key=KEY, **options):
    return jc.estimate_t2(key, jc.Model.from_rates(rates, c), method="probes", **options)


def assert_agrees(found, t1, t2, elasticity):
    assert found.t1 == pytest.approx(float(t1), rel=1e-3)
    assert abs(found.t2 - t2) < 3.5 * found.standard_error <= 3.5 / 3 * 0.01 * found.t2
    assert abs(found.elasticity_c - elasticity) <= 3.5 * found.elasticity_error + 1e-9 < 0.05


def two_rings(link):
    rates = scipy.linalg.block_diag(*(rates_of(networkx.cycle_graph(n)) for n in (30, 50)))
    rates[0, -1] = rates[-1, 0] = link
    return rates


PATCHY_C = np.random.default_rng(1).choice([0, 0.1, 3, np.inf], 80)
CASES = {
    "weighted ring, c by site": (rates_of(networkx.cycle_graph(80), 1.0), PATCHY_C),
    "path, where T2 = T1": (rates_of(networkx.path_graph(80)), np.inf),
    "star": (rates_of(networkx.star_graph(79)), np.inf),
    "tree with hubs": (rates_of(networkx.barabasi_albert_graph(80, 1, seed=0)), 1.0),
    "bottleneck": (two_rings(1e-8), 1.0),
    "one site merges": (rates_of(networkx.cycle_graph(80)), 5.0 * (np.arange(80) == 3)),
    "biased chain": (reference.biased_chain(80, 1, 1.5), 1.0),
}


@pytest.mark.parametrize("name", CASES)
def test_probes_match_the_sparse_pair_matrix(name):
    assert_agrees(probe(*CASES[name]), *sparse_answer(*CASES[name]))


@pytest.mark.parametrize(("n", "c"), [(2, np.inf), (25, np.inf), (33, 0.5)])
def test_networks_with_few_fast_modes_or_none(n, c):
    rates = reference.random_rates(0, n, reversible=True)
    assert_agrees(probe(rates, c), *sparse_answer(rates, c))


@pytest.mark.parametrize(
    "graph",
    [
        networkx.grid_2d_graph(10, 12),
        pytest.param(networkx.cycle_graph(200), marks=pytest.mark.slow),
        pytest.param(networkx.random_geometric_graph(120, 0.17, seed=1), marks=pytest.mark.slow),
    ],
    ids=["grid", "ring", "geometric"],
)
def test_the_standard_error_is_the_size_of_the_error(graph):
    model = jc.Model.from_rates(rates_of(graph, 1.0))
    t2 = jc.timescales(model).t2
    results = [jc.estimate_t2(key, model, method="probes") for key in jax.random.split(KEY, 16)]
    scores = np.array([(found.t2 - t2) / found.standard_error for found in results])
    assert 0.5 < np.sqrt(np.mean(scores**2)) < 1.3


@pytest.mark.parametrize(
    ("graph", "c"),
    [
        (networkx.star_graph(400), 1.0),
        (networkx.barabasi_albert_graph(150, 1, seed=0), 10.0),
        pytest.param(networkx.wheel_graph(150), 1.0, marks=pytest.mark.slow),
        pytest.param(networkx.windmill_graph(30, 5), 10.0, marks=pytest.mark.slow),
        pytest.param(networkx.balanced_tree(3, 4), 1.0, marks=pytest.mark.slow),
        pytest.param(networkx.hypercube_graph(7), 1.0, marks=pytest.mark.slow),
    ],
    ids=["star", "tree with hubs", "wheel", "windmill", "balanced tree", "hypercube"],
)
def test_the_elasticity_lies_within_its_error_on_hubs_and_symmetries(graph, c):
    rates = rates_of(graph)
    exact = jc.sensitivity(jc.Model.from_rates(rates, c)).to_c.sum()
    results = [probe(rates, c, key) for key in jax.random.split(KEY, 3)]
    found, errors = np.array([(result.elasticity_c, result.elasticity_error) for result in results]).T
    assert np.sqrt(np.mean(((found - exact) / errors) ** 2)) < 2 and errors.max() < 0.01


def test_infinite_c_costs_at_most_three_times_as_much():
    rates = scipy.sparse.csr_array(rates_of(networkx.grid_2d_graph(30, 30, periodic=True), 1.0))
    assert probe(rates, np.inf).events < 3 * probe(rates).events


@pytest.mark.parametrize(
    ("method", "max_events"), [("auto", 1e6), ("auto", 1e8), ("walks", 1e6), ("probes", 1e7)]
)
def test_a_refusal_stays_within_the_budget(monkeypatch, method, max_events):
    """A product with one vector counts as 1 / 128 of an event for each entry."""
    columns, multiply = [], HostProduct.__call__
    monkeypatch.setattr(HostProduct, "__call__", lambda w, x: columns.append(x[0].size) or multiply(w, x))
    with pytest.raises(jc.ConvergenceError, match="more than max_events"):
        jc.estimate_t2(KEY, jc.Model.from_network(jc.ring(100_000)), method=method, max_events=max_events)
    assert sum(columns) * 300_000 / 128 < min(max_events, 2e6)


def test_the_forecast_before_any_product_is_near_the_cost():
    model = jc.Model.from_network(jc.ring(3000))
    with pytest.raises(jc.ConvergenceError) as error:
        jc.estimate_t2(KEY, model, method="probes", max_events=1)
    forecast = float(str(error.value).split("about ")[1].split(",")[0])
    assert forecast / 3 < jc.estimate_t2(KEY, model, method="probes").events < 3 * forecast


@pytest.mark.parametrize(
    ("network", "method"), [(jc.ring(80), "probes"), (jc.complete(80), "walks")], ids=["ring", "complete"]
)
def test_auto_chooses_before_it_spends(network, method):
    stages = set()
    with watching(lambda stage, error: stages.add(stage)):
        found = jc.estimate_t2(KEY, jc.Model.from_network(network, site_size=3))
    assert found.method == method and stages & {"walks", "probes"} == {method}
    assert (found.walks == 0) == (found.horizon == 0) == (method == "probes")
    assert method == "walks" or found.t2 == pytest.approx(3 * ring_t2(80), rel=0.01)


def test_a_tight_rtol_does_not_turn_a_fast_mixing_network_over_to_probes():
    assert jc.estimate_t2(KEY, jc.Model.from_network(jc.small_world(KEY, 2000, 0.0025)), rtol=0.002).walks > 0


def test_walks_that_fail_hand_over_to_probes(monkeypatch):
    monkeypatch.setattr("jaxcopy.solvers.estimate.choice.prefers_probes", lambda *_: np.False_)
    found = jc.estimate_t2(KEY, jc.Model.from_rates(*CASES["star"]))
    assert found.method == "probes"
    assert_agrees(found, *sparse_answer(*CASES["star"]))


def test_costly_work_is_refused_early_and_its_forecast_is_enough():
    rates, stages = CASES["tree with hubs"][0], []
    with watching(lambda stage, error: stages.append(stage)), pytest.raises(jc.ConvergenceError) as error:
        probe(rates, max_events=1e6)
    assert "probes" not in stages
    forecast = float(str(error.value).split("about ")[1].split(",")[0])
    assert forecast / 5 < probe(rates, max_events=2 * forecast).events < 2 * forecast


def test_a_rate_below_rounding_is_refused():
    with pytest.raises(jc.ConvergenceError, match="lost in the rounding"):
        probe(two_rings(1e-15))


@pytest.mark.parametrize(
    ("rates", "options", "fits", "advice"),
    [
        (np.roll(np.eye(30), 1, 1), {}, True, "use timescales"),
        (np.roll(np.eye(30), 1, 1), {}, False, "No other method serves"),
        (CASES["star"][0], {"method": "walks"}, False, "would also try probes"),
        (CASES["star"][0], {"max_events": 10}, False, "No exact method fits"),
    ],
)
def test_it_names_the_exact_solver_only_if_that_fits(monkeypatch, rates, options, fits, advice):
    monkeypatch.setattr(estimate, "square_bytes", lambda *_: 0 if fits else np.inf)
    with pytest.raises(jc.ConvergenceError, match=advice) as error:
        jc.estimate_t2(KEY, jc.Model.from_rates(rates, np.inf), **options)
    assert ("use timescales" in str(error.value)) == fits


def test_probes_need_detailed_balance_and_room(monkeypatch):
    with pytest.raises(ValueError, match="need detailed balance"):
        probe(np.roll(np.eye(30), 1, 1))
    monkeypatch.setattr(planned, "BYTES_PER_SITE", 1e18)
    with pytest.raises(jc.TooLargeError, match="Probing 80 sites"):
        probe(CASES["star"][0])


@pytest.mark.slow
def test_a_long_ring_in_float32(float32):
    found = jc.estimate_t2(KEY, jc.Model.from_network(jc.ring(2000)), method="probes")
    assert found.t2.dtype == np.float32
    assert abs(found.t2 - ring_t2(2000)) < 3.5 * found.standard_error


@pytest.mark.slow
def test_the_kernels_for_a_card_give_the_hosts_answer(monkeypatch):
    case = CASES["weighted ring, c by site"]
    expected = probe(*case)
    monkeypatch.setitem(planned._LEAST_SITES_FOR_A_CARD, "probes", 0)
    monkeypatch.delattr("jaxcopy.operators.matrices.HostProduct")
    with pretending(local_hardware()._replace(platform="gpu")):
        assert probe(*case).t2 == pytest.approx(float(expected.t2), rel=1e-4)


@pytest.mark.slow
def test_a_compiled_program_chooses_for_each_member_and_marks_bad_ones():
    network = jc.small_world(KEY, 80, 0.05)

    def run(key, c):
        return jc.estimate_t2(key, jc.Model.from_network(network, c=c))

    c = jnp.array([0.1, 1.0, -1.0])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jaxcopy.solvers.estimate.choice.prefers_probes", lambda model, *_: model.c[0] > 0.3)
        batch = jax.jit(jax.vmap(run))(jax.random.split(KEY, 3), c)
    assert batch.method == "auto" and batch.converged.tolist() == [True, True, False]
    assert batch.walks[0] > 0 == batch.walks[1] and np.isnan(batch.t2[2])
    for k in range(2):
        exact, raised = (jc.timescales(jc.Model.from_network(network, c=s * c[k])) for s in (1, 1.001))
        elasticity = np.log(raised.t2 / exact.t2) / np.log(1.001)
        assert_agrees(jax.tree.map(lambda leaf, k=k: leaf[k], batch), exact.t1, exact.t2, elasticity)


@pytest.mark.card
def test_a_card_waits_in_loops_at_most_two_deep():
    model = jc.Model.from_network(jc.small_world(KEY, 2000, 1e-4))
    program = card.compile_for_card(
        lambda key, model: jc.estimate_t2(key, model, method="probes"), KEY, model
    )
    assert card.deepest_wait(program) <= 2
    assert card.peak_bytes(program) < planned.BYTES_PER_SITE * model.num_sites


@pytest.mark.card
def test_a_card_waits_less_than_once_for_each_product():
    model = jc.Model.from_network(jc.ring(500))
    found, waits = card.count_waits(lambda model: jc.estimate_t2(KEY, model, method="probes"), model)
    assert abs(found.t2 - ring_t2(500)) < 3.5 * found.standard_error
    stages = []
    with watching(lambda stage, error: stages.append(stage)):
        jc.estimate_t2(KEY, model, method="probes")
    # The fast modes start at d = 0.011, so each of a pass's four series has 48 terms, as has a late round.
    assert waits < 4 * 48 * stages.count("probes") + 48 * stages.count("the slowest modes")


@pytest.mark.parametrize("high", [4, 100, 1e5])
def test_the_factors_of_a_compiled_program_hold_in_float32(high, float32):
    plan = planned.Plan(("probes",), 0.01, 1e9, Engine("traced"), Engine("traced"), False, False)
    shifts, residues, error = jax.jit(planned.pair_factors, static_argnums=2)(1.0, float(high), plan)
    x = np.geomspace(1, high, 50, dtype=np.float32)
    factors = np.asarray(residues) @ (1 / (np.asarray(shifts)[:, None] + x[None, :]))
    assert np.abs(factors.T @ factors * (x[:, None] + x[None, :]) - 1).max() < 1.5 * error + 1e-4 < 1e-3


@pytest.mark.parametrize("high", [4, 1e3, 1e8])
def test_cauchy_factors_keep_their_error(high):
    x = np.geomspace(1, high, 300)
    with on_host():
        shifts, residues, error = cauchy_factors(1.0, high, factors_needed(1, high, 1e-4))
    factors = residues @ (1 / (shifts[:, None] + x[None, :]))
    assert (
        error / 2 < np.abs(factors.T @ factors * (x[:, None] + x[None, :]) - 1).max() < 1.5 * error < 1.5e-4
    )


def test_chebyshev_series_match_dense_solves():
    matrix = np.eye(60) - rates_of(networkx.cycle_graph(60))
    d, modes = np.linalg.eigh(matrix)
    block, shifts = np.random.default_rng(0).normal(size=(60, 2)), np.array([-0.01, 0.3])
    exact = np.array([modes[:, 5:] / (d[5:] + shift) @ modes[:, 5:].T @ block for shift in shifts])
    laplacian = Laplacian(Dense(np.eye(60) - matrix), np.ones(60))
    series, residues = Series(Interval(d[5], 2.0), np.asarray(96), modes[:, :5]), np.array([[1.0, -2.0]])
    with on_host():
        by_column = resolvent_by_column(laplacian, series, block, shifts)
        combined = rational_functions(laplacian, series, block, shifts, residues)
    np.testing.assert_allclose(by_column, exact[[0, 1], :, [0, 1]].T, atol=1e-8)
    np.testing.assert_allclose(combined[0], exact[0] - 2 * exact[1], atol=1e-8)


def test_a_long_run_shows_its_error():
    seen = []
    with watching(lambda *report: seen.append(report)):
        fields = solve_summary.estimated(jc.Model.from_network(jc.ring(80)), 0, 0.01)
    assert (fields["method"], fields["estimator"]) == ("estimate", "probes")
    assert seen[-1] == ("probes", pytest.approx(fields["standard_error"] / fields["t2"]))
