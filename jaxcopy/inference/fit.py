"""`fit_rates`: the rates that best explain observed coalescence times, divergences or F_ST."""

import math
import warnings
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Literal

import numpy as np
from jax import Array

from jaxcopy.checks import non_negative, on_device, whole_number
from jaxcopy.coalescent.steady import coalescence_times
from jaxcopy.inference.cross_validation import SMOOTHNESSES, Validation, cross_validation
from jaxcopy.inference.links import Links, network_to_fit
from jaxcopy.inference.loss import Loss, Problem
from jaxcopy.inference.minimise import Iterate, descend
from jaxcopy.inference.observations import observations, warn_if_falling
from jaxcopy.model.model import Model
from jaxcopy.networks.network import Network, incoming_weights, require_network
from jaxcopy.solvers.plan.steady import require_room
from jaxcopy.tracing import is_traced, pytree

_FURTHER_ARRAYS = 8  # N x N arrays beyond a solve's own: the last answers, and the penalty's factors.


@pytree
class Fit:
    """What `fit_rates` found. With F_ST, read -log(1 - F_ST) for log(observed).

    Attributes:
        model: the fitted rates and c, for any other function of the library.
        network: the fitted links, weighted by their rates: u -> v has weight m_vu.
        scale: observed values over the model's coalescence times: 1 unless they are divergences.
        residuals: log(observed / fitted) for each pair of sites, N x N, with NaN where nothing was observed.
        explained: the share of the variance of log(observed) that the fit accounts for. A rougher map always
            explains more, so judge a map by `held_out`.
        converged: whether the search reached a minimum, as did every search of the cross-validation.
        steps: how many the final search took.
        smoothness: the one that was given, or chosen.
        held_out: the share of that variance which is predicted for sites that the fit was not shown. It is
            None without cross-validation, as are the next two.
        held_out_uniform: the same for one rate and one c everywhere.
        rate_errors: for each link, in the order of `network.links()`, the standard error of
            log(rate / geometric mean of the rates), from leaving sites out.

    Example:
        >>> pair = jc.Network.from_adjacency([[0, 1], [1, 0]])
        >>> fit = jc.fit_rates(pair, [[2000, 2050], [2050, 2000]], shared_c=True)
        >>> print(f"m = {fit.model.rates[0, 1]:.3f}, c = {fit.model.c[0]:.4f}")
        m = 0.010, c = 0.0010
    """

    model: Model
    network: Network
    scale: Array
    residuals: Array
    explained: Array
    converged: Array
    steps: Array
    smoothness: Array | None = None
    held_out: Array | None = None
    held_out_uniform: Array | None = None
    rate_errors: Array | None = None


class FitInterrupted(KeyboardInterrupt):
    """Ctrl-C stopped `fit_rates`. It ends a program as any `KeyboardInterrupt` does, unless it is caught.

    Attributes:
        fit: the best rates so far, as a `Fit` that has not converged.

    Example:
        >>> def impatient(step, most):
        ...     raise KeyboardInterrupt
        >>> try:
        ...     jc.fit_rates(jc.complete(2), [[20, 25], [25, 22]], progress=impatient)
        ... except jc.FitInterrupted as stop:
        ...     print(stop.fit.steps, stop.fit.converged)
        1 False
    """

    def __init__(self, fit: Fit) -> None:
        super().__init__("The best rates so far are in this exception's `fit`.")
        self.fit = fit


