"""exp(t B) applied to a symmetric array."""

from jax import Array

from jaxcopy.backend import xp
from jaxcopy.linalg.arnoldi import LinearMap
from jaxcopy.linalg.exponential import evolve
from jaxcopy.linalg.linear_solve import Solved
from jaxcopy.model.prepared import Prepared
from jaxcopy.operators.pairs import open_pairs, symmetric_part
from jaxcopy.precision import epsilon
from jaxcopy.solvers.linear_system import solve_pairs
from jaxcopy.solvers.reduction.resolvent import Resolvent, general_resolvent, spectral_resolvent
from jaxcopy.solvers.t1 import symmetric_spectrum


def checked_solve(
    model: Prepared,
    inverse: Resolvent,
    shift: Array,
    b: Array,
    rtol: Array,
    *,
    input_size: Array,
    rounding: float,
    transposed: bool = False,
    support: Array | None = None,
) -> Array:
    """(shift - B)^(-1) b for a Krylov basis of `evolve`, or NaN if it is too inexact for a result at `rtol`.

    `input_size` is the largest entry of the basis vector that b comes from. `rounding` is the spacing of the
    floats at 1.
    """
    goal = xp.maximum(rtol / 100, 16 * rounding)
    solved, error = solve_pairs(model, inverse, shift, b, goal, transposed=transposed, support=support)
    # A vector of fast modes all but vanishes here. What is left cannot be better than its own rounding.
    only_rounding = error * xp.abs(solved).max() <= 16 * rounding * input_size
    return xp.where((error <= rtol / 4) | only_rounding, solved, xp.nan)


def evolved(
    model: Prepared, start: Array, times: Array, rtol: Array, spectral: bool, transposed: bool
) -> Solved:
    """exp(t B) start at each of the rising `times`. The error is 0 if `rtol` was met, and otherwise infinite.

    `spectral` chooses the resolvent that needs detailed balance. `transposed` puts B^T in place of B.
    """
    spectrum = symmetric_spectrum(model) if spectral else None

    def resolvent_at(shift: Array) -> LinearMap:
        inverse = (
            general_resolvent(model, shift)
            if spectrum is None
            else spectral_resolvent(model, spectrum, shift)
        )
        inverse = inverse.T if transposed else inverse

        def resolve(x: Array) -> Array:
            b, size = symmetric_part(shift * x, open_pairs(model.c)), xp.abs(x).max()
            return checked_solve(
                model, inverse, shift, b, rtol, input_size=size, rounding=epsilon(), transposed=transposed
            )

        return resolve

    fastest, scale = model.fastest + epsilon(), xp.abs(start).max()
    scale = xp.where(scale > 0, scale, xp.ones(()))
    # So many products cost less than one basis of resolvents, and their rounding stays within the tolerance.
    short = xp.minimum(50 + model.size, rtol / epsilon() / 8) / fastest
    pairs, times = model.pairs(transposed=transposed), xp.where(model.valid, times, 0).astype(float)
    h = scale * evolve(pairs, resolvent_at, start / scale, times, fastest=fastest, short=short, rtol=rtol / 4)
    h = xp.where(model.error <= rtol, h, xp.nan)
    return Solved(h, xp.where(xp.isnan(h).any(), xp.inf, xp.zeros(())))
