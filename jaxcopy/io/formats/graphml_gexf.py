"""GraphML and GEXF, streamed through expat, which gives line numbers and fetches nothing."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any
from xml.parsers import expat

from jaxcopy.io.common.files import quoted, require_count, require_nesting
from jaxcopy.io.common.graph import Graph

_DIRECTIONS = {
    "directed": True,
    "true": True,
    "1": True,
    "undirected": False,
    "false": False,
    "0": False,
    "mutual": False,
}
# Each of these is handled as soon as it closes, so the whole tree is never in memory.
_RECORDS = {"key", "attribute", "node", "edge", "hyperedge"}
_GEXF_ATTRIBUTES = ("weight", "kind", "start", "timestamp")  # GEXF writes these in the edge's own tag.
_BLOCK_CHARACTERS = 1 << 20


@dataclass(slots=True)
class _Element:
    tag: str
    attributes: dict[str, str]
    line: int
    parent: "_Element | None"
    children: list["_Element"] = field(default_factory=list)
    pieces: list[str] = field(default_factory=list)

    @property
    def text(self) -> str:
        return "".join(self.pieces).strip()

    def find(self, tag: str) -> Iterator["_Element"]:
        """The outermost descendants with this tag."""
        for child in self.children:
            yield from [child] if child.tag == tag else child.find(tag)


def parse_xml(text: str) -> Graph:
    graph, graphs = Graph(), 0
    names: dict[str, dict[str | None, str]] = {"node": {}, "edge": {}}  # Of the declared attributes, by id.
    defaults: dict[str, str] = {}  # Of the edges' attributes, by name.
    claimed, found = 0, 0  # Edges.
    for element in _elements(text):
        get, parent = element.attributes.get, element.parent
        if element.tag in ("graph", "edges") and (count := get("parse.edges", get("count", ""))).isdecimal():
            claimed = max(claimed, int(count[:18]))  # No true count is longer, and `int` refuses huge ones.
        found += element.tag == "edge"
        if parent is None:
            if element.tag not in ("graphml", "gexf"):
                raise ValueError(
                    f"This is <{element.tag}>, but the XML formats are GraphML and GEXF. Export one of them."
                )
        elif element.tag == "graph" and parent.parent is None:
            if (graphs := graphs + 1) > 1:
                raise ValueError(f"On line {element.line}, a second graph starts. Save each in its own file.")
            graph.directed = _direction(element, "edgedefault", "defaultedgetype")
            if graph.directed is None and parent.tag == "gexf":  # That format's default.
                graph.directed = False
        elif element.tag in ("key", "attribute"):  # How GraphML and GEXF declare an attribute.
            owner = get("for", parent.attributes.get("class", "all"))
            is_drawing = "yfiles.type" in element.attributes  # yEd's shapes and colours.
            name = get("attr.name") or get("title") or ("" if is_drawing else get("id", ""))
            for kind in names.keys() & ({"node", "edge"} if owner == "all" else {owner}):
                names[kind][get("id")] = name
                if kind == "edge" and (default := next(element.find("default"), None)):
                    defaults[name] = default.text
        elif element.tag == "node":
            values = {
                name.lower(): value for name, value in _values(element, names["node"], once=False).items()
            }
            drawn = next((label.text for label in element.find("NodeLabel")), None)  # By yEd.
            graph.add_site(
                element.line, get("id"), get("label") or values.get("label") or values.get("name") or drawn
            )
        elif element.tag == "edge":
            in_tag = {key: element.attributes[key] for key in _GEXF_ATTRIBUTES if key in element.attributes}
            values = defaults | in_tag | _values(element, names["edge"], once=True)
            directed = _direction(element, "directed", "type")
            if directed is None and parent.parent and parent.parent.parent and parent.tag == "graph":
                directed = _direction(parent, "edgedefault")  # A nested graph has its own default.
            graph.add_link(element.line, get("source"), get("target"), values, directed)
        elif element.tag == "hyperedge":
            raise ValueError(
                f"On line {element.line}, there is a hyperedge. Replace it by links between pairs."
            )
    require_count(claimed, found, "The XML")
    return graph


def _direction(element: _Element, *keys: str) -> bool | None:
    for key in keys:
        if (value := element.attributes.get(key)) is not None:
            if value.strip().lower() not in _DIRECTIONS:
                raise ValueError(
                    f"On line {element.line}, {key} is {quoted(value)}, which is no direction. Correct it."
                )
            return _DIRECTIONS[value.strip().lower()]
    return None


def _values(element: _Element, names: dict[str | None, str], *, once: bool) -> dict[str, str]:
    """The attributes of a node or an edge, by name. With `once`, none may have several values."""
    pairs = [(data.attributes.get("key", ""), data.text) for data in element.find("data")]
    for item in element.find("attvalue"):
        pairs.append(
            (item.attributes.get("for", item.attributes.get("id", "")), item.attributes.get("value", ""))
        )
    values = {names.get(key, key): value for key, value in pairs}
    if once and len(dict(pairs)) < len(pairs):
        raise ValueError(
            f"On line {element.line}, a link has several values of one attribute. Export a static graph."
        )
    return values


def _elements(text: str) -> Iterator[_Element]:
    """The root and each graph as they open, and each record once it is whole. Records are then forgotten."""
    parser = expat.ParserCreate()
    parser.buffer_text = True
    opened: list[_Element] = []
    ready: list[_Element] = []

    def start(tag: str, attributes: dict[str, str]) -> None:
        element = _Element(
            tag.rpartition(":")[2], attributes, parser.CurrentLineNumber, opened[-1] if opened else None
        )
        if element.parent is None or element.tag in ("graph", "edges"):
            ready.append(element)
        elif element.tag not in _RECORDS:
            element.parent.children.append(element)
        opened.append(element)
        require_nesting(len(opened), element.line)

    def end(_: str) -> None:
        element = opened.pop()
        if element.tag in _RECORDS:
            ready.append(element)

    def refuse_entity(name: str, *_: Any) -> None:
        raise ValueError(
            f"On line {parser.CurrentLineNumber}, the XML entity {quoted(name)} is not expanded. "
            "Write it out."
        )

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler = lambda piece: opened[-1].pieces.append(piece)
    parser.EntityDeclHandler = parser.SkippedEntityHandler = refuse_entity
    text = text.lstrip()
    for offset in range(0, len(text), _BLOCK_CHARACTERS):
        try:
            parser.Parse(text[offset : offset + _BLOCK_CHARACTERS], offset + _BLOCK_CHARACTERS >= len(text))
        except expat.ExpatError as error:
            raise ValueError(f"The XML is broken ({error}). Mend it, or export it again.") from None
        yield from ready
        ready.clear()
