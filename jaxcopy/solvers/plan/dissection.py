"""Whether nested dissection pays, how many poles it sweeps at once, and where its fronts are multiplied.

Costs are in seconds on one core of about 2024. They matter only roughly.
"""

import functools
import math

import numpy as np
import scipy  # Its submodules load on first use.

from jaxcopy.backend import Engine, Hardware, to_host
from jaxcopy.errors import TooLargeError
from jaxcopy.memory import require_memory
from jaxcopy.operators.matrices import Matrix, Sparse
from jaxcopy.solvers.reduction.dissection.fronts import Tree, dissect
from jaxcopy.solvers.t2.dissection import SLOW_MODES, Setup

_SWEEPS_PER_LOG_SIZE = 8  # For T2 to 1e-9 on a weighted grid. Equal rates, as on a torus, take half.
_FIXED_SECONDS, _SECONDS_PER_SITE = 0.06, 1.2e-4  # The slow modes, their pairs and the layout.
_PYTHON_SECONDS = 0.003  # In each sweep.
_DENSE_SECONDS = 5e-10  # Times N^3, for `spectral`. More cores gain about the root of their number.
_CARD_GAIN = 10  # Assumed of `spectral` on a card, with its compilation. It has not been measured.
_GAIN_OVER_A_PROGRAM = 4  # Under `vmap` a program shares its `eigh`, and it needs no callback.
# Beyond an hour, `auto` advises an estimate. By name a day is allowed, unless dense algebra is far quicker.
_MOST_AUTOMATIC_SECONDS, _MOST_NAMED_SECONDS, _ALWAYS_ALLOWED_SECONDS = 3600.0, 1e5, 20.0
_MOST_SEARCHED_TANGLE = 30_000  # Sites. The search for the cuts of a larger tangle would take seconds.
_MOST_SITES = 5 * 10**6  # Even a ring of more would take about an hour.
_MOST_RANDOM_LINKS = 20_000  # Any cut severs a sixth of them or more, and a larger front takes hours.
_LEAST_THREADED_SECONDS = 0.03  # A shorter sweep is mostly Python, which threads cannot share.
_MOST_THREADS = 8  # A coarse product has about five poles, and a fine one twenty.
_LEAST_PRODUCTS_FOR_A_CARD = 2e8  # Over all sweeps, the host would take longer than compiling the batch.


def by_name(rates: Matrix, hardware: Hardware, dense_fits: bool) -> "Dissection":
    """For a caller who has asked for the method."""
    most = max(3 * _dense_seconds(rates.size, hardware, dense_fits), _ALWAYS_ALLOWED_SECONDS)
    dissection, task = Dissection(rates, hardware, min(most, _MOST_NAMED_SECONDS)), "The dissection method"
    remedy = "Use the method auto, or estimate T2 (estimate_t2, or --estimate)."
    require_memory(_vector_bytes(rates.size), f"{task} on {rates.size:,} sites", remedy, on_host=True)
    if not dissection.setup:
        raise TooLargeError(
            f"{task} would take too long or too much memory, since no small set of sites cuts this "
            f"network into pieces. {remedy}"
        )
    return dissection


def if_it_pays(rates: Matrix, hardware: Hardware, dense_fits: bool, traced: bool) -> "Dissection | None":
    """For `auto`. A tangled network is searched only just before dense algebra, which hides the cost."""
    if not isinstance(rates, Sparse):
        return None
    most = _dense_seconds(rates.size, hardware, dense_fits) / (_GAIN_OVER_A_PROGRAM if traced else 1)
    dissection = Dissection(rates, hardware, min(most, _MOST_AUTOMATIC_SECONDS))
    if not dissection.may_pay:
        return None
    if dissection.is_tangled:
        return dissection if dense_fits and not traced else None
    return dissection if dissection.setup else None


def _dense_seconds(size: int, hardware: Hardware, fits: bool) -> float:
    gain = _CARD_GAIN if hardware.has_card else math.sqrt(hardware.cores)
    return _DENSE_SECONDS * size**3 / gain if fits else math.inf


