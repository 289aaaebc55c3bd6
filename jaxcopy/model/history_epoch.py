"""`Epoch`: a stretch of the past in which the same demes exchange lineages at the same rates."""

import dataclasses
from typing import NamedTuple

from jax import Array

from jaxcopy.backend import xp
from jaxcopy.operators.generator import exit_rates
from jaxcopy.operators.matrices import Matrix
from jaxcopy.operators.pairs import SymmetricPairs, finite_part, open_pairs
from jaxcopy.tracing import pytree, static


class Growth(NamedTuple):
    """A time t further back, c has become c exp(exponential t) / (1 + linear t). No deme has both."""

    exponential: Array
    linear: Array


@pytree
class Epoch:
    """Time runs into the past, and the site size is already divided out of the rates."""

    start: Array
    """How long ago its younger end is."""
    rates: Matrix
    c: Array
    """At the younger end."""
    growth: Growth | None = None
    entry: Array | None = None
    """The chance that a lineage in deme i of the younger epoch enters this one in deme j. None if i = j."""
    reversible: bool = static(default=False)

    @property
    def size(self) -> int:
        return self.rates.size

    @property
    def fastest(self) -> Array:
        """The largest rate at which a pair changes, at the younger end."""
        return (2 * exit_rates(self.rates) + finite_part(self.c)).max()

    def c_at(self, times: Array | float) -> Array:
        """The finite part of c at these times after the start, with the demes along a last axis."""
        c, times = finite_part(self.c), xp.asarray(times)[..., None]
        c = xp.broadcast_to(c, (*times.shape[:-1], self.size))
        if self.growth is None:
            return c
        exponential, linear = (xp.broadcast_to(part, c.shape) for part in self.growth)
        return c * xp.exp(exponential * times) / (1 + linear * times)

    def after(self, time: Array) -> "Epoch":
        """The part that is left once `time` has passed."""
        if self.growth is None:
            return self
        exponential, linear = self.growth
        growth = Growth(exponential, linear / (1 + linear * time))
        return dataclasses.replace(self, c=self.c_at(time), growth=growth)

    def mirrored(self, duration: Array) -> "Epoch":
        """The same sizes in the opposite order, from the older end to the younger."""
        end = self.after(duration)
        if end.growth is None:
            return end
        return dataclasses.replace(end, growth=Growth(-end.growth.exponential, -end.growth.linear))

    def pairs(self, *, transposed: bool = False, shift: Array | float = 0.0) -> SymmetricPairs:
        """B + shift, at the younger end."""
        hops = (self.rates.T if transposed else self.rates).product()
        return SymmetricPairs(hops, exit_rates(self.rates) - shift / 2, self.c)

    def collisions(self) -> Array:
        """The rate at which each pair merges because one of them hops onto the other, where c is infinite."""
        onto = xp.where(xp.isinf(self.c)[None, :], self.rates.dense(), 0)
        return onto + onto.T

    def hazards(self) -> Array:
        """The rate at which each pair merges, -B 1, at the younger end."""
        return xp.where(open_pairs(self.c), xp.diag(finite_part(self.c)) + self.collisions(), 0)
