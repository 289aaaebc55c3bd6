"""T2 under detailed balance by the reduction to N unknowns, which hardly notices slow mixing.

1. Diagonalise S. That gives T1, and the equations of `reduction`.
2. Approximate their matrix at a first guess of the rate, and factorise it as a preconditioner.
3. Step: correct v from its residual, solve the slow pairs for g, and take a Newton step in the rate. Each
   step costs two matrix products.
4. For P and Q, put the eigenvector together and refine it.
"""

from typing import Any, NamedTuple

from jax import Array

from jaxcopy.backend import cond, inner, is_on_host, matmul, placeholder, update_if, while_loop, xp
from jaxcopy.backend.lapack import cholesky_solve
from jaxcopy.model.prepared import Prepared
from jaxcopy.operators.pairs import open_pairs
from jaxcopy.precision import epsilon, is_double, near_shift
from jaxcopy.progress import report
from jaxcopy.solvers import t1
from jaxcopy.solvers.eigenvectors import refined_vectors
from jaxcopy.solvers.reduction.by_modes import Preconditioner, Reduction
from jaxcopy.solvers.reduction.resolvent import spectral_resolvent
from jaxcopy.solvers.types import Request, Slopes, Solution

_SLOW_MODES = 10  # Enough to hold a repeated lambda_1, as of a lattice, and to narrow G's range of rates.
_NEAR_POLE = 8  # On a small network, only modes below this multiple of the first guess count as slow.
_SMALL_SITES = 256
_MOST_STEPS = 40
_LEAST_FLOAT32_SITES = 512  # Below this, float32 steps save less than compiling them costs.
_FLOAT32_ERROR, _MOST_FLOAT32_STEPS = 1e-5, 4  # Further float32 steps would gain too little.
_STALE = 0.2  # The preconditioner is rebuilt once the rate has moved this share of the way to G's first pole.


class _Iterate(NamedTuple):
    rate: Array
    g: Array
    v: Array
    gap: Array
    error: Array
    steps: Array
    was_float32: Array
    """If the last step was, its error proves nothing."""
    preconditioner: Preconditioner


def solve(model: Prepared, request: Request) -> Solution:
    spectrum = t1.symmetric_spectrum(model)
    slowest, d = t1.from_spectrum(model, spectrum, request.rtol), spectrum.rates
    guess = 1 / (1 / model.mean_field_rate + 1 / d[1])
    reduction = Reduction.of(model, spectrum, _count_slow_modes(d, guess))

    # The error of the rate is the square of that of the vector.
    of_vector: Any = {"times": 1, "slopes": request.slopes_rtol / 8, "vectors": request.rtol / 32}[
        request.wanted
    ]
    root = _find_root(
        reduction, guess, xp.minimum(xp.maximum(of_vector, 1e3 * epsilon()) ** 2, request.rtol / 4)
    )
    # `eigh` moves every rate but the zero by rounding. At most rate / d_1 of the mode lies on those.
    rounding = xp.abs(5 * epsilon() * d[-1] / d[1] + 16 * epsilon())
    error = 2 * root.error + rounding  # The first is an estimate, so it gets a margin.
    solution = Solution(slowest, root.rate, error, root.steps)
    if request.wanted == "times":
        return solution

    x = reduction.eigenvector(root.rate, root.g, root.v)
    if request.wanted == "slopes":
        slopes_error = 2 * (xp.sqrt(root.error) + rounding) / xp.minimum(root.gap / root.rate, 1)
        return solution._replace(slopes=Slopes(xp.diag(x) ** 2 / inner(x, x), slopes_error))

    # Dividing by sqrt(Q_i Q_j) amplifies errors, so P is checked, and mended if need be, in its own frame.
    psi = xp.where(open_pairs(model.c), x / xp.outer(spectrum.vectors[:, 0], spectrum.vectors[:, 0]), 0)
    resolvent = spectral_resolvent(model, spectrum, -root.rate * (1 - near_shift()))
    vectors = refined_vectors(model, resolvent, root.rate, psi, request.rtol, error <= request.rtol)
    return solution._replace(vectors=vectors)


