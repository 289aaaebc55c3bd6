"""Histories beside closed forms, dense B, an ODE, many digits, and msprime's genealogies."""

import warnings

import demes
import jax
import jax.numpy as jnp
import mpmath
import msprime
import numpy as np
import pytest
import reference
import scipy.integrate
import scipy.linalg
import scipy.special
from numpy.testing import assert_allclose

import jaxcopy as jc
from jaxcopy.backend import evaluate, local_hardware, pretending
from jaxcopy.model.prepared import prepare
from jaxcopy.solvers import evolution

METHODS = ["series", "squaring", "stiff"]


@pytest.fixture
def force(monkeypatch):
    """Choose the method of every epoch. The series helps an implicit one only if asked."""

    def force(method, fall_back=False):
        monkeypatch.setattr(
            "jaxcopy.solvers.plan.history.method", lambda _, until: method if until else "series"
        )
        if method == "stiff":
            monkeypatch.setattr("jaxcopy.solvers.plan.history.events_per_step", lambda: 16)
            monkeypatch.setattr("jaxcopy.solvers.history.stiff.series_affords", lambda *_: fall_back)

    return force


def from_yaml(text):
    return jc.History.from_demes(demes.loads(f"time_units: generations\n{text}"))


def dense_history(starts, stages, pair, times):
    """T_ij, survival and rate, from the exponential of dense B."""
    size, ends = len(stages[0][0]), [*starts[1:], np.inf]
    matrices = [reference.pair_matrix(*stage) for stage in stages]
    mean = reference.coalescence_times(*stages[-1]).ravel()
    for (b, kept), start, end in list(zip(matrices, starts, ends, strict=True))[-2::-1]:
        with_source = np.pad(np.column_stack([b, np.ones(len(b))]), ((0, 1), (0, 0)))
        earlier = scipy.linalg.expm((end - start) * with_source) @ np.append(mean[kept], 1)
        mean = reference.unflatten(earlier[:-1], kept).ravel()
    survival, rate = [], []
    for time in times:
        phi = np.outer(*np.eye(size)[list(pair)]).ravel()
        for (b, kept), start, end in zip(matrices, starts, ends, strict=True):
            if time >= start:
                left = phi[kept] @ scipy.linalg.expm((min(time, end) - start) * b)
                phi, merging = reference.unflatten(left, kept).ravel(), -(left @ b).sum()
        survival.append(phi.sum())
        rate.append(merging / phi.sum())
    return mean.reshape(size, size), survival, rate


def random_stages(seed, size=5):
    """The middle epoch has two parts that are cut off from each other. Odd seeds have c = 0 and c = inf."""
    rates = [reference.random_rates(seed + k, size, reversible=k == 0) for k in range(3)]
    rates[1][:2, 2:] = rates[1][2:, :2] = 0
    return [(rates[k], np.roll(reference.random_c(seed + 2 * k, size), k)) for k in range(3)]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", [0, 1])
def test_epochs_agree_with_dense_b(seed, method, force):
    force(method, fall_back=seed == 1)  # There a deme all but empties, which resolvents cannot resolve.
    starts, stages, times = [0, 1.5, 4], random_stages(seed), [5, 0, 0.7, 1.5, 3, 4, 0.7, 30]
    history = jc.History.from_epochs(starts, stages)
    mean, survival, rate = dense_history(starts, stages, (2, 3), times)
    found = jc.coalescence_rate(history, times, pair=(2, 3))
    assert_allclose(jc.coalescence_times(history), mean, rtol=1e-9)
    assert_allclose(found.survival, survival, rtol=1e-9)
    assert_allclose(found.rate, rate, rtol=1e-9, atol=1e-15)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("starts", [[0], [0, 3, 500]])
