"""Sums over the entries of each row of a sparse matrix, in a compiled program whose shapes ignore the links.

A CPU scatters. A card would scatter in any order, and so round differently from one run to the next, which
Lanczos' method cannot bear when it repeats its steps. It gathers instead, and so does an exported program.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcopy.backend.targets import by_target
from jaxcopy.backend.xla import materialised, take

_UNROLL = 32  # More gathers than this in one pass compile slowly and gain nothing.
_BLOCK_DEGREES = (
    1.5  # A block holds so many mean rows. Smaller blocks take more memory, and larger more work.
)

Term = Callable[[Array], Array]
"""Gives what each of some entries adds to its row: a number, or a row of numbers."""


@jax.custom_jvp
def row_sums(rows: Array, starts: Array, values: Array) -> Array:
    """The sum of the values in each row."""

    def by_gathers(_: Array, starts: Array, values: Array) -> Array:
        return gathered_sums(lambda entries: take(values, entries), starts, len(values))

    like = jax.ShapeDtypeStruct((len(starts) - 1,), values.dtype)
    return by_target(like, rows, starts, values, cpu=scattered_sums, card=by_gathers, exported=by_gathers)


@row_sums.defjvp
def _row_sums_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The transpose of a scatter is one gather."""
    return row_sums(*primals), scattered_sums(*primals[:2], tangents[2])


def scattered_sums(rows: Array, starts: Array, terms: Array) -> Array:
    return jax.ops.segment_sum(terms, rows, len(starts) - 1, indices_are_sorted=True)


def gathered_sums(term: Term, starts: Array, room: int) -> Array:
    """The sum of the terms in each row, of `room` entries in all.

    A row of usual length is gathered entry by entry. A hub takes only its two ends in that way. The whole
    blocks of entries between them come from a tree of sums, of which it needs at most two on each level.
    """
    first, stop, size = starts[:-1], starts[1:], len(starts) - 1
    block = max(int(_BLOCK_DEGREES * room / size), 2)
    slots = 2 * block - 2
    is_hub = stop - first > slots
    low, high = jnp.where(is_hub, -(-first // block), 0), jnp.where(is_hub, stop // block, 0)
    head, skipped = low * block - first, (high - low) * block

    def at_the_ends(slot: Array) -> Array:
        entry = first + slot + jnp.where(slot >= head, skipped, 0)
        return _term_if(entry < stop, term, entry)

    blocks = jnp.arange(max(room // block, 1), dtype=starts.dtype)
    owner = jnp.minimum(
        jnp.searchsorted(stop, blocks * block, side="right", method="scan_unrolled"), size - 1
    )
    needed = (take(low, owner) <= blocks) & (blocks < take(high, owner))
    level = _sum_over(block, lambda slot: _term_if(needed, term, blocks * block + slot))

    total = _sum_over(slots, at_the_ends)
    for _ in range((size // block).bit_length()):
        level = materialised(level)
        node = functools.partial(take, level)
        total = total + _term_if((low < high) & (low % 2 == 1), node, low)
        total = total + _term_if((low < high) & (high % 2 == 1), node, high - 1)
        if len(level) < 2:
            break
        low, high, level = (low + 1) // 2, high // 2, level[:-1:2] + level[1::2]
    return total


def _term_if(wanted: Array, term: Term, entries: Array) -> Array:
    """Where it is not wanted, entry 0 is read, which stays in the cache."""
    found = term(jnp.where(wanted, entries, 0))
    return jnp.where(wanted.reshape(-1, *[1] * (found.ndim - 1)), found, 0)


def _sum_over(count: int, term: Callable[[Array], Array]) -> Array:
    """The sum of term(k) for k below `count`, in passes that the compiler fuses."""
    width = min(count, _UNROLL)

    def one_pass(k: Array | int, total: Array) -> Array:
        return sum((term(jnp.int32(k * width + slot)) for slot in range(width)), total)

    whole = count // width
    rest = [term(jnp.int32(slot)) for slot in range(whole * width, count)]
    total = sum(rest, jnp.zeros_like(jax.eval_shape(term, jnp.int32(0))))
    return one_pass(0, total) if whole == 1 else lax.fori_loop(0, whole, one_pass, total)
