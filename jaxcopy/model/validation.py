"""What makes a model valid: exactly one closed class of sites, with c > 0 somewhere in it."""

import numpy as np
from jax import Array
from scipy.sparse.csgraph import connected_components

from jaxcopy.backend import least_at, xp
from jaxcopy.errors import DisconnectedError
from jaxcopy.networks.network import Labels
from jaxcopy.operators.components import within_components
from jaxcopy.operators.matrices import Dense, Matrix

_MOST_SQUARED_SITES = 64  # Up to here three matrix products take less time than SciPy's checks of its input.


def require_closed_class(rates: Matrix, labels: Labels | None) -> np.ndarray:
    """Which sites form the closed class, or an error that names the classes if there are several."""
    if _is_closely_connected(rates):
        return np.ones(rates.size, bool)
    entries = rates.entries()
    if (bad := np.flatnonzero(~np.isfinite(entries.values))).size:
        raise ValueError(
            f"The rates out of site {entries.rows[bad[0]]} are not finite. Check the links' weights."
        )
    count, component = connected_components(entries.to_scipy(), connection="strong")
    if count == 1:
        return component == 0
    leaving = component[entries.rows] != component[entries.columns]
    closed = np.setdiff1d(np.arange(count), component[entries.rows[leaving]])
    if len(closed) == 1:
        return component == closed[0]
    sizes = np.bincount(component)
    largest = closed[np.argsort(-sizes[closed], kind="stable")][:5]

    def describe(group: int) -> str:
        members = np.flatnonzero(component == group)
        names = ", ".join(repr(labels[i] if labels else int(i)) for i in members[:3])
        return f"{len(members)} site{'s' * (len(members) > 1)} ({names}{', ...' * (len(members) > 3)})"

    kind = (
        "closed classes, which copy from no site outside them" if leaving.any() else "disconnected components"
    )
    listed = "; ".join(map(describe, largest)) + "; ..." * (len(closed) > 5)
    raise DisconnectedError(
        f"The network has {len(closed)} {kind}: {listed}. "
        "Lineages in different ones never merge. Link them, or keep only the largest strongly connected "
        "component, as read_network does with largest_component=True."
    )


def _is_closely_connected(rates: Matrix) -> bool:
    """Whether a small matrix is finite, and every site reaches every other within eight hops."""
    if not isinstance(rates, Dense) or rates.size > _MOST_SQUARED_SITES:
        return False
    values = np.asarray(rates.values)
    paths = (values > 0) + np.eye(rates.size)
    for _ in range(3):
        paths = paths @ paths
    return bool(paths.all() and np.isfinite(values).all())


def require_coalescence(c: np.ndarray, closed: np.ndarray) -> None:
    if not (c[closed] > 0).any():
        where = "" if closed.all() else " of the closed class, where all lineages end up"
        raise ValueError(f"c is 0 on every site{where}, so lineages never merge. Give some site c > 0.")


def closed_class(rates: Matrix) -> tuple[Matrix, Array, Array]:
    """For any rates, traced too: those within strong components, each site's component, and the closed class.

    No site is marked if there are several closed classes.
    """
    within, component = within_components(rates)
    leaks = rates.row_sum(rates.values - within.values) > 0
    closed = least_at(xp.ones(rates.size, bool), component, ~leaks)[component]
    return within, component, closed & ((closed & (component == xp.arange(rates.size))).sum() == 1)


def valid_numbers(rates: Matrix, c: Array, site_size: Array) -> Array:
    """Whether every number is in its range."""
    finite = ((rates.values >= 0) & (rates.values < xp.inf)).all()
    return finite & (c >= 0).all() & (site_size > 0) & (site_size < xp.inf)
