"""`Network`: sites and weighted links, and conversions to and from other libraries."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxcopy.backend import Deferrable, deferred, evaluate, to_device, to_host, unsent, xp
from jaxcopy.checks import non_negative, real_array
from jaxcopy.operators.entries import Entries, checked_square
from jaxcopy.operators.matrices import Dense, Matrix, store
from jaxcopy.tracing import dropped, is_traced, pytree, static

if TYPE_CHECKING:
    import networkx

Labels = tuple[Hashable, ...]


def checked_labels(labels: Sequence[Hashable] | None, num_sites: int) -> Labels | None:
    """One distinct label for each site, or None for 0 .. N-1."""
    if labels is None:
        return None
    if len(labels) != num_sites or len(set(labels)) != num_sites:
        raise ValueError(
            f"There are {len(labels)} labels, {len(set(labels))} of them distinct, for {num_sites} sites. "
            "Give each site a label of its own."
        )
    return tuple(labels)


@pytree
class Network(Deferrable):
    """Sites and weighted links. A link u -> v points forward in time: v copies from u.

    Build one with `from_adjacency`, `from_networkx`, `read_network` or a generator such as `ring`. It is a
    frozen pytree, so it can pass through `jit`, `vmap` and `grad`.

    Attributes:
        directed: whether a link u -> v can differ from v -> u.

    Example:
        >>> path = jc.Network.from_networkx(networkx.path_graph("abc"))
        >>> path.num_sites, path.labels, path.directed
        (3, ('a', 'b', 'c'), False)
    """

    _incoming: Matrix
    """Entry (v, u) is the weight of the link u -> v."""
    directed: bool = static()
    _labels: Labels | None = dropped()

    @property
    def num_sites(self) -> int:
        """The number of sites, N."""
        return unsent(self)._incoming.size

    @property
    def labels(self) -> Labels:
        """The sites' names. They are 0 .. N-1 on a network that a JAX transformation returned."""
        return self._labels or tuple(range(self.num_sites))

    @classmethod
    def from_adjacency(
        cls, w: Any, directed: bool | None = None, *, labels: Sequence[Hashable] | None = None
    ) -> "Network":
        """Make a network from its matrix of weights.

        Args:
            w: an N x N NumPy, JAX or SciPy sparse matrix, in which w[u, v] is the weight of the link u -> v,
                and 0 where there is none. Only the ratios of the weights into one site matter.
            directed: by default an exactly symmetric matrix is undirected, and a traced one is directed.
            labels: a distinct name for each site; by default 0 .. N-1.

        Returns:
            The `Network`.

        Raises:
            ValueError: if `w` is not square, has a negative or non-finite entry, or is asymmetric although
                `directed` is False.

        Example:
            >>> jc.Network.from_adjacency([[0, 2], [1, 0]]).directed
            True
        """
        weights = checked_square("w", w)
        if not is_traced(weights):
            return cls._from_entries(weights, directed, labels)
        if directed is False:
            # The mean keeps the derivative symmetric; the NaN reports a false claim.
            weights = jnp.where(weights == weights.T, (weights + weights.T) / 2, jnp.nan)
        return cls(store(weights.T), directed is not False, checked_labels(labels, len(weights)))

    @classmethod
    def _from_entries(
        cls, weights: Entries, directed: bool | None, labels: Sequence[Hashable] | None
    ) -> "Network":
        incoming = weights.T
        symmetric = weights.equals(incoming)
        if directed is False and not symmetric:
            w = weights.to_scipy()
            u, v = (ends[0] for ends in (w != w.T).nonzero())
            raise ValueError(
                f"w[{u}, {v}] is {w[u, v]} but w[{v}, {u}] is {w[v, u]}. "
                "Make the matrix symmetric, or leave out directed=False."
            )
        directed = bool(directed or not symmetric)
        matrix, labels = store(incoming), checked_labels(labels, weights.size)
        if cls is not Network:  # A subclass may add fields that are not arrays.
            return cls(to_device(matrix), directed, labels)
        return deferred(Network(matrix, directed, labels))

    @classmethod
    def from_networkx(cls, graph: "networkx.Graph", weight: str | None = "weight") -> "Network":
        """Make a network from a networkx graph, whose nodes become its labels.

        Args:
            graph: a graph, directed or not. Parallel links add up.
            weight: the attribute that holds a link's weight. A link without it has weight 1, as all do if
                this is None.

        Returns:
            The `Network`.

        Raises:
            ValueError: if the graph is empty, or a weight is negative or no number.

        Example:
            >>> jc.Network.from_networkx(networkx.karate_club_graph()).num_sites
            34
        """
        index = {node: i for i, node in enumerate(graph)}
        if not index:
            raise ValueError("The graph is empty. Give at least one site.")
        sources, targets, weights = [], [], []
        for u, v, data in graph.edges(data=True):
            value = data.get(weight, 1)
            if not (isinstance(value, int | float) and 0 <= value < np.inf):
                value = float(non_negative(f"The {weight} of the link {u!r} - {v!r}", value))
            sources.append(index[u])
            targets.append(index[v])
            weights.append(value)
        ends, values = np.array([sources, targets], int), real_array("w", weights)
        if not graph.is_directed():
            # Each link is followed by its reverse, so that parallel ones add up alike in both directions.
            copies = np.stack([ends[0] >= 0, ends[0] != ends[1]], axis=1)
            ends, values = np.stack([ends.T[copies], ends[::-1].T[copies]]), values.repeat(copies.sum(1))
        entries = Entries.summed(ends[0], ends[1], values, len(index))
        return cls._from_entries(entries, graph.is_directed(), list(index))

    def to_networkx(self) -> "networkx.Graph":
        """Convert to networkx.

        Returns:
            A `Graph` or `DiGraph` with the same labels, and each link's weight under "weight".

        Example:
            >>> jc.ring(5).to_networkx().number_of_edges()
            5
        """
        import networkx

        graph = networkx.DiGraph() if self.directed else networkx.Graph()
        labels = self.labels
        graph.add_nodes_from(labels)
        graph.add_weighted_edges_from(
            (labels[u], labels[v], float(w)) for u, v, w in zip(*self.links(), strict=True)
        )
        return graph

    def links(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """List the links. An undirected one comes once.

        Returns:
            NumPy arrays of each link's source and target, as site numbers, and of its weight.

        Raises:
            ValueError: if the network is traced.

        Example:
            >>> sources, targets, weights = jc.ring(4).links()
            >>> print(sources, targets)
            [0 0 1 2] [1 3 2 3]
        """
        require_network(self)
        if is_traced(self):
            raise ValueError("A traced network cannot list its links. Build it outside the transformation.")
        sources, targets, weights, _ = self._incoming.entries().T
        kept = self.directed | (sources <= targets)
        return sources[kept], targets[kept], weights[kept]

    def with_weights(self, weights: Any) -> "Network":
        """Give the same links new weights. This is the way to differentiate by them.

        Args:
            weights: one for each link, in the order of `links`. They may be traced.

        Returns:
            A new `Network`.

        Raises:
            ValueError: if their number is wrong, or one is negative or not finite.

        Example:
            >>> print(jc.ring(4).with_weights([1, 2, 3, 4]).links()[2])
            [1. 2. 3. 4.]
        """
        sources, targets, _ = self.links()
        weights = non_negative("weights", weights)
        if weights.shape != sources.shape:
            raise ValueError(
                f"weights has shape {weights.shape}. Give one for each of the {len(sources)} links."
            )
        matrix, size = unsent(self)._incoming, self.num_sites
        # Entry (v, u) of `numbers` is 1 + the number of the link u -> v, and 0 where there is none.
        numbers = scipy.sparse.csr_array((1 + np.arange(len(sources)), (targets, sources)), (size + 1,) * 2)
        numbers = numbers if self.directed else numbers.maximum(numbers.T)
        if isinstance(matrix, Dense):
            slots = numbers.toarray()[:size, :size]
        else:
            slots = numbers[to_host((matrix.rows, matrix.columns))]
        values = evaluate(_in_slots, weights, slots)
        return deferred(Network(matrix.with_values(values), self.directed, self._labels))


def _in_slots(weights: Array, slots: Array) -> Array:
    return xp.pad(weights, (1, 0))[slots]


def incoming_weights(network: Network) -> Matrix:
    """The weights as stored: entry (v, u) is that of the link u -> v."""
    return network._incoming


def given_labels(network: Network) -> Labels | None:
    """The labels, or None if the sites are only numbered."""
    return network._labels


def require_network(network: Any) -> None:
    if not isinstance(network, Network):
        raise ValueError(
            f"network is a {type(network).__name__}. Convert it with Network.from_networkx or from_adjacency."
        )
    matrix = unsent(network)._incoming
    if shape := matrix.values.shape[: -2 if isinstance(matrix, Dense) else -1]:
        raise ValueError(f"network is a batch of shape {shape}. Map over it with jax.vmap.")
