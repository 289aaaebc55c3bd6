"""The paper's networks: the ring, the complete network and the small worlds between them."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # Its submodules load on first use.
from jax import Array

from jaxcopy.backend import to_device
from jaxcopy.backend.random import Key, on_host_if_known
from jaxcopy.checks import on_device, whole_number
from jaxcopy.memory import require_memory, square_bytes
from jaxcopy.networks.network import Network
from jaxcopy.networks.sampling import LayoutOverflowError, Sampler
from jaxcopy.operators.matrices import Dense, Sparse
from jaxcopy.precision import float_type
from jaxcopy.tracing import is_traced

_BYTES_PER_RING_SITE = 340  # At the peak of building it and then its model.


def ring(n: int) -> Network:
    """Make a ring: n sites in a circle, each linked to its two neighbours.

    Args:
        n: the number of sites.

    Returns:
        An undirected `Network`, with its sites in order round the circle.

    Raises:
        ValueError: if n is no positive whole number, or the links would not fit in memory.

    Example:
        >>> print(sorted(jc.ring(6).to_networkx()[0]))
        [1, 5]
    """
    n = whole_number("n", n)
    require_memory(n * _BYTES_PER_RING_SITE, f"A ring of {n:,} sites", "Use fewer sites.")
    if n <= 3:
        return complete(n)
    sites = np.arange(n)
    forward = scipy.sparse.csr_array((np.ones(n), (sites, (sites + 1) % n)), (n, n))
    return Network.from_adjacency(forward + forward.T, directed=False)


def complete(n: int) -> Network:
    """Make a complete network: n sites, each linked to every other.

    Args:
        n: the number of sites.

    Returns:
        An undirected `Network`.

    Raises:
        ValueError: if n is no positive whole number, or an n x n array would not fit in memory.

    Example:
        >>> jc.complete(5).to_networkx().number_of_edges()
        10
    """
    n = whole_number("n", n)
    require_memory(square_bytes(n, 3), f"A complete network of {n:,} sites", "Use fewer sites.")
    return Network(Dense(on_device(1 - np.eye(n, dtype=float_type()))), directed=False)


def small_world(key: Array, n: int, p: float) -> Network:
    """Draw a small world: a ring of n sites, plus a link between each other pair with probability p.

    It runs under `jit` and `vmap` over keys, with n and p static. A known key compiles nothing.

    Args:
        key: a JAX random key. It gives the same network in either precision and on any device, and
            independent ones for different n or p.
        n: the number of sites.
        p: from 0, for the ring, to 1, for the complete network. A site has about n p shortcuts.

    Returns:
        An undirected `Network`, with its sites in order round the ring.

    Raises:
        ValueError: if an argument is out of range, or the links would not fit in memory. Also for the one
            sparse sample in about 10^11 that outgrows the layout which n and p fix; under a transformation
            that one has NaN weights.

    Example:
        >>> world = jc.small_world(jax.random.key(0), 100, 0.01)
        >>> world.to_networkx().number_of_edges()
        162
    """
    key, n, p = checked_key(key), whole_number("n", n), checked_probability(p)
    return to_device(draw_small_world(on_host_if_known(key), n, p))


def draw_small_world(key: Key, n: int, p: float) -> Network:
    """`small_world` of checked arguments. What a `HostKey` draws stays on the host."""
    if p == 0 or n <= 3:
        return ring(n)
    if p == 1:
        return complete(n)
    matrix = Sampler.of(n, p).draw(key)
    if isinstance(matrix, Sparse) and not is_traced(matrix) and np.isnan(np.asarray(matrix.values)[0]):
        raise LayoutOverflowError(
            f"This small world has more links than the layout for n = {n}, p = {p:g}. Use another key."
        )
    return Network(matrix, directed=False)


def checked_key(key: Any) -> Array:
    """One typed random key, from either of JAX's forms."""
    if getattr(key, "dtype", None) == np.uint32 and key.shape == (2,):
        return jax.random.wrap_key_data(key)
    if not (isinstance(key, Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ()):
        raise ValueError(f"key is {key!r:.80}, but must be one random key, such as jax.random.key(0).")
    return key


def checked_probability(p: Any) -> float:
    if is_traced(p):
        raise ValueError("p fixes the shapes of arrays, so it cannot be traced. Make it static.")
    p = p.item() if getattr(p, "shape", None) == () else p
    if not isinstance(p, numbers.Real) or not 0 <= float(p) <= 1:
        raise ValueError(f"p is {p!r}, but must be a number from 0 to 1.")
    return abs(float(p))  # Not -0.0.