def test_a_history_without_changes_agrees_with_its_model(seed, starts):
    rates = reference.random_rates(seed, reversible=seed < 2)
    model = jc.Model.from_rates(rates, reference.random_c(seed), site_size=7)
    history, t2 = jc.History.from_epochs(starts, [model] * len(starts)), float(jc.timescales(model).t2)
    assert_allclose(jc.coalescence_times(history), jc.coalescence_times(model), rtol=1e-9)
    assert_allclose(jc.fst(history), jc.fst(model), atol=1e-9)
    times = t2 * np.array([0.1, 1, 1e4, 1e12])
    for subject in model, history:
        found = jc.coalescence_rate(subject, times, pair=(2, 5))
        assert_allclose(found.survival[:2], jc.diversity(model, times[:2])[:, 2, 5], rtol=1e-8)
        assert (found.survival[2:] == 0).all()
        assert_allclose(found.iicr[2:], t2, rtol=1e-9)


@pytest.mark.parametrize("method", ["series", "stiff"])
@pytest.mark.parametrize("function", ["exponential", "linear"])
@pytest.mark.parametrize(("old", "young"), [(20, 5000), (3000, 10)])
def test_growth_agrees_with_its_closed_form(function, old, young, method, force):
    force(method)
    growth = f"{{start_size: {old}, end_size: {young}, size_function: {function}}}"
    history = from_yaml(f"demes: [{{name: A, epochs: [{{start_size: 70, end_time: 900}}, {growth}]}}]")

    def size(t):
        return young + (old - young) * t / 900 if function == "linear" else young * (old / young) ** (t / 900)

    def survival(t):
        if function == "linear":
            return (size(t) / young) ** (-450 / (old - young))
        return np.exp(450 * (1 / size(t) - 1 / young) / np.log(old / young))

    times = np.array([0, 1, 200, 899])
    found = jc.coalescence_rate(history, times, pair=("A", "A"))
    assert_allclose(found.iicr, 2 * size(times), rtol=1e-9)
    assert_allclose(found.survival, survival(times), rtol=1e-9)
    mean = scipy.integrate.quad(survival, 0, 900, epsabs=0, epsrel=1e-12)[0] + 140 * survival(900)
    assert_allclose(jc.coalescence_times(history), [[mean]], rtol=1e-9)


GROWING = """
demes:
  - {name: A, epochs: [{start_size: 300, end_time: 200}, {start_size: 10, end_size: 900}]}
  - {name: B, epochs: [{start_size: 80, end_time: 200}, {end_size: 5, size_function: linear}]}
migrations:
  - {source: A, dest: B, rate: 0.03}
  - {source: B, dest: A, rate: 0.002}
"""


@pytest.mark.parametrize("method", ["series", "stiff"])
def test_growth_with_migration_agrees_with_an_ode(method, force):
    force(method)
    rates, times = [[0, 0.002], [0.03, 0]], [3, 50, 199, 200]

    def slope(t, x):
        b, _ = reference.pair_matrix(rates, 0.5 / np.array([900 * 90 ** (-t / 200), 5 + 75 * t / 200]))
        return np.append(x[:4] @ b, x[:4].sum())

    path = scipy.integrate.solve_ivp(
        slope, (0, 200), [0, 1, 0, 0, 0], "DOP853", times, rtol=1e-13, atol=1e-18
    ).y
    found = jc.coalescence_rate(from_yaml(GROWING), times[:3], pair=("A", "B"))
    assert_allclose(found.survival, path[:4, :3].sum(0), rtol=1e-9)
    density = [-slope(t, x)[:4].sum() for t, x in zip(times, path.T, strict=True)]
    assert_allclose(found.rate * found.survival, density[:3], rtol=1e-9)
    mean = path[4, -1] + path[:4, -1] @ reference.coalescence_times(rates, [1 / 600, 1 / 160]).ravel()
    assert_allclose(jc.coalescence_times(from_yaml(GROWING))[0, 1], mean, rtol=1e-9)


