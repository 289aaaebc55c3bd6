from types import SimpleNamespace

import numpy as np
import pytest
import reference
from matplotlib.figure import Figure

import jaxcopy as jc

AWKWARD = ["$x$", r"$\nonsense{$", "_hidden", "line\nbreak", "a label far too long for any axis"]


@pytest.fixture
def ax():
    return Figure().subplots()


def test_a_matrix_is_drawn_unchanged_with_its_labels_as_text(ax):
    values = np.arange(25.0).reshape(5, 5)
    assert jc.plot.pair_matrix(values, labels=AWKWARD, name=AWKWARD[1], ax=ax) is ax
    ax.figure.draw_without_rendering()
    np.testing.assert_array_equal(ax.images[0].get_array(), values)
    for ticks in (ax.get_xticklabels(), ax.get_yticklabels()):
        assert [tick.get_text() for tick in ticks] == [*AWKWARD[:3], "line break", "a label far too lon…"]
        assert not any(tick.get_parse_math() for tick in ticks)


def test_the_ticks_of_a_large_matrix_name_the_right_sites(ax):
    jc.plot.pair_matrix(np.eye(200), labels=[f"s{i}" for i in range(200)], ax=ax)
    assert 10 < len(ax.get_xticks()) < 40
    assert [tick.get_text() for tick in ax.get_xticklabels()] == [f"s{i}" for i in ax.get_xticks()]


def test_diverging_colours_are_even_about_the_centre_despite_gaps(ax):
    jc.plot.pair_matrix([[np.nan, 0.5], [3.0, 1.0]], centre=1, ax=ax)
    assert ax.images[0].get_clim() == (-1, 3)


def test_diversity_ends_on_its_asymptote(ax):
    rates, c = reference.random_rates(1, 5, reversible=False), reference.random_c(1, 5)
    exact = reference.solve(rates, c)
    times = np.array([8, 0, 1]) * exact.t2
    values = [reference.diversity(rates, c, time, 0.5) for time in times]
    state = SimpleNamespace(t2=exact.t2, structure_factor=exact.p)
    jc.plot.diversity_curves(times, values, quasistationary=state, initial=0.5, labels=AWKWARD, ax=ax)
    ax.figure.draw_without_rendering()
    curves, asymptotes = ([line.get_ydata()[-1] for line in ax.lines[start:6:2]] for start in (0, 1))
    np.testing.assert_allclose(curves, asymptotes, rtol=1e-4)
    assert curves[0] == pytest.approx(values[0].max())
    assert len(ax.get_legend().get_texts()) == 4


def test_chosen_pairs_are_drawn_without_an_asymptote(ax):
    values = np.arange(1.0, 19).reshape(2, 3, 3)
    jc.plot.diversity_curves([0, 1], values, pairs=[(0, 2)], ax=ax)
    assert [line.get_ydata().tolist() for line in ax.lines] == [[3, 12]]


def test_misshapen_input_is_refused(ax):
    with pytest.raises(ValueError, match="square"):
        jc.plot.pair_matrix(np.ones((2, 3)), ax=ax)
    with pytest.raises(ValueError, match="1 labels for 2 sites"):
        jc.plot.pair_matrix(np.eye(2), labels=["a"], ax=ax)
    with pytest.raises(ValueError, match="per time"):
        jc.plot.diversity_curves([0, 1], np.ones((3, 2, 2)), ax=ax)
