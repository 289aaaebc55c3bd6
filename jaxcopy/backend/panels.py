"""Products that are known to be symmetric, found by panels: groups of rows, each up to its diagonal block."""

from collections.abc import Callable

from jax import Array

from jaxcopy.backend import fori_loop, is_on_host, matmul, xp

_LEAST_PANELLED = 512  # Smaller products take less time than compiling their panels.


def panels(size: int) -> list[slice]:
    """The rows of each panel. Four save 3/8 of a product, and more would be too thin to multiply quickly."""
    count = 4 if size >= _LEAST_PANELLED else 1
    return [slice(size * k // count, size * (k + 1) // count) for k in range(count)]


def mirrored(parts: list[Array]) -> Array:
    """The symmetric matrix that has these panels."""
    if len(parts) == 1:
        return parts[0]
    size = parts[-1].shape[1]
    if not is_on_host():
        lower = xp.concatenate([xp.pad(part, ((0, 0), (0, size - part.shape[1]))) for part in parts])
        return xp.where(xp.tri(size, dtype=bool), lower, lower.T)
    whole = xp.empty((size, size), parts[0].dtype)
    for rows, part in zip(panels(size), parts, strict=True):
        whole[rows, : rows.stop], whole[: rows.start, rows] = part, part[:, : rows.start].T
    return whole


def symmetric_product(a: Array, b: Array) -> Array:
    """a b^T. A compiled program takes it whole, since panels at each use would slow the compiler."""
    return mirrored(_panels_of(a, b)) if is_on_host() else matmul(a, b.T)


def symmetric_sum(count: Array, term: Callable[[Array], tuple[Array, Array]], like: Array) -> Array:
    """The sum of a b^T over (a, b) = term(k), for k below `count`, in the shape and type of `like`."""

    def add(k: Array, totals: list[Array]) -> list[Array]:
        return [total + part for total, part in zip(totals, _panels_of(*term(k)), strict=True)]

    zeros = [xp.zeros((rows.stop - rows.start, rows.stop), like.dtype) for rows in panels(len(like))]
    return mirrored(fori_loop(0, count, add, zeros))


def _panels_of(a: Array, b: Array) -> list[Array]:
    return [matmul(a[rows], b[: rows.stop].T) for rows in panels(len(a))]
