"""Q_k without detailed balance: by following the chain of hops if it mixes fast, or else by elimination."""

import functools
from typing import NamedTuple

from jax import Array

from jaxcopy.backend import fori_loop, matmul, shortcut, try_in_turn, while_loop, xp
from jaxcopy.linalg.inverse_iteration import generic_vector
from jaxcopy.linalg.null_vector import log_null_vector
from jaxcopy.memory import device_memory, square_bytes
from jaxcopy.operators.generator import exit_rates
from jaxcopy.operators.matrices import Matrix
from jaxcopy.precision import epsilon

_MOST_SMALL_SITES = 256  # Beyond this, hops along the links are usually quicker than O(N^3) work.
_ELIMINATION_ARRAYS = 5
_HOPS_PER_CHECK = 16  # A GPU waits for the host at each check.
_MOST_HOPS = 20_000  # Where elimination does not fit.
_MOST_SQUARINGS = 14  # More would cost as much as the elimination.
_AGREEMENT = 1e-8  # Its square is the rounding of float64, in which the host works.
_LEAST_CHANCE = 1e-200  # Far enough from underflow that no term that matters was lost.


class Weights(NamedTuple):
    logs: Array
    """log Q_k, up to a constant on each strong component."""
    error: Array


class Search(NamedTuple):
    can_eliminate: bool
    is_hopeful: bool
    """Whether the sites are taken to be connected. If they are not, the chain never looks steady."""
    most_hops: int


def stationary_search(rates: Matrix, hopeful: bool, most_work: float) -> Search:
    """`most_work` is in multiplications of a sparse product. Those of an elimination are 16 times quicker."""
    fits = square_bytes(rates.size, _ELIMINATION_ARRAYS) < device_memory() and rates.size**3 / 16 < most_work
    return Search(fits and not hopeful, hopeful, int(min(_MOST_HOPS, most_work / (8 * rates.values.size))))


def stationary_weights(within: Matrix, closed: Array, search: Search) -> Weights:
    """From the rates `within` strong components."""

    def eliminate(_: Weights | None = None) -> Weights:
        return Weights(log_null_vector(within.dense()), xp.zeros(()))

    def eliminated_if_need_be(weights: Weights) -> Weights:
        return try_in_turn(weights, [eliminate] * search.can_eliminate, lambda found: xp.isinf(found.error))

    if within.size > _MOST_SMALL_SITES or search.is_hopeful:
        return eliminated_if_need_be(_follow_chain(within, closed, search))
    return shortcut(
        lambda: within.size > 1 and closed.all(),
        lambda: eliminated_if_need_be(_square_chain(within)),
        eliminate,
    )


def _square_chain(rates: Matrix) -> Weights:
    """Square the lazy chain of hops until its rows agree. They enclose the steady flux, and nothing cancels.

    NumPy takes a few matrix products sooner than the N small steps of an elimination.
    """
    exits = exit_rates(rates)
    chances = (xp.eye(rates.size) + rates.dense() / exits[:, None]) / 2
    for _ in range(_MOST_SQUARINGS):
        agree = (chances.max(axis=0) < (1 + _AGREEMENT) * chances.min(axis=0)).all()
        if agree and chances.min() > _LEAST_CHANCE:  # One more product squares what is left.
            return Weights(xp.log(matmul(chances[0], chances) / exits), xp.zeros(()))
        chances = matmul(chances, chances)
        chances = chances / chances.sum(axis=1)[:, None]
    return Weights(xp.zeros(rates.size), xp.full((), xp.inf))


class _Chain(NamedTuple):
    flux: Array
    probe: Array
    hops: Array
    steady: Array


def _follow_chain(within: Matrix, closed: Array, search: Search) -> Weights:
    """Follow the lazy chain of hops until its flux is steady. The error is infinite if it mixes too slowly.

    A weak link would make the flux look steady too soon, so a generic function must level out as well.
    """
    exits = exit_rates(within)
    moving = closed & (exits > 0)
    exits = xp.where(moving, exits, 1)
    forward, backward = within.product(), within.T.product()

    def hop(_: Array, chain: _Chain) -> _Chain:
        flux = xp.where(moving, (chain.flux + backward(chain.flux / exits)) / 2, chain.flux)
        probe = xp.where(moving, (chain.probe + forward(chain.probe) / exits) / 2, 0)
        probe = probe - moving * probe.sum() / closed.sum()
        change = xp.abs(xp.where(closed, flux / chain.flux - 1, 0)).max()
        return _Chain(flux, probe, chain.hops + 1, xp.maximum(change, xp.abs(probe).max()) <= 16 * epsilon())

    def unfinished(chain: _Chain) -> Array:
        if not search.can_eliminate:
            return ~chain.steady & (chain.hops < search.most_hops)
        # Elimination costs about as much as N hops. Give up once the probe falls too slowly to end by then.
        on_course = xp.abs(chain.probe).max() <= 4 * (16 * epsilon()) ** (chain.hops / within.size)
        return ~chain.steady & (chain.hops < within.size) & on_course

    start = _Chain(closed.astype(float), generic_vector((within.size,)), xp.asarray(0), xp.asarray(False))
    end = while_loop(unfinished, functools.partial(fori_loop, 0, _HOPS_PER_CHECK, hop), start)
    logs = xp.log(xp.where(closed, end.flux / exits, 1))
    return Weights(
        logs,
        xp.where(end.steady & ((moving == closed).all() | (closed.sum() == 1)), end.hops * epsilon(), xp.inf),
    )
