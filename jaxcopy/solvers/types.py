"""What a solver is asked, and what it hands back. Rates are in the unit of a `Prepared` model."""

from typing import Any, Literal, NamedTuple

from jax import Array
from jax.sharding import NamedSharding

from jaxcopy.backend import inner, kernel, xp
from jaxcopy.tracing import pytree, static

Wanted = Literal["times", "slopes", "vectors"]


class Tuning(NamedTuple):
    """The options of a method, which the plan sets."""

    float32_steps: bool = False
    """Whether steps that need few digits are taken in float32."""
    short_slopes: bool = True
    """Whether the slopes come from the diagonal alone, rather than from the whole of P and Q."""
    polish: bool = True
    """Whether a rate is corrected for the rounding of `eigh`, where that matters."""
    refine: bool = True
    """Whether P and Q from `eigh` are refined, rather than only given a bound."""


class Spectrum(NamedTuple):
    """-S = U diag(rates) U^T, in rising order."""

    rates: Array
    vectors: Array


@pytree
class Request:
    """The numbers do not shape the program, so a new tolerance compiles nothing."""

    rtol: Any
    budget: Any
    """The products with B that an iterative method may expect to take. With fewer it gives up at once."""
    wanted: Wanted = static()
    """T1 and T2 alone; also the slopes, which are the derivatives of 1 / T2 by each c_i; or also P and Q."""
    sharding: NamedSharding | None = static(default=None)
    relaxation: "Relaxation | None" = None
    """What is already known of lambda_1."""
    spectrum: Spectrum | None = None
    """All the modes of one lineage, if they were found ahead in float64."""
    tuning: Tuning = static(default=Tuning())

    @property
    def slopes_rtol(self) -> Array:
        """The goal for the slopes. Their bound is a worst case, and is usually over ten times too large."""
        return 10 * self.rtol


class Relaxation(NamedTuple):
    """The slowest mode of one lineage."""

    eigenvalue: Array
    """lambda_1, as a complex number."""
    error: Array
    escapes: Array
    """How many components outside the closed class have lambda_1 as their own eigenvalue."""
    steps: Array | int = 0
    """The products with A that it took."""

    @property
    def rate(self) -> Array:
        return -self.eigenvalue.real


class Vectors(NamedTuple):
    """P and Q, and their relative error."""

    right: Array
    left: Array
    error: Array
    defined: Array


class Slopes(NamedTuple):
    """P_ii Q_ii, which is the slope of -lambda_2 in c_i, and the error of the elasticities that it gives."""

    values: Array
    error: Array


class Solution(NamedTuple):
    """What one method found. Errors are relative, and may be NaN."""

    relaxation: Relaxation
    rate: Array
    """-lambda_2"""
    error: Array
    steps: Array
    vectors: Vectors | None = None
    slopes: Slopes | None = None


def unsolved(size: int, request: Request, relaxation: Relaxation | None = None) -> Solution:
    """What a method gives when T1 shows that it is not worth trying."""
    nan = xp.full((), xp.nan)
    relaxation = relaxation or Relaxation(nan + 0j, xp.full((), xp.inf), xp.asarray(0))
    square = xp.broadcast_to(nan, (size, size))
    vectors = Vectors(square, square, nan, xp.asarray(True)) if request.wanted == "vectors" else None
    slopes = Slopes(square[0], nan) if request.wanted == "slopes" else None
    return Solution(relaxation, nan, nan, xp.asarray(0), vectors, slopes)


@kernel()
def normalised(right: Array, left: Array, error: Array, defined: Array | bool = True) -> Vectors:
    """Scale eigenvectors so that sum Q = 1 and sum P Q = 1. Entries that rounding made negative become 0."""
    left = xp.maximum(left / left.sum(), 0)
    right = xp.maximum(right / inner(right, left), 0)
    return Vectors(right, left, xp.where(xp.isfinite(right.sum()), error, xp.inf), xp.asarray(defined))


@kernel()
def reversed_in_time(right: Array, log_stationary: Array) -> Array:
    """Under detailed balance, the left eigenvector of B that goes with a right one."""
    return right * xp.exp(log_stationary[:, None] + log_stationary[None, :])
