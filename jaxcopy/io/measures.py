"""What a file of observations says that its numbers are. The wrong kind fits well, and gives wrong rates."""

import re
from pathlib import Path
from typing import Literal

from jaxcopy.io.common.files import format_suffix, log, quoted
from jaxcopy.io.common.words import words

Measure = Literal["fst", "divergence", "similarity", "genotype distance"]

# Over `words`, which takes the S of IBS for a plural.
_PATTERNS: dict[Measure, str] = {
    "fst": r"\w*fst|f st|gst|phi ?st|fixation",
    "divergence": r"d ?xy",
    "similarity": r"ibd?|similarit\w*|kinship|relatedness|relationship|coancestry|grm|identity|"
    r"correlation|covariance|pi hat|sharing",
}
_REVERSED = re.compile(
    r"\b1 ?[-\u2212\u2013]\D|one.minus|distance|dissimilar", re.IGNORECASE
)  # As in 1 - IBS.
_SUFFIXES: dict[str, Measure] = {
    **dict.fromkeys((".mibs", ".rel", ".king", ".kin0", ".grm", ".genome"), "similarity"),
    **dict.fromkeys((".diffs", ".mdist", ".dist"), "genotype distance"),
}


def measures(text: str) -> set[Measure]:
    """Those that a title, a corner or a file's name speaks of."""
    said = " ".join(word for part in text.split() for word in words(part))
    found = {measure for measure, pattern in _PATTERNS.items() if re.search(rf"\b({pattern})\b", said)}
    is_reversed = "similarity" in found and _REVERSED.search(text)
    return found - {"similarity"} | {"genotype distance"} if is_reversed else found


def check_suffix(path: Path) -> None:
    if (suffix := format_suffix(path)) in _SUFFIXES:
        _check({_SUFFIXES[suffix]}, f"a {suffix} file", "")


def check_titles(titles: list[str]) -> None:
    for title in titles:
        _check(measures(title), f"a table titled {quoted(title)}", " If it holds none, delete those words.")


def _check(found: set[Measure], source: str, otherwise: str) -> None:
    if found == {"similarity"}:
        raise ValueError(
            f"The values in {source} are similarities, which fall as coalescence times rise. "
            f"Give the genotypes themselves, as a VCF or a .bed.{otherwise}"
        )
    if found == {"genotype distance"}:
        log.warning(
            f"The distances in {source} follow coalescence times only if the samples are haploid. "
            "For diploids, give the genotypes themselves, as a VCF or a .bed."
        )


def check_flag(path: Path, titles: list[str], fst: bool) -> None:
    """A title that contradicts --fst, or its absence, is an error. The file's name is only a hint."""
    for title in titles:
        if not fst and "fst" in measures(title):
            raise ValueError(
                f"{path} holds {quoted(title)}. Give --fst, or delete that title if it is no F_ST."
            )
        if fst and measures(title) == {"divergence"}:
            raise ValueError(
                f"{path} holds {quoted(title)}, which is no F_ST. Give --divergences in place of --fst."
            )
    if "fst" in measures(path.name) and not fst:
        log.warning(f"{path.name} is named for F_ST. If it holds that, the rates are wrong without --fst.")
    elif measures(path.stem) == {"similarity"}:
        log.warning(f"{path.name} is named for similarities. If it holds those, the rates are wrong.")
