"""The last step of every choice that a reader makes: take the one plausible reading, or ask."""

import shlex
from typing import NoReturn

_MAX_SHOWN = 6  # More readings would bury the likely ones, which come first.
_MAX_VALUE_LENGTH = 100  # The value of a flag comes from the file, where it may have any length.


def ask(doubt: str, *readings: str) -> NoReturn:
    """Stop, and show each way to read the file.

    A reading starts with the answer that selects it: a flag, or a change to the file. It goes on to say when
    it is the right one, or what it gives.
    """
    shown = "; or ".join(readings[:_MAX_SHOWN]) + "; and so on" * (len(readings) > _MAX_SHOWN)
    raise ValueError(f"{doubt} {'Give ' * shown.startswith('--')}{shown}.")


def flag(name: str, value: str) -> str:
    """A flag as it would be typed in a shell."""
    return f"--{name} {shlex.quote(value[:_MAX_VALUE_LENGTH])}"