@pytest.mark.parametrize("folds", [32, pytest.param(200, marks=pytest.mark.slow)])
def test_steep_growth_agrees_with_its_closed_form(folds):
    """A has grown by e^folds. Lineages of B hop to it, and never return."""
    end, m, c_a, c_b = 3000, 1e-3, 1e-5, 5e-4
    history = from_yaml(f"""
demes:
  - {{name: A, epochs: [{{start_size: {5e4 * np.exp(-folds):.17e}, end_time: {end}}}, {{end_size: 50000}}]}}
  - {{name: B, epochs: [{{start_size: 1000}}]}}
migrations: [{{source: A, dest: B, rate: {m}}}]
""")
    growth = folds / end

    def wait_in_a(time):
        x = c_a * np.exp(growth * time) / growth
        return (np.exp(x) * scipy.special.exp1(x) if x < 600 else (1 - 1 / x + 2 / x**2) / x) / growth

    def both_in_b(time):
        return np.exp(-(2 * m + c_b) * time)

    def one_in_b(time):
        return 2 * m / (m + c_b) * (np.exp(-m * time) - both_in_b(time))

    def from_hops(chance):
        return scipy.integrate.quad(lambda t: m * chance(t) * wait_in_a(t), 0, 32 / growth, epsrel=1e-12)[0]

    apart = 1 / m + from_hops(lambda time: np.exp(-m * time))
    within_b = (1 + 2) / (2 * m + c_b) + from_hops(one_in_b)
    assert_allclose(jc.coalescence_times(history), [[wait_in_a(0), apart], [apart, within_b]], rtol=1e-9)

    times = np.array([2900, 2999])  # A lineage that joins another in A now merges with it at once.
    found, survival = jc.coalescence_rate(history, times, ("B", "B")), both_in_b(times) + one_in_b(times)
    assert_allclose(found.survival, survival, rtol=1e-9)
    assert_allclose(found.rate, (c_b * both_in_b(times) + m * one_in_b(times)) / survival, rtol=1e-9)

    times = np.array([1, 7.5, 12, 14.4, 31]) / growth  # Survival falls below 1e-100, and then underflows.
    found = jc.coalescence_rate(history, times, ("A", "A"))
    assert_allclose(found.rate, c_a * np.exp(growth * times), rtol=1e-9)
    assert_allclose(found.survival, np.exp(-c_a * np.expm1(growth * times) / growth), rtol=1e-9)


def test_a_deme_that_empties_under_steep_growth_keeps_its_digits():
    """A pulse parts some pairs for good. The others merge in A ever faster, and set the rate."""
    history = from_yaml("""
demes:
  - {name: A, epochs: [{start_size: 1.0e-9, end_time: 3000}, {end_size: 50000}]}
  - {name: B, epochs: [{start_size: 1000}]}
pulses: [{sources: [A], dest: B, proportions: [0.5], time: 1}]
""")
    times, growth = np.array([700, 1100, 1260, 5000]), np.log(5e13) / 3000
    in_a = 0.5 * np.exp(-1e-5 * (np.exp(growth * times) - np.exp(growth)) / growth)
    found = jc.coalescence_rate(history, times, ("A", "B"))
    assert 0 < in_a[2] < 1e-200
    assert_allclose(found.survival, 0.5 + in_a, rtol=1e-9)
    assert_allclose(found.rate, 1e-5 * np.exp(growth * times) * in_a / (0.5 + in_a), rtol=1e-9)


def test_slow_merging_keeps_its_digits_beside_fast_hops():
    rates, c, end = [[0, 1e3, 0], [4e2, 0, 1e-9], [0, 3e-9, 0]], [1e-10, 3e-9, 1e4], 2e9
    history = jc.History.from_epochs([0, end], [(rates, c), (np.ones((3, 3)), 1.0)])
    with mpmath.workdps(60):
        a, b = mpmath.matrix(rates), mpmath.zeros(10)
        for i, j, k in np.ndindex(3, 3, 3):
            for target, rate in (3 * k + j, a[i, k]), (3 * i + k, a[j, k]):
                b[3 * i + j, target] += rate
                b[3 * i + j, 3 * i + j] -= rate
            b[3 * i + j, 9] = 1
        for i in range(3):
            b[4 * i, 4 * i] -= c[i]
        passage = np.array(mpmath.expm(b * end).tolist(), float)
    mean = passage[:9] @ np.append(reference.coalescence_times(np.ones((3, 3)), 1.0), 1)
    assert_allclose(jc.coalescence_times(history).ravel(), mean, rtol=1e-12)
    found = jc.coalescence_rate(history, [end], pair=(0, 2))
    assert_allclose(found.survival, passage[2, :9].sum(), rtol=1e-12)


