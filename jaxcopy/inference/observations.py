"""What a fit is compared with: one checked value for each pair of sampled sites, and its weight."""

import warnings
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse

from jaxcopy.checks import real_array
from jaxcopy.networks.network import Labels
from jaxcopy.precision import tolerance

_ASYMMETRY = 1e-4  # What rounding may leave between the two triangles of a table.
# Values are similarities if nearly all lie below the diagonal, and by more than noise, among enough rows.
_NEARLY_ALL, _BEYOND_NOISE, _LEAST_TO_JUDGE = 0.9, 0.95, 3
_FALLING = 0.2, 0.8  # Bounds on the correlation with distance that is taken for a fall.


@dataclass(frozen=True)
class Observations:
    """The arrays have a row and a column for each sampled site."""

    sites: np.ndarray
    """The numbers of the sampled sites."""
    logs: np.ndarray
    """log(observed), or -log(1 - F_ST), which is a difference of log times. 0 where there is none."""
    weights: np.ndarray
    """How many pairs of samples each value is the mean of. Each pair is in the lower triangle only."""
    fst: bool
    variance: float
    """That of `logs`, over all pairs. It is the unit of the loss."""

    def mean(self, values: np.ndarray) -> float:
        """The weighted mean over the observed pairs."""
        return float(np.vdot(self.weights, values) / self.weights.sum())

    def among(self, kept: np.ndarray) -> "Observations":
        """Without the pairs that include a site which is not `kept`."""
        return replace(self, weights=self.weights * np.outer(kept, kept))

    def compare(self, times: np.ndarray) -> tuple[np.ndarray, float]:
        """The residuals of these times, and the log of the overall factor that was taken out of them."""
        if self.fst:  # A ratio of times has no factor to find.
            return self.logs - np.log(2 * times / _within_sums(times)), 0.0
        log_ratios = self.logs - np.log(times)
        log_factor = self.mean(log_ratios)
        return log_ratios - log_factor, log_factor

    def mean_square(self, times: np.ndarray) -> tuple[float, np.ndarray]:
        """The mean squared residual, and its derivative by the times as a symmetric array."""
        residuals, _ = self.compare(times)
        # Adding the transpose gives each triangle half of the derivative, -2 weight residual.
        by_logs = -self.weights * residuals / self.weights.sum()
        by_logs = by_logs + by_logs.T
        by_times = by_logs / times
        if self.fst:  # T_ii also enters the F_ST of every pair that includes site i.
            by_times -= np.diag(2 * (by_logs / _within_sums(times)).sum(axis=1))
        return self.mean(residuals**2), by_times


def _within_sums(times: np.ndarray) -> np.ndarray:
    """T_ii + T_jj"""
    return np.add.outer(np.diag(times), np.diag(times))


def observations(
    observed: Any,
    labels: Labels,
    samples: Sequence[Hashable] | None,
    fst: bool,
    names: Sequence[Hashable] = (),
) -> Observations:
    """Check `observed`, and average it over the samples of each pair of sites. Messages use their `names`."""
    values = real_array("observed", np.ma.filled(observed, np.nan) if np.ma.isMA(observed) else observed)
    row_sites = np.arange(len(labels)) if samples is None else _site_numbers(samples, labels)
    if values.shape != (len(row_sites),) * 2:
        rows = "samples" if samples is not None else "sites, with NaN for those that were not sampled"
        raise ValueError(
            f"observed has shape {values.shape}. Give a row and a column for each of {len(row_sites)} {rows}."
            + " If its rows are individuals, give each one's site in samples." * (samples is None)
        )
    names = labels if samples is None else names or [f"sample {k + 1}" for k in range(len(row_sites))]
    values = _without_filler(values.astype(float), names)
    _refuse_similarities(values)
    if fst:
        _require_fst(values, names)
    else:  # Two samples may be identical, so long as the mean for their sites is positive.
        _require_positive(values if samples is None else np.where(values == 0, np.nan, values), names)
    means, counts = _site_means(_symmetric(values, names), row_sites, len(labels))
    if fst:
        np.fill_diagonal(counts, 0)
    else:
        _require_positive(means, labels)
    sites = np.flatnonzero(counts.any(axis=0))
    means, counts = means[np.ix_(sites, sites)], counts[np.ix_(sites, sites)]
    logs = np.where(counts > 0, -np.log1p(-means) if fst else np.log(means), 0)
    if not sites.size or np.ptp(logs[counts > 0]) <= 10 * tolerance(None):
        raise ValueError("observed holds no two values that differ, so it says nothing about the rates.")
    weights = np.tril(counts)
    variance = np.average((logs - np.average(logs, weights=weights)) ** 2, weights=weights)
    return Observations(sites, logs, weights, fst, float(variance))


def _site_numbers(samples: Sequence[Hashable], labels: Labels) -> np.ndarray:
    index = {label: k for k, label in enumerate(labels)}
    samples = samples.tolist() if hasattr(samples, "tolist") else samples
    for sample in samples:
        if not isinstance(sample, Hashable) or sample not in index:
            raise ValueError(
                f"samples holds {sample!r}, which is no site of the network. Give each sample's site by its "
                "label. Habitat.nearest finds the sites for coordinates."
            )
    return np.array([index[sample] for sample in samples], int)


