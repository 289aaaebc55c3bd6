"""An ensemble of small worlds, against a loop of ARPACK and `eigvalsh` over the same networks."""

import functools
from collections.abc import Iterator

import jax
import networkx
import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

import jaxcopy as jc
from experiments.benchmarks.harness import Row, require_agreement, timed

SHIFT = 2.5  # Without one, ARPACK's first product would throw away its good start.


def one_by_one(adjacencies: list[np.ndarray], basis: int) -> np.ndarray:
    """T1 and T2 of each network at m = c = 1, on the symmetric operator with one product a step."""
    times = []
    for links in adjacencies:
        n, root = len(links), np.sqrt(links.sum(1))
        single = links / np.outer(root, root) - np.eye(n)

        shifted = single + SHIFT / 2 * np.eye(n)

        def pair(flat, shifted=shifted, n=n):
            moved = shifted @ flat.reshape(n, n)
            result = (moved + moved.T).ravel()
            result[:: n + 1] -= flat[:: n + 1]
            return result

        operator, start = LinearOperator((n * n, n * n), pair, dtype=float), np.outer(root, root).ravel()
        # The eigenvalue's error is the square of this residual, which leaves it good to 1e-9.
        leading = eigsh(operator, 1, which="LA", v0=start, ncv=basis, tol=1e-6, return_eigenvectors=False)
        times.append((-1 / np.linalg.eigvalsh(single)[-2], 1 / (SHIFT - leading[0])))
    return np.array(times).T


def measure(cases=((30, 1024), (100, 256)), p: float = 0.05) -> Iterator[Row]:
    key = jax.random.key(0)
    for n, count in cases:
        ours = timed(functools.partial(jc.small_world_ensemble, key, n, p, count))
        networks = (jc.small_world(jax.random.fold_in(key, k), n, p) for k in range(count))
        adjacencies = [networkx.to_numpy_array(network.to_networkx()) for network in networks]
        loops = [functools.partial(one_by_one, adjacencies, basis) for basis in (10, 20)]
        peer = min((timed(loop, repeats=2, warm_up=False) for loop in loops), key=lambda run: run.seconds)
        require_agreement([ours.result.t1, ours.result.t2], peer.result, 1e-8)
        note = "only our time includes drawing the networks"
        yield ours.row(
            f"{count} small worlds, N = {n}, p = {p}", "ARPACK and eigvalsh in a loop", peer.seconds, note
        )
