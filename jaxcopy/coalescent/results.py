"""What `timescales` and `quasistationary` return, and how a missed tolerance is reported."""

from typing import Any

from jax import Array

from jaxcopy.backend import evaluate, to_device, to_host, xp
from jaxcopy.errors import ConvergenceError
from jaxcopy.model.model import Model
from jaxcopy.precision import float_type, is_double
from jaxcopy.solvers.chain import Answer
from jaxcopy.solvers.plan.timescales import Job
from jaxcopy.solvers.types import Solution
from jaxcopy.tracing import is_traced, pytree, static


@pytree
class Timescales:
    """The result of `timescales`. The times are in the unit of the rates, and include the site size M.

    Attributes:
        t1: the time in which one lineage forgets where it began.
        t2: the time in which two lineages merge.
        converged: whether both met `rtol`. If not, they are NaN.
        steps: the iterations that T2 took.
        residual: the bound on, or estimate of, the relative error of the less accurate time.
        method: the last method that ran. Under a transformation, the one that was asked for.

    Example:
        >>> found = jc.timescales(jc.Model.from_network(jc.ring(20)))
        >>> print(f"{found.t1:.2f} {found.t2:.2f} {found.ratio:.4f}")
        20.43 57.96 0.3525
    """

    t1: Array
    t2: Array
    converged: Array
    steps: Array
    residual: Array
    method: str = static(default="auto")

    @property
    def ratio(self) -> Array:
        """T1 / T2. The timescales separate when it is small."""
        return to_device(evaluate(_ratio, self.t1, self.t2))


@pytree
class Quasistationary:
    """The result of `quasistationary`: the slowest mode of a pair of lineages.

    Attributes:
        t2: the mode's decay time, which includes the site size M.
        structure_factor: P_ij, with shape (N, N): the relative chance that a pair from sites i and j is still
            apart at late times. Its mean under `distribution` is 1.
        distribution: Q_kl, with shape (N, N): where a pair is at late times, given that it is still apart.
        converged: whether all three met `rtol`. If not, they are NaN.
        steps: the iterations that T2 took.
        residual: the relative error of the least accurate of the three, in the maximum norm.
        method: the last method that ran. Under a transformation, the one that was asked for.

    Example:
        >>> mode = jc.quasistationary(jc.Model.from_network(jc.ring(20)))
        >>> print(f"{(mode.structure_factor * mode.distribution).sum():.6f}")
        1.000000
    """

    t2: Array
    structure_factor: Array
    distribution: Array
    converged: Array
    steps: Array
    residual: Array
    method: str = static(default="auto")


def _ratio(t1: Array, t2: Array) -> Array:
    return xp.where(t2 == 0, 0, t1 / xp.where(t2 == 0, 1, t2))


def one_or_nan(condition: Array) -> Array:
    """A factor that spoils a failed answer, and its derivatives along with it."""
    return xp.where(condition, 1, xp.nan)


def _error_of_t2(found: Solution, time_unit: Array) -> Array:
    """The time is rounded to the working precision, and may be beyond its range even if the rate is not."""
    time, limits = time_unit / found.rate, xp.finfo(float_type())
    beyond = (time > limits.max) | ((time < limits.tiny) & xp.isfinite(found.rate))
    return xp.where(beyond, xp.inf, xp.maximum(found.error, float(limits.eps)))


def as_timescales(found: Solution, time_unit: Array, rtol: float, method: str) -> Timescales:
    """`time_unit` is that of the prepared model: M over its unit of rate."""
    error = xp.maximum(_error_of_t2(found, time_unit), found.relaxation.error)
    t1, t2 = (one_or_nan(error <= rtol) * time_unit / rate for rate in (found.relaxation.rate, found.rate))
    return Timescales(t1, t2, error <= rtol, found.steps, error, method)


def as_quasistationary(found: Solution, time_unit: Array, rtol: float, method: str) -> Quasistationary:
    assert found.vectors is not None, "A method must give P and Q when it is asked for them."
    right, left, vector_error, _ = found.vectors
    error = xp.maximum(_error_of_t2(found, time_unit), vector_error)
    factor = one_or_nan(error <= rtol)
    return Quasistationary(
        factor * time_unit / found.rate,
        factor * right,
        factor * left,
        error <= rtol,
        found.steps,
        error,
        method,
    )


def reported(model: Model, answer: Answer, job: Job) -> Any:
    """The public result: `Quasistationary` if the job wants the vectors, and otherwise `Timescales`."""
    wants_vectors = job.wanted == "vectors"
    found = answer.solution if wants_vectors else answer.solution._replace(vectors=None, slopes=None)
    arguments = (wants_vectors, answer.method, found, model.site_size, answer.model.unit, job.rtol)
    return evaluate(_report, *arguments, static=(0, 1))


def _report(vectors: bool, method: str, found: Solution, site_size: Array, unit: Array, rtol: float) -> Any:
    return (as_quasistationary if vectors else as_timescales)(found, site_size / unit, rtol, method)


def require_converged(error: Any, rtol: float, what: str, method: Any = "auto") -> None:
    """Raise if a known error is above the tolerance."""
    if is_traced(error) or (reached := float(to_host(error))) <= rtol:
        return
    progress = f"the error may be {reached:.1e}" if reached < 1 else "the solver found no answer"
    remedies = ["method auto"] * (method != "auto") + ["float64"] * (not is_double()) + ["a larger rtol"]
    raise ConvergenceError(f"{what} did not reach rtol = {rtol:g}: {progress}. Try {', or '.join(remedies)}.")
