"""The families of networks that a scan can draw. A change here changes the networks that a seed gives."""

import functools
import hashlib
import math
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy  # Its submodules load on first use.

from jaxcopy.backend.random import HostKey, fold_in
from jaxcopy.networks.generators import complete, draw_small_world, ring
from jaxcopy.networks.network import Network

FAMILIES = {
    "small-world": ("p",),
    "ring": (),
    "complete": (),
    "torus": (),
    "regular": ("degree",),
    "scale-free": ("degree",),
    "geometric": ("degree",),
    "watts-strogatz": ("p", "degree"),
    "power-law": ("degree", "exponent"),
}
"""Each family's parameters, besides n."""

OWN = "own"
"""The name of a family that the user's function draws. It has no parameters."""

ON_A_RING = ("small-world", "ring", "complete", "watts-strogatz")
"""Those whose sites are numbered round a ring, so that P_d means something."""

MAY_FALL_APART = ("regular", "geometric", "watts-strogatz", "power-law")
"""Those whose draws can be disconnected. The largest component is then kept."""

_WIDEST_LOG_RANGE = (
    200.0  # Of a power law's degrees. A wider one would leave nearly every site without links.
)


class Shape(NamedTuple):
    """A family with values for its parameters. Those that it lacks are 0."""

    family: str
    n: int
    p: float = 0.0
    degree: float = 0.0
    exponent: float = 0.0

    @property
    def is_random(self) -> bool:
        if self.family == "small-world":
            return 0 < self.p < 1 and self.n > 3
        return self.p > 0 if self.family == "watts-strogatz" else self.family == OWN or self.degree > 0

    @property
    def mean_degree(self) -> float:
        fixed = {"small-world": 2 + (self.n - 3) * self.p, "ring": 2, "complete": self.n - 1, "torus": 4}
        return fixed.get(self.family, self.degree)

    @property
    def random_links(self) -> float:
        """About how many close a cycle between sites that are drawn at random, wherever they lie."""
        if self.family in ("torus", "geometric", OWN):
            return 0
        rewired = self.family == "watts-strogatz"
        return self.n * (self.p * self.degree if rewired else self.mean_degree - 2) / 2

    def seed(self, seed: int, realisation: int) -> int:
        """128 bits for one realisation, independent of those of any other shape."""
        parameters = (
            np.array([self.p, self.degree] + [self.exponent] * bool(self.exponent), "<f8")
            .view("<u4")
            .tolist()
        )
        entropy = [seed, realisation, zlib.crc32(self.family.encode()), self.n, *parameters]
        return int.from_bytes(np.random.SeedSequence(entropy).generate_state(4).astype("<u4").tobytes())


def require_possible(shape: Shape) -> None:
    """Refuse values for which the family has no network."""
    family, n, _, degree, exponent = shape
    if family == "torus" and (math.isqrt(n) ** 2 != n or n < 9):
        side = max(math.isqrt(n), 3)
        raise ValueError(
            f"n is {n}, but a torus needs a square from 9 up. Try {side**2} or {(side + 1) ** 2}."
        )
    if "degree" not in FAMILIES.get(family, ()):
        return
    if family == "power-law":
        least = max(_mean_of_power_law(shape, _WIDEST_LOG_RANGE), 1) if n > 1 else 1
        possible, rule = least <= degree < n, f"from {least:.3g} to n - 1, at exponent {exponent:g}"
    elif family == "geometric":  # The disc within which sites are linked may not overlap itself.
        most = (n - 1) * math.pi / 4
        possible, rule = 0 < degree <= most, f"above 0 and at most {math.floor(most * 10) / 10:g}"
    elif family == "regular":
        possible = 2 <= degree < n and degree % 1 == 0 and n * degree % 2 == 0
        rule = f"{'an even' if n % 2 else 'a whole'} number from 2 to n - 1"
    else:
        possible, rule = 2 <= degree < n and degree % 2 == 0, "an even number from 2 to n - 1"
    if not possible:
        raise ValueError(
            f"degree is {degree:g}, but for a {family} network of {n:,} sites it must be {rule}."
        )


