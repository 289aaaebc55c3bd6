"""exp(t B) applied to a symmetric array, for `diversity` and for the stiff epochs of a history."""

from jax import Array

from jaxcopy.backend import xp
from jaxcopy.linalg.arnoldi import LinearMap
from jaxcopy.linalg.exponential import evolve
from jaxcopy.linalg.linear_solve import Solved
from jaxcopy.model.prepared import Prepared
from jaxcopy.operators.pairs import symmetric_part
from jaxcopy.precision import epsilon
from jaxcopy.solvers.linear_system import solve_pairs
from jaxcopy.solvers.plan.history import events_by_products
from jaxcopy.solvers.reduction.resolvent import general_resolvent, spectral_resolvent
from jaxcopy.solvers.t1 import symmetric_spectrum


def evolved(
    model: Prepared,
    start: Array,
    times: Array,
    rtol: Array,
    transposed: bool,
    spectral: bool,
    support: Array | None = None,
    source: Array | None = None,
) -> Solved:
    """x at each of the rising `times`, where x' = B x + source. The error is 0, or infinite if it fails.

    `spectral` chooses the resolvent that needs detailed balance, and `transposed` puts B^T in place of B.
    Anything outside `support` is taken for rounding. With a source, x should be of a size near 1: it is then
    flattened, and followed by a constant 1 that feeds the source in.
    """
    spectrum, pairs = symmetric_spectrum(model) if spectral else None, model.pairs(transposed=transposed)
    within = model.open_pairs if support is None else support

    def square(x: Array) -> Array:
        return x if source is None else x[..., :-1].reshape(*x.shape[:-1], *start.shape)

    def apply(x: Array) -> Array:
        return pairs(x) if source is None else xp.append(pairs(square(x)) + x[-1] * source * within, 0)

    def resolvent_at(shift: Array) -> LinearMap:
        inverse = spectral_resolvent(model, spectrum, shift) if spectrum else general_resolvent(model, shift)
        inverse, goal = inverse.T if transposed else inverse, xp.maximum(rtol / 100, 16 * epsilon())

        def resolve(x: Array) -> Array:
            b = symmetric_part(shift * square(x) + (0 if source is None else x[-1] * source), within)
            y, error = solve_pairs(model, inverse, shift, b, goal, transposed=transposed, support=support)
            # A vector of fast modes all but vanishes here. What is left is no better than its rounding.
            only_rounding = error * xp.abs(y).max() <= 16 * epsilon() * xp.abs(x).max()
            y = xp.where((error <= rtol / 4) | only_rounding, y * within, xp.nan)
            return y if source is None else xp.append(y, x[-1])

        return resolve

    first = start.astype(float) if source is None else xp.append(start, 1)
    fastest, scale = model.fastest + epsilon(), xp.where(first.any(), xp.abs(first).max(), 1)
    short = events_by_products(model.size, rtol) / fastest
    times = xp.where(model.valid, times, 0).astype(float)
    x = evolve(apply, resolvent_at, first / scale, times, fastest=fastest, short=short, rtol=rtol / 4)
    x = xp.where(model.error <= rtol, scale * square(x), xp.nan)
    return Solved(x, xp.where(xp.isnan(x).any(), xp.inf, xp.zeros(())))
