"""JSON, within the limit on nesting."""

import json
import re
from typing import Any

import numpy as np

from jaxcopy.io.common.files import MAX_NESTING, parsing

_START = re.compile(r'\s*(\{\s*"[^"\n]*"\s*:|\[\s*[\[{])')
_STRING = re.compile(r'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)


def is_json(text: str) -> bool:
    return bool(_START.match(text))


def parse_json(text: str) -> Any:
    """The parser recurses, so the depth is measured first, from the brackets that stand outside strings."""
    characters = np.frombuffer(_STRING.sub("", text).encode(), np.uint8)
    brackets = characters[np.isin(characters, list(b"[]{}"))]
    depths = np.cumsum(np.where(np.isin(brackets, list(b"[{")), 1, -1))
    if depths.max(initial=0) > MAX_NESTING:
        raise ValueError(f"The nesting passes the limit of {MAX_NESTING} levels. Flatten it.")
    with parsing("JSON"):
        return json.loads(text)