def _count_slow_modes(rates: Array, guess: Array) -> int:
    """On a small network the slow pairs' `eigh` would take most of the time, so the host keeps them few."""
    most = min(_SLOW_MODES, len(rates))
    if is_on_host() and len(rates) <= _SMALL_SITES:
        return min(max(int((rates < _NEAR_POLE * guess).sum()), 2), most)
    return most


def _find_root(reduction: Reduction, guess: Array, rtol: Array) -> _Iterate:
    d = reduction.spectrum.rates
    pole = d[reduction.slow] if reduction.slow < len(d) else xp.inf

    def rebuild(state: _Iterate) -> _Iterate:
        preconditioner = reduction.preconditioner(state.rate)
        rate, g, _ = reduction.slow_mode(preconditioner.coupling, state.rate)
        rate, v = xp.maximum(rate, state.rate / 10), matmul(preconditioner.response, g)
        return state._replace(rate=rate, g=g, v=v, preconditioner=preconditioner)

    def advance(state: _Iterate) -> _Iterate:
        built_at = state.preconditioner.rate if state.preconditioner else xp.nan
        fresh = (state.steps > 0) & (xp.abs(state.rate - built_at) < _STALE * (pole - state.rate))
        return _step(reduction, update_if(~fresh, rebuild, state))

    def unfinished(state: _Iterate) -> Array:
        report("T2 by the spectral method", state.error)
        return ((state.error > rtol) | state.was_float32) & (state.steps < _MOST_STEPS)

    first = _Iterate(
        rate=guess,
        g=xp.zeros_like(reduction.pair_rates),
        v=xp.zeros_like(d),
        gap=xp.zeros(()),
        error=xp.full((), xp.inf),
        steps=xp.asarray(0),
        was_float32=xp.asarray(False),
        preconditioner=placeholder(reduction.preconditioner, guess),
    )
    return while_loop(unfinished, advance, first)


def _step(reduction: Reduction, state: _Iterate) -> _Iterate:
    rate, g, v, z, preconditioner = state.rate, state.g, state.v, reduction.z, state.preconditioner

    # Correct v from the residual of (1 / c + G) v = Z g.
    if len(v) >= _LEAST_FLOAT32_SITES and is_double():
        in_float32 = (state.error > _FLOAT32_ERROR) & (state.steps < _MOST_FLOAT32_STEPS)
        fast, squares = cond(
            in_float32,
            lambda: reduction.fast_response(v, rate, xp.float32),
            lambda: reduction.fast_response(v, rate, v.dtype),
        )
    else:
        in_float32, (fast, squares) = xp.asarray(False), reduction.fast_response(v, rate, v.dtype)
    residual = matmul(z, g - reduction.floor * matmul(v, z)) - reduction.inverse_c * v - fast
    correction = cholesky_solve(preconditioner.cholesky, residual)

    # Solve for g. The slow pairs see the preconditioner's coupling, made exact along the current g.
    offset = v + correction - matmul(preconditioner.response, g)
    missing = matmul(offset, z)
    update = (missing - inner(missing, g) / 2 * g)[:, None] * g[None, :]
    coupling = preconditioner.coupling + update + update.T
    _, new_g, gap = reduction.slow_mode(coupling, rate)
    new_g = new_g * xp.sign(inner(new_g, g))

    # Take a Newton step in the rate. What the two corrections gained in the form estimates the error.
    net, slope = reduction.net_rates(rate)
    norm, moved = inner(slope, g**2) + squares, new_g - g
    form = inner(net, g**2) + inner(v, matmul(z, g) + residual)
    from_v, from_g = inner(residual, correction), inner(moved, matmul(coupling, moved) + net * moved)
    change = (form + from_v - from_g) / norm
    error = (xp.abs(from_v) + xp.abs(from_g)) / norm / rate + (change / rate) ** 2
    # The root is at most d_1. The margin keeps one that sits exactly there from being cut off.
    new_rate = xp.minimum(xp.maximum(rate + change, rate / 10), reduction.spectrum.rates[1] * (1 + 1e-3))
    new_v = offset + matmul(preconditioner.response, new_g)
    return _Iterate(new_rate, new_g, new_v, gap, error, state.steps + 1, in_float32, preconditioner)
