"""GML, and the edge lists that networkx writes with a dictionary on each line.

networkx's own GML parser refuses repeated links and labels, and reads the weight 1e-05 as 1.
"""

import html
import re
from collections.abc import Iterator
from typing import NamedTuple

from jaxcopy.io.common.files import quoted, require_nesting
from jaxcopy.io.common.graph import Graph

# A string, a comment, a line end, a bracket or an unpaired quote, or a bare word.
_TOKEN = re.compile(r'"[^"]*"|#.*|\n|[\[\]"]|[^\s\[\]"]+')
_KEY = re.compile(r"[^\W\d][\w.-]*")
_ENTITY = re.compile(r"&#?\w{1,8};")
_TRUTH = {"0": False, "1": True}
_DICTIONARY_LINE = re.compile(r"([^\s,;]+)[\s,;]+([^\s,;]+)[\s,;]+\{(.*)\}")
DICTIONARY_ITEM = re.compile(r"'([^']*)': (?:np\.\w+\()?([^,)]*)")  # NumPy 2 prints np.float64(2.0).


class _OpenBlock(NamedTuple):
    """A block whose closing bracket has not come yet."""

    line: int
    fields: dict[str, str]


def parse_gml(text: str) -> Graph:
    graph, graphs = Graph(), 0
    for line, path, fields in _blocks(text):
        if path == ["graph", "node"]:
            graph.add_site(line, fields.get("id"), fields.get("label", fields.get("name")))
        elif path == ["graph", "edge"]:
            directed = _direction(line, fields)
            graph.add_link(line, fields.pop("source", None), fields.pop("target", None), fields, directed)
        elif path == ["graph"]:
            graph.directed, graphs = bool(_direction(line, fields)), graphs + 1
    if graphs != 1:
        raise ValueError(f"There are {graphs} blocks 'graph [ ... ]'. Give a GML file with exactly one.")
    return graph


def _direction(line: int, fields: dict[str, str]) -> bool | None:
    value = fields.pop("directed", None)
    if value is not None and value not in _TRUTH:
        raise ValueError(f"In the block from line {line}, directed is {quoted(value)}. Write 0 or 1.")
    return None if value is None else _TRUTH[value]


def _blocks(text: str) -> Iterator[tuple[int, list[str], dict[str, str]]]:
    """Each block as it closes: its first line, the keys that lead to it, and its plain values."""
    path: list[str] = []
    opened = [_OpenBlock(1, {})]  # The file itself is the outermost.
    line, key = 1, None  # Keys and values alternate. `key` is the one that awaits its value.
    for match in _TOKEN.finditer(text):
        token = match[0]
        if token == "\n" or token[0] == "#":
            line += token == "\n"
        elif key is None and token == "]" and path:
            start, fields = opened.pop()
            yield start, path, fields
            path.pop()
        elif key is None and _KEY.fullmatch(token):
            key = token.lower()
        elif key is None or token in ("]", '"'):
            raise ValueError(
                f"On line {line}, {quoted(token)} stands where GML needs a {'value' if key else 'key'}. "
                "Correct it."
            )
        elif token == "[":
            path.append(key)
            opened.append(_OpenBlock(line, {}))
            require_nesting(len(path), line)
            key = None
        else:
            if key in ("id", "source", "target", "weight", "value") and key in opened[-1].fields:
                raise ValueError(f"On line {line}, {key} comes a second time in one block. Delete one.")
            opened[-1].fields[key] = _ENTITY.sub(lambda entity: html.unescape(entity[0]), token.strip('"'))
            line, key = line + token.count("\n"), None
    if path:
        raise ValueError(f"The block from line {opened[-1].line} never closes. Is the file cut short?")


def is_dictionary_list(text: str) -> bool:
    """Whether the first line that is no comment starts like: a b {'weight': 2}."""
    first = re.search(r"^[^#\s].{0,999}", text, re.MULTILINE)
    return bool(first and re.match(r"[^\s,;]+[\s,;]+[^\s,;]+[\s,;]+\{['}]", first[0]))


def parse_dictionary_list(text: str) -> Graph:
    """Lines such as: a b {'weight': 2}."""
    graph = Graph()
    for line, content in enumerate(map(str.strip, text.split("\n")), 1):
        if not content or content.startswith("#"):
            continue
        if not (match := _DICTIONARY_LINE.fullmatch(content)):
            raise ValueError(
                f"On line {line}, {quoted(content)} is not two sites and a dictionary. Correct it."
            )
        source, target, items = match.groups()
        graph.labels.update({source: source, target: target})
        graph.add_link(line, source, target, dict(DICTIONARY_ITEM.findall(items)))
    return graph
