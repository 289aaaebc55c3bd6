"""A, the generator of one lineage, from the rates m_ij."""

from jax import Array

from jaxcopy.backend import xp
from jaxcopy.operators.matrices import Matrix, off_diagonal


def exit_rates(rates: Matrix) -> Array:
    """-A_ii: the rate at which a lineage leaves each site."""
    return rates.row_sum(rates.values)


def generator(rates: Matrix) -> Array:
    """A as a dense matrix."""
    hops = off_diagonal(rates, rates.values).dense()
    return hops - xp.diag(hops.sum(axis=1))


def symmetrised(rates: Matrix) -> Matrix:
    """sqrt(m_ij m_ji), which under detailed balance is the off-diagonal of S = D^(1/2) A D^(-1/2)."""
    return rates.with_values(xp.sqrt(rates.values) * xp.sqrt(rates.T.values))
