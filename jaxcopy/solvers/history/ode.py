"""A stiff epoch of a few demes that grow, as a differential equation on the unordered pairs."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from jaxcopy.backend import log_sum_exp
from jaxcopy.linalg.radau import Equation, integrate
from jaxcopy.model.epochs.epoch import Epoch
from jaxcopy.solvers.history.progress import Progress
from jaxcopy.solvers.history.squaring import as_array, as_states, orderings, state_generator

_MOST_GROWTH = 0.3  # Of log c, while one Jacobian serves.
_WIDEST_LOG = 1200  # Of the ratio of two shares. The exponential of half of it is still a float.


class _States:
    """Some of the unordered pairs, and the links between them in both directions."""

    def __init__(self, epoch: Epoch, kept: Any) -> None:
        self.epoch, (demes, others) = epoch, (index[kept] for index in np.triu_indices(epoch.size))
        self.together = (np.arange(epoch.size)[:, None] == demes) & (demes == others)  # Demes by states.
        self.hops = state_generator(dataclasses.replace(epoch, c=0 * epoch.c, growth=None))[kept][:, kept]
        self.here, self.there = np.nonzero(np.maximum(self.hops, self.hops.T) > 0)
        self.out, self.back = self.hops[self.here, self.there], self.hops[self.there, self.here]
        self._sum = csr_array(
            (np.ones(len(self.here)), (self.here, range(len(self.here)))), (len(demes), len(self.here))
        )

    def total(self, by_link: Any) -> Any:
        return (self._sum @ by_link.T).T

    def solve(
        self, slopes: Any, jacobian: Any, scale: Any, x: Any, now: Any, times: Any, rtol: Any, is_check: bool
    ) -> Iterator:
        """The check takes polynomials of a lower degree."""

        def lifetime(time: Any) -> Any:
            return _MOST_GROWTH / np.abs(self.epoch.growth_at(time)).max()

        equation, first = Equation(slopes, jacobian, lifetime, scale), now or 1 / self.epoch.fastest()
        return integrate(equation, x, now, times, first, max(rtol / 50, 3e-13), 8 if is_check else 10)


def path(epoch: Epoch, start: Progress, possible: Any, times: Any, rtol: Any, is_check: bool) -> Iterator:
    """phi and log survival at each time.

    The unknowns are the logarithms of each state's share, and last of the survival. So a share keeps its
    digits however small it gets. A state that nothing enters loses the integral of its c, which is known and
    may be huge, and is left out of its unknown.
    """
    kept, weights = as_states(possible), orderings(epoch.size)
    states, found = _States(epoch, kept), as_states(start.x) * weights
    fed, size = (states.hops > 0).any(axis=0), kept.sum()

    def parts(time: Any, x: Any) -> tuple[Any, Any, Any, Any]:
        """The logarithms of the shares; the shares; c; and the root of each link's ratio of shares."""
        logs = x[..., :-1] - epoch.c_until(time) @ states.together * ~fed
        shares = np.exp(logs - logs.max(axis=-1, keepdims=True))
        gaps = (logs[..., states.there] - logs[..., states.here]).clip(-_WIDEST_LOG, _WIDEST_LOG)
        c = epoch.c_at(time) @ states.together * (size > 1)  # A lone state only drains.
        return logs, shares / shares.sum(axis=-1, keepdims=True), c, np.exp(gaps / 2)

    def slopes(times: Any, x: Any) -> Any:
        _, shares, c, roots = parts(times, x)
        moved = states.total((states.back * roots - states.out / roots) * roots)
        # The mean of `moved` is 0 but for rounding, which beside fast hops would pass for merging.
        rate, drift = ((shares * part).sum(axis=1, keepdims=True) for part in (c, moved))
        return np.hstack([moved - drift + (rate - fed * c), -rate])

    def jacobian(time: Any, x: Any) -> Any:
        """Without that of `rate`, which moves every logarithm alike and so changes no slope."""
        roots, matrix = parts(time, x)[-1], np.zeros((size + 1, size + 1))
        matrix[states.here, states.there] = states.back * roots * roots
        return matrix - np.diag(matrix.sum(axis=1))

    first = np.log(found[kept].clip(np.finfo(float).tiny)) + epoch.c_until(start.now) @ states.together * ~fed
    unknowns = states.solve(
        slopes, jacobian, lambda x: 1 + abs(x) / 50, np.append(first, 0), start.now, times, rtol, is_check
    )
    for time, x in zip(times, unknowns, strict=False):
        logs, found[kept], _, _ = parts(time, x)
        yield as_array(found / weights, epoch.size), x[-1] + log_sum_exp(logs)


def mean_times(epoch: Epoch, later: Any, until: Any, rtol: Any, is_check: bool) -> Any:
    states, x = _States(epoch, slice(None)), as_states(later)
    shortest = min(1 / epoch.fastest(until), until / 1000)  # No time at the end will be much below this.

    def slopes(times: Any, x: Any) -> Any:
        moved = states.total(states.out * (x[:, states.there] - x[:, states.here]))
        return moved - epoch.c_at(times) @ states.together * x + 1

    def jacobian(time: Any, _: Any) -> Any:
        return states.hops - np.diag(epoch.c_at(time) @ states.together)

    found = states.solve(slopes, jacobian, lambda x: abs(x) + shortest, x, 0.0, [until], rtol, is_check)
    return as_array(next(found, np.nan * x), epoch.size)