def _without_filler(values: np.ndarray, names: Sequence[Hashable]) -> np.ndarray:
    """Programs fill the diagonal, or the triangle that they leave out, with zeros. Those become NaN.

    A pair that is 0 both ways round was measured as 0. One that is 0 opposite NaN is missing if the filler
    is 0, and was measured if the filler is NaN. The cells opposite the other values show which it is.
    """
    diagonal, nonzero = np.eye(len(values), dtype=bool), np.nan_to_num(values) != 0
    if not nonzero[diagonal].any():
        values = np.where(diagonal, np.nan, values)
    # Matching labels may have shuffled a triangle, but each pair still has a value one way round only.
    is_triangle = not (nonzero & nonzero.T)[~diagonal].any()
    filler, zero = values[nonzero.T & ~diagonal], values == 0
    if not is_triangle or not (filler == 0).any():
        return values
    if np.isnan(filler).any():
        for i, j in np.argwhere(zero & np.isnan(values.T))[:1]:
            raise ValueError(
                f"{_pair(names, i, j)} is 0 one way round and missing the other. The unused triangle holds "
                "both zeros and blanks, so that 0 may be a value or a filler. Leave that triangle blank."
            )
    return np.where(zero & ~zero.T, np.nan, values)


def _pair(names: Sequence[Hashable], i: int, j: int) -> str:
    return f"The observed value for {names[i]!r} and {names[j]!r}"


def _require_positive(values: np.ndarray, names: Sequence[Hashable]) -> None:
    for i, j in np.argwhere((values <= 0) | np.isinf(values))[:1]:
        remedy = "The diagonal compares two individuals of one site. " if i == j else ""
        raise ValueError(
            f"{_pair(names, i, j)} is {values[i, j]:g}, but must be positive and finite. {remedy}"
            "Where nothing was measured, give NaN or leave the cell blank."
            + " If the values are F_ST, say so with --fst."
            * bool(i != j and values[i, j] < 0)
        )


def _require_fst(values: np.ndarray, names: Sequence[Hashable]) -> None:
    """An estimate of F_ST may be a little below 0."""
    for i, j in np.argwhere(np.abs(values) > 1)[:1]:
        raise ValueError(
            f"{_pair(names, i, j)} is {values[i, j]:g}, but F_ST must lie between -1 and 1. "
            "Give F_ST itself, not a percentage or F_ST / (1 - F_ST)."
        )
    for i in np.flatnonzero(np.nan_to_num(np.diag(values)))[:1]:
        raise ValueError(
            f"{_pair(names, i, i)} is {values[i, i]:g}, but a site has no F_ST with itself. "
            "Leave the diagonal blank, or fit the values as divergences."
        )
    for i, j in np.argwhere(np.abs(values) == 1)[:1]:
        raise ValueError(
            f"{_pair(names, i, j)} is {values[i, j]:g}, which no finite rates can give. "
            "An F_ST of 1 means that neither sample varies at the loci compared. "
            "Leave that pair blank, or use more loci."
        )


def _refuse_similarities(values: np.ndarray) -> None:
    """Lineages that start together merge sooner than others, so a diagonal of times is no peak."""
    own = np.diag(values)
    lesser = np.minimum.outer(own, own)
    compared = ~np.isnan(values + lesser) & ~np.eye(len(values), dtype=bool)
    if np.count_nonzero(compared.any(axis=0) | compared.any(axis=1)) < _LEAST_TO_JUDGE:
        return
    between, within = values[compared], lesser[compared]
    is_far_below = np.median(between) < _BEYOND_NOISE * np.median(within) or (own == 1).all()
    if np.mean(between < within) >= _NEARLY_ALL and is_far_below:
        raise ValueError(
            "The diagonal is larger than the rest, as in similarities such as IBS or kinship, which fall as "
            "coalescence times rise. Give the genotypes, divergences or F_ST. "
            "If these are divergences, leave the diagonal blank."
        )


def warn_if_falling(observed: Observations, links: Any) -> None:
    """Without a diagonal, similarities show only in that they fall with the number of `links` between."""
    from scipy.sparse.csgraph import shortest_path

    hops = shortest_path(links, directed=False, unweighted=True, indices=observed.sites)[:, observed.sites]
    hops = np.where(np.isfinite(hops), hops, 0)
    hops -= observed.mean(hops)
    # The correlation that so many pairs seldom reach by chance. Those that share a site count for less.
    by_chance = 2 / np.sqrt(len(observed.sites))
    spread = np.sqrt(observed.mean(hops**2) * observed.variance)
    if observed.mean(hops * observed.logs) < -np.clip(by_chance, *_FALLING) * spread:
        warnings.warn(
            "The observed values fall with distance, as similarities such as IBS or kinship do, while "
            "coalescence times rise. If they are similarities, "
            "or the samples are mixed up, the rates are wrong.",
            RuntimeWarning,
            stacklevel=3,
        )


def _symmetric(values: np.ndarray, names: Sequence[Hashable]) -> np.ndarray:
    """Both triangles, each filled in from the other, or an error if they disagree."""
    for i, j in np.argwhere(np.abs(values - values.T) > _ASYMMETRY * np.abs(values))[:1]:
        raise ValueError(
            f"{_pair(names, i, j)} is {values[i, j]:g} one way round and {values[j, i]:g} the other. "
            "Give one value for each pair."
        )
    return np.fmax(values, values.T)


def _site_means(values: np.ndarray, row_sites: np.ndarray, num_sites: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean for each pair of sites, or NaN, and the number of pairs of samples in it."""
    rows = np.arange(len(row_sites))
    members = scipy.sparse.csr_array(
        (np.ones(len(row_sites)), (row_sites, rows)), (num_sites, len(row_sites))
    )

    def total(array: np.ndarray) -> np.ndarray:
        """The sum over each pair of sites, in which each pair of samples counts once."""
        one_way = members @ np.tril(array) @ members.T
        return one_way + one_way.T - np.diag(np.diag(one_way))

    counts = total(1.0 * ~np.isnan(values))
    return total(np.nan_to_num(values)) / np.where(counts > 0, counts, np.nan), counts
