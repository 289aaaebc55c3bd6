"""The slowest modes of L = -S, from one sparse factorisation, which also inverts L on all other modes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

EPSILON = float(np.finfo(float).eps)  # This method computes in float64, whatever the working precision.
_SHIFT = 1e-13  # Of the fastest rate. It makes L regular beyond its rounding, and changes no mode.
_WIDEST_RANGE = 1e3  # Modes that are found together are rounded as the slowest is. Faster ones wait.
_RESIDUAL, _LOOSE_RESIDUAL = 1e-13, 0.01
_MOST_DENSE_SITES = 100  # ARPACK needs several times as many sites as modes.


class SlowModes(NamedTuple):
    rates: np.ndarray
    """Rising from 0."""
    vectors: np.ndarray
    lowest_fast: float
    """Just below the rate of any other mode. Infinite if there is none."""
    angle: float
    """By which the vectors lean towards the other modes."""
    error: float
    """Of rates[1], relative."""
    laplacian: scipy.sparse.csr_array
    solve: Callable[[Any], np.ndarray]
    """Applies the inverse of L, with a slight shift."""

    def fast_part(self, x: Any) -> Any:
        return _without(self.vectors, x)


def _without(vectors: np.ndarray, x: np.ndarray) -> np.ndarray:
    return x - vectors @ (vectors.T @ x)


def _differences(rates: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
    """A row for each link, such that L is `differences.T @ differences`."""
    links = scipy.sparse.triu(rates, format="coo")
    values = np.concatenate([np.sqrt(links.data), -np.sqrt(rates[links.col, links.row])])
    places = np.tile(np.arange(links.nnz), 2), np.concatenate([links.row, links.col])
    return scipy.sparse.csr_array((values, places), (links.nnz, rates.shape[0]))


def slow_modes(rates: scipy.sparse.csr_array, null: np.ndarray, count: int) -> SlowModes:
    """The sites are numbered in an order of elimination, and `null` is mode 0."""
    laplacian = scipy.sparse.diags_array(rates.sum(axis=1)) - rates.sqrt() * rates.sqrt().T
    laplacian, differences = scipy.sparse.csr_array(laplacian), _differences(rates)
    size, top = len(null), 2 * laplacian.diagonal().max()
    shifted = (laplacian + _SHIFT * top * scipy.sparse.eye_array(size)).tocsc()
    solve = scipy.sparse.linalg.splu(shifted, "NATURAL", 0, options={"SymmetricMode": True}).solve
    random, vectors = np.random.default_rng(0), null[:, None]

    def slowest_others(count: int, residual: float) -> tuple[np.ndarray, np.ndarray]:
        """Their times, which are 1 / rate, and their vectors."""

        def invert(x: np.ndarray) -> np.ndarray:
            return _without(vectors, solve(_without(vectors, x)))

        if size <= _MOST_DENSE_SITES:
            times, found = np.linalg.eigh(invert(np.eye(size)))
            return times[-count:], found[:, -count:]
        operator = scipy.sparse.linalg.LinearOperator((size, size), invert, dtype=float)
        start = _without(vectors, random.standard_normal(size))
        return scipy.sparse.linalg.eigsh(operator, count, v0=start, tol=residual)

    while missing := min(count, size) - vectors.shape[1]:
        times, found = slowest_others(missing, _RESIDUAL)
        found = _without(vectors, found[:, times >= times.max() / _WIDEST_RANGE])
        vectors = np.hstack([vectors, np.linalg.qr(found)[0]])
    # A search may pass over a copy of a repeated mode. One from a new start does not pass over the slowest.
    lowest_fast = np.inf
    if count < size:
        lowest_fast = (1 - 2 * _LOOSE_RESIDUAL) / slowest_others(1, _LOOSE_RESIDUAL)[0][0] - _SHIFT * top

    # As sums of squares over the links, tiny rates keep their digits.
    _, roots, turn = np.linalg.svd(differences @ vectors[:, 1:], full_matrices=False)
    d, moving = roots[::-1] ** 2, vectors[:, 1:] @ turn[::-1].T
    vectors = np.hstack([null[:, None], moving])
    residuals = _without(vectors, differences.T @ (differences @ moving))
    leaning = _without(vectors, solve(residuals))
    squared = abs(leaning[:, 0] @ residuals[:, 0]) / d[0] / max(1 - d[0] / lowest_fast, EPSILON)
    error = min(np.linalg.norm(leaning[:, 0]), squared) + 4 * EPSILON * np.sqrt(top / d[0])
    angle = float(np.linalg.norm(leaning, 2))
    return SlowModes(np.append(0, d), vectors, lowest_fast, angle, error, laplacian, solve)
