"""Error bounds for a positive approximation of B's leading eigenvector, however it was found."""

from typing import NamedTuple

from jax import Array

from jaxcopy.backend import inner, matmul, xp
from jaxcopy.model.prepared import Prepared
from jaxcopy.operators.pairs import Pairs, finite_part
from jaxcopy.precision import eigenvalue_tie, epsilon, well_resolved
from jaxcopy.solvers.types import Relaxation


class Scales(NamedTuple):
    """What the bounds need to know of a model."""

    fastest_exit: Array
    relaxation_rate: Array
    log_pairs: Array

    @classmethod
    def of(cls, model: Prepared, relaxation: Relaxation) -> "Scales":
        return cls(model.exits.max(), relaxation.rate, 2 * xp.log(xp.asarray(float(model.size))))


class Errors(NamedTuple):
    of_rate: Array
    of_vector: Array


def enclose(x: Array, image: Array, support: Array, rate: Array, scales: Scales) -> Errors:
    """Bound the errors from the local decay rates -image / x, which enclose the true one (Collatz, Wielandt).

    Their range, times the time in which a pair forgets where it began, bounds the relative error of every
    entry. That time is the inverse of the gap, times a logarithm for the least likely starting state.
    """
    local = image / x
    width = xp.where(support, local, -xp.inf).max() - xp.where(support, local, xp.inf).min()
    width = width + 2 * epsilon() * scales.fastest_exit
    least = xp.where(support, x, xp.inf).min() / x.max()
    memory = (2 + scales.log_pairs - xp.log(least)) / xp.maximum(scales.relaxation_rate - rate, 0)
    of_vector = xp.where(least > 0, width * memory, xp.inf)
    return Errors(xp.where(least > 0, xp.minimum(width / rate, of_vector), xp.inf), of_vector)


def merging_rate(pairs: Pairs, x: Array, moved: Array, stationary: Array) -> Array:
    """The mean of the local decay rates under Q_i Q_j x_ij. Hops cancel from it, so nothing is subtracted."""
    on_meeting = xp.isinf(pairs.c) * 2 * pairs.diagonal_of(moved)
    merging = (stationary**2 * (on_meeting + finite_part(pairs.c) * pairs.diagonal_of(x))).sum()
    return merging / inner(stationary, matmul(x, stationary))


class Decay(NamedTuple):
    rate: Array
    error: Array
    has_vectors: Array


def with_escapes(rate: Array, error: Array, relaxation: Relaxation) -> Decay:
    """The whole model's decay, from that within the closed class.

    A lineage that lingers outside the closed class may outlast every pair within it. A tie between two such
    candidates makes lambda_2 defective or repeated, and leaves P and Q undefined.
    """
    tie = eigenvalue_tie() + 2 * (error + relaxation.error)
    clear = (relaxation.escapes == 0) | (relaxation.rate > rate * (1 + tie))
    escaping = (relaxation.escapes > 0) & (relaxation.rate < rate * (1 - tie))
    undefined = ~clear & ~(escaping & (relaxation.escapes == 1)) & (tie < well_resolved())
    error = xp.where(clear, error, xp.maximum(error, relaxation.error))
    return Decay(xp.where(clear, rate, xp.minimum(rate, relaxation.rate)), error, ~undefined)
