"""Arnoldi's method, restarted on its best Ritz vectors, for an outer eigenvalue of any real map."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxcopy.backend import cond, fori_loop, known_or, matmul, overwrite, while_loop, xp
from jaxcopy.backend.lapack import eig, orthonormal_columns
from jaxcopy.precision import epsilon

LinearMap = Callable[[Array], Array]

_SETTLED = 0.01  # With a residual this far below its own rounding, further steps would change nothing.


class Krylov(NamedTuple):
    """Orthonormal rows V, and H with A V[j] = sum_i H[i, j] V[i]. Rows not yet found are zero."""

    basis: Array
    projection: Array


class Eigenpair(NamedTuple):
    value: Array
    vector: Array
    uncertainty: Array
    """The residual times the eigenvalue's condition number within the subspace."""


class _Search(NamedTuple):
    krylov: Krylov
    rows: Array
    """How many rows have had the map applied to them."""
    pair: Eigenpair
    steps: Array
    unfinished: Array


def begin(start: Array, size: int) -> Krylov:
    basis = overwrite(xp.zeros((size + 1, start.size), start.dtype), 0, start.ravel() / xp.linalg.norm(start))
    return Krylov(basis, xp.zeros((size + 1, size), start.dtype))


def extend(apply: LinearMap, shape: tuple[int, ...], j: Array, krylov: Krylov) -> Krylov:
    """Add row j + 1, in place. It stays zero if the rows so far span an invariant subspace."""
    basis = krylov.basis[: known_or(j + 1, len(krylov.basis))]
    image = apply(basis[j].reshape(shape)).ravel()
    column = xp.zeros(len(basis), image.dtype)
    for _ in range(2):  # One pass of Gram-Schmidt leaves too much of the basis behind.
        overlaps = matmul(basis, image)
        image, column = image - matmul(overlaps, basis), column + overlaps
    length = xp.linalg.norm(image)
    length = xp.where(length <= 16 * epsilon() * xp.linalg.norm(column), 0, length)
    projection = overwrite(krylov.projection, (slice(len(column)), j), column)
    row = image * xp.where(length == 0, 0, 1 / length)
    return Krylov(overwrite(krylov.basis, j + 1, row), overwrite(projection, (j + 1, j), length))


def _most_kept(size: int) -> int:
    return size // 3 + 1


def _restart(krylov: Krylov, rows: Array, values: Array, vectors: Array) -> tuple[Krylov, Array]:
    """Shrink the basis to the span of the first third of the Ritz vectors, keeping conjugate pairs whole."""
    size, most = len(values), _most_kept(len(values))
    kept = most - (values[:most].imag > 0).sum() + (values[:most].imag < 0).sum()
    real_span = xp.where(values.imag[None, :] < 0, vectors.imag, vectors.real)[:, :most]
    rotation = orthonormal_columns(real_span) * (xp.arange(most) < kept)[None, :]
    image = matmul(krylov.projection, rotation)
    projection = xp.pad(matmul(rotation.T, image[:size]), ((0, size + 1 - most), (0, size - most)))
    basis = xp.pad(matmul(rotation.T, krylov.basis[:size]), ((0, size + 1 - most), (0, 0)))
    projection = overwrite(projection, (kept, slice(most)), image[rows])
    return Krylov(overwrite(basis, kept, krylov.basis[rows]), projection), kept


def arnoldi(
    apply: LinearMap,
    start: Array,
    score: Callable[[Array], Array],
    unfinished: Callable[[Eigenpair], Array],
    *,
    size: int,
    max_steps: Array | int,
    rank: int = 0,
    steps_per_check: int | None = None,
) -> tuple[Eigenpair, Array]:
    """The eigenpair whose value has the highest `score`, or the one `rank` places below, and the step count.

    It is checked before each restart, or every `steps_per_check` for a costly map. Once the rows span an
    invariant subspace, the rest give eigenvalues of 0, so `score` must rank 0 below the one that is wanted.
    """
    stride = steps_per_check or size - _most_kept(size)  # A fixed number, so that a GPU waits only at checks.

    def advance(search: _Search) -> _Search:
        def add_row(k: Array, krylov: Krylov) -> Krylov:
            return extend(apply, start.shape, search.rows + k, krylov)

        krylov, rows = fori_loop(0, stride, add_row, search.krylov), search.rows + stride

        used = xp.arange(size) < rows
        values, left, right = eig(krylov.projection[:size] * used[:, None])
        of_used_rows = (xp.abs(right) * ~used[:, None]).max(axis=0) < 0.5
        order = xp.argsort(xp.where(of_used_rows, -score(values), xp.nan), stable=True)  # NaN sorts last.
        values, left, right = values[order], left[:, order], right[:, order]
        weights = right[:, rank]
        residual = xp.abs((krylov.projection[rows] * weights).sum())
        rounding = 4 * epsilon() * xp.abs(values).max()
        real, imaginary = (matmul(part, krylov.basis[:size]) for part in (weights.real, weights.imag))
        overlap = xp.abs((left[:, rank].conj() * weights).sum())
        vector = (real + 1j * imaginary).reshape(start.shape)
        pair = Eigenpair(values[rank], vector, (residual + rounding) / overlap)

        steps = search.steps + stride
        going = unfinished(pair) & (steps < max_steps) & (residual > _SETTLED * rounding)
        full = going & (rows + stride > size)
        krylov, rows = cond(full, lambda: _restart(krylov, rows, values, right), lambda: (krylov, rows))
        return _Search(krylov, rows, pair, steps, going)

    nan = xp.full((), xp.nan, start.dtype)
    unknown = Eigenpair(nan + 0j, start * nan + 0j, nan)
    first = _Search(begin(start, size), xp.asarray(0), unknown, xp.asarray(0), xp.asarray(max_steps > 0))
    found = while_loop(lambda search: search.unfinished, advance, first)
    return found.pair, found.steps
