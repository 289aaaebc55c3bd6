"""H_ij(t) = exp(t B / M) H(0): the chance that individuals from sites i and j are of different species."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcopy.backend import evaluate, to_device, xp
from jaxcopy.checks import non_negative
from jaxcopy.coalescent.results import one_or_nan, require_converged
from jaxcopy.coalescent.rules.modes import Rates, unless_rounded_away
from jaxcopy.linalg.exponential import BASIS
from jaxcopy.linalg.linear_solve import relative_size
from jaxcopy.model.model import Model, in_units_of_m, require_model
from jaxcopy.model.prepared import Prepared, prepare
from jaxcopy.operators.pairs import open_pairs, symmetric_part
from jaxcopy.precision import derivative_tolerance, tolerance
from jaxcopy.solvers.attempts import Problem, in_turn, with_rescue
from jaxcopy.solvers.evolution import evolved
from jaxcopy.solvers.plan.steady import attempts, require_room
from jaxcopy.tracing import held_fixed, is_traced, without_derivative


def diversity(model: Model, times: Any, initial: Any = 1.0, *, rtol: float | None = None) -> Array:
    """Compute the diversity H_ij(t): the chance that individuals from sites i and j differ at time t.

    The cost does not grow with t. It can be differentiated once, in reverse mode (`jax.grad`, `jax.jacrev`).

    Args:
        model: the rates, from `Model.from_network` or `Model.from_rates`.
        times: a list of times, in any order, in the unit of T2.
        initial: H(0), as one number or a symmetric N x N array. 1 means that all individuals differ. Where
            c_i is infinite, H_ii is 0 throughout.
        rtol: the largest relative error allowed at each time, in the maximum norm.

    Returns:
        An array of shape (len(times), N, N).

    Raises:
        ConvergenceError: if `rtol` is missed. Under `jit`, `vmap` or `grad` the result is NaN instead.
        TooLargeError: if the N x N arrays would not fit in memory.

    Example:
        >>> deme = jc.Model.from_rates([[0]], c=1 / 1000)
        >>> print(np.round(jc.diversity(deme, [0, 1000, 2000])[:, 0, 0], 3))
        [1.    0.368 0.135]
    """
    require_model(model)
    rtol, size = tolerance(rtol), model.num_sites
    times, initial = non_negative("times", times), non_negative("initial", initial)
    if times.ndim != 1 or not times.size:
        raise ValueError(f"times has shape {times.shape}. Give a list of one or more times.")
    if initial.shape not in ((), (size, size)):
        raise ValueError(
            f"initial has shape {initial.shape}. Give one number, or an array of shape {(size, size)}."
        )
    if not is_traced(initial) and not np.allclose(initial, initial.T, rtol=rtol, atol=0):
        raise ValueError("initial is not symmetric, but H_ij and H_ji are the same chance. Make them equal.")
    require_room(model, f"Finding the diversity at {len(times)} times", 3 * len(times) + BASIS)

    model = in_units_of_m(model)
    prepared = prepare(model, strict=not is_traced(model))
    start, rising, valid = evaluate(
        _arranged, prepared.c, initial, times, prepared.unit, model.site_size, rtol
    )
    if is_traced(model, prepared, start, rising):
        h = _propagate(rtol, Rates.of(model, prepared), prepared, start, rising)
        h = _guarded(h, model, prepared, start, rising, rtol)
    else:
        h, error = in_turn(evolved, Problem(prepared, rtol, (start,), (rising,)))
        require_converged(error, rtol, "The diversity")
    return to_device(evaluate(_as_asked, h, start, times, valid, not initial.ndim, static=(4,)))


@jax.jit
def _guarded(h: Array, model: Model, prepared: Prepared, start: Array, times: Array, rtol: Array) -> Array:
    """Time counts towards the rounding only for as long as some diversity is left."""
    return unless_rounded_away(h, model, prepared, (times * h.max(axis=(1, 2))).max() / start.max(), rtol)


def _arranged(c: Array, initial: Array, times: Array, unit: Array, site_size: Array, rtol: float) -> tuple:
    """H(0) as an array, the times in rising order and in the prepared unit, and whether both are valid."""
    valid = ((times >= 0) & (times < xp.inf)).all() & (initial >= 0).all()
    valid = valid & xp.allclose(initial, initial.T, rtol=rtol, atol=0)
    start = symmetric_part(xp.broadcast_to(initial, (len(c), len(c))), open_pairs(c))
    return start, xp.where(valid, xp.sort(times), 0) * (unit / site_size), valid


def _as_asked(h: Array, start: Array, times: Array, valid: Array, starts_level: bool) -> Array:
    """In the order of `times`. H stays within its bounds, and from a level start never rises."""
    fixed, peak = held_fixed((h, start.max()))  # This mends only rounding, and so leaves the slopes alone.
    bounded = xp.clip(fixed, 0, peak)
    bounded = xp.minimum.accumulate(bounded, axis=0) if starts_level else bounded
    h = (bounded + (h - fixed)) * one_or_nan(valid) if is_traced(h) else bounded
    return h[xp.argsort(xp.argsort(times))]


@functools.partial(jax.jit, static_argnums=4)
def _traced(model: Prepared, start: Array, times: Array, rtol: Array, transposed: bool) -> Array:
    found = evolved(model, start, times, rtol, transposed, attempts(model)[0].is_spectral)
    return with_rescue(evolved, Problem(model, rtol, (start,), (times,)), transposed, found).x


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _propagate(rtol: float, rates: Rates, model: Prepared, start: Array, times: Array) -> Array:
    """`rates` repeats what `model` holds, as the variables of differentiation."""
    if is_traced(model, start, times):
        return _traced(model, start, times, rtol, False)
    return to_device(in_turn(evolved, Problem(model, rtol, (start,), (times,))).x)  # A plain `grad`.


def _propagate_forward(rtol: float, rates: Rates, model: Prepared, start: Array, times: Array) -> tuple:
    h = _propagate(rtol, rates, model, start, times)
    return h, (rates, model, start, times, h)


def _quadrature() -> tuple[np.ndarray, np.ndarray]:
    """Tanh-sinh nodes and weights on [0, 1]. They crowd at both ends, where the fast modes live."""
    spacing = 1 / 20
    u = spacing * np.arange(-60, 61)
    nodes = 1 / (1 + np.exp(-np.pi * np.sinh(u)))
    return nodes, spacing * np.pi * np.cosh(u) * nodes * nodes[::-1]


@jax.jit
def _propagate_backward(rtol: Any, saved: tuple, given: Array) -> tuple:
    """d exp(t B) is the integral over s of exp((t - s) B) dB exp(s B)."""
    (rates, model, start, times, h), cotangents = held_fixed((saved, given))
    support, (nodes, weights) = open_pairs(model.c), _quadrature()
    rtol = jnp.maximum(rtol, derivative_tolerance() / 10)

    def add_time(
        total: tuple[Rates, Array], row: tuple[Array, Array, Array]
    ) -> tuple[tuple[Rates, Array], Array]:
        time, value, cotangent = row
        cotangent = symmetric_part(cotangent, support)
        forward = _traced(model, start, time * nodes, rtol, False)
        backward = _traced(model, cotangent, time * nodes, rtol, True)[::-1]

        def integral(stride: int) -> Rates:
            def form(rates: Rates) -> Array:
                values = jax.vmap(rates.pair_form)(backward[::stride], forward[::stride])
                return stride * time * jnp.sum(weights[::stride] * values)

            return jax.grad(form)(rates)

        # Halving the spacing squares the error of this rule.
        fine, coarse = integral(1), integral(2)
        factor = one_or_nan(relative_size(fine.a - coarse.a, fine.a) ** 2 <= derivative_tolerance() / 10)
        total = jax.tree.map(lambda old, new: old + factor * new, total, (fine, backward[0]))
        return total, jnp.sum(cotangent * model.pairs().accurately(value))

    zeros = jax.tree.map(jnp.zeros_like, (rates, start))
    (d_rates, d_start), d_times = lax.scan(add_time, zeros, (times, h, cotangents))
    # `model` carries no derivative, so a second one would come out as 0.
    return without_derivative((d_rates, None, d_start, d_times), saved, given)


_propagate.defvjp(_propagate_forward, _propagate_backward)
