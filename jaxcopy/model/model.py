"""`Model`: the rates at which lineages hop and merge."""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopy.backend import (
    Deferrable,
    deferred,
    evaluate,
    log_sum_exp,
    on_host,
    to_device,
    to_host,
    unsent,
    xp,
)
from jaxcopy.checks import non_negative, per_site, warn_if_rounded
from jaxcopy.model.detailed_balance import Balance, balance
from jaxcopy.model.validation import require_closed_class, require_coalescence
from jaxcopy.networks.network import (
    Labels,
    Network,
    checked_labels,
    given_labels,
    incoming_weights,
    require_network,
)
from jaxcopy.operators.entries import checked_square
from jaxcopy.operators.matrices import Matrix, off_diagonal, store
from jaxcopy.tracing import dropped, is_traced, pytree, static


class _CommonRate(NamedTuple):
    """Rates that are one traced number m times each link's share of it."""

    m: Array
    shares: Array


class Structure(NamedTuple):
    """What building a model showed of its rates."""

    connected: bool = False
    """Whether every site is known to reach every other."""
    balance: Balance | None = None
    undirected: tuple[Array, Array] | None = None
    """For traced rates on an undirected network: each site's weight and m, whose ratio should give Q_k."""


@pytree
class Model(Deferrable):
    """The rates at which lineages hop between sites, and merge on them.

    Back in time, a lineage on site i hops to j at rate m_ij / M, and two on i merge at rate c_i / M. Build
    one with `from_network`, `from_rates` or `read_model`. It is a frozen pytree, so it can pass through
    `jit`, `vmap` and `grad`.

    Attributes:
        c: the coalescence rate of each site, with shape (N,). Infinite means that lineages merge on meeting.
        site_size: M, the number of individuals on each site. Every time includes this factor.
        reversible: whether the rates are strongly connected and in detailed balance, Q_i m_ij = Q_j m_ji.

    Example:
        >>> model = jc.Model.from_network(jc.ring(4), m=0.5)
        >>> print(model.rates[0], model.reversible)
        [0.   0.25 0.   0.25] True
    """

    _rates: Matrix
    c: Array
    site_size: Array
    reversible: bool = static()
    _labels: Labels | None = dropped()
    # A transformation, which may change the rates, forgets these.
    _structure: Structure | None = dropped()
    _common_rate: _CommonRate | None = dropped()
    _common_c: tuple[Array, Array] | None = dropped()  # One traced number, and the `c` that was made of it.
    _undirected: tuple[Array, Array] | None = None  # `Structure.undirected`, on its way through a rule.

    @property
    def num_sites(self) -> int:
        """The number of sites, N."""
        return unsent(self)._rates.size

    @property
    def labels(self) -> Labels:
        """The sites' names. They are 0 .. N-1 on a model that a JAX transformation returned."""
        return self._labels or tuple(range(self.num_sites))

    @property
    def rates(self) -> Array:
        """m_ij as a dense N x N array, with a zero diagonal."""
        return to_device(evaluate(_dense_rates, unsent(self)._rates))

    @classmethod
    def from_network(cls, network: Network, m: Any = 1.0, c: Any = 1.0, site_size: Any = 1.0) -> "Model":
        """Let each site copy from its incoming links, in proportion to their weights.

        Args:
            network: the sites and their links.
            m: the total rate at which a site copies, per unit of time: one number, or one for each site.
            c: the coalescence rate, in the same unit: one number, or one for each site. It may be 0 on some
                sites, or infinite, which with a site size of 1 is the voter model.
            site_size: M, which multiplies every time.

        Returns:
            The `Model`, with m_vu = m_v w_uv / sum_k w_kv.

        Raises:
            ValueError: if a number is out of range, or some lineages could never merge. Traced values are
                checked later, and make the answers NaN.

        Example:
            >>> voters = jc.Model.from_network(jc.complete(11), c=np.inf)
            >>> print(f"{jc.timescales(voters).t2:.1f}")
            5.0
        """
        require_network(network)
        weights, size, common = incoming_weights(unsent(network)), network.num_sites, None
        warn_if_rounded("network", weights.values)
        shares, strengths = evaluate(_shares, weights)
        if is_traced(m) and not jnp.shape(m):
            common = _CommonRate(non_negative("m", m), shares)
            values = shares * _nan_if_negative(common.m)
        else:
            m = per_site("m", m, size)
            values = evaluate(_rates_of, weights.with_values(shares), m)

        found, reversible = None, not network.directed if is_traced(values) else None
        if not network.directed and not is_traced(values) and m.all() and evaluate(_is_symmetric, weights):
            found = _undirected_balance(strengths, m)
        rates = weights.with_values(values)
        undirected = (strengths, np.ones(()) if common else m) if reversible else None
        return _assemble(rates, c, site_size, reversible, given_labels(network), found, common, undirected)

    @classmethod
    def from_rates(
        cls,
        rates: Any,
        c: Any = 1.0,
        site_size: Any = 1.0,
        reversible: bool | None = None,
        *,
        labels: Sequence[Hashable] | None = None,
    ) -> "Model":
        """Make a model from its migration matrix, which is oriented as in msprime.

        Args:
            rates: an N x N NumPy, JAX or SciPy sparse matrix. Back in time, a lineage hops from i to j at
                rates[i, j] / M per unit of time. The diagonal is ignored.
            c: the coalescence rate, in the same unit: one number, or one for each site. For a deme of n
                diploids and rates per generation it is 1 / (2 n).
            site_size: M, which multiplies every time.
            reversible: whether detailed balance holds, which allows faster solvers. By default it is detected
                in known rates, and not assumed of traced ones.
            labels: a distinct name for each site; by default 0 .. N-1.

        Returns:
            The `Model`.

        Raises:
            ValueError: if a number is out of range, some lineages could never merge, or `reversible` is
                wrongly True. Traced values are checked later, and make the answers NaN.

        Example:
            >>> demes = jc.Model.from_rates([[0, 0.01], [0.01, 0]], c=1 / 1000)
            >>> print(f"{jc.timescales(demes).t2:.0f} generations")
            2025 generations
        """
        matrix = store(checked_square("rates", rates, diagonal=False))
        matrix = off_diagonal(matrix, matrix.values) if is_traced(matrix) else matrix
        return _assemble(matrix, c, site_size, reversible, checked_labels(labels, matrix.size))


