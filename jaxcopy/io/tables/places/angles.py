"""A coordinate as people write it: -48.2, 48.2°S, S 48 12, 48°12'30"S or 48d12m30s."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxcopy.io.common.cells import is_number
from jaxcopy.io.common.files import quoted

# Keyboards offer several rings for a degree, and a spreadsheet that misreads UTF-8 puts an Â before them.
DEGREE = "Â?[°º˚]"
_NUMBER = r"\d{1,9}(?:[.,]\d*)?(?:e[-+]\d\d?)?"
_SIDE = "north|south|east|west|[NSEW]"
_MINUTE = "'\u2032\u2019\u00b4"
_ANGLE = re.compile(
    rf"(?P<before>{_SIDE})? ?(?P<sign>[-+\u2212\u2013])?(?P<degrees>{_NUMBER})"
    rf"(?:(?: ?(?:{DEGREE}|deg|d|:) ?| )"
    # A small s after an m stands for seconds. Any other stands for south.
    rf"(?:(?P<minutes>{_NUMBER})(?:(?: ?(?:[{_MINUTE}:]|(?P<m>m)) ?| )"
    rf"(?:(?P<seconds>{_NUMBER}) ?(?:[\"\u2033\u201d]|[{_MINUTE}]{{2}}|(?(m)(?-i:s)))?)?)?)?)?"
    rf" ?(?P<after>{_SIDE})?",
    re.IGNORECASE,
)


class Angle(NamedTuple):
    value: float
    """With the sign that was written, whatever its side."""
    side: str
    """N, S, E or W, or nothing."""
    in_degrees: bool
    """Whether its spelling shows that it is no distance on a flat map."""


def parse_angle(cell: str) -> Angle | None:
    match = _ANGLE.fullmatch(" ".join(cell.split()))
    if not match or (match["before"] and match["after"]):
        return None
    parts = [float(part.replace(",", ".")) for part in match.group("degrees", "minutes", "seconds") if part]
    # Rounding may leave 60 seconds.
    if any(part % 1 for part in parts[:-1]) or max(parts[1:], default=0) > 60:
        return None
    size = sum(part / 60**k for k, part in enumerate(parts))
    side = (match["before"] or match["after"] or "")[:1].upper()
    in_degrees = len(parts) > 1 or bool(re.search(DEGREE, cell) or (side and size <= 360))
    return Angle(size if match["sign"] in (None, "+") else -size, side, in_degrees)


def is_whole(cell: str) -> bool:
    angle = parse_angle(cell)
    return bool(angle and angle.value.is_integer())


def is_coordinate(cell: str) -> bool:
    """Whether it is a number, or an angle that could not as well be a name or a time, like W01 or 12:30."""
    angle = None if is_number(cell) else parse_angle(cell)
    return is_number(cell) or bool(angle and re.search(DEGREE + "|[., :]" * bool(angle.side), cell))


def parse_angles(cells: Sequence[str], where: Callable[[int], str]) -> list[Angle]:
    angles = []
    for k, cell in enumerate(cells):
        if not (angle := parse_angle(cell)):
            problem = f"{quoted(cell)} is no coordinate" if cell else "a coordinate is missing"
            raise ValueError(f"{where(k)}, {problem}. Write it like -48.2, 48.2°S or 48°12'30\"S.")
        angles.append(angle)
    return angles


def signed(angles: Sequence[Angle], sides: str, default: str, where: Callable[[int], str]) -> np.ndarray:
    """The values along one axis, whose `sides` are "EW" or "NS". The header may name a `default` side."""
    plus, minus = sides[0], sides[1]
    some_minus = any(angle.side == minus for angle in angles)
    for k, (value, side, _) in enumerate(angles):
        if side and side not in sides:
            raise ValueError(
                f"{where(k)}, {side} stands where {plus} or {minus} belongs. "
                "Correct the cell, or write lat and lon above the right columns."
            )
        if value < 0 and (side == plus or (not side and default == minus)):
            problem = f"{value:g} {side or default} could mean {plus} or {minus}"
        elif value > 0 and some_minus and not (side or default):
            problem = f"{value:g} has no {plus} or {minus}, while other rows do"
        else:
            continue
        raise ValueError(
            f"{where(k)}, {problem}. Give every row {plus} or {minus} and no sign; "
            f"or write {minus} as a minus sign, and take it out of the header."
        )
    return np.array([-abs(value) if (side or default) == minus else value for value, side, _ in angles])
