"""T1, T2 and the slowest mode of a pair.

`solvers.plan.timescales` chooses the methods, `model.prepared` checks and rescales the model and finds Q_k,
and `solvers.chain` tries the methods in turn. Each returns values with their errors, and `results` turns an
error that misses `rtol` into an exception or NaN. For a traced model, `rules.times` wraps all that in a
derivative rule.
"""

from collections.abc import Sequence
from typing import Any

import jax
from jax.sharding import NamedSharding

from jaxcopy.backend import to_device, unsent
from jaxcopy.coalescent.results import Quasistationary, Timescales, reported, require_converged
from jaxcopy.coalescent.rules import times
from jaxcopy.errors import UndefinedError
from jaxcopy.model.model import Model, require_model
from jaxcopy.precision import tolerance
from jaxcopy.solvers import chain
from jaxcopy.solvers.plan.timescales import Job
from jaxcopy.tracing import is_traced


def timescales(
    model: Model, *, method: str = "auto", rtol: float | None = None, devices: Sequence[Any] | None = None
) -> Timescales:
    """Compute the mixing time T1 and the coalescence timescale T2.

    T1 is how long one lineage takes to forget its starting site. At late times diversity decays as
    exp(-t / T2). With rates per generation, T2 is the haploid effective size, or 2 N_e for diploids. Both
    times can be differentiated, in either mode and to second order.

    Args:
        model: the rates, from `Model.from_network` or `Model.from_rates`.
        method: "auto", "lanczos", "spectral", "dissection", "arnoldi", "inverse" or "power".
        rtol: the largest relative error allowed; by default 1e-9 in float64 and 1e-4 in float32.
        devices: devices to split the N x N arrays over, for a pair space too large for one.

    Returns:
        A `Timescales` with the scalars `t1`, `t2` and `ratio`, and the diagnostics `converged`, `steps` and
        `residual`. The times are in the time unit of the rates, and include the site size M.

    Raises:
        ConvergenceError: if `rtol` is missed. Under `jit`, `vmap` or `grad` the times are NaN instead.
        TooLargeError: if the N x N arrays would not fit in memory, and the network is not one that
            "dissection" can cut. `estimate_t2` needs neither.

    Example:
        >>> club = jc.Network.from_networkx(networkx.karate_club_graph())
        >>> print(f"{jc.timescales(jc.Model.from_network(club)).t2:.2f}")
        33.25
    """
    require_model(model)
    return find_timescales(unsent(model), Job(method, tolerance(rtol), "times", column_sharding(devices)))


def column_sharding(devices: object) -> NamedSharding | None:
    if devices is None:
        return None
    if not (
        isinstance(devices, list | tuple) and devices and all(isinstance(d, jax.Device) for d in devices)
    ):
        raise ValueError(f"devices is {devices!r}. Give a list of devices, such as jax.local_devices().")
    return NamedSharding(jax.sharding.Mesh(list(devices), "columns"), jax.P(None, "columns"))


def find_timescales(model: Model, job: Job) -> Timescales:
    if is_traced(model):
        return times.differentiable_timescales(model, job)
    result = reported(model, chain.solve(model, job), job)
    require_converged(result.residual, job.rtol, "T1 and T2", job.method)
    return to_device(result)


def quasistationary(
    model: Model, *, method: str = "auto", rtol: float | None = None, devices: Sequence[Any] | None = None
) -> Quasistationary:
    """Compute T2 with its eigenvectors, which say how diversity is laid out in space at late times.

    The structure factor P_ij gives H_ij(t) = H(0) P_ij exp(-t / T2). The quasistationary distribution Q_kl is
    where two lineages are, given that they have not yet merged.

    Args:
        model: the rates, from `Model.from_network` or `Model.from_rates`.
        method: as for `timescales`, but not "dissection".
        rtol: the largest relative error allowed, for the arrays in the maximum norm.
        devices: as for `timescales`.

    Returns:
        A `Quasistationary` with `t2`, and the N x N arrays `structure_factor` and `distribution`.

    Raises:
        UndefinedError: if lambda_2 is defective or repeated, so that P and Q do not exist.
        ConvergenceError: if `rtol` is missed. Under `jit`, `vmap` or `grad`, both give NaN instead.
        TooLargeError: if the N x N arrays would not fit in memory.

    Example:
        >>> mode = jc.quasistationary(jc.Model.from_network(jc.ring(6)))
        >>> print(np.round(mode.structure_factor[0], 2))
        [0.63 0.91 1.1  1.16 1.1  0.91]
    """
    require_model(model)
    model, job = unsent(model), Job(method, tolerance(rtol), "vectors", column_sharding(devices))
    if is_traced(model):
        return times.differentiable_mode(model, job)
    answer = chain.solve(model, job)
    if (vectors := answer.solution.vectors) and not is_traced(vectors) and not vectors.defined:
        raise UndefinedError(
            "P and Q are not defined for this model, since the leading eigenvalue of B is defective or "
            "repeated. T2 is defined: get it from timescales."
        )
    result = reported(model, answer, job)
    require_converged(result.residual, job.rtol, "P and Q", method)
    return to_device(result)
