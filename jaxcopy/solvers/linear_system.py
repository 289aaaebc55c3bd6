"""Accurate solutions of (shift + u_i + u_j - B) x = b."""

from collections.abc import Callable

from jax import Array

from jaxcopy.backend import shortcut, try_in_turn, xp
from jaxcopy.linalg.linear_solve import Solved, refine
from jaxcopy.model.prepared import Prepared
from jaxcopy.precision import inner_solve, smallest_tracked_entry, tight_inner_solve
from jaxcopy.progress import report
from jaxcopy.solvers.reduction.resolvent import Resolvent


def either_killed(killing: Array | None) -> Array:
    """u_i + u_j"""
    return xp.zeros(()) if killing is None else killing[:, None] + killing[None, :]


def solve_pairs(
    model: Prepared,
    resolvent: Resolvent,
    loss: Array,
    b: Array,
    rtol: Array | float,
    *,
    transposed: bool = False,
    support: Array | None = None,
) -> Solved:
    """Solve loss * x - B x = b, with its error: entry by entry if b >= 0, else in the maximum norm."""
    pairs = model.pairs(transposed=transposed)
    within = model.open_pairs if support is None else support
    floor, largest = xp.where((b >= 0).all(), smallest_tracked_entry(), 1), xp.abs(b).max()

    def error_of(x: Array, correction: Array, residual: Array) -> Array:
        size, misfit = xp.abs(x), xp.abs(residual)
        # Take the better of a bound from the residual and an estimate from the last correction.
        # The inverse has no negative entry, so a residual small beside b proves an error small beside x.
        proven = xp.where(within, xp.where(b > 0, misfit / b, xp.inf), 0).max()
        # A small correction means nothing if the resolvent failed to see the residual.
        unseen = misfit.max() > inner_solve() * (largest + model.fastest * size.max())
        observed = xp.where(unseen, xp.inf, (xp.abs(correction) / (size + floor * size.max())).max())
        error = xp.where(largest == 0, 0, xp.minimum(proven, observed))
        report("a linear solve", error)
        return error

    def refined(approximate_inverse: Callable[[Array], Array]) -> Solved:
        apply = pairs if transposed else pairs.accurately
        return refine(
            lambda x: xp.where(within, loss * x - apply(x), 0), approximate_inverse, b, rtol, error_of
        )

    def exactly(_: Solved | None = None) -> Solved:
        return refined(lambda residual: resolvent(residual, tight_inner_solve()))

    def cheaply() -> Solved:
        return try_in_turn(refined(resolvent.truncated), [exactly], lambda found: ~(found.error <= rtol))

    return shortcut(lambda: resolvent.truncates_well, cheaply, exactly)
