"""The last step of every choice that a reader makes: take the one plausible reading, or ask."""

import shlex
from collections.abc import Iterable
from typing import NamedTuple, NoReturn

_MAX_SHOWN = 6  # More readings would bury the likely ones, which come first.
_MAX_VALUE_LENGTH = 100  # The value of a flag comes from the file, where it may have any length.


class Reading(NamedTuple):
    """One way to read a file."""

    answer: str
    """What selects it: a flag, or a change to the file."""
    outcome: str
    """When it is the right one, or what it gives."""


def ask(doubt: str, readings: Iterable[Reading]) -> NoReturn:
    """Stop, and show each reading beside the answer that selects it."""
    choices = [f"{answer} {outcome}" for answer, outcome in readings]
    shown = "; or ".join(choices[:_MAX_SHOWN]) + "; and so on" * (len(choices) > _MAX_SHOWN)
    raise ValueError(f"{doubt} {'Give ' * shown.startswith('--')}{shown}.")


def flag(name: str, value: str) -> str:
    """A flag as it would be typed in a shell."""
    return f"--{name} {shlex.quote(value[:_MAX_VALUE_LENGTH])}"
