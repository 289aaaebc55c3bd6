"""The penalty on uneven rates, and the preconditioner that it suggests.

The unknowns are one vector: the log rate of each link, and then log c of each site.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse

from jaxcopy.backend import on_host
from jaxcopy.backend.lapack import cholesky, cholesky_solve
from jaxcopy.inference.links import Links

# The curvature of the misfit along a typical smooth change of the log rates, whose mean square is 1.
_MISFIT_CURVATURE = 0.3


class Roughness:
    """Mean squares: of each log rate about the mean at its two sites, and of log c across each link."""

    def __init__(self, links: Links) -> None:
        self._num_links = count = len(links)
        at_source, at_target = (
            scipy.sparse.csr_array((np.ones(count), (np.arange(count), ends)), (count, links.num_sites))
            for ends in (links.sources, links.targets)
        )
        self._links = links
        # `_to_links` adds up the values at each link's two sites, and `_to_sites` those of each site's links.
        self._to_links = at_source + at_target
        self._to_sites = self._to_links.T.tocsr()
        self._degrees = self._to_links.sum(axis=0)
        self._laplacian = ((at_source - at_target).T @ (at_source - at_target)).tocsr()

    def __call__(self, unknowns: np.ndarray) -> tuple[float, np.ndarray]:
        """The penalty and its gradient."""
        rates, c = unknowns[: self._num_links], unknowns[self._num_links :]
        ends = np.stack([self._links.sources, self._links.targets])
        departures = rates - (self._to_sites @ rates / self._degrees)[ends]
        value = np.mean(departures**2) + np.mean((c[ends[0]] - c[ends[1]]) ** 2)
        gradient = np.concatenate([departures.sum(axis=0), 2 * self._laplacian @ c]) / self._num_links
        return float(value), gradient

    def preconditioner(self, smoothness: float) -> Callable[[np.ndarray], np.ndarray]:
        """Divides by the curvature of the weighted penalty, plus a constant one for the misfit.

        It makes the first steps smooth, as a coarse grid would, so that a fine grid needs few more of them.
        """
        count, size = self._num_links, len(self._degrees)
        diagonal = 2 * smoothness + _MISFIT_CURVATURE
        # Woodbury's identity turns the links' equations into one for each site.
        for_links = (
            diagonal * np.diag(self._degrees) - smoothness * (self._to_sites @ self._to_links).toarray()
        )
        for_c = 2 * smoothness * self._laplacian.toarray() + _MISFIT_CURVATURE * count / size * np.eye(size)
        with on_host():
            links_factor, c_factor = cholesky(for_links), cholesky(for_c)  # type: ignore[arg-type]

        def divide(gradient: np.ndarray) -> np.ndarray:
            with on_host():
                at_sites = cholesky_solve(links_factor, self._to_sites @ gradient[:count])
                c = cholesky_solve(c_factor, gradient[count:])  # type: ignore[arg-type]
            rates = (gradient[:count] + smoothness * (self._to_links @ at_sites)) / diagonal
            return np.concatenate([rates, c])

        return divide
