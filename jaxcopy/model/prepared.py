"""A model as the solvers want it: checked again, in a natural unit of time, and with Q_k found."""

import functools
import math
from typing import NamedTuple

from jax import Array, lax

from jaxcopy.backend import (
    compiled,
    evaluate,
    fori_loop,
    is_staged,
    log_sum_exp,
    try_in_turn,
    while_loop,
    xp,
)
from jaxcopy.linalg.inverse_iteration import generic_vector
from jaxcopy.linalg.null_vector import log_null_vector
from jaxcopy.memory import device_memory, square_bytes
from jaxcopy.model.detailed_balance import Balance, balance
from jaxcopy.model.model import Model, hop_rates, known_balance, require_model
from jaxcopy.model.operators import SymmetricPairs, exit_rates, finite_part, open_pairs
from jaxcopy.model.validation import closed_class, valid_numbers
from jaxcopy.networks.matrices import Matrix
from jaxcopy.precision import epsilon
from jaxcopy.tracing import is_traced, pytree, static

_MOST_ELIMINATED_SITES = 256  # Beyond this, following the chain is usually quicker than O(N^3) elimination.
_ELIMINATION_ARRAYS = 5
_HOPS_PER_CHECK = 16  # A GPU waits for the host at each check.
_MOST_HOPS = 20_000  # Where elimination does not fit.


@pytree
class Prepared:
    """Not a `Model`: it carries no derivative, and its rates are divided by `unit`.

    The fastest site is then left at a rate near 1. A known model gives float64 NumPy arrays.
    """

    rates: Matrix
    exits: Array
    """-A_ii: the rate at which a lineage leaves each site."""
    c: Array
    unit: Array
    component: Array
    """For each site, the lowest site of its strong component."""
    closed: Array
    """Which sites form the closed class."""
    log_weights: Array
    """log Q_k on the closed class. Elsewhere, weights that balance the flow within each component."""
    error: Array
    """What Q_k adds to the relative error of any answer. NaN if the model is not valid."""
    reversible: bool = static()

    @property
    def size(self) -> int:
        return self.rates.size

    @property
    def valid(self) -> Array:
        return ~xp.isnan(self.error)

    @property
    def stationary(self) -> Array:
        return xp.where(self.closed, xp.exp(self.log_weights), 0)

    @property
    def fastest(self) -> Array:
        """The largest rate at which a pair changes, max |B_nn|."""
        return (2 * self.exits + finite_part(self.c)).max()

    @property
    def closed_pairs(self) -> Array:
        """The pair states that lineages never leave but by merging."""
        return open_pairs(self.c) & self.closed[:, None] & self.closed[None, :]

    @property
    def mean_field_rate(self) -> Array:
        """A first guess at 1 / T2, in which a pair that parts never meets again soon."""
        parting = xp.where(self.exits > 0, 2 * self.exits, 1)
        return (self.stationary**2 / (1 / self.c + 1 / parting)).sum()

    def pairs(self, *, transposed: bool = False) -> SymmetricPairs:
        return SymmetricPairs((self.rates.T if transposed else self.rates).product(), self.exits, self.c)


def prepare(model: Model, *, strict: bool = True, staged: bool | None = None) -> Prepared:
    """A bad model is an error if it is known and `strict`, and otherwise is marked as not valid.

    `staged` saves asking `is_staged(model)` a second time.
    """
    require_model(model)
    found = known_balance(model)
    model = lax.stop_gradient(model) if is_traced(model) else model
    can_eliminate = model.reversible or square_bytes(model.num_sites, _ELIMINATION_ARRAYS) < device_memory()
    if is_staged(model) if staged is None else staged:
        return compiled(_prepare, (2,))(model, found, can_eliminate)
    prepared = evaluate(_prepare, model, found, can_eliminate)
    if strict and math.isnan(prepared.error):
        raise ValueError(
            "The model is not valid: its leaves were changed to negative or NaN values, or no longer form "
            "one closed class with c > 0, or have lost the detailed balance that it claims, as they do if "
            "it was built before float64 was turned on. Build it again from its source, or "
            "with Model.from_rates(model.rates, model.c, model.site_size), which names the fault."
        )
    return prepared


def _prepare(model: Model, found: Balance | None, can_eliminate: bool) -> Prepared:
    rates, size = hop_rates(model), model.num_sites
    rates, c = rates.with_values(rates.values.astype(float)), model.c.astype(float)
    valid, exits = valid_numbers(rates, c, model.site_size), exit_rates(rates)
    _, exponent = xp.frexp(xp.where(exits.max() > 0, exits.max(), 1))
    unit = xp.ldexp(xp.ones(()), exponent)  # A power of 2 divides exactly.
    rates = rates.with_values(rates.values / unit)
    if model.reversible:
        found = found or balance(rates)
        component, closed = xp.zeros(size, int), xp.ones(size, bool)
        log_weights, error, valid = found.log_stationary, found.imbalance, valid & found.holds
    else:
        within, component, closed = closed_class(rates)
        log_weights, error = _general_weights(within, closed, can_eliminate)
        log_weights = log_weights - log_sum_exp(xp.where(closed, log_weights, -xp.inf))
        error = xp.where(xp.isfinite(log_weights).all(), error, xp.inf)
    error = xp.where(valid & (closed & (c > 0)).any(), error, xp.nan)
    return Prepared(
        rates, exits / unit, c / unit, unit, component, closed, log_weights, error, model.reversible
    )


class _Weights(NamedTuple):
    logs: Array
    error: Array


def _general_weights(within: Matrix, closed: Array, can_eliminate: bool) -> _Weights:
    def eliminate(_: _Weights | None = None) -> _Weights:
        return _Weights(log_null_vector(within.dense()), xp.zeros(()))

    if within.size <= _MOST_ELIMINATED_SITES:
        return eliminate()
    followed = _follow_chain(within, closed, can_eliminate)
    return try_in_turn(followed, [eliminate] * can_eliminate, lambda weights: xp.isinf(weights.error))


class _Chain(NamedTuple):
    flux: Array
    probe: Array
    hops: Array
    steady: Array


def _follow_chain(within: Matrix, closed: Array, can_eliminate: bool) -> _Weights:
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
        if not can_eliminate:
            return ~chain.steady & (chain.hops < _MOST_HOPS)
        # Elimination costs about as much as N hops. Give up once the probe falls too slowly to end by then.
        on_course = xp.abs(chain.probe).max() <= 4 * (16 * epsilon()) ** (chain.hops / within.size)
        return ~chain.steady & (chain.hops < within.size) & on_course

    start = _Chain(closed.astype(float), generic_vector((within.size,)), xp.asarray(0), xp.asarray(False))
    end = while_loop(unfinished, functools.partial(fori_loop, 0, _HOPS_PER_CHECK, hop), start)
    logs = xp.log(xp.where(closed, end.flux / exits, 1))
    return _Weights(logs, xp.where(end.steady, end.hops * epsilon(), xp.inf))
