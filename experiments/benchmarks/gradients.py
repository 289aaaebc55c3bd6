"""The value and gradient of T2, by every m_i, c_i and link weight, beside one call of `quasistationary`."""

from collections.abc import Iterator
from functools import partial

import jax
import numpy as np

import jaxcopy as jc
from experiments.benchmarks import networks
from experiments.benchmarks.harness import Row, require_agreement, timed


def t2(network: jc.Network, weights: jax.Array, m: jax.Array, c: jax.Array) -> jax.Array:
    return jc.timescales(jc.Model.from_network(network.with_weights(weights), m, c)).t2


def measure() -> Iterator[Row]:
    for p in (0.01, 0.002):
        network, ones = networks.small_world(1000, p), np.ones(1000)
        gradient = jax.jit(jax.value_and_grad(partial(t2, network), (0, 1, 2)))
        ours = timed(partial(gradient, network.links()[2], ones, ones), patience=8)
        peer = timed(partial(jc.quasistationary, jc.Model.from_network(network)), patience=8)
        value, (_, by_m, by_c) = ours.result
        require_agreement([value, -(by_m + by_c).sum()], peer.result.t2, 1e-8)
        note = f"{peer.result.method}, {peer.result.steps} steps"
        yield ours.row(
            f"gradient of T2, small world, N = 1000, p = {p}", "quasistationary", peer.seconds, note
        )