def draw(shape: Shape, seed: int, realisation: int) -> Network:
    """One network of the family. Of a disconnected draw, it is the largest component."""
    family, n, p, *_ = shape
    if family == "small-world":
        return draw_small_world(fold_in(HostKey(0, seed), realisation), n, p)
    if family in ("ring", "complete"):
        return ring(n) if family == "ring" else complete(n)
    ends = _LINKS[family](shape, shape.seed(seed, realisation))
    links = scipy.sparse.csr_array((np.ones(len(ends)), tuple(ends.T)), (n, n))
    links = links + links.T
    count, component = scipy.sparse.csgraph.connected_components(links, directed=False)
    if count > 1:
        sizes = np.bincount(component)[component]
        kept = np.flatnonzero(component == component[sizes.argmax()])  # A tie goes to the lowest site.
        links = links[kept][:, kept]
    return Network.from_adjacency(links, directed=False)


@functools.cache
def fingerprint(family: str) -> str:
    """A digest of a few draws. It changes if a new version of a library draws the family differently."""
    if "degree" not in FAMILIES.get(family, ()):  # No library draws these, or the parts keep the digests.
        return ""
    digest = hashlib.sha256()
    exponent = 2.5 * (family == "power-law")
    for shape in (Shape(family, 12, 0.5, 6, exponent), Shape(family, 400, 0.1, 4, exponent)):
        for realisation in range(2):
            ends = np.sort(_LINKS[family](shape, shape.seed(0, realisation)), axis=1)
            digest.update(np.unique(ends, axis=0).astype("<i8").tobytes())
    return digest.hexdigest()[:16]


def _torus(shape: Shape, _: int) -> np.ndarray:
    sites = np.arange(shape.n).reshape(math.isqrt(shape.n), -1)
    return np.concatenate([np.stack([sites, np.roll(sites, 1, axis)], -1).reshape(-1, 2) for axis in (0, 1)])


def _geometric(shape: Shape, seed: int) -> np.ndarray:
    """Points in a unit square whose edges wrap round, linked within the distance that gives the degree."""
    points = np.random.Generator(np.random.PCG64(seed)).random((shape.n, 2))
    radius = math.sqrt(shape.degree / (shape.n - 1) / math.pi)
    return scipy.spatial.KDTree(points, boxsize=1).query_pairs(radius, output_type="ndarray")


def _power_law(shape: Shape, seed: int) -> np.ndarray:
    """The configuration model: each site gets a number of link ends, and these are paired at random.

    The numbers have a density proportional to k^-exponent, from the least k that gives the mean degree up to
    n - 1. Each is rounded up or down at random, which keeps the mean.
    """
    rng, n, power = np.random.Generator(np.random.PCG64(seed)), shape.n, 1 - shape.exponent
    log_range = scipy.optimize.brentq(
        lambda x: _mean_of_power_law(shape, x) - shape.degree, 0, _WIDEST_LOG_RANGE
    )
    logs = np.log1p(rng.random(n) * np.expm1(power * log_range)) / power - log_range
    ends = rng.permutation(np.arange(n).repeat(((n - 1) * np.exp(logs) + rng.random(n)).astype(int)))
    low, high = np.sort(ends[: len(ends) // 2 * 2].reshape(-1, 2), axis=1).T
    return np.column_stack(
        np.divmod(np.unique((low * n + high)[low != high]), n)
    )  # No loops, and no repeats.


def _mean_of_power_law(shape: Shape, log_range: float) -> float:
    """If it ends at n - 1, and begins exp(log_range) times lower."""
    above, below = scipy.special.exprel(np.array([2 - shape.exponent, 1 - shape.exponent]) * log_range)
    return (shape.n - 1) * math.exp(-log_range) * above / below


def _by_networkx(shape: Shape, seed: int) -> np.ndarray:
    import networkx

    n, degree = shape.n, int(shape.degree)
    graph: Any
    if shape.family == "regular":
        graph = networkx.random_regular_graph(degree, n, seed)
    elif shape.family == "scale-free":
        graph = networkx.barabasi_albert_graph(n, degree // 2, seed)
    else:
        graph = networkx.watts_strogatz_graph(n, degree, shape.p, seed)
    ends = np.fromiter(((u, v) for u, near in graph.adjacency() for v in near if u < v), (np.int32, 2))
    graph.clear()  # A graph refers to itself, so its memory would wait for the collector.
    return ends


_LINKS: dict[str, Callable[[Shape, int], np.ndarray]] = {
    "torus": _torus,
    "regular": _by_networkx,
    "scale-free": _by_networkx,
    "geometric": _geometric,
    "watts-strogatz": _by_networkx,
    "power-law": _power_law,
}
"""Each gives the two ends of every link, in a row."""