@pytest.mark.parametrize("method", ["series", "squaring"])
def test_a_tiny_rate_of_distant_demes_keeps_its_digits(method, force):
    """At first the only way to merge is by the 15 hops between them, which either lineage can make."""
    force(method)
    line = jc.Model.from_rates(np.eye(16, k=1) + np.eye(16, k=-1))
    found = jc.coalescence_rate(line, [1e-12, 3], pair=(0, 15))
    assert_allclose(found.rate[0], 2e-12**15 / float(mpmath.factorial(15)), rtol=1e-9)


def test_a_long_ring_reaches_t2_through_resolvents():
    model = jc.Model.from_network(jc.ring(48), c=0.01)
    times = float(jc.timescales(model).t2) * np.array([1e-4, 0.1, 3, 1e7])
    found = jc.coalescence_rate(model, times, pair=(0, 24))
    assert_allclose(found.survival[:3], jc.diversity(model, times[:3])[:, 0, 24], rtol=1e-9)
    assert_allclose(found.iicr[-1], times[1] * 10, rtol=1e-9)
    assert_allclose(found.rate[0], jc.coalescence_rate(model, times[:1], pair=(0, 24)).rate, rtol=1e-9)


def test_a_tolerance_that_cannot_be_met_is_an_error(force):
    force("series")
    history = jc.History.from_epochs([0, 1e9], random_stages(0)[::2])
    with pytest.raises(jc.ConvergenceError):
        jc.coalescence_times(history, rtol=1e-13)
    with pytest.raises(jc.ConvergenceError):
        jc.coalescence_rate(history, [1e8], pair=(0, 1), rtol=1e-13)


def test_too_stiff_a_growth_of_many_demes_is_refused_at_once(monkeypatch):
    monkeypatch.setattr("jaxcopy.solvers.plan.history._MOST_DENSE_DEMES", 1)
    with pytest.raises(jc.ConvergenceError, match="epochs of constant size"):
        jc.fst(from_yaml(GROWING.replace("200", "2e9")))


LOOPS = np.kron(np.eye(2), reference.random_rates(0, 3, reversible=False))


@pytest.mark.parametrize(
    ("rates", "c", "end"),
    [
        (LOOPS, 1e-8, 1e9),
        (0 * LOOPS, 1e-3, 1e4),
        (np.ones((6, 6)), 1e-2, 1e11),
        (1e-4 * reference.random_rates(0, 6, reversible=True), 50, 1e6),
    ],
    ids=["fast hops in two parts", "no hops", "far longer than T2", "tiny demes"],
)
def test_resolvents_agree_with_squaring_on_stiff_epochs(rates, c, end, force):
    history, answers = jc.History.from_epochs([0, end], [(rates, c), (np.ones((6, 6)), 1e-3)]), []
    for method in "squaring", "stiff":
        force(method)
        curves = [jc.coalescence_rate(history, end * np.array([0.01, 0.9, 1]), (0, k)) for k in (0, 5)]
        parts = [jc.coalescence_times(history), *((found.rate, found.survival) for found in curves)]
        answers.append(np.concatenate([np.ravel(part) for part in parts]))
    assert_allclose(*answers, rtol=1e-9)


