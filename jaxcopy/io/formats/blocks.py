"""Networks in blocks: a line that names a site, and then a line for each of its neighbours.

LGL starts a block with `# site`. networkx's multiline adjacency list starts it with the site and the number
of lines that follow. Both can look like a list of links, whose second sites would be the weights.
"""

import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from jaxcopy.io.common.cells import is_number, site_number
from jaxcopy.io.common.files import Refusal, quoted
from jaxcopy.io.common.graph import Graph
from jaxcopy.io.common.options import Options
from jaxcopy.io.common.questions import ask
from jaxcopy.io.formats.gml import DICTIONARY_ITEM

_LINE = re.compile(r"([^\s,;]+)(?:[\s,;]+(\{.*\}|[^\s,;]+)|[\s;]+(\d+,\d+))?[,;]*")
_LGL_HEAD = re.compile(r"#\s*([^\s,;]+)[,;]*")
_NO_COMMENT = re.compile(r"^ *[^#\s]", re.MULTILINE)
_SAMPLE = 1000  # So many whole numbers without a repeat are sites, and no weights.


class _Neighbour(NamedTuple):
    line: int
    site: str
    data: str
    """A weight, a dictionary or nothing."""


_Blocks = dict[str, list[_Neighbour]]


def parse_blocks(text: str, suffix: str, options: Options) -> Graph | None:
    """The network, if the text is in blocks."""
    if options.layout in ("edges", "matrix") or options.ends:
        return None
    if suffix == ".lgl":
        return _graph(_lgl_blocks(text))
    blocks = _apparent_lgl(text) or _apparent_counted(text)
    if not blocks:
        return None
    # In a list of links, every line would end with a site.
    could_be_links = all(site_number(other.data) is not None for block in blocks.values() for other in block)
    if could_be_links and not options.layout and "adjlist" not in suffix:
        ask(
            "The lines form blocks, each of a site and then its neighbours.",
            "--layout adjacency if so, and the neighbours have weights",
            "--layout edges if each line is a link",
        )
    return _graph(blocks)


def _apparent_lgl(text: str) -> _Blocks | None:
    """The comments must name sites like the others, and not merely repeat the start of the lines below."""
    if _NO_COMMENT.search(text, 0, max(text.rfind("#"), 0)) is None:  # Comments stand only at the top.
        return None
    try:
        blocks = _lgl_blocks(text)
    except ValueError:
        return None
    links = [(site, other.site) for site, block in blocks.items() for other in block]
    heads, others = ({link[end] for link in links} for end in (0, 1))
    are_alike = all(map(is_number, heads)) == all(map(is_number, others))
    is_grouped = all(other.site == site for site, block in blocks.items() for other in block)
    return blocks if len(heads) > 1 and are_alike and not is_grouped else None


def _apparent_counted(text: str) -> _Blocks | None:
    """The counts must come out even. Numbered links may do so by chance, so there most sites need a block."""
    try:
        blocks = _counted_blocks(text)
    except Refusal:
        raise
    except ValueError:
        return None
    others = {other.site for block in blocks.values() for other in block}
    has_blocks = 2 * len(others & blocks.keys()) > len(others)
    are_named = len(blocks) > 1 and not all(map(is_number, others))
    return blocks if others and (has_blocks or are_named or "{" in text) else None


def _lines(text: str) -> Iterator[tuple[int, str]]:
    """One at a time, since most files show in their first lines that they have no blocks."""
    lines = (match[0].strip() for match in re.finditer(r".*\n|.+", text))
    return ((number, line) for number, line in enumerate(lines, 1) if line.strip(",;"))


def _neighbour(number: int, line: str) -> _Neighbour:
    match = _LINE.fullmatch(line)
    data = match[2] or match[3] or "" if match else ""
    if not match or (data and not is_number(data) and not data.startswith("{")):
        raise ValueError(f"On line {number}, {quoted(line)} is not a site and a weight. Correct it.")
    return _Neighbour(number, match[1], data)


def _lgl_blocks(text: str) -> _Blocks:
    blocks: _Blocks = {}
    block = None
    for number, line in _lines(text):
        if head := _LGL_HEAD.fullmatch(line):
            block = blocks.setdefault(head[1], [])
        elif not line.startswith("#"):
            if block is None:
                raise ValueError(f"On line {number}, no line such as '# site' has come yet. Add one.")
            block.append(_neighbour(number, line))
    return blocks


def _counted_blocks(text: str) -> _Blocks:
    blocks: _Blocks = {}
    lines = (_neighbour(number, line) for number, line in _lines(text) if not line.startswith("#"))
    for line, site, count in lines:
        size = int(count) if count.isdecimal() and site not in blocks else -1
        block = list(itertools.islice(lines, min(max(size, 0), _SAMPLE)))
        # Leave a long list of links early: it repeats its sources, or has a new target in each line.
        numbers = [other for other in block if other.data.isdecimal()]
        sources, targets = {other.site for other in numbers}, {other.data for other in numbers}
        if len(sources) < len(numbers) or len(targets) == _SAMPLE:
            raise ValueError("These are links.")
        blocks[site] = block + list(itertools.islice(lines, min(max(size - _SAMPLE, 0), len(text))))
        if len(blocks[site]) != size:
            is_sure = any(other.data.startswith("{") for known in blocks.values() for other in known)
            raise (Refusal if is_sure else ValueError)(
                f"On line {line}, {quoted(site)} does not count the neighbours below it. Correct the counts, "
                "or fetch the file again if it was cut short."
            )
    return blocks


def _graph(blocks: _Blocks) -> Graph:
    graph = Graph()
    graph.labels.update({site: site for site in blocks})
    for site, neighbours in blocks.items():
        for line, other, data in neighbours:
            graph.labels[other] = other
            is_dictionary = data.startswith("{") or not data
            attributes = dict(DICTIONARY_ITEM.findall(data[1:-1])) if is_dictionary else {"weight": data}
            graph.add_link(line, site, other, attributes)
    return graph
