"""JAX's default random numbers on the host, bit for bit, so that a known key waits for no compiler.

They are the Threefry-2x32 hash of a counter (Salmon et al., "Parallel random numbers: as easy as 1, 2, 3").
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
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
    return HostKey(*key_words(key).tolist()) if _is_threefry(key) and not is_staged(key) else key


def key_words(key: Key) -> np.ndarray:
    return np.array(key if isinstance(key, HostKey) else jax.random.key_data(key), np.uint32)


def fold_in(key: Key, number: Any) -> Key:
    """`jax.random.fold_in` for either kind of key. On the host, an array of numbers gives as many keys."""
    if isinstance(key, HostKey):
        return HostKey(*_hash(key, number.astype(np.uint64) if np.ndim(number) else int(number)))
    if _is_threefry(key):
        return jax.random.wrap_key_data(jnp.stack(_traced_hash(key, jnp.asarray(number, np.uint32))))
    return jax.random.fold_in(key, number)


def random_words(key: Key, shape: tuple[int, ...]) -> Array:
    """`jax.random.bits` in uint32, for either kind of key."""
    if isinstance(key, HostKey):
        return words_at(key, np.arange(math.prod(shape))).reshape(shape)
    if _is_threefry(key) and math.prod(shape) <= _WORD:
        return jnp.bitwise_xor(*_traced_hash(key, jnp.arange(math.prod(shape), dtype=np.uint32))).reshape(
            shape
        )
    return jax.random.bits(key, shape, np.uint32)


def _is_threefry(key: Array) -> bool:
    return jax.random.key_impl(key) == "threefry2x32" and jax.threefry_partitionable.value


@jax.jit
def _traced_hash(key: Array, counter: Array) -> tuple[Array, Array]:
    """On a CPU, JAX's own is a loop that takes several times as long to compile."""
    high, low = jax.random.key_data(key)
    return _rounds(high, low, 0 * counter, counter)


def words_at(key: HostKey, places: np.ndarray) -> Array:
    """Only these of the flattened `random_words`. An array of keys is broadcast against them."""
    first, second = _hash(key, places.astype(np.uint64))
    return first ^ second


def _hash(key: HostKey, counter: Any) -> tuple[Any, Any]:
    """Two words for a 64-bit counter, which is a Python int or an array of them."""
    x, y = counter >> 32, counter & _WORD
    if isinstance(counter, np.ndarray) or isinstance(key.low, np.ndarray):
        x, y = np.asarray(x, np.uint32), np.asarray(y, np.uint32)
    return _rounds(*key, x, y)


def _wrap(x: Any) -> Any:
    """To 32 bits, as arrays do by themselves."""
    return x & _WORD if isinstance(x, int) else x


def _rounds(high: Any, low: Any, x: Any, y: Any) -> tuple[Any, Any]:
    schedule = (high, low, high ^ low ^ _PARITY)
    x, y = _wrap(x + schedule[0]), _wrap(y + schedule[1])
    for block in range(1, 6):
        for distance in _ROTATIONS[(block - 1) % 2]:
            x = _wrap(x + y)
            y = _wrap(y << distance | y >> (32 - distance)) ^ x
        x, y = _wrap(x + schedule[block % 3]), _wrap(y + _wrap(schedule[(block + 1) % 3] + block))
    return x, y
