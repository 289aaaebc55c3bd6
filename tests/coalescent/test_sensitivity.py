import numpy as np
import pytest
import reference
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxcopy as jc
from jaxcopy.coalescent.sensitivity import sensitivity


def elasticity(rates, c, in_rates=0, in_c=0, step=1e-4):
    """By central differences of dense B, scaling the entries that the masks mark."""
    up, down = (reference.solve(rates * np.exp(h * in_rates), c * np.exp(h * in_c)).t2 for h in (step, -step))
    return np.log(up / down) / (2 * step)


@pytest.mark.parametrize("reversible", [True, pytest.param(False, marks=pytest.mark.slow)])
@settings(max_examples=3)
@given(seed=st.integers(0, 1000))
def test_elasticities_match_finite_differences(seed, reversible):
    rates, c = reference.random_rates(seed, reversible=reversible), reference.random_c(seed | 1)
    found, eye = sensitivity(jc.Model.from_rates(rates, c, site_size=3)), np.eye(8)
    sources, targets, weights = found.network.links()
    np.testing.assert_array_equal(weights, rates[targets, sources])
    by_link = [elasticity(rates, c, np.outer(eye[i], eye[j])) for j, i in zip(sources, targets, strict=True)]
    reference.assert_close(found.to_rate, by_link, 1e-6)
    reference.assert_close(found.to_m, [elasticity(rates, c, site[:, None]) for site in eye], 1e-6)
    reference.assert_close(found.to_c, [elasticity(rates, c, in_c=site) for site in eye], 1e-6)
    assert found.ranked_links()[0] == np.abs(by_link).argmax()
    assert found.ranked_sites()[0] == (np.abs(found.to_c) + np.abs(found.to_m)).argmax()
    assert found.to_c.sum() + found.to_rate.sum() == pytest.approx(-1, abs=1e-8)


@pytest.mark.slow
def test_the_link_between_two_sparse_rings_matters_most():
    ring = np.roll(np.eye(40), 1, axis=1)
    weights = np.kron(np.eye(2), ring + ring.T)
    weights[3, 50] = weights[50, 3] = 1e-3
    found = sensitivity(jc.Model.from_network(jc.Network.from_adjacency(weights)), method="spectral")
    sources, targets, _ = found.network.links()
    assert {(sources[k], targets[k]) for k in found.ranked_links()[:2]} == {(3, 50), (50, 3)}
    assert found.to_c.sum() + found.to_m.sum() == pytest.approx(-1, abs=1e-8)


def test_a_defective_eigenvalue_has_no_sensitivity():
    with pytest.raises(jc.ConvergenceError, match="no derivative"):
        sensitivity(jc.Model.from_rates(np.eye(8, k=1), c=5.0))
