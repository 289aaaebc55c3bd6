"""Matching the names in a file with the labels of sites, or of samples."""

import unicodedata
from collections import Counter
from collections.abc import Hashable, Sequence

from jaxcopy.io.common.cells import site_key
from jaxcopy.io.common.files import listed, quoted

Index = dict[Hashable, int]
"""The position of each label, under its `site_key`."""


def label_index(labels: Sequence[Hashable]) -> Index:
    keys = [site_key(unicodedata.normalize("NFC", str(label))) for label in labels]
    index = {key: k for k, key in enumerate(keys)}
    if len(index) < len(labels):
        repeated = quoted(Counter(keys).most_common(1)[0][0])
        raise ValueError(
            f"Two sites or samples have labels that a table cannot tell apart: {repeated}. Rename one."
        )
    return index


def label_positions(names: Sequence[str], index: Index, noun: str = "site", advice: str = "") -> list[int]:
    """The position of each name. Each must be known, and come once."""
    keys = [site_key(name) for name in names]
    if unknown := [key for key in keys if key not in index]:
        if "" in unknown:
            raise ValueError(f"A row or column has no label. Write its {noun}'s label, or remove it.")
        owner = "The network" if noun == "site" else f"The table of {noun}s"
        raise ValueError(
            f"{owner} has no {noun} {listed(unknown)}. Its {noun}s are {listed(index)}. "
            f"Correct or remove the label.{advice}"
        )
    if repeated := [key for key, count in Counter(keys).items() if count > 1]:
        raise ValueError(f"The {noun} {quoted(repeated[0])} comes more than once. Keep one entry for it.")
    return [index[key] for key in keys]


def individual_names(families: list[str], individuals: list[str]) -> list[str]:
    """PLINK's IID, or FID_IID if the IIDs alone are not distinct."""
    if len(set(individuals)) == len(individuals):
        return individuals
    return [f"{family}_{individual}" for family, individual in zip(families, individuals, strict=True)]