@pytest.mark.parametrize(("error", "is_accepted"), [(1e-10, True), (1e-7, False)])
def test_resolvents_refuse_an_inexact_solve(error, is_accepted, monkeypatch):
    solve, model = evolution.solve_pairs, prepare(jc.Model.from_network(jc.ring(4), c=0.01))
    monkeypatch.setattr(evolution, "solve_pairs", lambda *given, **more: (solve(*given, **more).x, error))
    found = evaluate(evolution.evolved, model, np.ones((4, 4)), np.array([1e3]), 1e-9, False, True)
    assert np.isfinite(found.x).all() == is_accepted


def test_resolvents_do_not_take_near_balance_for_balance(force):
    """A weak link is out of balance by so little that the model counts as reversible."""
    rates = np.eye(4, k=1) + np.eye(4, k=-1)
    rates[0, 3], rates[3, 0] = 1e-4, 1e-4 * (1 + 9e-12)
    stages = [(rates, np.ones(4)), (np.ones((4, 4)), np.ones(4))]
    history = jc.History.from_epochs([0, 20], stages)
    force("stiff")
    with pytest.raises(jc.ConvergenceError):
        jc.coalescence_rate(history, [15], (0, 3), rtol=1e-11)
    _, survival, rate = dense_history([0, 20], stages, (0, 3), [15])
    found = jc.coalescence_rate(history, [15], (0, 3), rtol=1e-10)
    assert_allclose([found.survival, found.rate], [survival, rate], rtol=1e-10)


def test_a_split_delays_merging_and_the_rate_changes_with_the_older_epoch():
    history = from_yaml("""
demes:
  - {name: root, epochs: [{start_size: 500, end_time: 400}]}
  - {name: tiny, ancestors: [root], epochs: [{start_size: 0.01}]}
  - {name: B, ancestors: [root], epochs: [{start_size: 100}]}
  - {name: unrelated, epochs: [{start_size: 9, end_time: 30}]}
""")
    within = 200 + np.exp(-2) * 800
    assert history.labels == ("tiny", "B")
    assert_allclose(jc.coalescence_times(history), [[0.02, 1400], [1400, within]], rtol=1e-9)
    assert_allclose(jc.fst(history)[0, 1], 1 - (0.02 + within) / 2800, rtol=1e-9)
    assert_allclose(jc.coalescence_rate(history, [399, 400], ("B", "tiny")).iicr, [np.inf, 1000])
    assert_allclose(jc.coalescence_rate(history, [399, 400], ("tiny", "tiny")).iicr, [0.02, 1000])


PULSES = """
time_units: generations
demes:
  - {name: root, epochs: [{start_size: 100, end_time: 1500}]}
  - {name: A, ancestors: [root], epochs: [{start_size: 20}]}
  - {name: B, ancestors: [root], epochs: [{start_size: 2000, end_size: 400}]}
  - {name: C, ancestors: [A, B], proportions: [0.2, 0.8], start_time: 30, epochs: [{start_size: 300}]}
migrations:
  - {source: B, dest: A, rate: 0.004, end_time: 30}
pulses:
  - {sources: [A], dest: B, proportions: [0.5], time: 10}
  - {sources: [B], dest: C, proportions: [0.7], time: 10}
"""


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Multiple pulses")
def test_pulses_and_admixture_agree_with_msprime_in_one_direction_only():
    def mean_times(graph):
        return np.asarray(jc.coalescence_times(jc.History.from_demes(graph)))[np.triu_indices(3)]

    demography, simulated = msprime.Demography.from_demes(demes.loads(PULSES)), []
    samples = [msprime.SampleSet(2, deme, ploidy=1) for deme in "ABC"]
    for trees in msprime.sim_ancestry(samples, demography=demography, num_replicates=4000, random_seed=1):
        tree = trees.first()
        simulated.append([tree.tmrca(2 * i, 2 * j + 1) for i, j in zip(*np.triu_indices(3), strict=True)])
    mean, error = np.mean(simulated, axis=0), np.std(simulated, axis=0) / np.sqrt(len(simulated))
    assert (np.abs(mean_times(demes.loads(PULSES)) - mean) < 3.5 * error).all()

    reordered = demes.loads(PULSES)
    reordered.pulses.reverse()
    turned = [
        demes.loads(PULSES.replace(*change))
        for change in [
            ("[A], dest: B", "[B], dest: A"),
            ("source: B, dest: A", "source: A, dest: B"),
            ("0.2, 0.8", "0.8, 0.2"),
        ]
    ]
    for graph in reordered, *turned:
        assert (np.abs(mean_times(graph) - mean) > 6 * error).any()


