"""How far the solvers are from the machine's own limits, and how they grow with N."""

from collections.abc import Iterator
from functools import partial

import jax.numpy as jnp
import numpy as np

import jaxcopy as jc
from experiments.benchmarks import networks
from experiments.benchmarks.harness import Row, timed


def beside_eigh(case: str, model: jc.Model) -> Row:
    ours = timed(partial(jc.timescales, model), repeats=3, warm_up=False)
    rates = np.asarray(model.rates)
    matrix = jnp.asarray(np.sqrt(rates * rates.T) - np.diag(rates.sum(1)))
    peer = timed(partial(jnp.linalg.eigh, matrix), repeats=3, warm_up=False)
    return ours.in_units(case, "one eigh", peer.seconds, f"{ours.result.method}; T2 = {ours.result.t2:.10g}")


def lanczos_step(n: int) -> Row:
    """On a network that mixes so slowly that the steps are nearly all of the solve."""
    model = jc.Model.from_network(networks.small_world(n, 1 / n))
    ours = timed(partial(jc.timescales, model, method="lanczos"), repeats=2)
    steps, copy = int(ours.result.steps), timed(partial(np.copyto, *np.ones((2, n, n))))
    case, note = f"A Lanczos step, N = {n}, Np = 1", f"the mean of {steps}, the later ones in float32"
    return Row(case, ours.seconds / steps, 0, "one copy in place", copy.seconds, note, is_yardstick=True)


def measure() -> Iterator[Row]:
    model, x = jc.Model.from_network(networks.small_world(4000, 10 / 4000)), jnp.ones((4000, 4000))
    product, copy = timed(partial(jc.PairOperator(model), x)), timed(partial(jnp.copy, x))
    yield product.in_units("PairOperator on any array, N = 4000, Np = 10", "one copy", copy.seconds)

    yield lanczos_step(4000)
    yield beside_eigh("timescales, 32 x 32 grid", jc.Model.from_network(networks.grid()))

    small, large = (
        timed(partial(jc.timescales, jc.Model.from_network(networks.small_world(n, 10 / n))))
        for n in (1000, 10_000)
    )
    note = f"the peak is {large.peak_bytes / 8e8:.1f} N x N arrays"
    yield large.in_units("timescales, small world, N = 10,000, Np = 10", "N = 1000", small.seconds, note)
