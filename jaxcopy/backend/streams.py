"""Random 32-bit words in bulk, and the numbers and weighted choices that they stand for.

Choices compare integers, so a chance is resolved to 2^-31 in either precision, and zero stays zero.
"""

import contextlib
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcopy.backend import is_on_host, xp
from jaxcopy.backend.random import on_host_if_known, random_words
from jaxcopy.precision import float_type

CERTAIN = 2**31
"""A chance of 1, as a word."""

_BELOW_ONE = 2.0**-32 * (1 - 2.0**-24)  # Keeps the largest word below 1 in float32, so that no wait is 0.


def open_stream(key: Any) -> Array:
    """The state that `draw` starts from. A known key compiles nothing."""
    with contextlib.suppress(TypeError, ValueError):
        if jax.random.key_data(key).ndim == 1:
            return random_words(on_host_if_known(key), (4,))
    raise ValueError(
        f"key is {key!r:.60}, but must be one random key, such as jax.random.key(0). "
        "Map over several with jax.vmap."
    )


def draw(stream: Array, half_count: int, shape: tuple[int, ...]) -> tuple[Array, list[Array]]:
    """The advanced stream, and 2 x `half_count` arrays of words, each of this shape.

    Each engine uses its fastest generator. Those make 64 bits at a time, so the arrays come in twos.
    """
    if is_on_host():
        count = 2 * half_count * math.prod(shape)
        words = np.random.SFC64(np.asarray(stream)).random_raw(2 + count // 2).view(np.uint32)
        return words[:4].copy(), list(words[4:].reshape(-1, *shape))  # type: ignore[return-value]
    return lax.platform_dependent(
        stream,
        cpu=lambda stream: _draw_on_cpu(stream, half_count, shape),
        default=lambda stream: _draw_on_card(stream, half_count, shape),
    )


def _draw_on_card(stream: Array, half_count: int, shape: tuple[int, ...]) -> tuple[Array, list[Array]]:
    """With no branch to wait at, and for all members of a `vmap` at once."""
    key = jax.random.wrap_key_data(stream[:2] ^ stream[2:], impl="threefry2x32")
    words = jax.random.bits(key, (4 + 2 * half_count * math.prod(shape),), jnp.uint32)
    return words[:4], list(words[4:].reshape(-1, *shape))


def _draw_on_cpu(stream: Array, half_count: int, shape: tuple[int, ...]) -> tuple[Array, list[Array]]:
    """XLA's own Threefry is several times faster on a CPU than `jax.random`'s.

    Under `vmap` it would read only the first stream, so it is mapped in sequence.
    """
    has_uint64 = float_type().itemsize == 8
    num_rows, dtype = (half_count, jnp.uint64) if has_uint64 else (2 * half_count, jnp.uint32)
    size = (num_rows * math.prod(shape),)

    @jax.custom_batching.sequential_vmap
    def generate(stream: Array) -> tuple[Array, Array]:
        # The condition always holds. Without it, the compiler generates the bits anew for each of their uses.
        return lax.cond(
            stream.any(),
            lambda: tuple(lax.rng_bit_generator(stream, size, dtype, lax.RandomAlgorithm.RNG_THREE_FRY)),
            lambda: (stream + 1, jnp.zeros(size, dtype)),
        )

    stream, bits = generate(stream)
    rows = bits.reshape(-1, *shape)
    return stream, [
        half.astype(jnp.uint32) for row in rows for half in ((row, row >> 32) if has_uint64 else (row,))
    ]


def uniform(words: Array) -> Array:
    """Uniform strictly between 0 and 1."""
    values = (words.astype(float_type()) + 0.5) * 2.0**-32
    return xp.minimum(values, 1 - np.finfo(values.dtype).epsneg)


def exponential(words: Array) -> Array:
    """Exponential with mean 1. A float32 logarithm is several times faster, and a word holds little more."""
    return -xp.log((words.astype(np.float32) + 0.5) * _BELOW_ONE).astype(float_type())


def below(words: Array, count: Array | int) -> Array:
    """Uniform over 0 .. count - 1, but for the modulo bias.

    The 2^32 words do not divide evenly, so a value's chance is off by up to 2^-32, or count / 2^32 of itself.

    The host takes the value from the high bits of the word, and a compiled program from the remainder, which
    depends on the lowest bit. So only on the host is that bit free for another choice.
    """
    if is_on_host():  # NumPy multiplies much faster than it divides.
        return np.multiply(words, count, dtype=np.int64) >> 32  # type: ignore[return-value]
    return lax.rem(words, jnp.asarray(count, jnp.uint32)).astype(jnp.int32)


def weighted_index(words: Array, cumulative: Array) -> Array:
    """An index, by bisection of the weights' running total."""
    found = xp.searchsorted(cumulative, uniform(words) * cumulative[-1], side="right")
    return xp.minimum(found, len(cumulative) - 1)


def as_words(chances: Array) -> Array:
    """Chances as whole multiples of 2^-31."""
    return xp.round(chances * float(CERTAIN)).astype(jnp.uint32)
