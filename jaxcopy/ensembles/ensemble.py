"""`ensemble` and `small_world_ensemble`: the timescales of many networks.

`solvers.plan.batches` decides whether members are solved on the host's `cores`, or in compiled `batches`.
"""

import functools
import itertools
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcopy.backend import on_host, to_device, to_host, unsent
from jaxcopy.backend.random import on_host_if_known
from jaxcopy.checks import non_negative, per_site, whole_number
from jaxcopy.ensembles import small_worlds, transformed
from jaxcopy.ensembles.cores import in_order, in_pieces
from jaxcopy.ensembles.members import Columns, Goal, Rates, Row, as_columns, attempt, join, pick
from jaxcopy.ensembles.mixed import solve_stream
from jaxcopy.memory import require_memory, square_bytes
from jaxcopy.model.validation import require_coalescence
from jaxcopy.networks.families import Shape
from jaxcopy.networks.generators import checked_key, checked_probability
from jaxcopy.networks.network import Network, given_labels, incoming_weights, require_network
from jaxcopy.precision import tolerance
from jaxcopy.solvers.plan.batches import (
    ARRAYS_PER_SOLVE,
    bytes_for_one,
    is_plain_call,
    part_size,
    route_of_worlds,
)
from jaxcopy.tracing import dropped, is_traced, pytree


@pytree
class Ensemble:
    """The timescales of many networks at site size 1, with one entry for each.

    A member that failed is NaN, and so is any mean that includes it. What was not asked for is None.

    Attributes:
        t1: the time in which one lineage forgets where it began, in the time unit of the rates.
        t2: the time in which two lineages merge.
        converged: whether the member was valid and met `rtol`.
        steps: the iterations that T2 took, or the events of an estimate.
        residual: the estimated relative error. Of an estimate, it is one standard error.
        profile: P_d for d = 0 .. n // 2, in a row for each member.
        elasticity_c: d log T2 / d log c, with every c_i scaled together.
        standard_error: of an estimated T2.
        elasticity_error: the standard error of either estimated elasticity.
        sites: how many were solved, in a scan of your own family or of one whose draws can be disconnected.
        reasons: why each member failed, or "" if it did not. A JAX transformation forgets them.
        seed: in a scan of your own family, the one that its function was given.

    Example:
        >>> rings = jc.ensemble([jc.ring(10), jc.ring(20)])
        >>> print(np.round(rings.ratio, 4), rings.failures)
        [0.2732 0.3525] 0
    """

    t1: Array
    t2: Array
    converged: Array
    steps: Array
    residual: Array
    profile: Array | None = None
    elasticity_c: Array | None = None
    standard_error: Array | None = None
    elasticity_error: Array | None = None
    sites: Array | None = None
    reasons: tuple[str, ...] | None = dropped()
    seed: Array | None = None

    @property
    def ratio(self) -> Array:
        """Each member's own T1 / T2."""
        return self.t1 / self.t2

    @property
    def elasticity_m(self) -> Array | None:
        """d log T2 / d log m, with every m_ij scaled together. Scaling all rates divides T2."""
        return None if self.elasticity_c is None else -1 - self.elasticity_c

    @property
    def failures(self) -> Array:
        """How many members failed."""
        return (~self.converged).sum(axis=-1)


