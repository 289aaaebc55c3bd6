"""The eigenvectors of a dense matrix at a known eigenvalue, and a start for any iteration."""

import math

from jax import Array

from jaxcopy.backend import fori_loop, xp
from jaxcopy.backend.lapack import lu_factor, lu_solve
from jaxcopy.precision import eigenvalue_offset, epsilon

_STEPS = 3  # Each gains the offset over the gap, which is many digits.


def generic_vector(shape: tuple[int, ...]) -> Array:
    """Fixed numbers between -1 and 1 with no symmetry, so that they overlap every eigenvector."""
    bits = xp.arange(1, math.prod(shape) + 1, dtype=xp.uint32)
    for odd_multiplier in (0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35):  # An integer hash: alike on both engines.
        bits = bits * xp.uint32(odd_multiplier)
        bits = bits ^ (bits >> 15)
    return (bits.astype(float) / 2.0**31 - 1).reshape(shape)


def eigenvectors_at(a: Array, value: Array) -> tuple[Array, Array]:
    """Right and left unit eigenvectors by inverse iteration. If `value` is repeated they belong together."""
    offset = eigenvalue_offset() * xp.abs(value) + 8 * epsilon() * xp.abs(xp.diag(a)).max()
    factors = lu_factor(a - (value + offset) * xp.eye(len(a)))

    def iterate(start: Array, transposed: bool) -> Array:
        def step(_: int, x: Array) -> Array:
            x = lu_solve(factors, x, transposed) * offset
            x = x / xp.abs(x).max()  # Or the norm's squares could overflow.
            return x / xp.linalg.norm(x)

        return fori_loop(0, _STEPS, step, start)

    right = iterate(generic_vector((len(a),)).astype(factors[0].dtype), False)
    return right, iterate(right.conj(), True)
