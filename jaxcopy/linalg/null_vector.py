"""The null vector of a generator, by the elimination of Grassmann, Taksar and Heyman.

Each state is removed in turn, and its inflow is passed on to where it leads. Nothing is ever subtracted, so
every entry has a small relative error, however many decades they span.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxcopy.backend import fori_loop, log_sum_exp, matmul, overwrite, scan, update_if, xp
from jaxcopy.backend.lapack import solve_upper

_PANEL = 32  # States removed between two updates of the whole matrix, which are then matrix products.


class _Panel(NamedTuple):
    """A row for each state that has been removed."""

    inflows: Array
    """The rates into it from the later states."""
    shares: Array
    """The shares of its outflow that go to each of them."""
    outflows: Array


def log_null_vector(rates: Array) -> Array:
    """log q, up to a constant on each component, where q balances the flow of rates within components."""
    count = len(rates)
    width = -(-count // -(-count // _PANEL))  # Even panels need little padding.
    size = count + -count % width
    states = xp.arange(size)

    def remove_panel(remaining: Array, first: Array) -> tuple[Array, tuple[Array, Array]]:
        later = (states[None, :] > first + states[:width, None]).astype(remaining.dtype)

        def remove_state(row: Array, panel: _Panel) -> _Panel:
            (inflows, shares, outflows), state = panel, first + row
            out = later[row] * (remaining[state] + matmul(inflows[:, state], shares))
            into = later[row] * (remaining[:, state] + matmul(shares[:, state], inflows))
            outflow = out.sum()
            shares = overwrite(shares, row, out / (outflow + (outflow == 0)))
            return _Panel(overwrite(inflows, row, into), shares, overwrite(outflows, row, outflow))

        empty = _Panel(xp.zeros((width, size)), xp.zeros((width, size)), xp.zeros(width))
        panel = fori_loop(0, width, remove_state, empty)
        return remaining + matmul(panel.inflows.T, panel.shares), (panel.inflows, panel.outflows)

    _, (inflows, outflows) = scan(remove_panel, xp.pad(rates, (0, size - count)), states[::width])
    inflows, outflows = inflows.reshape(size, size), outflows.ravel()
    # The last state of a component has neither inflow nor outflow left. Only one of them means underflow.
    is_last = (outflows == 0) & ~inflows.any(axis=1)

    def restore_state(log_q: Array, state: Array) -> tuple[Array, None]:
        balanced = log_sum_exp(xp.log(inflows[state]) + log_q) - xp.log(outflows[state])
        return overwrite(log_q, state, xp.where(is_last[state], 0, balanced)), None

    def in_logarithms(_: Array) -> Array:
        return scan(restore_state, xp.zeros(size), states[::-1])[0]

    # Put the states back, last first. That is one triangular solve, unless q leaves the range of the floats.
    log_q = xp.log(solve_upper(-inflows / (outflows + is_last)[:, None], is_last.astype(float)))
    in_range = (xp.abs(log_q) < np.log(np.finfo(log_q.dtype).max) / 2).all()
    return update_if(~in_range, in_logarithms, log_q)[:count]
