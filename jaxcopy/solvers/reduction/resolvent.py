"""(shift - B)^(-1) in O(N^3), by reduction to the N unknowns v_i = c_i psi_ii.

Without merging, the pair equation is a Lyapunov equation L psi = R. Merging adds diag(v) to it, so

    psi = L^+ (R - diag(v)) + amount * right right^T

where the last term is the mode that L^+ leaves out. The diagonal of this, and the balance of that one mode,
are the `Bordered` equations for v and the amount.
"""

from jax import Array

from jaxcopy.backend import inner, matmul, transposed, xp
from jaxcopy.linalg.lyapunov import Diagonalised, Factored, Lyapunov
from jaxcopy.model.prepared import Prepared
from jaxcopy.operators.pairs import with_diagonal
from jaxcopy.solvers.reduction.equations import Bordered, Merging
from jaxcopy.solvers.types import Spectrum
from jaxcopy.tracing import pytree

LEAST_TRUNCATED_SITES = 100  # With fewer, the overhead of more steps outweighs their being cheap.
_FEW_SQUARINGS = 4  # The remainder's 16th power is then negligible, so a step leaves under a third.


@pytree
class Resolvent:
    """An approximate inverse on symmetric arrays. Callers refine what it gives with accurate residuals."""

    lyapunov: Lyapunov
    equations: Bordered

    @classmethod
    def around(cls, lyapunov: Lyapunov, merging: Merging) -> "Resolvent":
        left_out = (lyapunov.right**2, lyapunov.left**2, lyapunov.rate)
        return cls(lyapunov, Bordered.of(merging, lyapunov.approximation, *left_out))

    @property
    def T(self) -> "Resolvent":
        return Resolvent.around(self.lyapunov.T, self.equations.merging)

    @property
    def truncates_well(self) -> Array:
        """Whether `truncated` is sure to remove most of the error in every mode."""
        if not isinstance(self.lyapunov, Factored) or len(self.lyapunov.right) < LEAST_TRUNCATED_SITES:
            return xp.asarray(False)
        return self.lyapunov.squarings <= _FEW_SQUARINGS

    def __call__(self, r: Array, accuracy: float) -> Array:
        """`accuracy` is that of the N + 1 equations."""
        lyapunov, (r, absorbed) = self.lyapunov, self._absorb(r)
        unmerged = lyapunov.solve(r)
        sources = self._sources(r, absorbed, xp.diag(unmerged))
        x = self.equations.solve(lyapunov.diagonal_map, *sources, accuracy)
        return self._completed(unmerged - lyapunov.solve_diagonal(x[:-1]), x, absorbed)

    def truncated(self, r: Array) -> Array:
        """A tenth of the work: only the factors of a `Factored` solver, whose preconditioner is exact."""
        assert isinstance(self.lyapunov, Factored)
        r, absorbed = self._absorb(r)

        def choose(diagonal: Array) -> tuple[Array, Array]:
            x = self.equations.roughly(*self._sources(r, absorbed, diagonal))
            return x[:-1], x

        return self._completed(*self.lyapunov.solve_truncated(r, choose), absorbed)

    def _absorb(self, r: Array) -> tuple[Array, Array]:
        """Where c is large, v all but cancels the diagonal of R. Counting that into v avoids subtracting."""
        absorbed = xp.where(self.equations.merging.is_fast, xp.diag(r), 0)
        return with_diagonal(xp.array(r), xp.diag(r) - absorbed), absorbed

    def _sources(self, r: Array, absorbed: Array, unmerged_diagonal: Array) -> tuple[Array, Array]:
        (of_flux, of_pair), left = self.equations.merging, self.lyapunov.left
        return of_pair * unmerged_diagonal - of_flux * absorbed, inner(left, matmul(r, left))

    def _completed(self, psi: Array, unknowns: Array, absorbed: Array) -> Array:
        half = psi + xp.outer(unknowns[-1] * self.lyapunov.right, self.lyapunov.right)
        psi = (half + transposed(half)) / 2
        return with_diagonal(psi, self.equations.merging.diagonal(unknowns[:-1] + absorbed, xp.diag(psi)))


def _with_merging(lyapunov: Lyapunov, model: Prepared, c: Array, shift: Array) -> Resolvent:
    return Resolvent.around(lyapunov, Merging.of(c, 2 * model.exits + xp.abs(shift)))


def spectral_resolvent(model: Prepared, spectrum: Spectrum, shift: Array) -> Resolvent:
    """Fast, under detailed balance, unless Q_k spans many decades."""
    lyapunov = Diagonalised.build(*spectrum, xp.exp(model.log_weights / 2), shift)
    return _with_merging(lyapunov, model, model.c, shift)


def general_resolvent(
    model: Prepared, shift: Array, *, killing: Array | None = None, closed_only: bool = False
) -> Resolvent:
    """For any model. Each lineage may be killed at a rate of its site, or kept to the closed class."""
    a, c, right, left = model.generator, model.c, 1.0 * model.present, model.stationary
    if closed_only:
        a = xp.where(model.closed[:, None], a, -(1 + xp.abs(shift)) * xp.eye(model.size))
        c, right = xp.where(model.closed, c, 0), right * model.closed
    if killing is not None:
        a, left = a - xp.diag(killing), xp.zeros_like(left)
    return _with_merging(Factored.build(a, right, left, shift), model, c, shift)
