"""JAX's default random numbers on the host, bit for bit, so that a known key waits for no compiler.

They are the Threefry-2x32 hash of a counter (Salmon et al., "Parallel random numbers: as easy as 1, 2, 3").
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcopy.backend import is_staged

_WORD = 0xFFFFFFFF
_PARITY = 0x1BD11BDA
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


class HostKey(NamedTuple):
    """The two words of a known key. Those of `jax.random.key(seed)` are 0 and the seed."""

    high: int
    low: int


Key = Array | HostKey


def on_host_if_known(key: Array) -> Key:
    """A `HostKey`, unless the key is traced or JAX has been set to draw in another way."""
    is_default = jax.random.key_impl(key) == "threefry2x32" and jax.threefry_partitionable.value
    return HostKey(*key_words(key).tolist()) if is_default and not is_staged(key) else key


def key_words(key: Key) -> np.ndarray:
    return np.array(key if isinstance(key, HostKey) else jax.random.key_data(key), np.uint32)


def fold_in(key: Key, number: Any) -> Key:
    """`jax.random.fold_in` for either kind of key. On the host, an array of numbers gives as many keys."""
    if isinstance(key, HostKey):
        return HostKey(*_hash(key, number.astype(np.uint64) if np.ndim(number) else int(number)))
    return jax.random.fold_in(key, number)


def random_words(key: Key, shape: tuple[int, ...]) -> Array:
    """`jax.random.bits` in uint32, for either kind of key."""
    if not isinstance(key, HostKey):
        return jax.random.bits(key, shape, np.uint32)
    return words_at(key, np.arange(math.prod(shape))).reshape(shape)


def words_at(key: HostKey, places: np.ndarray) -> Array:
    """Only these of the flattened `random_words`. An array of keys is broadcast against them."""
    first, second = _hash(key, places.astype(np.uint64))
    return first ^ second


def _hash(key: HostKey, counter: Any) -> tuple[Any, Any]:
    """Two words for a 64-bit counter, which is a Python int or an array of them."""
    x, y = counter >> 32, counter & _WORD
    wrap: Any = _WORD.__and__
    if isinstance(counter, np.ndarray) or isinstance(key.low, np.ndarray):  # These wrap round by themselves.
        x, y, wrap = np.asarray(x, np.uint32), np.asarray(y, np.uint32), np.asarray
    schedule = (key.high, key.low, key.high ^ key.low ^ _PARITY)
    x, y = wrap(x + schedule[0]), wrap(y + schedule[1])
    for block in range(1, 6):
        for distance in _ROTATIONS[(block - 1) % 2]:
            x = wrap(x + y)
            y = wrap(y << distance | y >> (32 - distance)) ^ x
        x, y = wrap(x + schedule[block % 3]), wrap(y + (schedule[(block + 1) % 3] + block & _WORD))
    return x, y