def fit_rates(
    network: Network,
    observed: Any,
    *,
    samples: Sequence[Hashable] | None = None,
    divergences: bool = False,
    fst: bool = False,
    smoothness: float | Literal["auto"] = 0.0,
    cross_validate: bool = False,
    seed: int = 0,
    asymmetric: bool = False,
    shared_c: bool = False,
    site_size: float = 1.0,
    max_steps: int = 5000,
    progress: Callable[[int, int], None] | None = None,
) -> Fit:
    """Fit a rate to each link of the network and a c to each site, by least squares on log(observed).

    Args:
        network: the sites and links. Its weights are not used.
        observed: mean coalescence times, N x N, with NaN for pairs that were not measured. One triangle is
            enough. A diagonal or a triangle that is all zeros counts as not measured.
        samples: the label of the site of each row of `observed`, if the rows are individuals. A pair of sites
            gets the mean of its pairs of samples, and weighs as many as it has.
        divergences: the values are an unknown multiple of the times. c is then given a geometric mean of 1.
        fst: the values are Hudson's F_ST. c is then given a geometric mean of 1.
        smoothness: the weight of the penalty on uneven neighbours, or "auto" to cross-validate it.
        cross_validate: find `held_out` and `rate_errors` for a given smoothness too, by fitting ten folds.
        seed: of the sites' division into folds.
        asymmetric: give each direction of an undirected link its own rate.
        shared_c: fit one c for all sites.
        site_size: M, which multiplies every time.
        max_steps: the most steps of one search.
        progress: called with (steps taken, `max_steps`) in the final search.

    Returns:
        A `Fit`. One that did not converge warns, and holds the best rates that were found.

    Raises:
        ValueError: if a value is out of range, the network is not a valid model, or there are more rates than
            observed pairs and no smoothness.
        TooLargeError: if the N x N arrays would not fit in memory.
        FitInterrupted: on Ctrl-C, with the best rates so far.

    Example:
        >>> truth = jc.Model.from_network(jc.ring(5), m=0.6)
        >>> fit = jc.fit_rates(jc.ring(5), jc.fst(truth), fst=True, shared_c=True)
        >>> print(np.round(fit.network.links()[2], 3))
        [0.3 0.3 0.3 0.3 0.3]
    """
    require_network(network)
    if is_traced(network, observed, smoothness, site_size):
        raise ValueError("fit_rates runs its own loop, so call it outside jit, vmap and grad.")
    if fst and divergences:
        raise ValueError("The values cannot be both F_ST and divergences. Say which they are.")
    max_steps, seed = whole_number("max_steps", max_steps), whole_number("seed", seed, 0)
    candidates = _smoothnesses(smoothness)
    network = network_to_fit(network, asymmetric)
    # Building a model refuses a network or a site size that no rates could make valid.
    require_room(_model(network, 1.0, site_size), "A fit", _FURTHER_ARRAYS)
    problem = Problem(Links.of(network), observations(observed, network.labels, samples, fst), shared_c)
    warn_if_falling(problem.observed, incoming_weights(network).to_scipy())
    if candidates == (0,):
        _require_enough_pairs(problem)

    # These three always hold the best so far, so that `result` has an answer whenever Ctrl-C comes.
    found = Iterate(problem.first_guess(), loss=math.nan, steps=0, converged=False)
    weight, validation = candidates[0], None

    def result() -> Fit:
        return _result(network, problem, found, weight, validation, divergences, site_size)

    try:
        if cross_validate or len(candidates) > 1:
            for validation in cross_validation(problem, candidates, seed, max_steps):
                found, weight = found._replace(point=validation.point), validation.smoothness
        start = found.point
        for found in descend(Loss(problem, weight), start, f"smoothness {weight:g}", max_steps):
            if progress and found.steps:
                progress(found.steps, max_steps)
    except KeyboardInterrupt:
        found = found._replace(converged=False)
        raise FitInterrupted(result()) from None
    if not found.converged:
        warnings.warn(
            f"The fit had not converged after {found.steps} steps. Allow more steps, or more smoothness.",
            RuntimeWarning,
            stacklevel=2,
        )
    elif validation and validation.unfinished:
        found = found._replace(converged=False)
        warnings.warn(
            f"The fit had not converged in {validation.unfinished} of the searches of its cross-validation, "
            "so held_out, rate_errors and a chosen smoothness may be wrong. "
            "Allow more steps, or more smoothness.",
            RuntimeWarning,
            stacklevel=2,
        )
    return result()


def _smoothnesses(smoothness: Any) -> tuple[float, ...]:
    """Those to choose from."""
    if isinstance(smoothness, str) and smoothness == "auto":
        return SMOOTHNESSES
    if (weight := non_negative("smoothness", smoothness)).shape:
        raise ValueError(f"smoothness is {smoothness!r}, but must be one number, or 'auto'.")
    return (float(weight),)


def _require_enough_pairs(problem: Problem) -> None:
    links, observed = problem.links, problem.observed
    # F_ST says nothing of the overall factor, and spends no pair on it.
    unknowns = len(links) + (1 if problem.shared_c else links.num_sites) - observed.fst
    if unknowns > (pairs := np.count_nonzero(observed.weights)):
        raise ValueError(
            f"{pairs} observed pairs cannot fix {unknowns} rates. "
            "Ask for some smoothness, such as 0.1 or auto."
        )


def _model(network: Network, c: Any, site_size: float) -> Model:
    return Model.from_rates(incoming_weights(network).to_scipy(), c, site_size, labels=network.labels)


def _result(
    network: Network,
    problem: Problem,
    found: Iterate,
    smoothness: float,
    validation: Validation | None,
    divergences: bool,
    site_size: float,
) -> Fit:
    """The search's own solves are loose, so all that is reported comes from a checked one."""
    observed, (log_rates, log_c) = problem.observed, np.split(found.point, [len(problem.links)])
    log_c = np.full_like(log_c, log_c.mean()) if problem.shared_c else log_c
    # The search leaves the overall factor free. Fix it, for now, so that c has a geometric mean of 1.
    rates, c = np.exp(log_rates - log_c.mean()), np.exp(log_c - log_c.mean())
    times = np.asarray(coalescence_times(_model(network.with_weights(rates), c, site_size)), float)
    sampled = np.ix_(observed.sites, observed.sites)
    at_sampled, log_factor = observed.compare(times[sampled])
    residuals = np.full_like(times, np.nan)
    residuals[sampled] = np.where(observed.weights + observed.weights.T > 0, at_sampled, np.nan)
    # The factor that is left over belongs to the scale of divergences, or else to the rates.
    scale, slowing = (math.exp(log_factor), 1) if divergences else (1.0, math.exp(log_factor))
    fitted = network.with_weights(rates / slowing)
    return Fit(
        model=_model(fitted, c / slowing, site_size),
        network=fitted,
        scale=on_device(scale),
        residuals=on_device(residuals),
        explained=on_device(1 - observed.mean(at_sampled**2) / observed.variance),
        converged=on_device(found.converged),
        steps=on_device(found.steps),
        smoothness=on_device(smoothness),
        held_out=on_device(validation.held_out) if validation else None,
        held_out_uniform=on_device(validation.held_out_uniform) if validation else None,
        rate_errors=on_device(validation.rate_errors) if validation else None,
    )
