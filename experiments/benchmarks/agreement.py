"""Every method on JAX's default device, plainly and under `jit`, against a plain call on the CPU."""

from collections.abc import Callable, Iterator
from functools import partial

import jax
import numpy as np

import jaxcopy as jc
from experiments.benchmarks import networks
from experiments.benchmarks.harness import Row, timed


def by_method(name: str, model: jc.Model) -> tuple:
    times, mode = jc.timescales(model, method=name), jc.quasistationary(model, method=name)
    return times.t1, times.t2, mode.structure_factor, mode.distribution


def slopes(model: jc.Model) -> jax.Array:
    return jax.grad(
        lambda c: jc.timescales(jc.Model.from_rates(model.rates, c, reversible=model.reversible)).t2
    )(model.c)


def compare(case: str, solve: Callable, network: Callable[[], jc.Network], rtol: float) -> Row:
    with jax.default_device(jax.devices("cpu")[0]):
        expected = jax.tree.leaves(jax.device_get(solve(jc.Model.from_network(network()))))
    model = jc.Model.from_network(network())
    plain, jitted = timed(partial(solve, model), repeats=1), jax.jit(solve)(model)
    difference = np.max(
        [
            np.abs(np.asarray(ours) - theirs).max() / np.abs(theirs).max()
            for found in (plain.result, jitted)
            for ours, theirs in zip(jax.tree.leaves(found), expected, strict=True)
        ]
    )
    if not difference <= rtol:
        raise SystemExit(f"{case}: this device differs from the CPU by {difference:.1e}. Do not trust it.")
    return plain.row(case, note=f"differs from the CPU by {difference:.0e}")


def cases(size: int = 800) -> dict[str, tuple]:
    """The size is beyond what stays on the host."""
    undirected, directed = (
        partial(networks.small_world, size, 5 / size),
        partial(networks.random_directed, size),
    )
    found = {name: (partial(by_method, name), undirected, 2e-9) for name in ("lanczos", "spectral", "power")}
    found |= {name: (partial(by_method, name), directed, 2e-9) for name in ("arnoldi", "inverse")}
    found["dissection"] = (lambda model: jc.timescales(model, method="dissection").t2, networks.grid, 2e-9)
    for kind, network in {"undirected": undirected, "directed": directed}.items():
        found[f"coalescence times, {kind}"] = (jc.coalescence_times, network, 2e-9)
        found[f"diversity, {kind}"] = (partial(jc.diversity, times=[1.0, 1e3]), network, 2e-9)
        found[f"gradient by c, {kind}"] = (slopes, network, 2e-7)
    return found | {"T3": (jc.third_timescale, directed, 2e-9)}


def measure() -> Iterator[Row]:
    return (compare(case, *parts) for case, parts in cases().items())