class Dissection:
    """The method on a reversible model's known rates. The cuts are searched for when first needed."""

    def __init__(self, rates: Matrix, hardware: Hardware, most_seconds: float) -> None:
        self._rates, self._hardware = rates, hardware
        values = to_host(rates.values)
        are_equal = ((values == values.max()) | (values == 0)).all()
        self._sweeps = _SWEEPS_PER_LOG_SIZE * math.log(rates.size + 1) / (2 if are_equal else 1)
        self._fixed_seconds = _FIXED_SECONDS + _SECONDS_PER_SITE * rates.size + _PYTHON_SECONDS * self._sweeps
        self._sweep_seconds = (most_seconds - self._fixed_seconds) / self._sweeps
        self.may_pay = self._sweep_seconds > 0 and _vector_bytes(rates.size) <= hardware.host_memory

    @functools.cached_property
    def _links(self) -> "scipy.sparse.csr_array":
        """The model is not checked until later, and METIS trusts its input."""
        linked = self._rates.to_scipy() != 0
        upper = scipy.sparse.triu(linked + linked.T, 1, format="csr")
        return (upper + upper.T).astype(float)

    @functools.cached_property
    def is_tangled(self) -> bool:
        """A quick guess that no small set of sites cuts the network, as for a random one.

        Such a network has many cycles, and a good part of its sites lie at one distance from any other.
        """
        links, size, graphs = self._links, self._rates.size, scipy.sparse.csgraph
        if links.nnz // 2 - size < size / 4:
            return False
        # From a site at the edge, the levels of a lattice are at their narrowest.
        far = graphs.breadth_first_order(links, 0, return_predecessors=False)[-1]
        distances = graphs.shortest_path(links, unweighted=True, indices=far)
        return bool(np.unique(distances, return_counts=True)[1].max() > size / 4)

    @functools.cached_property
    def setup(self) -> Setup | None:
        """None if the fronts would take too long, or would not fit."""
        hardware = self._hardware
        if not self.may_pay or (self._rates.size > _MOST_SEARCHED_TANGLE and self.is_tangled):
            return None
        if not (tree := dissect(self._links, _front_seconds, self._sweep_seconds)):
            return None
        shared, each = _bytes(tree)
        if shared + each > hardware.host_memory:
            return None
        if hardware.has_card:
            return Setup(tree, 1, _on_card_if_large)
        threads = min(hardware.cores, _MOST_THREADS, int((hardware.host_memory / 2 - shared) / each))
        is_long = sum(front.cost for front in tree.fronts) >= _LEAST_THREADED_SECONDS
        return Setup(tree, max(threads, 1) if is_long else 1, lambda *_: Engine("numpy"))

    @property
    def seconds(self) -> float:
        assert self.setup is not None
        sweeps = self._sweeps * sum(front.cost for front in self.setup.tree.fronts)
        return self._fixed_seconds + sweeps / math.sqrt(self.setup.threads)


def least_bytes(size: int, random_links: float) -> float:
    """For a network that is not yet built, of whose links so many join sites at random."""
    return _vector_bytes(size) if size <= _MOST_SITES and random_links <= _MOST_RANDOM_LINKS else math.inf


def _vector_bytes(size: int) -> float:
    """The slow pairs' diagonals while they are made, and some 200 other vectors."""
    return 8.0 * size * (SLOW_MODES * (SLOW_MODES + 1) + 200)


def _bytes(tree: Tree) -> tuple[float, float]:
    """What all sweeps share (a real factorisation, and the layout), and what each holds."""
    inner, border = np.array([(len(front.inner), len(front.border)) for front in tree.fronts], float).T
    blocks, rows = (inner + border) ** 2, inner @ (inner + border)
    return _vector_bytes(len(tree.order)) + 32 * rows + 20 * blocks.sum(), 110 * rows + 100 * blocks.max()


def _products(inner: int, border: int) -> int:
    """The complex multiplications of one front in one sweep."""
    return inner * (5 * border**2 + 7 * inner * border + 2 * inner**2)


@functools.lru_cache(4096)
def _front_seconds(inner: int, border: int) -> float:
    """Its products, its inverse (slow while it is small), the passes over its blocks, and the calls."""
    inverting = inner**3 * (2e-10 + 3e-9 / (1 + inner / 30))
    return 1.6e-10 * _products(inner, border) + inverting + 2e-8 * ((inner + border) ** 2 + border**2) + 2e-6


def _on_card_if_large(count: int, inner: int, border: int) -> Engine:
    return Engine("device" if count * _products(inner, border) >= _LEAST_PRODUCTS_FOR_A_CARD else "numpy")
