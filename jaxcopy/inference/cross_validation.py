"""How well fits predict the sites that they were not shown, and how much their rates depend on any of them.

Whole sites are held out, since all the pairs of one site share its sampling error.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxcopy.inference.loss import Loss, Problem
from jaxcopy.inference.minimise import SLOPE_TOLERANCE, descend

SMOOTHNESSES = (100.0, 30.0, 10.0, 3.0, 1.0, 0.3, 0.1, 0.03, 0.01, 0.003, 0.001)
"""The smoothnesses to choose from. Each one's fits start from those of the one before."""

_FOLDS = 10  # The usual number: each fit sees nine tenths of the sites.
_FEWEST_SITES = 5  # With fewer, holding one out takes away some half of the pairs.
# Looser than a final fit's, since a score settles long before the rates do. It would leave the wolves' rate
# errors up to 30% off, so the folds at the chosen smoothness go on to a final fit's.
_SCORE_SLOPE_TOLERANCE = 5e-4
# Smoother maps may hide a sharp barrier, and so fail to show that going on would pay.
_ALWAYS_TRIED_DOWN_TO = 0.3


class _FoldFits(NamedTuple):
    """The fits at one smoothness, each of which was not shown one fold of the sites."""

    smoothness: float
    points: np.ndarray
    """The unknowns that were found without each fold, as rows."""
    errors: np.ndarray
    """Each fold's part of the mean squared held-out residual, over the variance of the observations."""
    unfinished: int
    """How many of the searches did not converge."""


class Validation(NamedTuple):
    """The chosen smoothness, and what its folds showed. `Fit` describes the fields that it shares."""

    smoothness: float
    held_out: float
    held_out_uniform: float
    point: np.ndarray
    """The mean of the folds' unknowns."""
    rate_errors: np.ndarray
    unfinished: int
    """How many searches did not converge. Those at any smoothness count, since each can sway the choice."""


def cross_validation(
    problem: Problem, candidates: Sequence[float], seed: int, max_steps: int
) -> Iterator[Validation]:
    """After each smoothness of the falling `candidates`, yield the choice among those tried so far.

    The last yield repeats the choice, with `rate_errors` from fits that went on until their rates settled.
    """
    folds = _training_problems(problem, seed)
    starts = np.tile(problem.first_guess(), (len(folds), 1))
    uniform = _fit_folds(problem, folds, math.inf, starts, max_steps)
    tried: list[_FoldFits] = []
    for smoothness in candidates:
        previous = tried[-1] if tried else uniform
        tried.append(_fit_folds(problem, folds, smoothness, previous.points, max_steps))
        totals = [fits.errors.sum() for fits in tried]
        best = tried[int(np.argmin(totals))]
        # The one-standard-error rule: take the smoothest map that predicts about as well as the best.
        chosen = next(fits for fits in tried if _as_good(fits, best))
        validation = Validation(
            smoothness=chosen.smoothness,
            held_out=1 - chosen.errors.sum(),
            held_out_uniform=1 - uniform.errors.sum(),
            point=chosen.points.mean(axis=0),
            rate_errors=_jackknife(chosen.points[:, : len(problem.links)]),
            unfinished=sum(fits.unfinished for fits in (uniform, *tried)),
        )
        yield validation
        # The roughest fits cost most, so stop once the error rises, two candidates past the choice.
        is_past = len(tried) > candidates.index(chosen.smoothness) + 2 and totals[-1] > totals[-2]
        if is_past and smoothness <= _ALWAYS_TRIED_DOWN_TO:
            break
    settled = _fit_folds(problem, folds, chosen.smoothness, chosen.points, max_steps, SLOPE_TOLERANCE)
    yield validation._replace(
        point=settled.points.mean(axis=0),
        rate_errors=_jackknife(settled.points[:, : len(problem.links)]),
        unfinished=validation.unfinished + settled.unfinished,
    )


def _training_problems(problem: Problem, seed: int) -> list[Problem]:
    """The problem without each fold of sites in turn."""
    size = len(problem.observed.sites)
    count = min(_FOLDS, size)
    fold_of = np.random.default_rng(seed).permutation(size) % count
    training = [problem.observed.among(fold_of != fold) for fold in range(count)]
    if size < _FEWEST_SITES or not all(observed.weights.any() for observed in training):
        raise ValueError(
            f"The pairs among {size} sampled sites are too few to hold some sites out, which takes at least "
            f"{_FEWEST_SITES}. Give the smoothness as a number, without cross-validation."
        )
    return [replace(problem, observed=observed) for observed in training]


def _fit_folds(
    whole: Problem,
    folds: list[Problem],
    smoothness: float,
    starts: np.ndarray,
    max_steps: int,
    slope_tolerance: float = _SCORE_SLOPE_TOLERANCE,
) -> _FoldFits:
    """Fit each training problem from its row of `starts`, and score it on the pairs that it lacks."""
    points, squares, weights, unfinished = [], [], [], 0
    name = "one rate everywhere" if math.isinf(smoothness) else f"smoothness {smoothness:g}"
    for number, (fold, start) in enumerate(zip(folds, starts, strict=True), 1):
        loss = Loss(fold, smoothness)
        *_, found = descend(loss, start, f"{name}, fold {number} of {len(folds)}", max_steps, slope_tolerance)
        residuals, _ = fold.observed.compare(loss.times(found.point))
        unseen = whole.observed.weights - fold.observed.weights
        points.append(loss.tied(found.point))
        squares.append(np.vdot(unseen, residuals**2))
        weights.append(unseen.sum())
        unfinished += not found.converged
    errors = np.array(squares) / sum(weights) / whole.observed.variance
    return _FoldFits(smoothness, np.array(points), errors, unfinished)


def _as_good(fits: _FoldFits, best: _FoldFits) -> bool:
    """Whether its error is within a standard error of the least, so that a rougher map is not earned."""
    excess = fits.errors - best.errors
    return bool(excess.sum() <= math.sqrt(len(excess)) * excess.std(ddof=1))


def _jackknife(log_rates: np.ndarray) -> np.ndarray:
    """The standard error of each log rate about their mean, from its value without each fold."""
    centred = log_rates - log_rates.mean(axis=1, keepdims=True)
    return math.sqrt(len(centred) - 1) * centred.std(axis=0)
