"""Coalescence times and their adjoint for any rates, both from one resolvent."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxcopy.backend import Engine, evaluate, inner, overwrite, xp
from jaxcopy.inference.links import Gradient, Links, dense_rates
from jaxcopy.model.model import Model
from jaxcopy.model.prepared import Prepared, prepare
from jaxcopy.operators.matrices import Dense
from jaxcopy.solvers.reduction.resolvent import Resolvent, general_resolvent

# A solve is one correction of the last one's answer, so its error follows the length of the optimiser's step.
_ACCURACY = 1e-5


class _Forward(NamedTuple):
    resolvent: Resolvent
    times: Array
    residual: Array
    """1 + B T, which is 0 for the exact times."""


class DirectedTimes:
    """The times among the `sampled` sites, for one set of rates after another."""

    def __init__(self, links: Links, sampled: np.ndarray, engine: Engine) -> None:
        self._links, self._sampled, self._engine = links, sampled, engine
        self._times: Any = np.zeros((links.num_sites,) * 2)
        self._adjoint: Any = self._times

    def solve(self, rates: np.ndarray, c: np.ndarray) -> np.ndarray:
        model = Model(Dense(evaluate(dense_rates, self._links, rates)), c, np.ones(()), False)  # type: ignore[arg-type]
        self._model, self._rates = prepare(model, strict=False), rates
        self._forward = self._engine.run(_times, self._model, self._times)
        return np.asarray(self._forward.times)[np.ix_(self._sampled, self._sampled)]

    def gradient(self, by_times: np.ndarray) -> Gradient:
        """Of a loss whose derivative by the last `solve`'s times is the symmetric array `by_times`."""
        solved = (self._links, self._rates, self._sampled, self._model, self._forward)
        gradient, adjoint = self._engine.run(_gradient, *solved, by_times, self._adjoint)
        if np.isfinite(gradient.correction):  # The next solves start from these, unless they failed.
            self._times, self._adjoint = self._forward.times, adjoint
        return gradient


def _times(model: Prepared, guess: Array) -> _Forward:
    """-B T = 1. The prepared model's B is the true one over `model.unit`."""
    resolvent, pairs = general_resolvent(model, xp.zeros(())), model.pairs()
    times = guess + resolvent(1 / model.unit + pairs.accurately(guess), _ACCURACY)
    return _Forward(resolvent, times, 1 + model.unit * pairs.accurately(times))


def _gradient(
    links: Links,
    rates: Array,
    sampled: Array,
    model: Prepared,
    forward: _Forward,
    by_times: Array,
    guess: Array,
) -> tuple[Gradient, Array]:
    """With -B^T adjoint = dloss/dT, the loss moves by the sum of adjoint * (dB T)."""
    source = overwrite(xp.zeros_like(guess), xp.ix_(sampled, sampled), by_times / model.unit)
    adjoint = guess + forward.resolvent.T(source + model.pairs(transposed=True)(guess), _ACCURACY)
    times = forward.times
    # Link e moves a lineage from its target to its source, and either lineage of a pair may take it.
    change_on_hop = times[links.sources] - times[links.targets]
    by_links = 2 * rates * xp.einsum("ek,ek->e", adjoint[links.targets], change_on_hop)
    by_c = -model.unit * model.c * xp.diag(adjoint) * xp.diag(times)
    return Gradient(by_links, by_c, inner(adjoint, forward.residual)), adjoint
