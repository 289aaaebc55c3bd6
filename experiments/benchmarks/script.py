"""The rival of the whole jobs: what a user would write with SciPy's ARPACK. It imports nothing else."""

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, eigs, eigsh

SHIFT = 2.5  # Without one, ARPACK's first product would throw away its good start.
LEAST_SPARSE_SITES = 150


def by_scipy(w, basis: int | None = None, tol: float = 1e-7) -> tuple[float, float]:
    """T1 and T2 at m = c = 1, from a dense or sparse matrix of weights, with one product a step.

    Under detailed balance the eigenvalue's error is the square of the residual `tol`, over the gap.
    """
    n, strength = w.shape[0], w.sum(axis=0)
    w = w.toarray() if scipy.sparse.issparse(w) and n < LEAST_SPARSE_SITES else w
    dense, symmetric = isinstance(w, np.ndarray), not (w != w.T).sum()
    root = np.sqrt(strength) if symmetric else np.ones(n)
    hops = w.T * (root / strength)[:, None] / root
    shifted = hops + (SHIFT / 2 - 1) * (np.eye(n) if dense else scipy.sparse.eye_array(n))
    shifted = shifted if dense else shifted.tocsr()

    def pair(flat):
        moved = shifted @ flat.reshape(n, n)
        result = (moved + moved.T).ravel()
        result[:: n + 1] -= flat[:: n + 1]
        return result

    b = LinearOperator((n * n, n * n), pair, dtype=float)
    options = {"v0": np.outer(root, root).ravel(), "return_eigenvectors": False}
    if not symmetric:
        second = np.sort(np.linalg.eigvals(shifted).real)[-2]
        leading = eigs(b, 1, which="LR", tol=1e-11, **options)[0].real
    else:
        second = np.linalg.eigvalsh(shifted)[-2] if dense else eigsh(shifted, 2, which="LA", tol=1e-9)[0][0]
        leading = eigsh(b, 1, which="LA", tol=tol, ncv=basis or (20 if dense else 12), **options)[0]
    return 1 / (SHIFT / 2 - second), 1 / (SHIFT - leading)


def one_by_one(adjacencies, basis: int = 20) -> np.ndarray:
    """T1 and T2 in two rows. Small networks that mix well reach 1e-9 with a looser residual."""
    return np.array([by_scipy(links, basis, 1e-6) for links in adjacencies]).T
