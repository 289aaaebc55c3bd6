"""What the figures share: colour scales, and site labels that are fit to draw."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize

_LONGEST_LABEL = 20  # In characters. Longer labels would crowd out the figure.


def short_label(label: Hashable) -> str:
    """A label on one short line. Draw it with `parse_math=False`, so that $x$ stays as it was typed."""
    text = "".join(char if char.isprintable() else " " for char in str(label))
    return text if len(text) <= _LONGEST_LABEL else f"{text[: _LONGEST_LABEL - 1]}…"


def colouring(values: np.ndarray, *, centre: float | None = None, log: bool = False) -> dict[str, Any]:
    """The `cmap` and `norm` for these values: sequential, or diverging from `centre`."""
    if centre is None:
        return {"cmap": "viridis", "norm": LogNorm() if log else Normalize()}
    half_range = np.abs(values - centre).max(where=np.isfinite(values), initial=0.0) or 1.0
    return {"cmap": "coolwarm", "norm": Normalize(centre - half_range, centre + half_range)}


def add_colorbar(ax: Axes, drawn: Any, name: str) -> None:
    ax.figure.colorbar(drawn, ax=ax).set_label(name, parse_math=False)
