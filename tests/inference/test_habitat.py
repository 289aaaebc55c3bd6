import warnings

import networkx
import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

import jaxcopy as jc

SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1]]


def arcs(a, b):
    """Great-circle distances in degrees, by the haversine formula."""
    (x, y), (u, v) = np.moveaxis(np.radians(a), -1, 0), np.moveaxis(np.radians(b), -1, 0)
    squared = np.sin((y - v) / 2) ** 2 + np.cos(y) * np.cos(v) * np.sin((x - u) / 2) ** 2
    return np.degrees(2 * np.arcsin(np.sqrt(squared)))


@pytest.mark.filterwarnings("ignore:Far from all")
@given(seed=st.integers(0, 1000), size=st.integers(20, 300), count=st.integers(2, 30))
def test_a_grid_is_even_and_connected_and_covers_its_points(seed, size, count):
    points = 5e6 + np.random.default_rng(seed).normal(size=(count, 2)) * [3000, 1000]
    habitat = jc.Habitat.grid(size, points)
    sources, targets, _ = habitat.network.links()
    lengths = np.linalg.norm(habitat.positions[sources] - habitat.positions[targets], axis=1)
    assert habitat.network.num_sites == pytest.approx(size, rel=0.25)
    assert networkx.is_connected(habitat.network.to_networkx()) and np.ptp(lengths) < 1e-6 * lengths[0]
    assert (
        np.linalg.norm(habitat.positions[habitat.nearest(points)] - points, axis=1).max() < 0.58 * lengths[0]
    )


def test_a_grid_follows_a_thin_bent_outline():
    hook = [[0, 0], [9, 0], [9, 9], [0, 9], [0, 8.99], [8.99, 8.99], [8.99, 0.01], [0, 0.01]]
    habitat = jc.Habitat.grid(60, outline=hook)
    assert networkx.is_connected(habitat.network.to_networkx())
    assert np.linalg.norm(habitat.positions - 4.5, axis=1).min() > 3.5


@pytest.mark.parametrize(
    "outline",
    [
        [[-150, 50], [-60, 50], [-60, 75], [-150, 75]],
        [[170, -50], [-170, -50], [-170, -30], [170, -30]],
        [[0, 70], [90, 70], [180, 70], [-90, 70]],
    ],
    ids=["wide", "date line", "pole"],
)
def test_a_grid_on_the_sphere_is_even(outline):
    habitat = jc.Habitat.grid(150, outline=outline, lonlat=True)
    sites, (sources, targets, _) = habitat.positions, habitat.network.links()
    lengths = arcs(sites[sources], sites[targets])
    assert lengths.max() < 1.1 * lengths.min()
    assert abs(sites[:, 1].min() - outline[0][1]) < lengths.max()
    points = np.add(outline, 0.1)
    assert habitat.nearest(points) == arcs(points[:, None], sites[None]).argmin(axis=1).tolist()


def test_points_off_the_grid_are_reported():
    habitat = jc.Habitat.grid(30, outline=SQUARE)
    with pytest.warns(RuntimeWarning, match=r"1 of 5 samples.*sample 5, at \(3, 0\)"):
        habitat.nearest([*SQUARE, [3, 0]])
    with pytest.raises(ValueError, match="longitude first"):
        habitat.nearest(np.add(SQUARE, 9))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "something to cover"),
        ({"points": [[1, 1], [1, 1]]}, "no area"),
        ({"points": [[0, 0], [1, np.nan]]}, "finite"),
        ({"outline": [[0, 0], [1, 1], [1, 0], [0, 1]]}, "crosses itself"),
        ({"points": [[50, -120], [60, -100]], "lonlat": True}, "longitude first"),
        ({"points": [[0, 0], [120, 0], [-120, 0]], "lonlat": True}, "hemisphere"),
        ({"size": 10**7, "outline": SQUARE}, "coarser"),
    ],
)
def test_a_grid_that_cannot_be_laid_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        jc.Habitat.grid(**{"size": 30, **arguments})


@pytest.mark.parametrize("slip", [(0, 0), (-9, 50), (12, -50), (-99, -9)])
@pytest.mark.parametrize("count", [1, 3])
def test_samples_that_stretch_the_grid_are_named(slip, count):
    points = np.random.default_rng(0).uniform([8, 44], [20, 53], (20, 2))
    names = [f"w{k}" for k in range(20)]
    with warnings.catch_warnings(action="error"):
        jc.Habitat.grid(20, points, lonlat=True)
    points[7 : 7 + count] = slip
    with pytest.warns(RuntimeWarning, match="stretching the grid: sample 'w7'") as caught:
        jc.Habitat.grid(20, points, lonlat=True, names=names)
    assert str(caught[0].message).count("sample '") == count


def test_a_sample_that_leaves_the_others_one_site_is_an_error():
    points = np.vstack([np.random.default_rng(0).uniform(0, 10, (10, 2)), [-999, -999]])
    with pytest.raises(ValueError, match=r"sample 11, at \(-999, -999\)"):
        jc.Habitat.grid(40, points)


def test_a_hole_has_no_sites_whether_it_comes_as_corners_or_from_shapely():
    shell, hole = 10 * np.array([*SQUARE, SQUARE[0]]), 3 + 4 * np.array([*SQUARE, SQUARE[0]])
    expected = jc.Habitat.grid(150, outline=shapely.Polygon(shell, [hole])).positions
    assert np.abs(expected - 5).max(axis=1).min() > 1.4
    for rings in [shell, hole], [hole, shell[:-1]], [shell, hole, shell[:1]]:
        np.testing.assert_allclose(jc.Habitat.grid(150, outline=np.vstack(rings)).positions, expected)


def test_islands_are_joined_by_one_link_across_each_gap():
    islands = shapely.MultiPolygon([shapely.box(x, x, x + 1, x + 1) for x in (0, 5, 10**5)])
    with pytest.warns(RuntimeWarning, match="3 parts"):
        habitat = jc.Habitat.grid(60, outline=islands)
    assert shapely.distance(islands, shapely.points(habitat.positions)).max() < 0.25
    sources, targets, _ = habitat.network.links()
    lengths = np.sort(np.linalg.norm(habitat.positions[sources] - habitat.positions[targets], axis=1))
    assert networkx.is_connected(habitat.network.to_networkx())
    assert lengths[-3] < 0.5 and 5 < lengths[-2] < 6.5
    with pytest.warns(RuntimeWarning, match="sample 3"):
        habitat.nearest([[0, 0], [5, 5], [3, 3]])


def test_a_polygon_that_was_cut_at_the_antimeridian_is_whole_again():
    halves = shapely.MultiPolygon([shapely.box(170, -50, 180, -30), shapely.box(-180, -50, -170, -30)])
    with warnings.catch_warnings(action="error"):
        sites = jc.Habitat.grid(60, outline=halves, lonlat=True).positions
    assert np.abs(sites[:, 0]).min() > 167 and 0.4 < np.mean(sites[:, 0] > 0) < 0.6
