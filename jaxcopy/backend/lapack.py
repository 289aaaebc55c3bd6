"""LAPACK's factorisations on either engine. As in JAX, one that fails gives NaN and raises nothing."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array, lax

from jaxcopy.backend import MOST_ROWS_FOR_ONE_CORE, is_on_host, one_blas_thread

Factors = tuple[Array, Array]
"""The triangles L and U in one matrix, and the pivots."""


def _or_nan(factorise: Callable[[np.ndarray], Any], matrix: Any) -> Any:
    """`factorise(matrix)`, or NaN in the shapes that it would have had."""
    try:
        if np.isfinite(matrix).all():
            return factorise(matrix)
    except np.linalg.LinAlgError:
        pass
    identity = np.broadcast_to(np.eye(matrix.shape[-1]), matrix.shape)
    return jax.tree.map(lambda part: part * np.nan, factorise(identity))


def eigh(matrix: Array) -> tuple[Array, Array]:
    """The rising eigenvalues of a symmetric matrix, and its eigenvectors in columns."""
    if is_on_host():
        return _or_nan(np.linalg.eigh, matrix)
    return jnp.linalg.eigh(matrix, symmetrize_input=False)


def eigvalsh(matrix: Array) -> Array:
    return _or_nan(np.linalg.eigvalsh, matrix) if is_on_host() else jnp.linalg.eigvalsh(matrix)


def eigvals(matrix: Array) -> Array:
    return _or_nan(np.linalg.eigvals, matrix) + 0j if is_on_host() else jnp.linalg.eigvals(matrix)


def eig(matrix: Array) -> Any:
    """The eigenvalues, and the unit left and right eigenvectors in columns. All are complex."""
    if is_on_host():
        return [part + 0j for part in _or_nan(lambda a: scipy.linalg.eig(a, left=True), matrix)]
    return lax.linalg.eig(matrix)


def cholesky(matrix: Array) -> Array:
    """The lower triangle L with L L^T = matrix."""
    if is_on_host():
        return _or_nan(np.linalg.cholesky, matrix)
    return lax.linalg.cholesky(matrix, symmetrize_input=False)


def _threads_for_substitution(b: Array) -> AbstractContextManager[None]:
    """SciPy has a BLAS of its own. Once woken, its threads spin, and slow NumPy's next products."""
    return one_blas_thread if len(b) > MOST_ROWS_FOR_ONE_CORE else nullcontext()


def cholesky_solve(lower: Array, b: Array) -> Array:
    if is_on_host():  # The transpose is in Fortran's order, and so is not copied.
        with _threads_for_substitution(b):
            if b.size == len(b):  # LAPACK would first copy the triangles, which takes longer than solving.
                halfway = scipy.linalg.blas.dtrsv(lower.T, b.ravel(), trans=1)
                return scipy.linalg.blas.dtrsv(lower.T, halfway).reshape(b.shape)
            return scipy.linalg.lapack.dpotrs(lower.T, b, lower=False)[0]
    return jax.scipy.linalg.cho_solve((lower, True), b)


def lu_factor(matrix: Array) -> Factors:
    if is_on_host():
        return scipy.linalg.get_lapack_funcs("getrf", (matrix,))(matrix)[:2]
    return jax.scipy.linalg.lu_factor(matrix)


def lu_solve(factors: Factors, b: Array, transposed: bool = False) -> Array:
    if is_on_host():
        substitute = scipy.linalg.get_lapack_funcs("getrs", (factors[0], b))
        with _threads_for_substitution(b):
            return substitute(*factors, b, trans=int(transposed))[0]
    return jax.scipy.linalg.lu_solve(factors, b, trans=int(transposed))


def solve(matrix: Array, b: Array) -> Array:
    """matrix^(-1) b, for one matrix or a stack of them."""
    return _or_nan(lambda a: np.linalg.solve(a, b), matrix) if is_on_host() else jnp.linalg.solve(matrix, b)


def inverse(matrix: Array) -> Array:
    """Of one matrix or a stack of them."""
    return _or_nan(np.linalg.inv, matrix) if is_on_host() else jnp.linalg.inv(matrix)


def solve_upper(triangle: Array, b: Array) -> Array:
    """For an upper triangle with ones on its diagonal."""
    if is_on_host():
        return scipy.linalg.lapack.dtrtrs(triangle.T, b, lower=True, trans=1, unitdiag=True)[0]
    return jax.scipy.linalg.solve_triangular(triangle, b, unit_diagonal=True)


def orthonormal_columns(matrix: Array) -> Any:
    """Columns of which the first k span the first k of `matrix`."""
    return np.linalg.qr(matrix)[0] if is_on_host() else jnp.linalg.qr(matrix)[0]
