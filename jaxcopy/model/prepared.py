"""A model as the solvers want it: checked again, in a natural unit of time, and with Q_k found."""

import dataclasses
import math

from jax import Array
from jax.sharding import NamedSharding

from jaxcopy.backend import Engine, evaluate, is_staged, log_sum_exp, unsent, xp
from jaxcopy.model.detailed_balance import Balance, balance
from jaxcopy.model.model import Model, known_structure, require_model, stored_rates
from jaxcopy.model.stationary_weights import Search, stationary_search, stationary_weights
from jaxcopy.model.validation import closed_class
from jaxcopy.operators.generator import exit_rates
from jaxcopy.operators.matrices import Dense, Matrix, off_diagonal
from jaxcopy.operators.pairs import Pairs, finite_part, open_pairs
from jaxcopy.precision import balance_tolerance
from jaxcopy.tracing import held_fixed, is_traced, pytree, static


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
    is_ghost: Array | None = None
    """Which sites `padded` added."""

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
    def root(self) -> Array:
        """sqrt(Q_k)"""
        return xp.where(self.closed, xp.exp(self.log_weights / 2), 0)

    @property
    def present(self) -> Array:
        return xp.ones(self.size, bool) if self.is_ghost is None else ~self.is_ghost

    @property
    def is_connected(self) -> Array:
        """Whether every site reaches every other."""
        return (self.closed == self.present).all()

    @property
    def generator(self) -> Array:
        """A as a dense matrix."""
        return self.rates.dense() - xp.diag(self.exits)

    @property
    def open_pairs(self) -> Array:
        """Where two lineages can be."""
        pairs = open_pairs(self.c)
        return pairs if self.is_ghost is None else pairs & xp.outer(self.present, self.present)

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

    def pairs(self, *, transposed: bool = False, sharding: NamedSharding | None = None) -> Pairs:
        """B, or its transpose."""
        return Pairs.of(self.rates.T if transposed else self.rates, -self.exits, self.c, sharding)

    def padded(self, size: int, *, dense: bool = False) -> "Prepared":
        """With ghost sites up to this size, which have no links and on which every array is 0.

        A lineage on one would vanish faster than any relaxes, so that no method takes it for a slow mode.
        """
        return evaluate(_padded, self, size, dense, static=(1, 2))


def _padded(model: Prepared, size: int, dense: bool) -> Prepared:
    sites, rates = xp.arange(size), (Dense(model.rates.dense()) if dense else model.rates).padded(size)
    vectors = (model.exits, model.c, model.component, model.closed, model.log_weights)
    exits, c, component, closed, log_weights = (xp.pad(v, (0, size - model.size)) for v in vectors)
    is_ghost = sites >= model.size
    exits = xp.where(is_ghost, exits.max() * (1 + 3 / model.size), exits)  # Above the mean of A's rates.
    component = xp.where(is_ghost, sites, component)
    return Prepared(
        rates, exits, c, model.unit, component, closed, log_weights, model.error, model.reversible, is_ghost
    )


def prepare(model: Model, *, strict: bool = True, most_work: float = math.inf) -> Prepared:
    """A bad model is an error if it is known and `strict`, and otherwise is marked as not valid."""
    require_model(model)
    model = unsent(model)
    engine = Engine("traced" if is_staged(held_fixed(model)) else "numpy")
    rates = prepare_rates(model, most_work=most_work)
    prepared = engine.run(with_merging, rates, *held_fixed((model.c, model.site_size)))
    if strict and engine.kind == "numpy" and math.isnan(prepared.error):
        raise ValueError(
            "The model is not valid: its leaves were changed to negative or NaN values, or no longer form "
            "one closed class with c > 0, or have lost the detailed balance that it claims. Build it again "
            "from its source, or with Model.from_rates(model.rates, model.c, model.site_size), which names "
            "the fault."
        )
    return prepared


def prepare_rates(model: Model, *, hopeful: bool = False, most_work: float = math.inf) -> Prepared:
    """All but c, which is left at 0. Known rates are prepared on the host, even while a program is traced.

    A `hopeful` program takes traced rates to be connected, and their Q_k to be easy to find. If they are not,
    its own error or that of T1 shows it.
    """
    rates = held_fixed(stored_rates(model))
    search = None if model.reversible else stationary_search(rates, hopeful and is_traced(rates), most_work)
    engine = Engine("traced") if is_traced(rates) else Engine("numpy", one_thread=bool(search), double=True)
    known = known_structure(model)
    guess = held_fixed(known.undirected) if hopeful and is_traced(rates) else None
    return engine.run(
        _of_rates, rates, known.balance, guess, balance_tolerance(), known.connected, search, static=(4, 5)
    )


def with_merging(model: Prepared, c: Array, site_size: Array) -> Prepared:
    c = c.astype(float)
    valid = (c >= 0).all() & (model.closed & (c > 0)).any() & (site_size > 0) & (site_size < xp.inf)
    return dataclasses.replace(model, c=c / model.unit, error=xp.where(valid, model.error, xp.nan))


def _of_rates(
    rates: Matrix,
    known: Balance | None,
    guess: tuple | None,
    tolerance: float,
    connected: bool,
    search: Search | None,
) -> Prepared:
    """Without a `search` for Q_k, the rates are in detailed balance to within the `tolerance`."""
    rates, size = off_diagonal(rates, rates.values.astype(float)), rates.size
    valid, exits = ((rates.values >= 0) & (rates.values < xp.inf)).all(), exit_rates(rates)
    _, exponent = xp.frexp(xp.where(exits.max() > 0, exits.max(), 1))
    unit = xp.ldexp(xp.ones(()), exponent)  # A power of 2 divides exactly.
    links, rates = xp.count_nonzero(rates.values), rates.with_values(rates.values / unit)
    within, component, closed = rates, xp.zeros(size, int), xp.ones(size, bool)
    if guess and search is None:
        log_weights, error = balance(rates, xp.log(guess[0] / guess[1]))
        error = xp.where((error <= tolerance) & xp.isfinite(log_weights).all(), error, xp.inf)
    elif search is None:
        log_weights, error = known or balance(rates)
        valid = valid & (error <= tolerance)
    else:
        # A connected model needs no search for its closed class, unless the new unit has made a rate
        # underflow.
        if not search.is_hopeful and not (connected and xp.count_nonzero(rates.values) == links):
            within, component, closed = closed_class(rates)
        log_weights, error = stationary_weights(within, closed, search)
        log_weights = log_weights - log_sum_exp(xp.where(closed, log_weights, -xp.inf))
        error = xp.where(xp.isfinite(log_weights).all(), error, xp.inf)
    error = xp.where(valid, error, xp.nan)
    return Prepared(
        rates, exits / unit, xp.zeros(size), unit, component, closed, log_weights, error, search is None
    )