def hop_rates(model: Model) -> Matrix:
    """m_ij as stored. The diagonal is cleared again, since an optimiser may have changed any leaf."""
    return off_diagonal(model._rates, model._rates.values)


def stored_rates(model: Model) -> Matrix:
    """The rates as stored, diagonal and all: enough to tell their layout."""
    return model._rates


def known_structure(model: Model) -> Structure:
    """With Q_k only if building the model found that to the working precision."""
    known = model._structure or Structure(undirected=model._undirected)
    return known if known.balance and known.balance.holds else known._replace(balance=None)


def in_units_of_m(model: Model) -> Model:
    """The same model with m = 1, if m is one traced number: dividing m, c and M by it changes nothing.

    The rates of a known network are then known, and a derivative by m falls on c and M, which is far cheaper.
    """
    if model._common_rate is None or model.num_sites == 1:
        return unsent(model)
    m, shares = model._common_rate
    c, site_size = _divided(model.c, model.site_size, m)
    return Model(
        model._rates.with_values(shares), c, site_size, model.reversible, model._labels, model._structure
    )


@jax.jit
def _divided(c: Array, site_size: Array, m: Array) -> tuple[Array, Array]:
    return jnp.where(jnp.isinf(c), c, jnp.where(jnp.isinf(c), 0, c) / m), site_size / _nan_if_negative(m)


def without_known_rates(model: Model) -> tuple[Model, Callable[[Model], Model]]:
    """The model less any rates that are known, and what puts them back. JAX would trace them on their way."""
    if is_traced(model._rates):
        return dataclasses.replace(model, _undirected=known_structure(model).undirected), lambda model: model
    rates, structure = model._rates, model._structure
    rest = Model(None, model.c, model.site_size, model.reversible)  # type: ignore[arg-type]
    return rest, lambda rest: dataclasses.replace(rest, _rates=rates, _structure=structure)


