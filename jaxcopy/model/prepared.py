"""A model as the solvers want it: checked again, in a natural unit of time, and with Q_k found."""

import math

from jax import Array, lax

from jaxcopy.backend import (
    compiled,
    evaluate,
    is_on_host,
    is_staged,
    log_sum_exp,
    xp,
)
from jaxcopy.model.detailed_balance import balance
from jaxcopy.model.model import Model, Structure, hop_rates, known_structure, require_model
from jaxcopy.model.stationary_weights import elimination_fits, stationary_weights
from jaxcopy.model.validation import closed_class, valid_numbers
from jaxcopy.operators.generator import exit_rates
from jaxcopy.operators.matrices import Matrix
from jaxcopy.operators.pairs import SymmetricPairs, finite_part, open_pairs
from jaxcopy.tracing import is_traced, pytree, static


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
    known = known_structure(model)
    model = lax.stop_gradient(model) if is_traced(model) else model
    can_eliminate = model.reversible or elimination_fits(model.num_sites)
    if is_staged(model) if staged is None else staged:
        return compiled(_prepare, (2,))(model, known, can_eliminate)
    prepared = evaluate(_prepare, model, known, can_eliminate)
    if strict and math.isnan(prepared.error):
        raise ValueError(
            "The model is not valid: its leaves were changed to negative or NaN values, or no longer form "
            "one closed class with c > 0, or have lost the detailed balance that it claims, as they do if "
            "it was built before float64 was turned on. Build it again from its source, or "
            "with Model.from_rates(model.rates, model.c, model.site_size), which names the fault."
        )
    return prepared


def _prepare(model: Model, known: Structure, can_eliminate: bool) -> Prepared:
    rates, size = hop_rates(model), model.num_sites
    rates, c = rates.with_values(rates.values.astype(float)), model.c.astype(float)
    valid, exits = valid_numbers(rates, c, model.site_size), exit_rates(rates)
    _, exponent = xp.frexp(xp.where(exits.max() > 0, exits.max(), 1))
    unit = xp.ldexp(xp.ones(()), exponent)  # A power of 2 divides exactly.
    links, rates = xp.count_nonzero(rates.values), rates.with_values(rates.values / unit)
    within, component, closed = rates, xp.zeros(size, int), xp.ones(size, bool)
    if model.reversible:
        found = known.balance or balance(rates)
        log_weights, error, valid = found.log_stationary, found.imbalance, valid & found.holds
    else:
        # A connected model needs no search, unless the new unit has made a rate underflow.
        if not (is_on_host() and known.connected and xp.count_nonzero(rates.values) == links):
            within, component, closed = closed_class(rates)
        log_weights, error = stationary_weights(within, closed, can_eliminate)
        log_weights = log_weights - log_sum_exp(xp.where(closed, log_weights, -xp.inf))
        error = xp.where(xp.isfinite(log_weights).all(), error, xp.inf)
    error = xp.where(valid & (closed & (c > 0)).any(), error, xp.nan)
    return Prepared(
        rates, exits / unit, c / unit, unit, component, closed, log_weights, error, model.reversible
    )
