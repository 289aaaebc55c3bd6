"""Short formulas on top of the structure factor and the coalescence times."""

from typing import Any

import numpy as np
from jax import Array

from jaxcopy.backend import evaluate, inner, matmul, to_device, unsent, xp
from jaxcopy.checks import real_array
from jaxcopy.coalescent.steady import coalescence_times
from jaxcopy.model.history import History
from jaxcopy.model.model import Model
from jaxcopy.networks.network import Network, incoming_weights
from jaxcopy.operators.matrices import Matrix
from jaxcopy.precision import epsilon, tolerance
from jaxcopy.solvers.plan.engines import dense_engine


def ring_profile(structure_factor: Any) -> Array:
    """Average the structure factor over the pairs at each distance around a ring.

    Args:
        structure_factor: P_ij from `quasistationary`, with shape (..., N, N), for sites in a ring's order.

    Returns:
        P_d for d = 0 .. N // 2, with shape (..., N // 2 + 1).

    Raises:
        ValueError: if the array is not square.

    Example:
        >>> mode = jc.quasistationary(jc.Model.from_network(jc.ring(6)))
        >>> print(np.round(jc.ring_profile(mode.structure_factor), 2))
        [0.63 0.91 1.1  1.16]
    """
    p = real_array("structure_factor", structure_factor)
    if p.ndim < 2 or p.shape[-1] != p.shape[-2] or not p.shape[-1]:
        raise ValueError(f"structure_factor has shape {p.shape}. Give the N x N array from quasistationary.")
    return to_device(evaluate(by_distance, p))


def by_distance(p: Array) -> Array:
    sites = xp.arange(p.shape[-1])[:, None]
    return p[..., sites, (sites + sites[: len(sites) // 2 + 1].T) % len(sites)].mean(axis=-2)


def fst(model: Model | History, *, rtol: float | None = None) -> Array:
    """Compute Hudson's pairwise F_ST, 1 - (T_ii + T_jj) / (2 T_ij).

    Args:
        model: the rates, from `Model.from_network` or `Model.from_rates`; or a `History`, whose
            `labels` are then the sites.
        rtol: applies to the coalescence times, so it bounds the absolute error of F_ST.

    Returns:
        A symmetric N x N array, with zeros on the diagonal.

    Raises:
        UndefinedError: if some lineages of a `History` might never merge.
        ConvergenceError: if `rtol` is missed. Under `jit`, `vmap` or `grad` the result is NaN instead.
        TooLargeError: if the N x N arrays would not fit in memory.

    Example:
        >>> demes = jc.Model.from_rates([[0, 0.01], [0.01, 0]], c=1 / 1000)
        >>> print(f"{jc.fst(demes)[0, 1]:.4f}")
        0.0244
    """
    times = coalescence_times(model, rtol=rtol)
    return to_device(evaluate(hudson_fst, times))


def hudson_fst(times: Array) -> Array:
    within, same = xp.diag(times), xp.eye(len(times), dtype=bool)
    return xp.where(same, 0 * times, 1 - (within[:, None] + within[None, :]) / (2 * xp.where(same, 1, times)))


def critical_benefit_cost(network: Network, *, rtol: float | None = None) -> Array:
    """Compute (b/c)*, the ratio of benefit to cost at which selection starts to favour cooperation.

    It is that of Allen et al., Nature 544, 227 (2017), for death-birth updating under weak selection.

    Args:
        network: an undirected network, weighted or not.
        rtol: the coalescence times are found a thousand times better than this, where the precision allows,
            since the denominator is a difference of them.

    Returns:
        A scalar. Cooperation is favoured above a positive value, spite below a negative one, and neither if
        it is infinite.

    Raises:
        ValueError: if the network is directed or not connected.
        ConvergenceError: if the times miss their tolerance. Under a transformation the result is NaN instead.

    Example:
        >>> print(f"{jc.critical_benefit_cost(jc.ring(10)):.4f}")
        2.6667
    """
    model = Model.from_network(network, c=np.inf)
    if network.directed:
        raise ValueError("(b/c)* is defined for undirected networks, but this one is directed.")
    times = coalescence_times(model, rtol=max(tolerance(rtol) / 1000, 100 * epsilon()))
    weights = incoming_weights(unsent(network))
    return to_device(dense_engine(network.num_sites, times).run(_threshold, weights, times, 256 * epsilon()))


def _threshold(weights: Matrix, times: Array, rounding: float) -> Array:
    w = weights.dense()
    step, one_step = w / w.sum(axis=1)[:, None], w / w.sum()
    two_steps = matmul(one_step, step)
    t1, t2, t3 = (inner(walk, times) for walk in (one_step, two_steps, matmul(two_steps, step)))
    only_rounding = xp.abs(t3 - t1) <= rounding * t1
    return xp.where(only_rounding, xp.inf, t2 / xp.where(only_rounding, 1, t3 - t1))