def common_and_other_rates(model: Model) -> tuple[Any, Any, tuple]:
    """A traced m and c if each was given as one number, or else 1; and all else that the rates depend on."""
    m, shares = model._common_rate or (1.0, model._rates)
    if model._common_c and model._common_c[1] is model.c:
        return m, model._common_c[0], (shares,)
    return m, 1.0, (shares, model.c)


def require_model(model: Any) -> None:
    if not isinstance(model, Model):
        raise ValueError(
            f"model is a {type(model).__name__}. Build one with Model.from_network or from_rates."
        )
    shape = np.shape(unsent(model).c)
    if len(shape) > 1:
        raise ValueError(f"model is a batch of shape {shape[:-1]}. Map over it with jax.vmap.")
    if shape != (model.num_sites,):
        raise ValueError(
            f"model.c has shape {shape}, for {model.num_sites} sites. To change c, build the model again "
            "with Model.from_rates(model.rates, c, model.site_size)."
        )
    warn_if_rounded("model", unsent(model)._rates.values, unsent(model).c)


def _dense_rates(rates: Matrix) -> Array:
    return off_diagonal(rates, rates.values).dense()


def _nan_if_negative(value: Array) -> Array:
    """Bad traced input must give NaN, which the product of two negative numbers would not."""
    return value * xp.where(value >= 0, 1, xp.nan).astype(value.dtype)


def _shares(incoming: Matrix) -> tuple[Array, Array]:
    """w_uv / sum_k w_kv for each link between two sites, and that sum for each site."""
    weights = _nan_if_negative(incoming.values.astype(float))
    strengths = incoming.row_sum(weights)
    divisor = xp.where(strengths == 0, 1, xp.where(strengths < xp.inf, strengths, xp.nan))
    return off_diagonal(incoming, weights / incoming.at_rows(divisor)).values, strengths


def _rates_of(shares: Matrix, m: Array) -> Array:
    return shares.values * shares.at_rows(_nan_if_negative(m))


def _is_symmetric(weights: Matrix) -> Array:
    """An undirected network's weights need not be, once an optimiser has changed its leaves."""
    return (weights.values == weights.T.values).all()


def _undirected_balance(strengths: Array, m: Any) -> Balance:
    """If an undirected network is connected, Q_i is proportional to the weight at site i over m_i."""
    with on_host():
        logs = np.log(strengths.astype(float)) - np.log(np.asarray(m, float))
        return Balance(logs - log_sum_exp(logs), xp.asarray(2 * np.finfo(float).eps))


def _assemble(
    rates: Matrix,
    c: Any,
    site_size: Any,
    reversible: bool | None,
    labels: Labels | None,
    found: Balance | None = None,
    common: _CommonRate | None = None,
    undirected: tuple | None = None,
) -> Model:
    """Check all that is known now, and settle `reversible`.

    `found` is Q_k as an undirected network implies it. It is kept only if the rates prove to be connected.
    """
    given_c, c = c, per_site("c", c, rates.size, infinite=True)
    common_c = (non_negative("c", given_c), c) if is_traced(c) and not jnp.shape(given_c) else None
    size = non_negative("site_size", site_size)
    if size.shape or (not is_traced(size) and size == 0):
        raise ValueError(
            f"site_size is {site_size!r}, but must be one positive number. Let c differ by site."
        )
    closed = np.ones(rates.size, bool)
    if not is_traced(rates):
        closed = require_closed_class(rates, labels)
        if reversible is False or not closed.all():
            found = None
        elif found is None or rates.size == 1:
            found = evaluate(balance, rates.with_values(to_host(rates.values).astype(float)))
        found = found if found and found.holds else None
        if reversible and not found:
            raise ValueError("These rates are not in detailed balance. Leave out reversible=True.")
        reversible = found is not None
    if not is_traced(c):
        require_coalescence(c, closed)
    size = size if is_traced(size) else size.copy()  # The caller may go on changing the original.
    connected = not is_traced(rates) and bool(closed.all())
    known = Structure(connected, found, undirected)
    return deferred(Model(rates, c, size, bool(reversible), labels, known, common, common_c))