def ensemble(
    networks: Iterable[Any],
    m: Any = 1.0,
    c: Any = 1.0,
    elasticities: bool = False,
    rtol: float | None = None,
    *,
    batch_size: int | None = None,
) -> Ensemble:
    """Compute T1 and T2 of many networks, of any sizes, directed or not.

    Small networks are shared among all cores, or among all local cards where that repays the compilation. A
    network that is not valid, or misses `rtol`, is NaN and spoils no other. A `RuntimeWarning` reports it,
    and `reasons` says why.

    T1, T2 and their ratio can be differentiated by m and c. One number for each costs a fraction of a solve,
    and its second derivatives are NaN. One for each site compiles a program for each network.

    Args:
        networks: `Network`s or networkx graphs. A generator is read a part at a time.
        m: the rate at which a site copies, per unit of time: one number, or one for each site.
        c: the coalescence rate, likewise. It may be infinite.
        elasticities: whether to find those of T2 by m and c too.
        rtol: the largest relative error allowed; by default 1e-9 in float64 and 1e-4 in float32.
        batch_size: insist on compiled batches, with so many networks under one `vmap` on each device.

    Returns:
        An `Ensemble`, in the order of `networks`, at site size 1.

    Raises:
        ValueError: if there is no network, an argument is out of range, or a network is traced.

    Example:
        >>> found = jc.ensemble((networkx.star_graph(k) for k in (5, 50)), elasticities=True)
        >>> print(np.round(found.t2, 2), np.round(found.elasticity_c, 2))
        [4.35 5.25] [-0.75 -0.73]
    """
    if _is_graph(networks) or isinstance(networks, str) or not isinstance(networks, Iterable):
        raise ValueError(f"networks is a {type(networks).__name__}. Give a list of networks, or a generator.")
    # The networks are not read yet, so m and c can be checked only against each other's length.
    length = max(np.size(non_negative("m", m)), np.size(non_negative("c", c, infinite=True)))
    rates = checked_rates(length, m, c)
    goal = Goal(tolerance(rtol), elasticities=bool(elasticities))
    batch_size = None if batch_size is None else whole_number("batch_size", batch_size)
    members = (as_member(network, goal) for network in networks)
    if (first := next(members, None)) is None:
        raise ValueError("networks is empty. Give at least one; a generator can be read only once.")
    if is_plain_call(m, c):
        columns = as_columns(solve_stream(itertools.chain([first], members), rates, goal, batch_size))
    else:
        columns = transformed.solve([first, *members], rates, goal, batch_size)
    warn_of_failures(columns.get("reasons", ()), "networks")
    return as_ensemble(columns, send=True)


def _is_graph(value: Any) -> bool:
    """Asked in this way, networkx need not be imported."""
    return hasattr(value, "is_directed") and hasattr(value, "edges")


def as_member(network: Any, goal: Goal) -> Network | Row:
    """A `Network` that holds NumPy's arrays, and so can be sent to a worker; or a row that says why not."""
    if isinstance(network, Network) and is_traced(unsent(network)):
        raise ValueError(
            "A network is traced, but ensemble reads them on the host. Map timescales with jax.vmap."
        )

    def convert() -> Any:
        with on_host():
            made = Network.from_networkx(network) if _is_graph(network) else network
        require_network(made)
        return Network(to_host(incoming_weights(unsent(made))), made.directed, given_labels(made))

    return attempt(convert, goal)


