"""How many events fall in a slice of time, and of which kind each is."""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxcopy.backend.streams import as_words, below
from jaxcopy.backend.xla import take
from jaxcopy.tracing import pytree


def poisson_table(mean: Array, most: int) -> tuple[Array, Array]:
    """The counts within ten standard deviations of a mean below `most`, and their running Poisson weight."""
    least = jnp.maximum(mean - 10 * jnp.sqrt(mean), 0).astype(int)
    counts = least + jnp.arange(20 * math.isqrt(most))
    logs = jnp.cumsum(jnp.where(counts > least, jnp.log(mean / counts), 0))
    return jnp.minimum(counts, most), jnp.cumsum(jnp.exp(logs - logs.max()))


@pytree
class AliasTable:
    """One weighted choice in constant time: pick a bucket, then its own index or its alias."""

    keep: Array
    alias: Array

    def __call__(self, first: Array, second: Array) -> Array:
        bucket = below(first, len(self.keep))
        return jnp.where(second >> 1 < take(self.keep, bucket), bucket, take(self.alias, bucket))


def alias_table(weights: Array) -> AliasTable:
    """Lay the light buckets' gaps end to end, and the heavy buckets' surpluses beside them.

    A gap is filled by the heavy bucket that lies beside its start. What that one gives beyond its surplus
    leaves a gap of its own, which the next heavy bucket fills.
    """
    size = 2 ** math.ceil(math.log2(len(weights)))
    mass = jnp.pad(weights / weights.sum() * size, (0, size - len(weights)))
    heavy = mass >= jnp.minimum(mass.max(), 1)
    heavy_buckets = jnp.flatnonzero(heavy, size=size)
    gap_ends = lax.cummax(jnp.cumsum(jnp.where(heavy, 0, 1 - mass)))  # Rounding must not turn a total back.
    gap_starts = jnp.pad(gap_ends[:-1], (1, 0))
    surplus_ends = lax.cummax(jnp.cumsum(jnp.where(heavy, mass - 1, 0)))
    rank = jnp.cumsum(heavy)

    first_surplus_past_gap = jnp.searchsorted(surplus_ends, gap_starts, side="right")
    filler = jnp.where(heavy, rank, jnp.append(rank - heavy, rank[-1])[first_surplus_past_gap])
    given_beyond_surplus = jnp.append(0, gap_ends)[jnp.searchsorted(gap_starts, surplus_ends)] - surplus_ends
    keep = jnp.where(heavy, jnp.clip(1 - given_beyond_surplus, 0, 1), mass)
    return AliasTable(as_words(keep), heavy_buckets[jnp.minimum(filler, rank[-1] - 1)].astype(jnp.int32))
