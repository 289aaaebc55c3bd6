"""A family that the user's own function draws, and the checks that it always draws the same networks."""

import hashlib
import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxcopy.ensembles.ensemble import as_member
from jaxcopy.ensembles.members import Goal, Row, failure, is_out_of_memory
from jaxcopy.networks.network import Network

Draw = Callable[[int, int], Any]
"""Takes n and a seed, and gives a `Network` or a networkx graph."""

_MOST_CHECKED_DRAWS, _MOST_CHECKED_SITES = 8, 2**14  # For each n: a fraction of a second.
_one_at_a_time = threading.Lock()  # A function may seed a global generator, and then draw from it.


def seed_of(scan_seed: int, n: int, realisation: int) -> int:
    """Consecutive numbers from a random start, so that no two realisations of one n share a seed."""
    return (int(np.random.SeedSequence([scan_seed, n]).generate_state(1)[0]) + realisation) % 2**32


def member(draw: Draw, n: int, seed: int, goal: Goal) -> Network | Row:
    """The network that the function draws, or a row that says why there is none."""
    try:
        with _one_at_a_time, jax.threefry_partitionable(True):
            drawn = as_member(draw(n, seed), goal)
    except Exception as error:
        if isinstance(error, MemoryError) or is_out_of_memory(error):
            raise
        return failure(f"The family's function raised {type(error).__name__}: {error}", goal, n)
    return drawn if isinstance(drawn, Network) else failure(drawn["reasons"], goal, n)


def digest(drawn: Network | Row) -> int:
    """63 bits that change with any link or weight. They are 0 if there is no network."""
    if not isinstance(drawn, Network):
        return 0
    sources, targets, weights = drawn.links()
    facts = np.concatenate([[drawn.num_sites, drawn.directed], sources, targets]).astype("<i8")
    # Another machine's libraries may round the last digits of a weight differently.
    return int.from_bytes(hashlib.sha256(facts.tobytes() + weights.astype("<f4").tobytes()).digest()[:8]) >> 1


def first_digests(draw: Draw, n: int, scan_seed: int, most: int) -> list[int]:
    count = min(most, _MOST_CHECKED_DRAWS, max(_MOST_CHECKED_SITES // n, 1))
    return [digest(member(draw, n, seed_of(scan_seed, n, k), Goal(0))) for k in range(count)]


def require_same_draws(draw: Draw, scan_seed: int, known: Mapping[int, Sequence[int]], remedy: str) -> None:
    """`known` holds, for some n, the digests of the realisations from 0 on."""
    for n, digests in known.items():
        now = first_digests(draw, n, scan_seed, len(digests))
        if now != list(digests[: len(now)]):
            raise ValueError(
                f"The family's function draws other networks than before, from the same seed at n = {n}. "
                + remedy
            )
