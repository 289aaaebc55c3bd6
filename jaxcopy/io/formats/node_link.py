"""Graphs in JSON: networkx's node-link, adjacency and Cytoscape forms, and d3's.

networkx's own loader adds a node for each mistyped id, and keeps only the last of repeated links.
"""

from collections.abc import Iterator
from typing import Any

from jaxcopy.io.common.files import log, quoted
from jaxcopy.io.common.graph import Graph

_REMEDY = "Save networkx.node_link_data(graph), or export an edge list."


def parse_node_link(data: Any) -> Graph:
    if isinstance(data, dict) and isinstance(data.get("elements"), dict):  # Cytoscape.
        data = data | {
            kind: [item.get("data") for item in _objects(data["elements"], kind)]
            for kind in ("nodes", "edges")
        }
    kinds = [kind for kind in ("links", "edges", "adjacency") if isinstance(data, dict) and kind in data]
    if len(kinds) != 1 or "nodes" not in data:
        raise ValueError(
            f"This JSON has neither 'demes', nor 'nodes' and one list of 'links' or 'edges'. {_REMEDY}"
        )
    graph = Graph(place="In entry")
    graph.directed = data.get("directed")
    if not isinstance(graph.directed, bool | None):
        raise ValueError(f"'directed' is {quoted(str(graph.directed))}. Write true or false.")
    if isinstance(data["nodes"], list):
        data["nodes"] = [node if isinstance(node, dict) else {"id": node} for node in data["nodes"]]
    for k, node in enumerate(_objects(data, "nodes")):
        name = _text(node.get("label", node.get("name")))
        graph.add_site(k + 1, _text(node["id"]) if "id" in node else name or str(k), name)
    ids = list(graph.labels)
    links = list(_neighbours(data, ids)) if kinds == ["adjacency"] else _objects(data, kinds[0])
    ends = [
        (link.pop("source", link.pop("from", None)), link.pop("target", link.pop("to", None)))
        for link in links
    ]
    flat = [end for pair in ends for end in pair]
    # d3 may give a node's place in the list, and not its id. Where both would fit, the ids win.
    by_place = all(type(end) is int and 0 <= end < len(ids) for end in flat)
    if by_place and not all(str(end) in graph.labels for end in flat):
        log.warning("The links give each node's place in the list, from 0, and not its id.")
        ends = [(ids[source], ids[target]) for source, target in ends]
    for k, (link, (source, target)) in enumerate(zip(links, ends, strict=True), 1):
        values = {name: str(value) for name, value in link.items() if value is not None}
        graph.add_link(k, _text(source), _text(target), values)
    return graph


def _objects(data: dict, key: str) -> list[dict]:
    items = data.get(key, [])
    if not isinstance(items, list) or not all(isinstance(item, dict) for item in items):
        raise ValueError(f"{key!r} is not a list of objects. {_REMEDY}")
    return items


def _neighbours(data: dict, ids: list[str]) -> Iterator[dict]:
    """The links of the adjacency form, which lists an undirected one at both of its ends."""
    rows, place = data["adjacency"], {id_: k for k, id_ in enumerate(ids)}
    if not isinstance(rows, list) or len(rows) != len(ids):
        raise ValueError(f"'adjacency' does not hold a list for each node. {_REMEDY}")
    for k, row in enumerate(rows):
        for link in _objects({"adjacency": row}, "adjacency"):
            target = _text(link.pop("id", None))
            if data.get("directed") is not False or place.get(target or "", k) >= k:
                yield link | {"source": ids[k], "target": target}


def _text(value: Any) -> str | None:
    """An id as text. JSON has turned the tuples that name a grid's sites into lists."""
    return None if value is None else str(tuple(value) if isinstance(value, list) else value)
