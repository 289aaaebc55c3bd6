"""`Epoch`: a stretch of the past in which the same demes exchange lineages at the same rates."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from scipy.special import exprel

from jaxcopy.backend import xp
from jaxcopy.checks import non_negative
from jaxcopy.operators.generator import exit_rates
from jaxcopy.operators.matrices import Matrix
from jaxcopy.operators.pairs import Pairs, finite_part, open_pairs
from jaxcopy.precision import float_type
from jaxcopy.tracing import held_fixed, is_traced, pytree, static


class Moment(NamedTuple):
    """How long ago, in two parts. In float32 one alone would lose a short epoch that lies far back."""

    rounded: Any
    rest: Any = None
    """What the working precision leaves out. None if the time was rounded before it came to us."""

    @classmethod
    def of(cls, name: str, times: Any) -> "Moment":
        def lost(part: Any) -> np.ndarray:
            exact = np.zeros(part.shape) if is_traced(part) else np.asarray(part, np.float64)
            return exact - exact.astype(float_type())

        rounded = non_negative(name, times).astype(float_type())
        rest = np.asarray(jax.tree.map(lost, times))
        came_rounded = any(getattr(part, "dtype", None) == np.float32 for part in jax.tree.leaves(times))
        return cls(rounded, None if came_rounded and not rest.any() else rest)

    def since(self, start: "Moment") -> Array:
        """How much further back this lies. A rounded time that equals the rounded start is that start."""
        gap = xp.asarray(self.rounded, float) - xp.asarray(start.rounded, float)
        other = 0.0 if start.rest is None else start.rest
        rest = xp.where(gap == 0, 0, -other) if self.rest is None else self.rest - other
        # A transformation may have rounded one of two equal rests to float32.
        return gap + held_fixed(xp.where(xp.abs(rest) <= 2e-7 * xp.abs(other), 0, rest))


class Growth(NamedTuple):
    """Sizes that change. They are known at both ends, so that none is found by subtracting large numbers."""

    oldest_c: Array
    linear: Array
    """1 for a deme whose size changes linearly, and 0 if exponentially."""


@pytree
class Epoch:
    """Time runs into the past from the younger end, and the site size is already divided out of the rates.

    Known values stay NumPy's, in float64 whatever the working precision.
    """

    start: Moment
    rates: Matrix
    c: Array
    """At the younger end."""
    growth: Growth | None = None
    entry: Array | None = None
    """The chance that a lineage in deme i of the younger epoch enters this one in deme j. None if i = j."""
    reversible: bool = static(default=False)
    duration: Any = None
    """Up to the next start. A sweep fills it in, so that the start times alone carry the derivative."""

    @property
    def size(self) -> int:
        return self.rates.size

    def c_at(self, times: Array | float) -> Array:
        """The finite part of c at these times, with the demes along a last axis."""
        times = xp.asarray(times)[..., None]
        leading = (None,) * (times.ndim - 1)
        if self.growth is None:
            return finite_part(self.c)[leading] * xp.ones_like(times)
        young, old, linear = (part[leading] for part in (self.c, *self.growth))
        linearly = self.duration / ((self.duration - times) / young + times / old)
        return xp.where(linear > 0, linearly, young * (old / young) ** (times / self.duration))

    def c_until(self, time: Any) -> Any:
        """The integral of c up to this time, in a known epoch with growth."""
        assert self.growth is not None
        change = np.log(self.c_at(time) / self.c)  # exprel(x) is (exp(x) - 1) / x.
        return (
            self.c
            * np.asarray(time)[..., None]
            * np.where(self.growth.linear, 1 / exprel(-change), exprel(change))
        )

    def growth_at(self, time: Array) -> tuple[Array, Array]:
        """(a, b), such that a further time t multiplies c by exp(a t) / (1 + b t). No deme has both."""
        assert self.growth is not None
        old, linear = self.growth
        a, b = xp.log(old / self.c), self.c_at(time) * (1 / old - 1 / self.c)
        return xp.where(linear > 0, 0, a) / self.duration, xp.where(linear > 0, b, 0) / self.duration

    def fastest(self, time: Array | float = 0.0) -> Array:
        """The largest rate at which a pair hops or merges."""
        return (2 * exit_rates(self.rates) + self.c_at(time)).max()

    def mirrored(self) -> "Epoch":
        """The same sizes in the opposite order, from the older end to the younger."""
        if self.growth is None:
            return self
        return dataclasses.replace(self, c=self.growth.oldest_c, growth=Growth(self.c, self.growth.linear))

    def pairs(self, time: Array, *, transposed: bool, shift: Array) -> Pairs:
        """B + shift"""
        c = self.c if self.growth is None else self.c_at(time)
        return Pairs.of(self.rates.T if transposed else self.rates, shift / 2 - exit_rates(self.rates), c)

    def hazards(self, time: Array | float = 0.0) -> Array:
        """The rate at which each pair merges, -B 1. Where c is infinite, one hops onto the other."""
        onto = xp.where(xp.isinf(self.c)[None, :], self.rates.dense(), 0)
        return xp.where(open_pairs(self.c), xp.diag(self.c_at(time)) + onto + onto.T, 0)
