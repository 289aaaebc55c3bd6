"""Sums over the entries of each row of a sparse matrix, in a compiled program whose shapes ignore the links.

A CPU scatters. A card would scatter in any order, and so round differently from one run to the next, which
Lanczos' method cannot bear when it repeats its steps. It gathers instead, and so does an exported program.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcopy.backend.targets import by_target
from jaxcopy.backend.xla import materialised, take

_UNROLL = 32  # More gathers than this in one pass compile slowly and gain nothing.
_BLOCK_DEGREES = (
    1.5  # A block holds so many mean rows. Smaller blocks take more memory, and larger more work.
)


@jax.custom_jvp
def row_sums(rows: Array, starts: Array, values: Array) -> Array:
    """The sum of the values in each row."""

    def by_gathers(_: Array, starts: Array, values: Array) -> Array:
        return gathered_sums(
            values, jnp.zeros(len(values), starts.dtype), starts, jnp.ones((len(starts) - 1, 1), values.dtype)
        )[:, 0]

    like: Any = jax.ShapeDtypeStruct((len(starts) - 1,), values.dtype)
    return by_target(like, rows, starts, values, cpu=scattered_sums, card=by_gathers, exported=by_gathers)


@row_sums.defjvp
def _row_sums_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The transpose of a scatter is one gather."""
    return row_sums(*primals), scattered_sums(primals[0], primals[1], tangents[2])


def scattered_sums(rows: Array, starts: Array, terms: Array) -> Array:
    return jax.ops.segment_sum(terms, rows, len(starts) - 1, indices_are_sorted=True)


def gathered_sums(values: Array, columns: Array, starts: Array, x: Array, differences: bool = False) -> Array:
    """For each row i, the sum over its entries k of values_k x[columns_k], with x[i] taken off if asked."""

    @jax.custom_batching.custom_vmap
    def sums(values: Array, columns: Array, first: Array, stop: Array, x: Array) -> Array:
        return _by_ends_and_tree(values, columns, first, stop, x, differences)

    @sums.def_vmap
    def of_batch(count: int, batched: list[bool], *arguments: Array) -> tuple[Array, bool]:
        """As one matrix with a block for each member: a card's compiler does not fuse batched gathers."""
        values, columns, first, stop, x = (
            a if has else jnp.broadcast_to(a, (count, *a.shape))
            for a, has in zip(arguments, batched, strict=True)
        )
        members = jnp.arange(count, dtype=first.dtype)[:, None]
        first, stop = ((ends + members * values.shape[1]).ravel() for ends in (first, stop))
        whole = sums(
            values.ravel(), (columns + members * x.shape[1]).ravel(), first, stop, x.reshape(len(first), -1)
        )
        return whole.reshape(x.shape), True

    return sums(values, columns, starts[:-1], starts[1:], x)


def _by_ends_and_tree(
    values: Array, columns: Array, first: Array, stop: Array, x: Array, differences: bool
) -> Array:
    """A row of usual length is gathered entry by entry. A hub takes only its two ends in that way.

    The whole blocks of entries between them come from a tree of sums, and at most two from each of its
    levels.
    """
    size = len(first)
    block = max(int(_BLOCK_DEGREES * len(values) / size), 2)

    def total(entries: Array, wanted: Array, own: Array) -> Array:
        """Of each column of a table. What is not wanted reads its `own` row of x, from the cache."""
        entries = jnp.where(wanted, entries, 0)
        weights, rows = jnp.where(wanted, take(values, entries), 0), take(columns, entries)
        return _weighted_rows(
            weights, jnp.where(wanted, rows, own[None]), x, take(x, own) if differences else 0
        )

    is_hub, slots = stop - first > 2 * block - 2, jnp.arange(2 * block - 2, dtype=first.dtype)[:, None]
    low, high = jnp.where(is_hub, -(-first // block), 0)[None], jnp.where(is_hub, stop // block, 0)[None]
    ends = first[None] + slots
    ends = ends + jnp.where(ends >= low * block, (high - low) * block, 0)

    blocks = jnp.arange(max(len(values) // block, 1), dtype=first.dtype)[None]
    owner = jnp.minimum(jnp.searchsorted(stop, blocks[0] * block, side="right"), size - 1)
    needed = (take(low[0], owner)[None] <= blocks) & (blocks < take(high[0], owner)[None])
    level = total(blocks * block + slots[:block], needed, owner)

    sums, low, high = total(ends, ends < stop[None], jnp.arange(size, dtype=owner.dtype)), low[0], high[0]
    for _ in range((size // block).bit_length()):
        level = materialised(level)
        for end, node in ((low, low), (high, high - 1)):
            is_taken = (low < high) & (end % 2 == 1)
            sums = sums + jnp.where(is_taken[:, None], take(level, jnp.where(is_taken, node, 0)), 0)
        if len(level) == 1:
            break
        low, high, level = (low + 1) // 2, high // 2, level[:-1:2] + level[1::2]
    return sums


def _weighted_rows(weights: Array, rows: Array, x: Array, centre: Array | int) -> Array:
    """The sum over k of weights[k] (x[rows[k]] - centre), in passes that the compiler fuses."""
    weights, rows = materialised((weights, rows))
    if x.shape[1] == 1:
        return (weights[:, :, None] * (take(x, rows) - jnp.asarray(centre, x.dtype).reshape(1, -1, 1))).sum(0)

    def add(total: Array, slot: tuple[Array, Array]) -> tuple[Array, None]:
        return total + slot[0][:, None] * (take(x, slot[1]) - centre), None

    zeros = jnp.zeros((rows.shape[1], x.shape[1]), jnp.result_type(weights, x))
    return lax.scan(add, zeros, (weights, rows), unroll=_UNROLL)[0]
