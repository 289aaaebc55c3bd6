"""What the graph formats share: sites with ids and labels, and links with attributes."""

import dataclasses
from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from jaxcopy.io.common.cells import distinct_labels
from jaxcopy.io.common.columns import Column, Pairs
from jaxcopy.io.common.files import counted, log, quoted
from jaxcopy.io.common.links import Links
from jaxcopy.io.common.options import Options
from jaxcopy.io.common.relations import chosen_links, report_pooling
from jaxcopy.io.common.weights import choose_weight, parse_weights

_MAX_VALUES = 100_000_000  # As many as a table may have cells.


class Graph:
    """Collects sites and links in any order, each with its line.

    `place` is what a message puts before that number: "On line", or "In entry" for JSON.
    """

    def __init__(self, place: str = "On line") -> None:
        self._place = place
        self.labels: dict[str, str] = {}
        """The label of each site, by its id."""
        self.directed: bool | None = None
        """The direction of a link that does not state its own."""
        self._lines: list[int] = []
        self._ends: list[str] = []  # Two ids for each link: its source, and then its target.
        self._arcs: list[bool | None] = []  # Whether each link is directed, if it says.
        self._attributes: dict[str, dict[int, str]] = defaultdict(dict)  # By name, and then by link.

    def add_site(self, line: int, id_: str | None, label: str | None = None) -> None:
        if id_ is None or id_ in self.labels:
            problem = "has no id" if id_ is None else f"repeats the id {quoted(id_)}"
            raise ValueError(f"{self._place} {line}, a node {problem}. Give each node an id of its own.")
        self.labels[id_] = (label or "").strip() or id_

    def add_link(
        self,
        line: int,
        source: str | None,
        target: str | None,
        attributes: Mapping[str, str],
        directed: bool | None = None,
    ) -> None:
        if source is None or target is None:
            raise ValueError(f"{self._place} {line}, a link lacks its source or its target. Give it both.")
        for name, value in attributes.items():
            self._attributes[name][len(self._lines)] = value.strip()
        self._lines.append(line)
        self._ends += source, target
        self._arcs.append(directed)

    def links(self, options: Options) -> Links:
        """The links of the chosen relation, with their weights. The attributes are judged as columns are."""
        if not self.labels:
            raise ValueError("The file has no nodes. Give a graph with at least one.")
        index = {id_: k for k, id_ in enumerate(self.labels)}
        ends = np.array([index.get(id_, -1) for id_ in self._ends], np.int64)
        if (unknown := np.flatnonzero(ends < 0)).size:
            k = unknown[0]
            raise ValueError(
                f"{self._place} {self._lines[k // 2]}, a link ends at {quoted(self._ends[k])}, "
                "which is no node's id. "
                "Add the node, or correct the link."
            )
        labels = distinct_labels(list(self.labels.values()), list(self.labels))
        kept, pairs = np.arange(len(self._lines)), Pairs(ends[::2], ends[1::2])
        if chosen := chosen_links(self._columns(kept), pairs, options):
            kept = np.flatnonzero(chosen)
            pairs = Pairs(pairs.sources[kept], pairs.targets[kept])
        columns = self._columns(kept)
        weight = choose_weight(columns, pairs, options, attributes=True)
        timed = report_pooling([column for column in columns if column is not weight], pairs, options)
        weights = self._weights(weight, kept, pairs, options) if weight else np.ones(len(kept))
        title = weight.title if weight else None
        links = Links(labels, pairs.sources, pairs.targets, weights, title, self.directed, timed=timed)
        if all(arc is None for arc in self._arcs):
            return links
        arcs = np.array([bool(self.directed if arc is None else arc) for arc in self._arcs])
        return mixed_links(links, arcs[kept])

    def _columns(self, kept: np.ndarray) -> list[Column]:
        """Each attribute of these links, blank where a link lacks it."""
        if len(self._attributes) * len(kept) > _MAX_VALUES:
            raise ValueError(f"The links have {len(self._attributes):,} different attributes. Export fewer.")
        links = kept.tolist()
        return [Column(name, [cells.get(k, "") for k in links]) for name, cells in self._attributes.items()]

    def _weights(self, column: Column, kept: np.ndarray, pairs: Pairs, options: Options) -> np.ndarray:
        cells = self._attributes[column.name]
        links = kept.tolist()
        if (absent := sum(k not in cells for k in links)) and options.rates:
            raise ValueError(f"There are {counted(absent, 'link')} without {column.title}. Give each a rate.")
        if absent and not options.unweighted:
            log.warning(f"Gave weight 1 to {counted(absent, 'link')} without {column.title}.")
        return parse_weights(
            [cells.get(k, "1") for k in links],
            lambda k: f"{self._place} {self._lines[links[k]]}",
            options,
            loops=pairs.sources == pairs.targets,
        )


def mixed_links(links: Links, arcs: np.ndarray) -> Links:
    """Links that each state a direction. If any is directed (an arc), the others run both ways."""
    mixed = arcs.any() and not arcs.all()
    return dataclasses.replace(links, directed=bool(arcs.any()), arcs=arcs if mixed else None)
