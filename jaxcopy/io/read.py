"""Reading networks and models from files."""

from pathlib import Path

from jaxcopy.networks.network import Network


def read_network(path: str | Path, *, directed: bool | None = None) -> Network:
    import networkx

    kind = networkx.DiGraph if directed else networkx.Graph
    return Network.from_networkx(networkx.read_edgelist(path, create_using=kind, data=[("weight", float)]))
