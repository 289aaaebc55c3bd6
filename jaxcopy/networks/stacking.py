"""Networks of one size as one batch."""

import dataclasses
from collections.abc import Iterable

import jax
import numpy as np

from jaxcopy.backend import to_device, unsent
from jaxcopy.networks.network import Network, incoming_weights, require_network
from jaxcopy.operators.matrices import Dense, Sparse
from jaxcopy.tracing import is_traced


def stack(networks: Iterable[Network]) -> Network:
    """Join networks of one size, with any links, into a batch that `jax.vmap` maps over.

    Args:
        networks: known networks that all have N sites. For sizes that differ, use `ensemble`.

    Returns:
        A `Network` whose arrays have a leading axis, for `jax.vmap` or `jax.lax.map`. It has no labels. If
        any member is directed then all count as directed, which slows their solves.

    Raises:
        ValueError: if there is none, one is traced or already a batch, or their sizes differ.

    Example:
        >>> graphs = [networkx.cycle_graph(6), networkx.star_graph(5)]
        >>> batch = jc.stack(map(jc.Network.from_networkx, graphs))
        >>> print(np.round(jax.vmap(lambda each: jc.Model.from_network(each).rates[0, 1])(batch), 2))
        [0.5 0.2]
    """
    if isinstance(networks, Network):
        raise ValueError("networks is one Network. Give a list of them.")
    members = list(networks)
    if not members:
        raise ValueError("networks is empty. Give at least one.")
    for place, network in enumerate(members):
        require_network(network)
        if is_traced(unsent(network)):
            raise ValueError(f"networks[{place}] is traced. Stack them outside the transformation.")
        if network.num_sites != (size := members[0].num_sites):
            raise ValueError(
                f"networks[{place}] has {network.num_sites} sites, and networks[0] has {size}. "
                "Stack those of each size apart, or use ensemble."
            )
    matrices = [incoming_weights(unsent(network)) for network in members]
    entries = [matrix.entries() for matrix in matrices]
    if any(isinstance(matrix, Dense) for matrix in matrices):
        stored: list = [Dense(each.dense()) for each in entries]  # type: ignore[arg-type]
    else:
        room = max(len(each.values) for each in entries)
        stored = [Sparse.of(each, room) for each in entries]
        has_hubs = all(matrix.has_hubs for matrix in stored)
        stored = [dataclasses.replace(matrix, has_hubs=has_hubs) for matrix in stored]
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *stored)
    return Network(to_device(batch), any(network.directed for network in members))
