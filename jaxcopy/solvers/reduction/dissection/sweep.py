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
from jaxcopy.solvers.reduction.dissection.fronts import Batch, Layout


class _Eliminated(NamedTuple):
    inverse: Array
    """K_ii^(-1)"""
    t: Array
    own: Array
    """The covariance of K_ii^(-1) s_i."""
    cross: Array
    """The conjugate of its covariance with the border's new sources."""


def _eliminate(k: Array, half: Array, n: int) -> tuple[_Eliminated, Array, Array]:
    """For a stack of fronts with n inner sites. Also returns K and `half` on their borders."""
    solved = inverse(k[:, :n, :n])
    t = matmul(solved, k[:, :n, n:])
    sources = half[:, :n, :] + half[:, :, :n].mT.conj()
    across = sources[:, :, n:] - matmul(sources[:, :, :n], t.conj())
    own = matmul(matmul(solved, sources[:, :, :n]), solved.conj())
    return (
        _Eliminated(solved, t, own, matmul(solved, across).conj()),
        k[:, n:, n:] - matmul(k[:, :n, n:].mT, t),
        half[:, n:, n:] - matmul(t.mT, (sources[:, :, n:] + across) * 0.5),
    )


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
    spaces = np.zeros((2, layout.batches[-1].span.stop), complex)  # For K and `half`, and later R and X.
    spaces[0, layout.places] = layout.values
    spaces[0, layout.diagonal] += shift
    spaces[1, layout.diagonal] = v / 2

    def blocks(batch: Batch) -> np.ndarray:
        count, n, b = batch.shape
        return spaces[:, batch.span].reshape(2, count, n + b, n + b)

    eliminated = []
    for batch in layout.batches:
        front, *updates = engine_for(*batch.shape).run(
            _eliminate, *blocks(batch), batch.shape[1], static=(2,)
        )
        eliminated.append(front)
        places = batch.in_parents().ravel()
        for space, update in zip(spaces, updates, strict=True):
            np.add.at(space, places, np.asarray(update).ravel())

    diagonal = np.empty(len(v) + 1)
    for batch in reversed(layout.batches):
        borders, n = spaces.take(batch.in_parents(), axis=1, mode="clip"), batch.shape[1]
        found = engine_for(*batch.shape).run(
            _extend, eliminated.pop(), *borders, batch.has_children, static=(3,)
        )
        diagonal[batch.sites], *parts = map(np.asarray, found)
        if batch.has_children:
            (r, x), (r_ii, r_ib, x_ii, x_ib) = blocks(batch), parts
            r[:, :n, :n], r[:, :n, n:], r[:, n:, :n] = r_ii, r_ib, r_ib.mT
            x[:, :n, :n], x[:, :n, n:], x[:, n:, :n] = x_ii, x_ib, x_ib.mT.conj()
            r[:, n:, n:], x[:, n:, n:] = borders
    return diagonal[:-1]
