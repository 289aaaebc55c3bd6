import hashlib

import networkx as nx
import numpy as np
import pytest

from jaxcopy.networks import families
from jaxcopy.networks.families import Shape, draw

# A failure here means that a seed no longer gives its networks: users' folders could not be extended.
PINNED = {
    Shape("small-world", 100, p=0.02): ("f32c497c68900c1d", ""),
    Shape("regular", 100, degree=4): ("ee297c064097650a", "87ff331faebbf2d7"),
    Shape("scale-free", 100, degree=6): ("84293fb29538ecde", "e6703bfbc3e75d40"),
    Shape("geometric", 100, degree=5): ("1c1cd80ce2396bef", "880fb210f6a01c87"),
    Shape("watts-strogatz", 100, 0.2, 4): ("6aa071642201d084", "b64d7b05b8646722"),
    Shape("power-law", 100, degree=4, exponent=2.5): ("514a4bdd3279925e", "e0bf06e977021fe6"),
}


def digest(network):
    return hashlib.sha256(np.array(network.links()[:2], "<i8").tobytes()).hexdigest()[:16]


@pytest.mark.parametrize("shape", PINNED, ids=lambda shape: shape.family)
def test_a_seed_keeps_its_networks(shape):
    assert (digest(draw(shape, 3, 5)), families.fingerprint(shape.family)) == PINNED[shape]
    assert len({digest(draw(shape, *which)) for which in [(3, 5), (3, 6), (4, 5), (5, 3)]}) == 4


@pytest.mark.parametrize(
    "shape",
    [
        Shape("small-world", 2000, p=0.003),
        Shape("ring", 50),
        Shape("complete", 50),
        Shape("torus", 49),
        Shape("regular", 500, degree=3),
        Shape("scale-free", 500, degree=6),
        Shape("geometric", 2000, degree=15),
        Shape("watts-strogatz", 500, 0.3, 6),
    ],
    ids=lambda shape: shape.family,
)
def test_a_draw_is_simple_and_has_its_mean_degree(shape):
    sources, targets, weights = draw(shape, 0, 0).links()
    assert (weights == 1).all()
    assert (sources != targets).all()
    assert 2 * len(weights) / shape.n == pytest.approx(shape.mean_degree, rel=0.03)


@pytest.mark.parametrize("exponent", [2, 2.5, 3, 4])
def test_a_power_law_has_its_exponent_and_no_loop_or_repeat(exponent):
    shape = Shape("power-law", 50_000, degree=10, exponent=exponent)
    ends = families._power_law(shape, 0)
    assert (ends[:, 0] < ends[:, 1]).all()
    assert len(set((ends @ [shape.n, 1]).tolist())) == len(ends)
    degrees = np.bincount(ends.ravel())
    # Repeats are dropped mostly at the hubs, so the tail is read well below them.
    low, high = (np.mean(degrees >= k) for k in (11, 32))
    assert 1 + np.log(low / high) / np.log(31.5 / 10.5) == pytest.approx(exponent, abs=0.1)
    assert degrees.sum() / shape.n == pytest.approx(10, rel=0.03 if exponent > 2 else 0.4)


def test_a_torus_is_the_periodic_grid():
    assert nx.is_isomorphic(
        draw(Shape("torus", 25), 0, 0).to_networkx(), nx.grid_2d_graph(5, 5, periodic=True)
    )


@pytest.mark.parametrize("realisation", range(3))
def test_the_largest_component_is_kept(realisation):
    shape = Shape("geometric", 200, degree=3)
    whole = nx.Graph(families._geometric(shape, shape.seed(0, realisation)).tolist())
    largest = whole.subgraph(max(nx.connected_components(whole), key=len))
    kept = draw(shape, 0, realisation).to_networkx()
    assert len(kept) < 200
    assert nx.faster_could_be_isomorphic(kept, largest)
