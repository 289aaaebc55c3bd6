"""The steady state of pairs that are killed at a rate of their sites: (killing_i + killing_j - B) x = b."""

from jax import Array

from jaxcopy.backend import xp
from jaxcopy.linalg.linear_solve import Solved
from jaxcopy.model.prepared import Prepared
from jaxcopy.operators.pairs import symmetric_part
from jaxcopy.precision import regularising_shift
from jaxcopy.solvers.linear_system import either_killed, solve_pairs
from jaxcopy.solvers.reduction.resolvent import Resolvent, general_resolvent, spectral_resolvent
from jaxcopy.solvers.t1 import symmetric_spectrum


def resolvent_for(model: Prepared, killing: Array | None, is_spectral: bool) -> Resolvent:
    # Without mutation in the closed class the hops alone are singular. A slight shift is refined away.
    slight = regularising_shift() * xp.minimum(model.mean_field_rate, 1)
    if is_spectral:
        return spectral_resolvent(model, symmetric_spectrum(model, killing), xp.zeros(()))
    if killing is None:
        return general_resolvent(model, slight * (model.size == 1))
    return general_resolvent(model, slight, killing=killing)


def steady_state(
    model: Prepared,
    killing: Array | None,
    b: Array,
    rtol: Array,
    transposed: bool,
    resolvent: Resolvent | bool,
) -> Solved:
    """With this resolvent, or with a new one that is spectral or not."""
    resolvent = resolvent_for(model, killing, resolvent) if isinstance(resolvent, bool) else resolvent
    b, resolvent = symmetric_part(b, model.open_pairs), resolvent.T if transposed else resolvent
    x, error = solve_pairs(model, resolvent, either_killed(killing), b, rtol, transposed=transposed)
    return Solved(x, error + model.error)
