"""Weak selection, from the neutral coalescence times (McAvoy and Allen, J. Math. Biol. 82, 14, 2021)."""

import numpy as np
from jax import Array

from jaxcopy.backend import evaluate, inner, matmul, to_device, unsent, xp
from jaxcopy.coalescent.steady import coalescence_times
from jaxcopy.model.model import Model
from jaxcopy.model.stationary import stationary
from jaxcopy.networks.network import Network, given_labels, incoming_weights, require_network
from jaxcopy.operators.matrices import Matrix
from jaxcopy.solvers.plan.engines import dense_engine


def fixation_slope(network: Network, *, update: str = "birth-death", rtol: float | None = None) -> Array:
    """Compute how a weak advantage changes a mutant's chance of taking over a network.

    Each site holds one individual. A mutant of fitness 1 + s, which starts on a random site, takes over with
    the chance 1 / N + s x slope, for small s. The network amplifies selection if its slope is above that of
    the complete network: (N - 1) / (2 N) for birth-death updating, and (N - 2) / (2 N) for death-birth.

    Args:
        network: weighted or not, directed or not. A link u -> v lets the offspring of u replace v.
        update: "birth-death" picks a parent by fitness, and then a link out of it by weight. "death-birth"
            picks a site, and then a link into it by weight times the parent's fitness.
        rtol: the largest relative error allowed; by default 1e-9 in float64 and 1e-4 in float32.

    Returns:
        A scalar. `Network.with_weights` gives its derivatives by the weights.

    Raises:
        ValueError: if no single individual's descendants could ever reach every site.
        ConvergenceError: if `rtol` is missed. Under `jit`, `vmap` or `grad` the slope is NaN instead.
        TooLargeError: if the N x N arrays would not fit in memory.

    Example:
        >>> star = jc.Network.from_networkx(networkx.star_graph(9))
        >>> print(f"{jc.fixation_slope(star):.4f} {jc.fixation_slope(jc.complete(10)):.4f}")
        0.7310 0.4500
    """
    require_network(network)
    if update not in ("birth-death", "death-birth"):
        raise ValueError(f"update is {update!r}, but must be 'birth-death' or 'death-birth'.")
    weights, parent_first = incoming_weights(unsent(network)), update == "birth-death"
    weights, m = evaluate(_offspring_flow, weights) if parent_first else (weights, 1.0)
    model = Model.from_network(Network(weights, network.directed, given_labels(network)), m, np.inf)
    times = coalescence_times(model, rtol=rtol)
    arguments = parent_first, weights, m, stationary(model), times
    return to_device(dense_engine(len(times), arguments).run(_slope, *arguments, static=(0,)))


def _divisor(sums: Array) -> Array:
    return xp.where(sums == 0, 1, sums)


def _offspring_flow(incoming: Matrix) -> tuple[Matrix, Array]:
    """Weights and total rates that make m_ij = w_ji / sum_k w_jk. Symmetric weights stay symmetric."""
    weights = incoming.values / _divisor(xp.abs(incoming.values).max())
    outgoing = incoming.with_values(weights).T
    sent = _divisor(outgoing.row_sum(outgoing.values))
    m = incoming.row_sum(weights / incoming.at_columns(sent))
    return incoming.with_values(weights / (incoming.at_rows(sent) * incoming.at_columns(sent))), m


def _slope(parent_first: bool, incoming: Matrix, m: Array, q: Array, times: Array) -> Array:
    """Selection acts where two competitors differ, which they do for a time in proportion to T_ij.

    They are a parent and its victim, or else two parents that might fill one site.
    """
    weights = incoming.dense()
    shares = weights / _divisor(weights.sum(axis=1))[:, None]
    return inner((q * m)[:, None] * shares, times if parent_first else matmul(shares, times)) / len(q)
