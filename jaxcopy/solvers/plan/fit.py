"""Which engine runs the solves of a fit."""

from jaxcopy.backend import Engine
from jaxcopy.precision import is_double
from jaxcopy.solvers.plan.engines import dense_engine, numpy_engine


def fit_engine(num_sites: int) -> Engine:
    """The search compares losses that differ in their ninth digit, so in float32 it stays with NumPy."""
    return dense_engine(num_sites) if is_double() else numpy_engine(num_sites)