def small_world_ensemble(
    key: Array,
    n: int,
    p: float,
    realisations: int = 100,
    m: Any = 1.0,
    c: Any = 1.0,
    *,
    profile: bool = False,
    rtol: float | None = None,
    batch_size: int | None = None,
) -> Ensemble:
    """Draw many small worlds, and compute T1 and T2 of each.

    They are shared among all cores, or all local cards. Under `jit`, `vmap` or `grad` they run on one device.
    A realisation that misses `rtol` is NaN, and a `RuntimeWarning` reports it.

    Args:
        key: a JAX random key. Realisation k is `small_world(jax.random.fold_in(key, k), n, p)`.
        n: the number of sites.
        p: the probability of each shortcut.
        realisations: how many networks to draw.
        m: the rate at which a site copies, per unit of time: one number, or one for each site.
        c: the coalescence rate, likewise. It may be infinite.
        profile: whether to find P_d too.
        rtol: the largest relative error allowed; by default 1e-9 in float64 and 1e-4 in float32.
        batch_size: insist on compiled batches, with so many networks under one `vmap` on each device.

    Returns:
        An `Ensemble`, at site size 1.

    Raises:
        ValueError: if an argument is out of range.
        TooLargeError: if the n x n arrays would not fit in memory.

    Example:
        >>> worlds = jc.small_world_ensemble(jax.random.key(0), 20, 0.1, realisations=50)
        >>> print(f"{worlds.ratio.mean():.2f}")
        0.14
    """
    key = checked_key(key)
    if jax.random.key_impl(key) != "threefry2x32":
        raise ValueError(
            f"A key of kind {jax.random.key_impl(key)} may draw differently in a batch. "
            'Use jax.random.key(seed, impl="threefry2x32").'
        )
    shape = Shape("small-world", whole_number("n", n), checked_probability(p))
    goal = Goal(tolerance(rtol), profile=bool(profile))
    realisations = whole_number("realisations", realisations)
    # A network that involves no chance is solved once, and `copies` repeats it for every realisation.
    count = realisations if shape.is_random else 1
    batch_size = None if batch_size is None else whole_number("batch_size", batch_size)
    _require_room(shape, batch_size and min(batch_size, count), goal.profile)
    rates, copies = checked_rates(shape.n, m, c), np.arange(realisations) % count
    route = route_of_worlds(shape.n, count, batch_size, key, rates)
    if route == "traced":
        return Ensemble(**pick(small_worlds.traced(key, count, shape, rates, goal, batch_size), copies))  # type: ignore[arg-type]

    arguments = (on_host_if_known(key), shape, rates, goal)
    if route == "compiled" and shape.is_random:
        columns = small_worlds.in_compiled_batches(*arguments, np.arange(count), batch_size)
    else:
        parts = in_pieces(np.arange(count), part_size(shape.n))
        solve = functools.partial(small_worlds.on_the_host, *arguments)
        columns = join(in_order(solve, parts, lambda _: shape.n))
    columns = pick(columns, copies)
    warn_of_failures(columns["reasons"], "realisations")
    return as_ensemble(columns, send=True)


def checked_rates(n: int, m: Any, c: Any) -> Rates:
    """Refuse here what would otherwise fail in every member. One number stays one, for a cheap gradient."""
    m_by_site, c_by_site = per_site("m", m, n), per_site("c", c, n, infinite=True)
    if not is_traced(m) and not m_by_site.all():
        raise ValueError("m is 0 on a site, which would then never copy from another. Give m > 0.")
    if not is_traced(c):
        require_coalescence(c_by_site, np.ones(n, bool))
    return Rates(non_negative("m", m), non_negative("c", c, infinite=True))


def _require_room(shape: Shape, batch_size: int | None, profile: bool) -> None:
    needed = bytes_for_one(shape.n, shape.random_links, profile)
    if batch_size:
        needed = batch_size * square_bytes(shape.n, ARRAYS_PER_SOLVE)
    batch_size = batch_size or 1
    task = f"Solving small worlds of {shape.n:,} sites, {batch_size:,} at a time,"
    remedy = "Use a smaller batch_size." if batch_size > 1 else "Use fewer sites, or scan with estimate=True."
    require_memory(needed, task, remedy)


def as_ensemble(columns: Columns, *, send: bool = False) -> Ensemble:
    arrays: dict[str, Any] = {
        name: column for name, column in columns.items() if name not in ("reasons", "digest")
    }
    reasons = tuple(columns["reasons"].tolist()) if "reasons" in columns else None
    return Ensemble(**(to_device(arrays) if send else arrays), reasons=reasons)


def warn_of_failures(reasons: Sequence[str] | np.ndarray, members: str) -> None:
    if failed := [place for place, reason in enumerate(reasons) if reason]:
        warnings.warn(
            f"{len(failed)} of {len(reasons)} {members} did not converge or are not valid. They are NaN, and "
            f"so is any mean that includes them. The first is number {failed[0]}: {reasons[failed[0]]}",
            RuntimeWarning,
            stacklevel=3,
        )
