"""lambda_1, the slowest mode of one lineage: with and without detailed balance, matrix-free and dense.

Under detailed balance A is similar to the symmetric matrix S = D^(1/2) A D^(-1/2), where D = diag(Q_k).
"""

from jax import Array

from jaxcopy.backend import inner, least_at, matmul, scan, update_if, xp
from jaxcopy.backend.lapack import eigh, eigvals
from jaxcopy.backend.tridiagonal import Ritz
from jaxcopy.linalg import lanczos
from jaxcopy.linalg.arnoldi import Eigenpair, arnoldi
from jaxcopy.linalg.inverse_iteration import eigenvectors_at, generic_vector
from jaxcopy.model.prepared import Prepared
from jaxcopy.operators.generator import symmetrised
from jaxcopy.operators.product import Product
from jaxcopy.precision import epsilon
from jaxcopy.solvers.types import Relaxation, Spectrum
from jaxcopy.tracing import pytree

DENSE_SITES = 300  # Up to here one `eig` is cheaper than Arnoldi's restarts.
MOST_STEPS = 20_000
_LOOSEST_RTOL = 1e-3  # T1 also sets the gap in T2's error bound, so it is always found this well.
_CLUSTER = 8  # So many of the slowest modes are told apart again after `eigh`.
EIGH_ROUNDING = 16  # Times epsilon and the norm: a generous bound on how far `eigh` moves an eigenvalue.
_ARNOLDI_BASIS = 48  # Large, since orthogonalising N numbers is cheap and restarts slow a clustered edge.
_LEAST_ENTRY = 1e-6  # Of a unit eigenvector. Smaller ones are what inverse iteration leaves of a zero.


def _real(rate: Array, error: Array) -> Relaxation:
    return Relaxation(-rate + 0j, error, xp.asarray(0))


def of_single_site() -> Relaxation:
    """An infinite rate, so that T1 is 0."""
    return _real(xp.full((), xp.inf), xp.zeros(()))


@pytree
class _Deflated(lanczos.Operator):
    """(shift - S) / 2, with the null vector of S moved to the top of the spectrum."""

    product: Product
    null: Array
    """Scaled by the root of half the distance that it is moved."""

    def half(self, x: Array) -> Array:
        return self.product(x) + self.null * inner(self.null, x)


def room_for_steps(size: int) -> int:
    """In Lanczos' method. T2 of a ring takes about 3 N. With the same room, T1 shares its compiled parts."""
    return min(16 * size + 256, MOST_STEPS)


def of_reversible(
    model: Prepared,
    rtol: Array | float,
    give_up_below: Array | float = 0.0,
    max_steps: Array | int = MOST_STEPS,
) -> Relaxation:
    """Under detailed balance, matrix-free. The residual itself bounds the error, whatever the gap above.

    A rate below `give_up_below` is left unfinished.
    """
    hops, top = symmetrised(model.rates), 2 * model.exits.max()
    shift = top / 4
    product = hops.with_values(-hops.values / 2).product((model.exits + shift) / 2)
    operator = _Deflated(product, xp.sqrt(top / 2) * model.root)

    def shortfall(ritz: Ritz) -> Array:
        goal = xp.maximum(xp.minimum(rtol, _LOOSEST_RTOL) * ritz.value / 2, epsilon() * top)
        return xp.where(ritz.value >= give_up_below, ritz.residual / goal, 0)

    start = lanczos.begin(model.closed * generic_vector((model.size,)), shift, room_for_steps(model.size))
    block = 8 if model.size < 500 else 16
    max_steps = xp.minimum(max_steps, 4 * model.size + 64) * model.valid
    ritz, state = lanczos.converge(operator, start, shortfall, max_steps, block)
    # Steps beyond the dimension find the mode again, and each copy is rounded anew.
    rounding = 4 * epsilon() * top * xp.maximum(1, 2 * state.matrix.size / model.closed.sum())
    return _real(ritz.value, (ritz.residual + rounding) / ritz.value)._replace(steps=state.matrix.size)


def symmetric_spectrum(model: Prepared, killing: Array | None = None) -> Spectrum:
    """The eigenpairs of -S, or of diag(killing) - S."""
    matrix = xp.diag(model.exits) - symmetrised(model.rates).dense()
    if killing is not None:
        return Spectrum(*eigh(matrix + xp.diag(killing)))
    return spectrum_with_null(matrix, model.root)


def spectrum_with_null(matrix: Array, null: Array) -> Spectrum:
    """Of -S. Moving its null vector to the top keeps that exact, and out of a lambda_1 that is nearly 0."""
    top = 3 * matrix.diagonal().max()  # No rate is above twice the largest at which a site is left.
    rates, vectors = eigh(matrix + xp.outer(top * null, null))
    return Spectrum(
        xp.concatenate([xp.zeros(1), rates[:-1]]), xp.concatenate([null[:, None], vectors[:, :-1]], axis=1)
    )


def from_spectrum(
    model: Prepared, spectrum: Spectrum, rtol: Array | float, polish: bool = True
) -> Relaxation:
    """The eigenvalue that `eigh` gave, or if rounding leaves that short of `rtol`, a polished one."""
    # The absolute error is set by the norm of S, not by the rate itself.
    rate, rounding = spectrum.rates[1], EIGH_ROUNDING * epsilon() * 2 * model.exits.max()
    plain = _real(rate, xp.where(rate > 0, rounding / rate, xp.inf))
    return update_if(polish and ~(plain.error <= rtol / 100), lambda _: _polished(model, spectrum), plain)


