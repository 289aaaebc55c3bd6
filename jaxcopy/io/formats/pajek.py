"""Pajek's .net and .paj formats, which are directed only if they list an arc."""

import re
from typing import NamedTuple

from jaxcopy.io.common.cells import is_number, site_number
from jaxcopy.io.common.files import log, quoted, require_count
from jaxcopy.io.common.graph import Graph
from jaxcopy.io.common.links import require_plausible_size
from jaxcopy.io.common.options import Options
from jaxcopy.io.common.relations import choose_relations
from jaxcopy.io.tables.rows import split_words

# A word that starts the description of how to draw a link, where a weight might stand.
_DRAWING = re.compile(r"[wcpsal]|ap|l[cpra]|lphi|fos|font|[hak][12]|\[.*", re.IGNORECASE)
_OTHER_DATA = ("*partition", "*vector", "*permutation", "*cluster", "*hierarchy")
_LINK_PER_ROW = ("*arcs", "*edges")  # Arcs are directed, and edges are not.
_LINKS = (*_LINK_PER_ROW, "*arcslist", "*edgeslist", "*matrix")


class _Row(NamedTuple):
    line: int
    words: list[str]


class _Section(NamedTuple):
    line: int
    keyword: str
    arguments: list[str]
    rows: list[_Row]


class _Relation(NamedTuple):
    vertices: _Section
    sections: list[_Section]


def parse_pajek(text: str, options: Options) -> Graph:
    relations = _relations(_sections(text))
    chosen = [relations[name] for name in choose_relations(list(relations), options)]
    if len({relation.vertices.line for relation in chosen}) > 1:
        raise ValueError("Those networks each have their own vertices. Give --relation one of them.")
    graph = Graph()
    if chosen:
        _add_sites(graph, chosen[0].vertices, len(text))
    for line, keyword, _, rows in (section for relation in chosen for section in relation.sections):
        if keyword == "*matrix":
            _add_matrix(graph, line, rows)
            continue
        for line, (source, *rest) in rows:
            if keyword.endswith("list"):  # Here a minus sign only says how to draw the link.
                for target in rest:
                    graph.add_link(line, source.lstrip("-"), target.lstrip("-"), {}, keyword == "*arcslist")
                continue
            values = {"weight": rest[1]} if rest[1:] and not _DRAWING.fullmatch(rest[1]) else {}
            if times := next((word for word in rest[1:] if word.startswith("[")), None):
                values["time"] = times
            graph.add_link(line, source, rest[0] if rest else None, values, keyword == "*arcs")
    return graph


def _sections(text: str) -> list[_Section]:
    sections: list[_Section] = []
    for line, content in enumerate(text.split("\n"), 1):
        words = split_words(content)
        if not words or words[0].startswith(("%", "#")):
            continue
        if words[0].startswith("*"):
            keyword, *arguments = split_words(re.sub(r"^(\s*\*\w+):", r"\1 :", content))
            sections.append(_Section(line, keyword.lower(), arguments, []))
        elif sections:
            sections[-1].rows.append(_Row(line, words))
        else:
            log.warning(f"Skipped the title on line {line}: {quoted(content)}.")
    return sections


def _relations(sections: list[_Section]) -> dict[str, _Relation]:
    """The sections of links, by the name of their relation or, in a project, of their network."""
    found: dict[tuple[int, str], _Relation] = {}  # By the line of its vertices, and its number.
    names: dict[tuple[int, str], str] = {}
    # A partition or a vector has a *Vertices of its own, which is skipped up to the next *Network.
    network, vertices, skipping = "", None, False
    for section in sections:
        line, keyword, arguments, rows = section
        if keyword in _OTHER_DATA:
            log.warning(f"Ignored {keyword} on line {line}.")
            skipping = True
        elif keyword == "*network":
            network, vertices, skipping = " ".join(arguments), None, False
        elif keyword == "*vertices" and (skipping or vertices is None):
            vertices = vertices if skipping else section
        elif keyword not in _LINKS or vertices is None:
            raise ValueError(f"On line {line}, {quoted(keyword)} is unknown, or out of place. Remove it.")
        else:
            numbered = re.match(r":\s*(\d+)\s*(.*)", " ".join(arguments))  # As in *Arcs :2 "likes".
            if numbered and numbered[2]:
                names[vertices.line, numbered[1]] = numbered[2]
            elif len(arguments) == 1 and (count := site_number(arguments[0])) and keyword in _LINK_PER_ROW:
                require_count(count, len(rows), f"Line {line}")
            for number, part in _by_relation(section, numbered[1] if numbered else "").items():
                found.setdefault((vertices.line, number), _Relation(vertices, [])).sections.append(part)
                names.setdefault((vertices.line, number), number or network or "unnamed")
    if not found and vertices:
        return {network: _Relation(vertices, [])}
    taken = [names[key] for key in found]
    return {
        name if taken.count(name) == 1 else f"{name} ({k})": relation
        for k, (name, relation) in enumerate(zip(taken, found.values(), strict=True), 1)
    }


def _by_relation(section: _Section, default: str) -> dict[str, _Section]:
    """A row that starts like "2:" belongs to that relation, whatever its section says."""
    parts: dict[str, _Section] = {}
    for row in section.rows:
        number = default
        if row.words[0].endswith(":") and row.words[1:]:
            number, row = row.words[0][:-1], _Row(row.line, row.words[1:])
        if number not in parts:
            parts[number] = section._replace(rows=[])
        parts[number].rows.append(row)
    return parts


def _add_sites(graph: Graph, vertices: _Section, characters: int) -> None:
    """Sites 1 .. size. Those that are not listed are labelled by their number."""
    size = site_number(vertices.arguments[0]) if vertices.arguments else None
    if size is None:
        raise ValueError(f"On line {vertices.line}, *Vertices lacks the number of sites. Add it.")
    require_plausible_size(size, characters // 4)  # A link such as "1 2" takes four, with its line end.
    graph.labels = {id_: id_ for id_ in map(str, range(1, size + 1))}
    seen = set()
    for line, (id_, *rest) in vertices.rows:
        if id_ not in graph.labels or id_ in seen:
            raise ValueError(
                f"On line {line}, the vertex {quoted(id_)} is repeated, or not from 1 to {size}. Correct it."
            )
        seen.add(id_)
        graph.labels[id_] = (rest[0].strip() if rest else "") or id_


def _add_matrix(graph: Graph, start: int, rows: list[_Row]) -> None:
    """A symmetric matrix gives an undirected link for each pair, and any other an arc for each entry."""
    size = len(graph.labels)
    if len(rows) != size or any(len(cells) != size for _, cells in rows):
        raise ValueError(f"The matrix from line {start} needs {size} rows of {size} numbers. Complete it.")
    directed = any(
        cell != rows[j].words[i] for i, (_, cells) in enumerate(rows) for j, cell in enumerate(cells)
    )
    for i, (line, cells) in enumerate(rows):
        for j, cell in enumerate(cells):
            is_zero = not cell.strip("0.") and is_number(cell)
            if (directed or i <= j) and not is_zero:
                graph.add_link(line, str(i + 1), str(j + 1), {"weight": cell}, directed)
