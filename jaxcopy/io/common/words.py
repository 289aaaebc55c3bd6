"""What the name of a column, an attribute or a corner suggests. Names propose, and the data decide."""

import itertools
import re
import unicodedata
from typing import Literal

Role = Literal["origin", "destination"]
Meaning = Literal["weight", "distance", "time", "tag"]
"""A tag identifies or describes something, as an id, a colour or a latitude does, and measures no link."""

_MAX_NAME_LENGTH = 200  # Any cell may be tried as a name, so the work on each is bounded.


def _vocabulary(text: str) -> frozenset[str]:
    return frozenset(text.split())


# These name the ends of a link and little else. The words below them also name times, places and traits.
_USUAL_ORIGINS = _vocabulary("origin orig from sender source src donor")
_USUAL_DESTINATIONS = _vocabulary("destination dest dst to receiver recipient sink target tgt trg")
_ORIGINS = _USUAL_ORIGINS | _vocabulary(
    "sending giver caller exporter home natal birth release departure previous prior former ago start "
    "origen origine origem von herkunft quelle"
)
_DESTINATIONS = _USUAL_DESTINATIONS | _vocabulary(
    "receiving callee importer work workplace breeding settlement settle arrival current enumeration end "
    "destino destinazione nach ziel"
)
# These answer "source" and "start" in files of either kind, so they name an end but state no direction.
_NEUTRAL_TARGETS = _vocabulary("target tgt trg end")
_GREEK = str.maketrans({"Φ": "Phi", "φ": "phi", "θ": "theta", "Ω": "ohm"})
_PLURAL = re.compile(r"(?<=\w[^su\W])s$")  # But not the s of "class" or "terminus".
_GLUED = re.compile(r"\b(from|to|src|dst|source|target|origin|orig|destination|dest)(node|id|site|pop|zone)")

# As `words` gives them, without accents or a final s: "poid" is the French poids, and "lange" is Länge.
_MEANINGS: dict[Meaning, frozenset[str]] = {
    "distance": _vocabulary(
        "d km kms kilometre kilometer metre meter mile mi nmi len ohm impedance friction euclidean geodesic "
        "haversine gst rst qst phist theta dxy nei jost reynold divergence differentiation dissimilarity "
        "difference separation delay latency minute hour rank pval pvalue entfernung abstand afstand lange "
        "longueur kosten widerstand reff"
    ),
    "tag": _vocabulary(
        "id suid uid fid oid objectid key index idx no nr label name type kind colour color code layer "
        "relation group class category lat latitude lon lng longitude unnamed row rep replicate trial"
    ),
    "weight": _vocabulary(
        "weight w wt wgt value val flow flux count cnt n num number total rate m nm mij strength freq "
        "frequency prob probability p proportion share fraction percent volume traffic capacity "
        "conductance connectivity intensity similarity affinity association migration migrant dispersal "
        "contact interaction amount multiplicity trip gewicht anzahl peso poid"
    ),
    "time": _vocabulary(
        "t ts time timestamp timeset datetime date year yr month week day since until start end begin onset "
        "terminus created epoch period season step timestep wave snapshot generation jahr annee ano "
        "when"
    ),
}
_DISTANCE = re.compile(r"dist(?![riu])|length|cost|resist|fst")  # These also come glued to other words.
TOTAL = re.compile(r"((grand|row|col|column)[ _]?)?(totals?|totale|sums?|summe|gesamt|all)\W*(\(.*\))?", re.I)
_TOTAL_WORDS = _vocabulary("total totale sum summe gesamt insgesamt all")


def words(name: str) -> list[str]:
    """The words of FromNodeId, orig_reg or F_ST, in lower case, without accents or a plural s."""
    plain = (
        unicodedata.normalize("NFKD", name[:_MAX_NAME_LENGTH].translate(_GREEK))
        .encode("ascii", "ignore")
        .decode()
    )
    # F_ST and p-value are one word each. All else is split at capitals, and at whatever is no letter.
    plain = re.sub(r"\b(f|g|r|q|phi)[\W_]?st(?![a-z])|\bp[\W_]val", _joined, plain, flags=re.I)
    parted = " ".join(re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", plain)).lower()
    return [_PLURAL.sub("", word) for word in _GLUED.sub(r"\1 \2", parted).split()]


def _joined(match: re.Match[str]) -> str:
    return re.sub(r"[\W_]", "", match[0]).lower()


def is_plural(name: str) -> bool:
    return bool(_PLURAL.search(name.lower()))


def roles(name: str) -> list[Role]:
    """Which ends of a link the name speaks of, in order."""
    ends = [word for word in words(name) if word in _ORIGINS or word in _DESTINATIONS]
    return list(dict.fromkeys("origin" if word in _ORIGINS else "destination" for word in ends))


def is_usual_end(name: str) -> bool:
    """Whether the name has a word such as "source", which unlike "home" or "start" seldom means more."""
    return any(word in _USUAL_ORIGINS or word in _USUAL_DESTINATIONS for word in words(name))


def qualifiers(name: str) -> list[str]:
    """The words of a name besides its role: the code in origin_code."""
    return [word for word in words(name) if word not in _ORIGINS and word not in _DESTINATIONS]


def state_direction(first: str, second: str) -> bool:
    """Whether the names of two ends say that a link has a direction."""
    opposite = sorted(roles(first) + roles(second)) == ["destination", "origin"]
    return opposite and _NEUTRAL_TARGETS.isdisjoint(words(first) + words(second))


def are_paired_names(first: str, second: str) -> bool:
    """Whether two names differ as those of two ends do: pop1 and pop2, i and j, or ego and alter."""
    first, second = first.lower()[:100], second.lower()[:100]
    # The one character that differs, in the first name and in the second.
    marks = ("12", "01", "ab", "ij", "uv", "xy", "od")
    if len(first) == len(second) and not first.isdigit():
        changes = [a + b for a, b in zip(first, second, strict=True) if a != b]
        if len(changes) == 1 and changes[0] in marks:
            return True
    return (first, second) in (("ego", "alter"), ("row", "col"), ("row", "column"))


def meaning(name: str) -> Meaning | None:
    """What the numbers under this name measure, if the name tells."""
    found = words(name)
    # Trips per hour are trips, and an association index is no id.
    found = list(itertools.takewhile(lambda word: word not in ("per", "by"), found))
    found = found[:1] + [word for word in found[1:] if word != "index"]
    if any(_DISTANCE.search(word) or word in _MEANINGS["distance"] for word in found):
        return "distance"
    if found[:1] in (["n"], ["num"], ["number"]) or (found[:1] == ["no"] and found[1:]):
        return "weight"  # A count, such as n_calls or "No. of trips".
    if found[-1:] in (["num"], ["number"]):  # Of a route or a flight.
        return "weight" if found[0] in _MEANINGS["weight"] else "tag"
    # The last word decides: a migration year is a year, and a group's size is no group.
    last = next((word for word in found[::-1] if len(word) > 1), "".join(found[:1]))
    if kind := next((kind for kind, known in _MEANINGS.items() if last in known), None):
        return kind
    if "id" in found:
        return "tag"
    return None if _MEANINGS["weight"].isdisjoint(found) else "weight"


def hints_at_total(label: str) -> bool:
    """Whether a label such as "All regions" lends weight to sums that already add up."""
    return not _TOTAL_WORDS.isdisjoint(words(label))
