import networkx as nx
import numpy as np
import pytest
import reference

from jaxcopy.solvers.t2 import stacked


def solve(weights, m, c, rtol=1e-9, mode_rtol=np.inf, with_structure=False):
    size = len(weights[0])
    with np.errstate(all="ignore"):
        rates = (np.broadcast_to(rate, size).astype(float) for rate in (m, c))
        return stacked.solve(np.array(weights, float), *rates, rtol, mode_rtol, with_structure)


def exact(weights, m, c):
    rates = np.reshape(m, (-1, 1)) * weights / weights.sum(1, keepdims=True)
    return reference.solve(rates - np.diag(np.diag(rates)), c)


def networks(seed, n):
    """From a path to a complete network, with loops, and with weights that span a few decades."""
    rng = np.random.default_rng(seed)
    for p in (0, 0.1, 1):
        upper = np.triu((rng.random((n, n)) < p) + np.eye(n, k=1)) * rng.lognormal(0, 1, (n, n))
        yield upper + upper.T


@pytest.mark.parametrize("seed", range(12))
def test_each_error_bounds_the_distance_from_dense_b(seed):
    n, rtol = 2 + seed, [1e-9, 1e-3][seed % 2]
    weights, m, c = (
        list(networks(seed, n)),
        np.random.default_rng(seed).lognormal(0, 1, n),
        reference.random_c(seed, n),
    )
    times, modes = solve(weights, m, c, rtol), solve(weights, m, c, max(rtol, 1e-6), with_structure=True)
    assert np.isfinite([times.t2[1:], modes.t2[1:]]).all()  # The root of a path may lie on the pole.
    for k, expected in enumerate(exact(each, m, c) for each in weights):
        errors = np.array([times.t1[k] / expected.t1, times.t2[k] / expected.t2]) - 1
        assert not np.abs(errors).max() > times.error[k] + 1e-12
        assert not times.error[k] > rtol
        assert (
            not np.abs(modes.structure_factor[k] - expected.p).max()
            > (modes.error[k] + 1e-10) * expected.p.max()
        )


@pytest.mark.parametrize("unit", [1e-200, 1, 1e200])
def test_a_slow_ring_has_its_closed_form_in_any_unit(unit):
    found = solve([nx.to_numpy_array(nx.cycle_graph(100))], unit, np.inf)
    expected = 1 / (1 - np.cos(2 * np.pi / 100)), 1 / (2 - 2 * np.cos(np.pi / 100))
    np.testing.assert_allclose([found.t1[0] * unit, found.t2[0] * unit], expected, rtol=1e-9)


def test_what_cannot_be_solved_is_nan_and_changes_no_digit_of_the_rest():
    good = nx.to_numpy_array(nx.wheel_graph(6))
    apart, weak, lopsided, negative, alone = (good.copy() for _ in range(5))
    apart[:3, 3:] = apart[3:, :3] = alone[0] = alone[:, 0] = 0
    weak[:3, 3:] = weak[3:, :3] = 1e-12
    lopsided[0, 1], negative[1, 3], negative[3, 1] = 2, -0.1, -0.1
    found = solve([apart, weak, lopsided, negative, alone, good * np.nan, good], 1, 1)
    assert np.isnan(found.t2[:-1]).all()
    assert found.t2[-1] == solve([good], 1, 1).t2[0]


@pytest.mark.parametrize("rtol", [1e-9, 1e-4])
@pytest.mark.parametrize("seed", range(6))
def test_products_alone_solve_well_mixed_members_within_their_bounds(seed, rtol, monkeypatch):
    monkeypatch.setattr(stacked.by_modes, "fill_in", lambda *_: None)
    rng, n = np.random.default_rng(seed), 8 + 2 * seed
    uppers = [np.triu((rng.random((n, n)) < p) * rng.uniform(1, 3, (n, n))) for p in (0.6, 1, 0.8, 0.7)]
    weights = [upper + upper.T for upper in uppers] + [nx.to_numpy_array(nx.path_graph(n))]
    m, c = rng.uniform(0.8, 1.2, n), rng.uniform(0, 1, n) * (np.arange(n) > 0)
    found = solve(weights, m, c, rtol)
    assert np.isfinite(found.t2[1:3]).all() and np.isnan(found.t2[-1])  # The path mixes too slowly.
    for k in np.flatnonzero(np.isfinite(found.t2)):
        expected = exact(weights[k], m, c)
        errors = np.array([found.t1[k] / expected.t1, found.t2[k] / expected.t2]) - 1
        assert np.abs(errors).max() - 1e-13 <= found.error[k] <= rtol
        assert found.t2[k] == solve([weights[k]], m, c, rtol).t2[0]