BIRTH = """
demes:
  - {name: A, epochs: [{start_size: 50}]}
  - {name: B, ancestors: [A], start_time: 900, epochs: [{start_size: 50}]}
  - {name: D, ancestors: [A], start_time: 800, epochs: [{start_size: 50}]}
  - {name: C, ancestors: %s, start_time: 10, epochs: [{start_size: 50}]}
pulses: [{sources: [B], dest: %s, proportions: [0.25], time: 10}]
"""


def test_a_pulse_comes_before_a_deme_returns_to_its_ancestor():
    with pytest.warns(RuntimeWarning, match=r"birth, 10 generations ago.*msprime"):
        history = from_yaml(BIRTH % ("[A]", "C"))
    assert_allclose(jc.coalescence_rate(history, [10], ("B", "C")).rate, 0.25 / 100, rtol=1e-12)


@pytest.mark.parametrize(
    ("ancestors", "dest"),
    [("[A]", "C"), ("[A]", "A"), ("[A]", "D"), ("[A, D], proportions: [0.5, 0.5]", "C")],
)
def test_a_pulse_at_a_birth_warns_only_if_msprime_differs(ancestors, dest):
    graph = demes.loads("time_units: generations" + BIRTH % (ancestors, dest))
    with warnings.catch_warnings(record=True, action="always") as warned:
        rate = jc.coalescence_rate(jc.History.from_demes(graph), [10], ("B", "C")).rate[0]
    peer = msprime.Demography.from_demes(graph).debug().lineage_probabilities([0, 11], sample_time=0)[1]
    assert bool(warned) == (rate != pytest.approx(peer[1] @ peer[3] / 100))
    assert bool(warned) == (ancestors == "[A]" and dest != "D")


@reference.needs_data
def test_published_models():
    ooa = jc.read_history(reference.DATA / "gutenkunst_ooa.yaml")
    means = [17468.35800, 17554.92970, 17553.41175, 12572.08951, 13636.10101, 11972.15600]
    assert ooa.labels == ("YRI", "CEU", "CHB")
    assert_allclose(np.asarray(jc.coalescence_times(ooa))[np.triu_indices(3)], means, rtol=1e-9)
    found = jc.coalescence_rate(ooa, [100, 1000, 10000], pair=("CEU", "CHB"))
    assert_allclose(found.survival, [0.9999832387, 0.9526792984, 0.4769939223], rtol=1e-9)
    assert_allclose(found.rate, [3.852816602e-7, 2.119620795e-4, 6.849315068e-5], rtol=1e-9)
    america = jc.read_history(reference.DATA / "browning_america.yaml")
    assert_allclose(jc.coalescence_times(america)[0, -1], 17870.93129, rtol=1e-9)


def test_lineages_that_cannot_meet_are_named():
    history = from_yaml("""
demes:
  - {name: old, epochs: [{start_size: 50, end_time: 9}]}
  - {name: A, ancestors: [old], epochs: [{start_size: 50}]}
  - {name: B, epochs: [{start_size: 50}]}
  - {name: C, epochs: [{start_size: 50}]}
migrations: [{demes: [B, C], rate: 0.1, start_time: 5}]
""")
    with pytest.raises(jc.UndefinedError, match="'A' and 'B' may never merge"):
        jc.fst(history)
    with pytest.raises(jc.UndefinedError, match="'A' and 'C' can never meet"):
        jc.coalescence_rate(history, [1], ("A", "C"))
    assert_allclose(jc.coalescence_rate(history, [1, 1e9], ("A", "A")).iicr, 100)
    survival = jc.coalescence_rate(history, [1e5, 1e9], ("B", "C")).survival
    assert 0.3 < survival[0] < 0.7
    assert_allclose(survival[1], survival[0], rtol=1e-12)
    with pytest.raises(jc.UndefinedError, match="merge at once"):
        jc.coalescence_rate(jc.Model.from_network(jc.ring(4), c=np.inf), [1], (1, 1))