def _polished(model: Prepared, spectrum: Spectrum) -> Relaxation:
    """From the Dirichlet form on the slowest modes: a sum of squares that keeps a tiny rate's digits."""
    rates, top = model.rates, 2 * model.exits.max()
    forward, backward = xp.sqrt(rates.values), xp.sqrt(rates.T.values)

    def across_links(x: Array) -> Array:
        return forward * rates.at_rows(x) - backward * rates.at_columns(x)

    slow = spectrum.vectors[:, 1 : 1 + _CLUSTER]
    _, images = scan(lambda _, x: (None, rates.row_sum(forward * across_links(x))), None, slow.T)
    gram = matmul(images + xp.where(model.present, 0, top)[None, :] * slow.T, slow)  # Ghosts are not slow.
    mode = matmul(slow, eigh((gram + gram.T) / 2)[1][:, 0])
    rate = (across_links(mode) ** 2).sum() / 2 / inner(mode, mode)
    gap = spectrum.rates[1 + _CLUSTER] - rate if model.size > 1 + _CLUSTER else top
    noise = 4 * epsilon() * top
    return _real(rate, noise**2 / xp.maximum(gap, noise) / rate + 4 * epsilon() * xp.sqrt(top / rate))


def by_eig(model: Prepared) -> Relaxation:
    """Dense, for any model. Cutting links between components keeps every eigenvalue, and undoes defects."""
    hops = model.rates.dense()
    together = model.component[:, None] == model.component[None, :]
    leaks = xp.where(together, 0, hops).sum(axis=1)
    hops = xp.where(together, hops, 0)
    # In the frame of sqrt(Q) the matrix is as near to normal as a diagonal scaling makes it.
    half = model.log_weights / 2
    scaled = xp.where(hops > 0, hops * xp.exp(half[:, None] - half[None, :]), 0)
    null, top = model.root, 2 * model.exits.max()
    a = scaled - xp.diag(model.exits) - 1.5 * top * xp.outer(null, null)
    values = eigvals(xp.where(xp.isfinite(a).all(), a, 0))
    value = values[values.real.argmax()]
    right, left = eigenvectors_at(a, value)
    overlap = (left * right).sum()

    # The two-sided quotient, from differences across links, squares the error of the vectors.
    level = right * xp.exp(-half)
    flows = xp.where(hops > 0, hops * (level[None, :] - level[:, None]), 0) * xp.exp(half)[:, None]
    polished = (left * (flows.sum(axis=1) - leaks * right)).sum() / overlap
    noise = 2 * epsilon() * top / xp.abs(overlap)
    gap = xp.sort(xp.abs(values - value))[1]
    rounding = 4 * epsilon() * (xp.abs(left) * xp.abs(flows).sum(axis=1)).sum() / xp.abs(overlap)
    polished_error = noise**2 / xp.maximum(gap, noise) + rounding
    better = polished_error < noise
    value, error = xp.where(better, polished, value), xp.where(better, polished_error, noise)

    # A component of one site is a diagonal entry, which `eig` returns exactly.
    alone, reached = together.sum(axis=1) == 1, xp.abs(right) > _LEAST_ENTRY
    exact = xp.where(alone, 0, xp.abs(right)).max() < _LEAST_ENTRY
    slowest_alone = xp.where(~model.closed & alone, model.exits, xp.inf).min()
    value, error = xp.where(exact, -slowest_alone, value), xp.where(exact, 0, error)
    untouched = least_at(xp.ones(model.size, bool), model.component, model.closed | ~reached)
    return Relaxation(value, error / xp.abs(value.real), (~untouched).sum())


def by_arnoldi(model: Prepared, rtol: Array | float, max_steps: Array | int) -> Relaxation:
    """Matrix-free, if lambda_1 is well conditioned. The left eigenvector shows whether it is."""
    top, ones = 2 * model.exits.max(), 1.0 * model.present

    def rightmost(
        transposed: bool, start: Array, share: Array | float, max_steps: Array | int
    ) -> tuple[Eigenpair, Array]:
        """Of A + top, with the null vector moved to 0."""
        shifted = (model.rates.T if transposed else model.rates).product(top - model.exits)
        right, left = (top * model.stationary, ones) if transposed else (top * ones, model.stationary)

        def unfinished(pair: Eigenpair) -> Array:
            return pair.uncertainty > xp.maximum(share * (top - pair.value.real), 64 * epsilon() * top)

        return arnoldi(
            lambda x: shifted(x) - right * inner(left, x),
            start,
            xp.real,
            unfinished,
            size=_ARNOLDI_BASIS,
            max_steps=max_steps,
        )

    right, steps = rightmost(
        False, ones * generic_vector((model.size,)), xp.minimum(rtol, _LOOSEST_RTOL) / 100, max_steps
    )
    rate = top - right.value.real
    left, more = rightmost(True, right.vector.real, 1e-4, max_steps * (right.uncertainty < rtol * rate))
    overlap = xp.maximum(*(xp.abs((dual * right.vector).sum()) for dual in (left.vector, left.vector.conj())))
    error = xp.where(left.uncertainty < 0.1 * overlap * rate, right.uncertainty / overlap / rate, xp.inf)
    return Relaxation(right.value - top, error, (~model.is_connected).astype(int), steps + more)


def matrix_free(model: Prepared, rtol: Array | float, max_steps: Array | int = MOST_STEPS) -> Relaxation:
    """The choice of the iterative methods, which need no more than the links once N is large."""
    if model.reversible:
        return of_reversible(model, rtol)
    return by_eig(model) if model.size <= DENSE_SITES else by_arnoldi(model, rtol, max_steps * model.valid)


def dense(model: Prepared, rtol: Array | float) -> Relaxation:
    return from_spectrum(model, symmetric_spectrum(model), rtol) if model.reversible else by_eig(model)
