"""The diagonal of X = R V R^H, for R = (L + shift)^(-1) and V = diag(v), without the rest of R or X.

Think of X as the covariance of x = R s, for sources s with the covariance V. Going up the tree, each front
eliminates its inner sites i, and leaves its border b a new matrix and new sources:

    x_i = K_ii^(-1) s_i - t x_b,        t = K_ii^(-1) K_ib.

Going down, a front takes R and X on its border from its parent, and that equation gives them on all its
sites. K and R are complex symmetric, and X is Hermitian. So is the sources' covariance S, which is held as
any `half` with S = half + half^H, since that saves a product.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxcopy.backend import Engine, matmul, xp
from jaxcopy.backend.lapack import inverse
from jaxcopy.solvers.reduction.dissection.fronts import Layout


class _Eliminated(NamedTuple):
    inverse: Array
    """K_ii^(-1)"""
    t: Array
    own: Array
    """The covariance of K_ii^(-1) s_i."""
    cross: Array
    """The conjugate of its covariance with the border's new sources."""


def _eliminate(k: Array, half_rows: Array, half_columns: Array) -> tuple[_Eliminated, Array, Array]:
    """From the inner rows of a stack of fronts. Also returns what K and `half` lose on their borders."""
    n = k.shape[1]
    solved = inverse(k[:, :, :n])
    t = matmul(solved, k[:, :, n:])
    s_ii, s_ib = (
        half_rows[:, :, :n] + half_rows[:, :, :n].mT.conj(),
        half_rows[:, :, n:] + half_columns.mT.conj(),
    )
    across = s_ib - matmul(s_ii, t.conj())
    front = _Eliminated(solved, t, matmul(matmul(solved, s_ii), solved.conj()), matmul(solved, across).conj())
    return front, matmul(k[:, :, n:].mT, t), matmul(t.mT, (s_ib + across) * 0.5)


def _extend(front: _Eliminated, r: Array, x: Array, whole: bool) -> tuple[Array, ...]:
    """From R and X on the border: the inner diagonal of X, and if `whole` R_ii, R_ib, X_ii and X_ib."""
    t, reached = front.t, matmul(front.cross, r)
    x_ib = reached.conj() - matmul(t, x)
    if not whole:
        lost = xp.vecdot(t, x_ib + reached.conj())
        return ((xp.diagonal(front.own, axis1=1, axis2=2) - lost).real,)
    x_ii, r_ib = front.own - matmul(t, reached.mT) - matmul(x_ib, t.conj().mT), -matmul(t, r)
    return xp.diagonal(x_ii, axis1=1, axis2=2).real, front.inverse - matmul(r_ib, t.mT), r_ib, x_ii, x_ib


def sweep(layout: Layout, engine_for: Callable[..., Engine], v: np.ndarray, shift: complex) -> np.ndarray:
    """The diagonal of X. The host moves the blocks about, and `engine_for(*batch.shape)` multiplies them."""
    # The first holds K and later R. The second holds `half` and later X.
    first, second = np.zeros((2, layout.batches[0].stop), complex)
    first[layout.places] = layout.values
    first[layout.diagonal] += shift
    second[layout.diagonal] = v / 2

    eliminated = []
    for batch in layout.batches:
        run = engine_for(*batch.shape).run
        front, *losses = run(_eliminate, batch.blocks(first)[0], *batch.blocks(second))
        eliminated.append(front)
        for workspace, loss in zip((first, second), losses, strict=True):
            np.subtract.at(workspace, batch.border.ravel(), np.asarray(loss).ravel())

    diagonal = np.empty(len(v) + 1)
    for batch in reversed(layout.batches):
        run, n = engine_for(*batch.shape).run, batch.shape[1]
        borders = (workspace.take(batch.border, mode="clip") for workspace in (first, second))
        found = run(_extend, eliminated.pop(), *borders, batch.has_children, static=(3,))
        diagonal[batch.sites], *parts = map(np.asarray, found)
        if batch.has_children:
            (r, r_bi), (x, x_bi), (r_ii, r_ib, x_ii, x_ib) = batch.blocks(first), batch.blocks(second), parts
            r[:, :, :n], r[:, :, n:], r_bi[:] = r_ii, r_ib, r_ib.mT
            x[:, :, :n], x[:, :, n:], x_bi[:] = x_ii, x_ib, x_ib.mT.conj()
    return diagonal[:-1]
