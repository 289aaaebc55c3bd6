"""The three ways to solve many small worlds: one by one, in compiled batches, and under a transformation."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcopy.backend import on_host
from jaxcopy.backend.random import Key, fold_in, key_words
from jaxcopy.coalescent.methods import Job
from jaxcopy.coalescent.rules.times import differentiable_mode
from jaxcopy.coalescent.summaries import ring_profile
from jaxcopy.coalescent.timescales import find_timescales
from jaxcopy.ensembles.batches import Batching, each_alone, in_batches, plan_batches, program, run_batches
from jaxcopy.ensembles.costs import ARRAYS_PER_GRADIENT, ARRAYS_PER_SOLVE, MOST_DENSE_SITES
from jaxcopy.ensembles.members import (
    Columns,
    Goal,
    Row,
    attempt,
    pick,
    solve_alone,
    solve_in_batch,
    stack,
    with_misses_solved,
)
from jaxcopy.model.model import Model
from jaxcopy.model.prepared import prepare
from jaxcopy.networks.families import Shape
from jaxcopy.networks.generators import draw_small_world
from jaxcopy.networks.network import Network
from jaxcopy.networks.sampling import Sampler
from jaxcopy.operators.matrices import Dense

# Under a transformation each method's memory is reserved, run or not, and `inverse` takes 40 arrays or more.
_TRACED_METHODS = ("lanczos", "spectral")


class Rates(NamedTuple):
    """Each is one number, or one for each site."""

    m: Any
    c: Any


def one_by_one(key: Key, indices: np.ndarray, shape: Shape, rates: Rates, goal: Goal) -> Columns:
    """These realisations, with nothing compiled."""
    return stack(each_alone(lambda index: _alone(key, index, shape, rates, goal), indices, shape.n))


def _alone(key: Key, index: int, shape: Shape, rates: Rates, goal: Goal) -> Row:
    def solve() -> Row:
        network = draw_small_world(fold_in(key, index), shape.n, shape.p)
        with on_host():
            model = Model.from_network(network, *rates)
        return solve_alone(model, goal)

    return attempt(solve, goal, shape.n)


def _model(key: Key, index: Any, shape: Shape, rates: Rates) -> Model:
    return Model.from_network(draw_small_world(fold_in(key, index), shape.n, shape.p), *rates)


def in_compiled_batches(
    key: Key, indices: np.ndarray, shape: Shape, rates: Rates, goal: Goal, batch_size: int | None = None
) -> Columns:
    """These realisations of a random shape, drawn and solved on the devices. A miss is solved again alone."""
    arrays = ARRAYS_PER_GRADIENT if goal.profile else ARRAYS_PER_SOLVE
    batching = plan_batches(shape.n, len(indices), arrays, batch_size)
    # Drawing is compiled apart from solving, so that all dense networks of one size share a solver.
    sampler, words = Sampler.of(shape.n, shape.p), key_words(key)
    draw = program(_draw, (), jax.tree.structure(sampler), batching)
    by_site = Rates(*(np.broadcast_to(rate, shape.n) for rate in rates))

    def solve(batch: np.ndarray) -> Columns:
        networks = draw(batch, (sampler, words))
        return program(_solve, (goal,), (shape.n, jax.tree.structure(networks)), batching)(networks, by_site)

    found = run_batches(solve, indices, batching)
    return with_misses_solved(found, lambda place: _alone(key, indices[place], shape, rates, goal))


def _draw(index: Array, source: tuple[Sampler, Array]) -> Network:
    """One realisation. `source` holds the sampler and the key's raw words, which all members share."""
    sampler, words = source
    links = sampler.draw(fold_in(jax.random.wrap_key_data(words, impl="threefry2x32"), index))
    return Network(Dense(links.dense()) if links.size <= MOST_DENSE_SITES else links, directed=False)


def _solve(goal: Goal, network: Network, rates: Rates) -> Row:
    return solve_in_batch(goal, prepare(Model.from_network(network, *rates)))


def traced(key: Array, count: int, shape: Shape, rates: Rates, goal: Goal, batch_size: int | None) -> Columns:
    """The first `count` realisations, on one device, in a form that JAX can differentiate."""
    # Nothing here can tell whether a gradient will be taken, so there must be room for one.
    # That of P_d also solves for the change in the eigenvectors, and gets a generous allowance.
    arrays = ARRAYS_PER_GRADIENT * (3 if goal.profile else 1)
    batching = plan_batches(shape.n, count, arrays, batch_size, one_device=True)
    return pick(_map_batches(key, rates, shape, goal, count, batching), slice(count))


@functools.partial(jax.jit, static_argnums=(2, 3, 4, 5))
def _map_batches(
    key: Array, rates: Rates, shape: Shape, goal: Goal, count: int, batching: Batching
) -> Columns:
    @jax.checkpoint  # A gradient solves each batch again, rather than keep the N x N arrays of them all.
    def solve(index: Array) -> Row:
        return _differentiable_row(_model(key, index, shape, rates), goal)

    if not batching.vectorised:
        return lax.map(solve, np.arange(count))
    batches = lax.map(jax.vmap(solve), in_batches(np.arange(count), min(batching.size, count)))
    return jax.tree.map(jnp.concatenate, batches)


def _differentiable_row(model: Model, goal: Goal) -> Row:
    times = find_timescales(model, Job(_TRACED_METHODS, goal.rtol))
    converged, values = times.converged, {"t1": times.t1, "t2": times.t2}
    if goal.profile:
        mode = differentiable_mode(model, Job(_TRACED_METHODS, goal.rtol, "vectors"))
        converged, values["profile"] = converged & mode.converged, ring_profile(mode.structure_factor)
    checked = {name: jnp.where(converged, value, jnp.nan) for name, value in values.items()}
    return checked | {"converged": converged, "steps": times.steps, "residual": times.residual}
