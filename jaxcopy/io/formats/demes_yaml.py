"""Demes YAML and JSON: populations of constant size that exchange migrants at constant rates."""

import math
import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxcopy.io.common.files import Refusal, parsing, quoted, require_nesting, require_size
from jaxcopy.io.common.json_text import is_json, parse_json
from jaxcopy.io.common.words import words

MAX_YAML_BYTES = 5_000_000  # YAML is slow to parse, and real models take a few kilobytes.
MAX_YAML_VALUES = 1_000_000  # Aliases of aliases can double the values with each line.

# The name of ms or of a program with its options, and then a number; or one of its demographic options.
_MS_COMMAND = re.compile(
    r"\b(ms\w{0,9}|scrm|macs|discoal)(\.exe)?\s+\d+\s+\d|(^|\s)-(I|G|e[GgNnMmjs]a?)\s+[\d.]", re.I
)
_MS_ADVICE = (
    "This is an ms command line, not a demes model. Convert it in Python, with the diploid size N0 that its "
    "units refer to: demes.dump(demes.from_ms(command, N0=10_000), 'model.yaml'). Then give that file."
)


@dataclass(frozen=True)
class Demography:
    """Rates per generation. Entry (i, j) of `rates` is the share of deme i whose parents lived in j."""

    labels: list[str]
    rates: np.ndarray
    c: np.ndarray


class _OpenCollection(NamedTuple):
    """A YAML list or mapping whose end has not come yet."""

    anchor: str | None
    values_before: int


def load_demes(text: str, number: int | None = None) -> Any:
    """The `demes.Graph` in YAML or JSON, within the limits. `number` picks one of several, from 1."""
    import demes

    require_size(len(text), MAX_YAML_BYTES)
    # Text copied from a web page has code fences and no-break spaces. Each line keeps its number.
    text = re.sub(r"(?m)^```\w* *$", "", text.replace("\u00a0", " "))
    if not re.search(r"""demes["']?\s*:""", text):
        raise ValueError(
            _MS_ADVICE
            if _MS_COMMAND.search(text)
            else "This is not a valid demes file: it lists no demes. Give a model in YAML or JSON."
        )
    if in_json := is_json(text):
        parse_json(text)  # For its limit on nesting.
    with parsing("demes"):
        models = (not in_json and _documents(text)) or [slice(0, None)]
    if number is None and len(models) > 1:
        raise ValueError(
            f"The file holds {len(models):,} models. Choose one, counting from 1, with jaxcopy history "
            "--model NUMBER or read_history(path, model=NUMBER). Or save it in a file of its own."
        )
    if number is not None and not 1 <= number <= len(models):
        raise ValueError(f"There is no model {number}: the file holds {len(models):,}, counted from 1.")
    part = models[(number or 1) - 1]
    with parsing("demes"):
        graph = demes.loads(
            "\n" * text.count("\n", 0, part.start) + text[part], format="json" if in_json else "yaml"
        )
    _require_clear_unit(graph)
    return graph


def _require_clear_unit(graph: Any) -> None:
    """Demes divides by the generation time under any unit but exactly "generations", even "Generations"."""
    if graph.generation_time != 1 and words(graph.time_units) in (["generation"], ["gen"]):
        raise ValueError(
            f"time_units is {quoted(graph.time_units)}, but generation_time is {graph.generation_time:g}. "
            "If the times are in generations, write time_units: generations and delete generation_time. "
            "If not, name their unit, such as years."
        )


def parse_demes(text: str) -> Demography:
    """The rates of a model that does not change over time."""
    graph = load_demes(text)
    with parsing("demes"):
        matrices, _ = graph.migration_matrices()
    if change := _first_change(graph, matrices):
        raise ValueError(f"The model changes over time: {change}. Use jaxcopy history, or read_history.")
    for deme in graph.demes:
        if any(epoch.selfing_rate or epoch.cloning_rate for epoch in deme.epochs):
            raise ValueError(
                f"{quoted(deme.name)} has selfing or cloning. Give its effective size in their place."
            )
    sizes = np.array([deme.epochs[0].start_size for deme in graph.demes], float)
    return Demography([deme.name for deme in graph.demes], np.array(matrices[0], float), 1 / (2 * sizes))


def _first_change(graph: Any, matrices: list) -> str | None:
    """Something that changes over time, in words, or None if nothing does."""
    for deme in graph.demes:
        if len({size for epoch in deme.epochs for size in (epoch.start_size, epoch.end_size)}) > 1:
            return f"the size of {quoted(deme.name)} changes"
    for deme in graph.demes:
        if deme.start_time < math.inf or deme.end_time > 0:
            return f"{quoted(deme.name)} exists for only part of the time"
    if graph.pulses:
        return f"a pulse of migration enters {quoted(graph.pulses[0].dest)}"
    return "the migration rates change" if any(matrix != matrices[0] for matrix in matrices) else None


def _documents(text: str) -> list[slice]:
    """Where each YAML document lies that holds a list or a mapping.

    The nesting, and the number of values once aliases are written out, are bounded before anything is built.
    """
    from ruamel import yaml

    values, start, documents, has_content = 0, 0, [], False
    opened: list[_OpenCollection] = []
    sizes: dict[str | None, int] = {}  # How many values each anchor stands for.
    for event in yaml.YAML(typ="safe", pure=True).parse(text):
        values += sizes.get(event.anchor, 1) if isinstance(event, yaml.AliasEvent) else 1
        if isinstance(event, yaml.CollectionStartEvent):
            opened.append(_OpenCollection(event.anchor, values))
            require_nesting(len(opened), event.start_mark.line + 1)
        elif isinstance(event, yaml.CollectionEndEvent):
            closed = opened.pop()
            sizes[closed.anchor], has_content = values - closed.values_before, True
        elif isinstance(event, yaml.DocumentEndEvent):
            documents += [slice(start, event.end_mark.index)] * has_content
            start, has_content = event.end_mark.index, False
        if values > MAX_YAML_VALUES:
            raise Refusal(
                f"With its aliases written out, the YAML passes the limit of {MAX_YAML_VALUES:,} values."
            )
    return documents
