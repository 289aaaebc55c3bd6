"""T2 under detailed balance with no N x N array: the reduction, with G applied by nested dissection.

A product with G costs a sweep for each pole, and more digits take more poles. But the error of the flux
enters the rate squared. So each pass applies G once to the flux, as finely as is useful by then, and corrects
the flux by conjugate directions with a coarse G. Three passes are usual.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import scipy  # Its submodules load on first use.

from jaxcopy.backend import Engine
from jaxcopy.model.prepared import Prepared
from jaxcopy.progress import report
from jaxcopy.solvers.reduction.dissection.fronts import Tree, lay_out
from jaxcopy.solvers.reduction.dissection.response import Responder
from jaxcopy.solvers.reduction.dissection.slow_modes import EPSILON, SlowModes, slow_modes
from jaxcopy.solvers.reduction.dissection.sweep import sweep
from jaxcopy.solvers.reduction.equations import (
    Inverse,
    Merging,
    Products,
    SlowPairs,
    Step,
    diagonal_inverse,
    first_rate,
    made_exact,
    newton,
    step,
    unmerged,
)
from jaxcopy.solvers.types import Relaxation, Request, Slopes, Solution, unsolved

SLOW_MODES = 20  # More would save few poles, and their pairs' diagonals take more memory than the fronts.
# The error of G in the first pass, and in later corrections. Of those tried, these took the fewest sweeps.
_FIRST, _COARSE = 0.1, 0.03
_MOST_PASSES, _MOST_CORRECTIONS = 14, 40


@dataclasses.dataclass(frozen=True)
class Setup:
    """What the plan has chosen."""

    tree: Tree
    threads: int
    """How many poles are swept at once."""
    engine_for: Callable[[int, int, int], Engine]
    """For a batch of so many fronts, with so many inner and border sites."""


class _Root(NamedTuple):
    """The slowest mode X after a pass. Its slow pairs have the norm 1, and errors are relative."""

    rate: Any
    flux: Any
    error: Any = np.inf
    flux_error: Any = np.inf
    """Squared, in the norm of K."""
    rounding: Any = 0.0
    share: Any = 1.0
    """Of the rate, that rests on the poles."""
    mixed_norm: Any = 0.0
    found: Any = None


def solve(model: Prepared, request: Request, find_setup: Callable[[], Setup | None]) -> Solution:
    """On the host. `steps` counts the sweeps."""
    if not (model.valid and (setup := find_setup())):
        return unsolved(model.size, request)
    order = setup.tree.order
    report("the slowest modes", np.inf)
    try:
        null = np.exp(model.log_weights[order] / 2)
        modes = slow_modes(model.rates.to_scipy()[order][:, order], null, SLOW_MODES)
    except (scipy.sparse.linalg.ArpackError, np.linalg.LinAlgError):
        return unsolved(model.size, request)
    slowest = Relaxation(-modes.rates[1] + 0j, modes.error, np.asarray(0))  # type: ignore[arg-type]
    one_sweep = functools.partial(sweep, lay_out(setup.tree, modes.laplacian), setup.engine_for)
    count = 0

    def sweeps(v: np.ndarray, shifts: np.ndarray) -> Iterator[np.ndarray]:
        nonlocal count
        for diagonal in (pool.map if setup.threads > 1 else map)(functools.partial(one_sweep, v), shifts):
            count += 1
            report("T2 by dissection", root.error)
            yield diagonal

    c, parting, respond = model.c[order], 2 * model.exits[order], Responder(modes, sweeps)
    improve, with_slopes = _Passes(modes, respond, c, parting), request.wanted == "slopes"
    root = _Root(first_rate(model.mean_field_rate, modes.rates[1]), null**2 / (1 / c + 1 / parting))
    asked = goal = 0.9 * float(request.rtol)  # The rest is for the error of Q_k.
    flux_goal = float(request.slopes_rtol / 4) ** 2 if with_slopes else np.inf
    with ThreadPoolExecutor(setup.threads) as pool:
        for number in range(_MOST_PASSES):
            final = 0.6 * goal / root.share  # The poles may take most of the error.
            accuracy = min((_FIRST, final ** (2 / 3), final)[min(number, 2)], _FIRST)
            root = improve(root, accuracy, min(goal / 10, flux_goal / 2))
            goal = max(asked, 2 * root.rounding)  # No pass removes that.
            if not (root.error > goal or root.flux_error > flux_goal):
                break
        if not with_slopes:
            return Solution(slowest, root.rate, root.error, np.asarray(count))  # type: ignore[arg-type]
        fast_norm, norm_error = respond.fast_norm(root.flux, root.rate, goal / 2)

    summed = root.found.residual + unmerged(root.found.flux, c)
    slopes = Merging.of(c, parting).diagonal(root.flux, summed) ** 2 / (1 + root.mixed_norm + fast_norm)
    error = 2 * (np.sqrt(root.flux_error) + root.rounding) / min(root.found.gap / root.rate, 1) + norm_error
    by_site = Slopes(slopes[np.argsort(order)], error)
    return Solution(slowest, root.rate, root.error, np.asarray(count), slopes=by_site)  # type: ignore[arg-type]


class _Passes:
    """Each pass leaves the next a better preconditioner: the last one, made exact on all that it tried."""

    def __init__(self, modes: SlowModes, respond: Responder, c: Any, parting: Any) -> None:
        self._modes, self._respond, self._c, self._parting = modes, respond, c, parting
        self._pairs = SlowPairs.of(modes.vectors, modes.rates, 1 / (4 * parting.max()))  # type: ignore[arg-type]
        self._inverse: Inverse | None = None

    def __call__(self, root: _Root, accuracy: float, negligible: float) -> _Root:
        pairs, rate, pole = self._pairs, root.rate, self._modes.lowest_fast
        response = self._respond(root.flux, rate, accuracy)
        image = pairs.image(root.flux, self._c, response.fast)  # type: ignore[arg-type]
        energy = root.flux @ image
        if self._inverse is None:
            # A smooth flux meets about this much of G, and a rough one half the time that a pair stays put.
            smooth = np.maximum(response.swept / np.where(root.flux > 0, root.flux, 1), pairs.floor)
            rough = np.minimum(smooth, 1 / (2 * self._parting))
            self._inverse = diagonal_inverse(pairs, 1 / (1 / self._c + np.sqrt(smooth * rough)))
            self._largest_inverse = 1 / (1 / self._c + rough)
        coarse, negligible = max(accuracy, _COARSE), max(negligible, (response.error / energy) ** 2)
        found, corrected, left = self._corrected(Products.of(root.flux, image), rate, coarse, negligible)

        scale = found.mixture[0] ** 2 / energy
        # The norm of the fast pairs is known only to lie below this bound. It is usually a tenth of it.
        mixed_norm, bound = scale * response.mixed_norm, abs(scale * response.fast_form) / (2 * pole - rate)
        new, of_newton = newton(pairs, found, rate, mixed_norm + bound / 10, self._modes.rates[1], pole)  # type: ignore[arg-type]
        of_poles = scale * response.error / new
        rounding = (scale * response.rounding + np.sqrt(scale) * response.leaning) / new
        rounding = rounding + self._modes.error + 64 * EPSILON
        error = of_poles + 2 * coarse * corrected + left + abs(rate / new - 1) * bound + of_newton + rounding
        flux_error = of_poles * accuracy + coarse**2 * corrected + left + of_newton
        flux, share = found.flux + found.correction, max(scale * (root.flux @ response.fast) / new, 0.1)
        return _Root(new, flux, error, flux_error, rounding, share, mixed_norm, found)

    def _corrected(
        self, known: Products, rate: Any, coarse: float, negligible: float
    ) -> tuple[Step, Any, Any]:
        """The best mixture, and the shares of the rate that the corrections gained and may still gain."""
        assert self._inverse is not None
        for corrections in range(_MOST_CORRECTIONS + 1):
            found = step(self._pairs, self._inverse, known, rate)
            corrected = found.mixture[1:] @ found.mixture[1:] / rate
            left = self._largest_inverse @ found.residual**2 / rate
            # Beyond this, the error of the coarse G would undo the gain.
            if corrections == _MOST_CORRECTIONS or not left > max(coarse**2 * corrected / 10, negligible):
                break
            flux: Any = found.correction
            image = self._pairs.image(flux, self._c, self._respond(flux, rate, coarse).fast)  # type: ignore[arg-type]
            # Along the fluxes that are known already, their own images are the better guide.
            added = Products.of(flux, image - (known.fluxes @ image) @ known.images)
            known = Products(*map(np.vstack, zip(known, added, strict=True)))  # type: ignore[arg-type]
        self._inverse = made_exact(self._inverse, self._pairs, known)
        return found, corrected, left
