"""Which rates T2 depends on most."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxcopy.backend import evaluate, to_device, to_host, unsent
from jaxcopy.coalescent.results import require_converged
from jaxcopy.coalescent.rules.modes import pair_mode
from jaxcopy.coalescent.rules.times import gradient_error, solve_for_derivative, t2_gradient, why_no_gradient
from jaxcopy.errors import ConvergenceError
from jaxcopy.model.model import Model, hop_rates, require_model
from jaxcopy.model.prepared import Prepared
from jaxcopy.networks.network import Network
from jaxcopy.operators.pairs import finite_part
from jaxcopy.precision import derivative_tolerance, float_type, tolerance
from jaxcopy.solvers.plan.engines import dense_engine
from jaxcopy.solvers.plan.timescales import Job
from jaxcopy.solvers.types import Solution
from jaxcopy.tracing import is_traced


class Sensitivity(NamedTuple):
    """The result of `sensitivity`: elasticities d log T2 / d log x. Those of all m_ij and c_i add up to -1.

    Attributes:
        to_c: for each site's c_i, with shape (N,). It is 0 where c_i is infinite.
        to_m: for each site's total copying rate, sum_j m_ij, with shape (N,).
        network: a directed link j -> i of weight m_ij wherever i copies from j.
        to_rate: for each of those rates alone, in the order of `network.links()`.

    Example:
        >>> star = jc.Network.from_networkx(networkx.star_graph(5))
        >>> print(jc.sensitivity(jc.Model.from_network(star)).ranked_sites()[0])
        0
    """

    to_c: np.ndarray
    to_m: np.ndarray
    network: Network
    to_rate: np.ndarray

    def ranked_sites(self) -> np.ndarray:
        """Site numbers, from the largest |to_c| + |to_m| down.

        Example:
            >>> model = jc.Model.from_rates([[0, 1], [1, 0]], c=[0.1, 1])
            >>> print(jc.sensitivity(model).ranked_sites())
            [1 0]
        """
        return np.argsort(-np.abs(self.to_c) - np.abs(self.to_m), kind="stable")

    def ranked_links(self) -> np.ndarray:
        """Link numbers, from the largest |to_rate| down.

        Example:
            >>> found = jc.sensitivity(jc.Model.from_rates([[0, 1], [1, 0]], c=[0.1, 1]))
            >>> print(np.round(found.to_rate[found.ranked_links()], 1))
            [-0.9  0.7]
        """
        return np.argsort(-np.abs(self.to_rate), kind="stable")


def sensitivity(model: Model, *, method: str = "auto", rtol: float | None = None) -> Sensitivity:
    """The elasticity of T2 to every rate of a model, from one gradient.

    Args:
        model: known rates. Under a JAX transformation, differentiate `timescales` instead.
        method: as for `quasistationary`.
        rtol: as for `timescales`.

    Returns:
        A `Sensitivity`, with d log T2 / d log x for each site's c and m, and for each link's rate.

    Raises:
        ConvergenceError: if lambda_2 is repeated, or its eigenvectors miss the tolerance.
        TooLargeError: if they would not fit in memory.

    Example:
        >>> found = jc.sensitivity(jc.Model.from_network(jc.ring(8)))
        >>> print(f"{found.to_c.sum() + found.to_m.sum():.6f}")
        -1.000000
    """
    require_model(model)
    if is_traced(model):
        raise ValueError("sensitivity needs known rates. Under a transformation, use jax.grad of timescales.")
    job = Job(method, tolerance(rtol), for_gradient=True)
    prepared, found, _ = solve_for_derivative(unsent(model), job, "vectors", strict=True)
    require_converged(found.error, job.rtol, "T2", method)
    rtol = max(job.rtol, derivative_tolerance())
    if not (error := gradient_error(prepared, found)) <= rtol:
        raise ConvergenceError(f"T2 has no derivative that could be computed. {why_no_gradient(error, rtol)}")
    to_c, by_link = to_host(dense_engine(model.num_sites).run(_elasticities, prepared, found, rtol))
    network = Network(to_device(evaluate(hop_rates, model)), True, model.labels)
    to_rates = prepared.rates.with_values(by_link.astype(float_type())).to_scipy()
    sources, targets, weights = network.links()
    to_rate = to_rates[targets, sources] if weights.size else weights
    return Sensitivity(np.asarray(to_c, float_type()), to_rates.sum(axis=1), network, to_rate)


def _elasticities(model: Prepared, found: Solution, rtol: float) -> tuple[Array, Array]:
    by_c, by_rate, _ = t2_gradient(model, pair_mode(found, rtol))
    assert by_rate is not None
    return model.unit * finite_part(model.c) * by_c, model.unit * model.rates.values * by_rate