def test_the_rate_is_undefined_once_an_infinite_c_has_merged_every_pair():
    apart = np.zeros((2, 2))
    history = jc.History.from_epochs([0, 5, 9], [(apart, 0.1), (apart, [np.inf, 1]), (1 - apart, 1.0)])
    for time in 5, 20:
        with pytest.raises(jc.UndefinedError, match=r"at time 5.*rate is undefined"):
            jc.coalescence_rate(history, [1, time], (0, 0))
    assert_allclose(jc.coalescence_rate(history, [4.9], (0, 0)).survival, np.exp(-0.49))
    assert_allclose(jc.coalescence_rate(history, [6], (1, 1)).survival, np.exp(-1.5))


def test_only_traced_curves_need_the_memory_of_a_card():
    model = jc.Model.from_network(jc.ring(6))
    with pretending(local_hardware()._replace(platform="gpu", memory=1000)):
        assert_allclose(jc.coalescence_rate(model, [0], (0, 0)).rate, 1)
        with pytest.raises(jc.TooLargeError, match="device"):
            jax.jit(lambda times: jc.coalescence_rate(model, times, (0, 0)))(np.ones(1))
    with pretending(local_hardware()._replace(host_memory=1000)), pytest.raises(jc.TooLargeError):
        jc.coalescence_rate(model, [0], (0, 0))


@pytest.mark.parametrize("length", [0.01, 1e-4])
def test_float32_keeps_a_short_epoch_that_lies_far_back(length, float32):
    """The shorter one starts and ends at the same float32."""
    starts, rare = [0, 5e4, 5e4 + length], 5e-7
    history = jc.History.from_epochs(starts, [([[0]], c) for c in (rare, 1 / length, rare)])
    times, before = [5e4 + length * share for share in (-1, 0, 0.5, 1)], np.exp(-5e4 * rare)
    mean = (1 - before + before / np.e) / rare

    def curves(history):
        return jc.coalescence_rate(history, times, (0, 0))

    assert_allclose(jc.coalescence_times(history), mean, rtol=2e-5)
    for found in [curves(history), *([jax.jit(curves)(history)] if length < 0.01 else [])]:
        assert_allclose(found.survival, before * np.exp([0, 0, -0.5, -1]), rtol=1e-5)
        assert_allclose(found.rate, [rare, 1 / length, 1 / length, rare], rtol=1e-5)


def test_a_history_loses_nothing_by_being_built_before_float64_is_on():
    starts, stages, times = [0, 1.1, 4.3], random_stages(0), [0.7, 4.3]
    with jax.enable_x64(False):
        history = jc.History.from_epochs(starts, [jc.Model.from_rates(*stages[0]), *stages[1:]])
    mean, _, rate = dense_history(starts, stages, (2, 3), times)
    assert history.start_times.tolist() == starts
    assert_allclose(jc.coalescence_times(history), mean, rtol=1e-9)
    assert_allclose(jc.coalescence_rate(history, times, (2, 3)).rate, rate, rtol=1e-9)


def test_float32_start_times_ask_for_the_older_epoch(float32):
    history = jc.History.from_epochs([0, 0.1, 0.7], [([[0]], c) for c in (1, 2, 3)])  # 0.7 rounds down.
    assert_allclose(jc.coalescence_rate(history, history.start_times, (0, 0)).rate, [1, 2, 3], rtol=1e-6)


