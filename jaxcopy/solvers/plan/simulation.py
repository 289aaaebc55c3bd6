"""How much of a simulation is done at once."""

_INDIVIDUALS_AT_ONCE, _RUNS_AT_ONCE = 2**22, 2**14  # Enough to fill a GPU, in about a gigabyte.
_LINEAGES_AT_ONCE = 4096  # Over all lanes, so that a step's arrays are of one size whatever the sample.


def runs_at_once(individuals: int, replicates: int) -> int:
    """On a card. The groups are of one size, so that they share a program."""
    groups = -(-replicates // max(min(_INDIVIDUALS_AT_ONCE // individuals, _RUNS_AT_ONCE), 1))
    return -(-replicates // groups)  # Both divisions round up.


def events_at_once(individuals: int) -> int:
    """The room in a slice of time: enough to pay for its look at every individual."""
    return min(max(2 * individuals, 512), 2**16)


def genealogies_at_once(members: int, replicates: int) -> int:
    return min(replicates, max(_LINEAGES_AT_ONCE // max(members, 4), 1))
