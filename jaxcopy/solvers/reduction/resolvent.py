"""(shift - B)^(-1) in O(N^3), by reduction to the N unknowns v_i = c_i psi_ii.

Without merging, the pair equation is a Lyapunov equation L psi = R. Merging adds diag(v) to it, so

    psi = L^+ (R - diag(v)) + amount * right right^T

where the last term is the mode that L^+ leaves out. The diagonal of this, and the balance of that one mode,
are N + 1 equations for v and the amount.
"""

from jax import Array

from jaxcopy.backend import inner, matmul, transposed, xp
from jaxcopy.backend.lapack import Factors, lu_factor, lu_solve
from jaxcopy.linalg.linear_solve import minimal_residual
from jaxcopy.linalg.lyapunov import Diagonalised, Factored, Lyapunov
from jaxcopy.model.prepared import Prepared
from jaxcopy.operators.generator import generator
from jaxcopy.operators.pairs import with_diagonal
from jaxcopy.solvers.t1 import Spectrum
from jaxcopy.tracing import pytree

LEAST_TRUNCATED_SITES = 100  # With fewer, the overhead of more steps outweighs their being cheap.
_FEW_SQUARINGS = 4  # The remainder's 16th power is then negligible, so a step leaves under a third.
_MOST_STEPS = 60  # On the N + 1 equations. Their preconditioner is good to a few percent, so ten are usual.


@pytree
class Resolvent:
    """An approximate inverse on symmetric arrays. Callers refine what it gives with accurate residuals.

    Site i's equation is scaled to  v_weight_i v_i = psi_weight_i psi_ii,  which is finite for any c_i.
    """

    lyapunov: Lyapunov
    v_weight: Array
    psi_weight: Array
    preconditioner: Factors
    effect: Array
    """Of each unknown on psi. They are measured by it: across a weak link, a tiny v moves psi a long way."""

    @classmethod
    def around(cls, lyapunov: Lyapunov, v_weight: Array, psi_weight: Array) -> "Resolvent":
        sites = xp.diag(v_weight) + psi_weight[:, None] * lyapunov.approximation
        sites = xp.concatenate([sites, -(psi_weight * lyapunov.right**2)[:, None]], axis=1)
        matrix = xp.concatenate([sites, xp.append(lyapunov.left**2, lyapunov.rate)[None, :]])
        effect = xp.append(xp.abs(lyapunov.approximation).max(axis=0) + v_weight, (lyapunov.right**2).max())
        return cls(lyapunov, v_weight, psi_weight, lu_factor(matrix), xp.where(effect > 0, effect, 1))

    @property
    def T(self) -> "Resolvent":
        return Resolvent.around(self.lyapunov.T, self.v_weight, self.psi_weight)

    @property
    def truncates_well(self) -> Array:
        """Whether `truncated` is sure to remove most of the error in every mode."""
        if not isinstance(self.lyapunov, Factored) or len(self.v_weight) < LEAST_TRUNCATED_SITES:
            return xp.asarray(False)
        return self.lyapunov.squarings <= _FEW_SQUARINGS

    def __call__(self, r: Array, accuracy: float) -> Array:
        """`accuracy` is that of the N + 1 equations."""
        lyapunov, (r, absorbed) = self.lyapunov, self._absorb(r)

        def equations(scaled: Array) -> Array:
            v, amount = self._unknowns(scaled)
            sites = self.v_weight * v + self.psi_weight * (
                lyapunov.diagonal_map(v) - amount * lyapunov.right**2
            )
            return self._precondition(sites, inner(lyapunov.left**2, v) + lyapunov.rate * amount)

        unmerged = lyapunov.solve(r)
        first = self._first_guess(r, absorbed, xp.diag(unmerged))
        v, amount = self._unknowns(minimal_residual(equations, first, accuracy, min(len(r) + 3, _MOST_STEPS)))
        return self._completed(unmerged - lyapunov.solve_diagonal(v), v + absorbed, amount)

    def truncated(self, r: Array) -> Array:
        """A tenth of the work: only the factors of a `Factored` solver, whose preconditioner is exact."""
        assert isinstance(self.lyapunov, Factored)
        r, absorbed = self._absorb(r)

        def choose(diagonal: Array) -> tuple[Array, tuple[Array, Array]]:
            v, amount = self._unknowns(self._first_guess(r, absorbed, diagonal))
            return v, (v + absorbed, amount)

        psi, (v, amount) = self.lyapunov.solve_truncated(r, choose)
        return self._completed(psi, v, amount)

    def _absorb(self, r: Array) -> tuple[Array, Array]:
        """Where c is large, v all but cancels the diagonal of R. Counting that into v avoids subtracting."""
        absorbed = xp.where(self.psi_weight == 1, xp.diag(r), 0)
        return with_diagonal(xp.array(r), xp.diag(r) - absorbed), absorbed

    def _first_guess(self, r: Array, absorbed: Array, unmerged_diagonal: Array) -> Array:
        sites, left = self.psi_weight * unmerged_diagonal - self.v_weight * absorbed, self.lyapunov.left
        return self._precondition(sites, inner(left, matmul(r, left)))

    def _precondition(self, sites: Array, balance: Array) -> Array:
        return self.effect * lu_solve(self.preconditioner, xp.append(sites, balance))

    def _unknowns(self, scaled: Array) -> tuple[Array, Array]:
        return scaled[:-1] / self.effect[:-1], scaled[-1] / self.effect[-1]

    def _completed(self, psi: Array, v: Array, amount: Array) -> Array:
        half = psi + xp.outer(amount * self.lyapunov.right, self.lyapunov.right)
        psi = (half + transposed(half)) / 2
        return with_diagonal(psi, xp.where(self.psi_weight == 1, self.v_weight * v, xp.diag(psi)))


def _with_merging(lyapunov: Lyapunov, model: Prepared, c: Array, shift: Array) -> Resolvent:
    parting = 2 * model.exits + xp.abs(shift)  # The rate beside which c_i counts as large.
    parting = xp.where(parting > 0, parting, 1)
    return Resolvent.around(lyapunov, 1 / xp.maximum(c, parting), xp.minimum(c / parting, 1))


def spectral_resolvent(model: Prepared, spectrum: Spectrum, shift: Array) -> Resolvent:
    """Fast, under detailed balance, unless Q_k spans many decades."""
    lyapunov = Diagonalised.build(*spectrum, xp.exp(model.log_weights / 2), shift)
    return _with_merging(lyapunov, model, model.c, shift)


def general_resolvent(
    model: Prepared, shift: Array, *, killing: Array | None = None, closed_only: bool = False
) -> Resolvent:
    """For any model. Each lineage may be killed at a rate of its site, or kept to the closed class."""
    a, c, right, left = generator(model.rates), model.c, xp.ones(model.size), model.stationary
    if closed_only:
        a = xp.where(model.closed[:, None], a, -(1 + xp.abs(shift)) * xp.eye(model.size))
        c, right = xp.where(model.closed, c, 0), right * model.closed
    if killing is not None:
        a, left = a - xp.diag(killing), xp.zeros_like(left)
    return _with_merging(Factored.build(a, right, left, shift), model, c, shift)
