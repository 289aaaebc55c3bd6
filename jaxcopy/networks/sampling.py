"""Drawing small worlds in a layout that n and p fix. A change here changes the network that a seed gives."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy  # Its submodules load on first use.
from jax import Array

from jaxcopy.backend import on_host, overwrite, search_sorted, while_loop, xp
from jaxcopy.backend.random import HostKey, Key, fold_in, random_words, words_at
from jaxcopy.memory import require_memory, square_bytes
from jaxcopy.operators.matrices import Dense, Matrix, Sparse, prefers_dense
from jaxcopy.precision import float_type
from jaxcopy.tracing import pytree, static

_OVERFLOW = 1e-11  # The chance that a sample has more links than its layout has room for.
_BYTES_PER_ENTRY = 120  # While a sparse network is being built.


class LayoutOverflowError(ValueError):
    """A sample has more links than its layout has room for."""


@pytree
class Sampler:
    """Small worlds with 0 < p < 1. Only a sparse layout depends on p, so dense ones share a program."""

    label: Any
    """Tells one p from another. Without it the points of a scan would share their draws, and their errors."""
    threshold: Any
    n: int = static()
    sparse_p: float | None = static()

    @classmethod
    def of(cls, n: int, p: float) -> "Sampler":
        entries = n * (2 + (n - 3) * p)
        dense = prefers_dense(n, entries)
        needed = square_bytes(n, 4) if dense else entries * _BYTES_PER_ENTRY
        require_memory(needed, f"A small world of {n:,} sites with p = {p:g}", "Use a smaller n or p.")
        return cls(np.float32(p).view(np.uint32), _threshold(p), n, None if dense else p)

    def draw(self, key: Key) -> Matrix:
        """The links: in NumPy arrays for a `HostKey`, and otherwise from a compiled program."""
        if not isinstance(key, HostKey):
            return _compiled_sample(self, key)
        with on_host():
            return _sample(self, key)

    def draw_stack(self, key: HostKey, realisations: np.ndarray) -> np.ndarray:
        """The links of `draw(fold_in(key, k))` for each realisation k, in one array of dense matrices."""
        n = self.n
        if self.sparse_p is not None:
            with on_host():
                return np.array([_sample(self, fold_in(key, k)).dense() for k in realisations], float)
        keys: Any = fold_in(fold_in(fold_in(key, realisations[:, None]), n), self.label)
        sites, places = np.arange(n), np.flatnonzero(~np.tri(n, k=1, dtype=bool))
        upper = np.zeros((len(realisations), n, n), bool)
        upper.reshape(len(upper), -1)[:, places] = words_at(keys, places) < self.threshold
        upper[:, sites, (sites + 1) % n] = True
        return (upper | upper.mT).astype(float)


def _sample(sampler: Sampler, key: Key) -> Matrix:
    key = fold_in(fold_in(key, sampler.n), sampler.label)
    if sampler.sparse_p is None:
        return _sample_dense(key, sampler.n, sampler.threshold)
    return _sample_sparse(key, sampler.n, sampler.sparse_p)


_compiled_sample = jax.jit(_sample)


def _threshold(chance: Any) -> np.ndarray:
    """32 random bits fall below this with the given chance. Integers compare alike in any precision."""
    return np.minimum(np.rint(chance * 2.0**32), 2**32 - 1).astype(np.uint32)


def _sample_dense(key: Key, n: int, threshold: Array) -> Dense:
    distance = xp.arange(n)[None, :] - xp.arange(n)[:, None]
    drawn = random_words(key, (n, n)) < threshold
    upper = (distance == 1) | (distance == n - 1) | ((distance > 1) & drawn)
    return Dense((upper | upper.T).astype(float_type()))


class _Shortcuts(NamedTuple):
    """Those drawn so far. Unused slots hold n, and the last slot takes whatever is thrown away."""

    turn: Any
    offsets: Array
    """How far round the ring each site has come."""
    total: Any
    sources: Array
    targets: Array


def _sample_sparse(key: Key, n: int, p: float) -> Sparse:
    """Each site draws the links to the half of the ring ahead of it, by geometric gaps between them."""
    gap_at_most = _threshold(-np.expm1(np.arange(n // 2) * np.log1p(-p)))
    sites = xp.arange(n, dtype=xp.int32)
    # On an even ring, the pair of opposite sites belongs to the first of them.
    reach = xp.where(sites < n // 2, n // 2, (n - 1) // 2)
    room = _binomial_cap(n * (n - 3) // 2, p, _OVERFLOW)

    def draw(drawn: _Shortcuts) -> _Shortcuts:
        words = random_words(fold_in(key, drawn.turn), (n,))
        offsets = drawn.offsets + search_sorted(gap_at_most, words, side="right").astype(xp.int32)
        linked = offsets <= reach
        slots = xp.where(linked, xp.minimum(drawn.total + xp.cumsum(linked, dtype=xp.int32) - 1, room), room)
        return _Shortcuts(
            drawn.turn + 1,
            xp.minimum(offsets, n),
            drawn.total + linked.sum(dtype=xp.int32),
            overwrite(drawn.sources, slots, sites),
            overwrite(drawn.targets, slots, (sites + offsets) % n),
        )

    start = _Shortcuts(0, xp.ones_like(sites), np.int32(0), *xp.full((2, room + 1), n, xp.int32))
    drawn = while_loop(lambda drawn: (drawn.offsets < reach).any(), draw, start)

    sources = xp.concatenate([sites, drawn.sources[:room]])
    targets = xp.concatenate([(sites + 1) % n, drawn.targets[:room]])
    rows, columns = xp.concatenate([sources, targets]), xp.concatenate([targets, sources])
    order = xp.lexsort((columns, rows))
    rows, columns = rows[order], columns[order]
    starts = search_sorted(rows, xp.arange(n + 1, dtype=xp.int32)).astype(xp.int32)
    values = xp.where(drawn.total <= room, (rows < n).astype(float_type()), xp.nan)
    return Sparse(values, rows, columns, starts, xp.argsort(columns, stable=True).astype(xp.int32), starts)


@functools.lru_cache
def _binomial_cap(trials: int, p: float, chance: float) -> int:
    """A count that a binomial variable exceeds with at most this chance."""
    mean = trials * p
    counts = np.arange(int(mean), min(trials, int(mean + 12 * np.sqrt(mean)) + 40))
    exceeded = scipy.special.betainc(counts + 1.0, float(trials) - counts, p)
    return max(1, int(mean) + int((exceeded > chance).sum()))