def test_float32_keeps_the_small_end_of_linear_growth(float32):
    growth = "{end_size: 1.0e+7, size_function: linear}"
    history = from_yaml(f"demes: [{{name: A, epochs: [{{start_size: 3, end_time: 900.1}}, {growth}]}}]")
    times = np.array([450, 900.099, 900.1])
    sizes = 3 + (1e7 - 3) * (900.1 - times) / 900.1
    assert_allclose(jc.coalescence_rate(history, times, ("A", "A")).iicr, 2 * sizes, rtol=1e-5)


def test_float32(float32):
    starts, stages, times = [0, 1.5, 4], random_stages(1), [0.7, 3, 30]
    history = jc.History.from_epochs(starts, stages)
    mean, _, rate = dense_history(starts, stages, (2, 3), times)
    for found, expected in (
        (jc.coalescence_times(history), mean),
        (jc.coalescence_rate(history, times, (2, 3)).rate, rate),
    ):
        assert found.dtype == np.float32
        assert_allclose(found, expected, rtol=1e-5)


def summary(history, times):
    found = jc.coalescence_rate(history, times, pair=(2, 3))
    return jnp.log(found.iicr[1:]).sum() + found.rate[0] + found.survival.sum()


@pytest.mark.slow
@pytest.mark.parametrize("dense", [24, 0], ids=["squaring", "series"])
@pytest.mark.parametrize("quantity", ["curves", "times"])
def test_gradients_agree_with_differences(dense, quantity, monkeypatch):
    """In the rates, zero ones included, and in c, a site size, a start time and the times."""
    monkeypatch.setattr("jaxcopy.solvers.plan.history._MOST_TRACED_DENSE_DEMES", dense)
    jax.clear_caches()
    (oldest, _, _), (_, (rates, c), _) = random_stages(0), random_stages(1)
    direction = np.random.default_rng(0).random((5, 5))

    def value(x):
        young = jc.Model.from_rates(rates + x[0] * direction + 0.1 * np.eye(5, k=1), c, site_size=2)
        young = (young.rates, jnp.where(np.isinf(c), c, np.nan_to_num(c, posinf=0) + x[1]))
        history = jc.History.from_epochs(
            [0, 2 + x[2]], [young, jc.Model.from_rates(*oldest, site_size=1 + x[3])]
        )
        return (
            summary(history, np.array([0, 1, 45]) + x[4]) if quantity == "curves" else jc.fst(history).sum()
        )

    steps = 1e-5 * np.eye(5)
    expected = [(4 * value(step) - value(2 * step) - 3 * value(0 * step)) / 2e-5 for step in steps]
    found, gradient = jax.jit(jax.value_and_grad(value))(np.zeros(5))
    assert_allclose(found, value(np.zeros(5)), rtol=1e-9)
    assert_allclose(gradient, expected, rtol=1e-5, atol=1e-8)


def test_bad_traced_input_gives_nan_for_its_own_member_only():
    rates = random_stages(0)[0][0]

    def rate(c, start, time):
        history = jc.History.from_epochs([0, start], [(rates, c), (rates, 2 * c)])
        found = jc.coalescence_rate(history, [time], pair=(2, 3))
        return found.rate[0], found.converged

    inputs = np.array([[1, 2, 3], [1, 2e6, 1e6], [-1, 2, 3], [1, -2, 3], [1, 2, -3], [1, 2, np.nan]])
    found, converged = jax.jit(jax.vmap(rate))(*inputs.T)
    assert_allclose(found, [rate(*inputs[0])[0], rate(*inputs[1])[0], *[np.nan] * 4], rtol=1e-9)
    assert converged.tolist() == [True] * 2 + [False] * 4


@pytest.mark.slow
def test_a_growing_history_passes_through_jit():
    def rate(history):
        return jc.coalescence_rate(history, [3, 150, 400], pair=history.labels).rate

    assert_allclose(jax.jit(rate)(from_yaml(GROWING)), rate(from_yaml(GROWING)), rtol=1e-9)
