"""The three ways to solve many small worlds: on the host, in compiled batches, and under a transformation."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopy.backend.random import HostKey, Key, fold_in, key_words
from jaxcopy.coalescent.rules.times import differentiable_mode
from jaxcopy.coalescent.summaries import ring_profile
from jaxcopy.coalescent.timescales import find_timescales
from jaxcopy.ensembles.batches import filled_up, program, run_batches
from jaxcopy.ensembles.cores import in_pieces, in_threads
from jaxcopy.ensembles.members import (
    Columns,
    Goal,
    Rates,
    Row,
    as_columns,
    attempt,
    pick,
    rows_or_again,
    solve_alone,
    solve_in_batch,
    solve_stack,
)
from jaxcopy.model.model import Model
from jaxcopy.model.prepared import prepare
from jaxcopy.networks.families import Shape
from jaxcopy.networks.generators import draw_small_world
from jaxcopy.networks.network import Network
from jaxcopy.networks.sampling import Sampler
from jaxcopy.operators.matrices import Dense
from jaxcopy.solvers.plan.batches import (
    ARRAYS_PER_GRADIENT,
    ARRAYS_PER_SOLVE,
    MOST_DENSE_SITES,
    Batching,
    plan_batches,
    stack_size,
    suits_a_thread,
)
from jaxcopy.solvers.plan.timescales import Job

# Under a transformation each method's memory is reserved, run or not, and `inverse` takes 40 arrays or more.
_TRACED_METHODS = ("lanczos", "spectral")


def on_the_host(key: Key, shape: Shape, rates: Rates, goal: Goal, indices: np.ndarray) -> Columns:
    """These realisations, with nothing compiled."""
    n, alone = shape.n, functools.partial(_alone, key, shape, rates, goal)
    if not (stack_size(n) and shape.is_random and isinstance(key, HostKey)):
        return as_columns(in_threads(alone, indices, lambda _: suits_a_thread(n)))
    sampler = Sampler.of(n, shape.p)

    def together(some: np.ndarray) -> list[Row]:
        found = solve_stack(sampler.draw_stack(key, some), rates, goal)
        return rows_or_again(found, lambda place: alone(some[place]))

    stacks = in_threads(
        together, in_pieces(indices, stack_size(n)), lambda some: suits_a_thread(n, len(some))
    )
    return as_columns([row for rows in stacks for row in rows])


def _alone(key: Key, shape: Shape, rates: Rates, goal: Goal, index: int) -> Row:
    return attempt(lambda: solve_alone(_network(key, index, shape), rates, goal), goal, shape.n)


def _network(key: Key, index: Any, shape: Shape) -> Network:
    return draw_small_world(fold_in(key, index), shape.n, shape.p)


def in_compiled_batches(
    key: Key, shape: Shape, rates: Rates, goal: Goal, indices: np.ndarray, batch_size: int | None = None
) -> Columns:
    """These realisations of a random shape, drawn and solved on the devices. A miss is solved again alone."""
    arrays = ARRAYS_PER_GRADIENT if goal.profile else ARRAYS_PER_SOLVE
    sampler, words = Sampler.of(shape.n, shape.p), key_words(key)
    by_site = Rates(*(np.broadcast_to(rate, shape.n) for rate in rates))

    def solve(batch: np.ndarray, batching: Batching) -> Columns:
        # Drawing is compiled apart from solving, so that all dense networks of one size share a solver.
        networks = program(_draw, (), jax.tree.structure(sampler), batching)(batch, (sampler, words))
        return program(_solve, (goal,), (shape.n, jax.tree.structure(networks)), batching)(networks, by_site)

    found = run_batches(solve, indices, plan_batches(shape.n, len(indices), arrays, batch_size))
    return as_columns(rows_or_again(found, lambda place: _alone(key, shape, rates, goal, indices[place])))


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
    batching = plan_batches(shape.n, count, arrays, batch_size, traced=True)
    return pick(_map_batches(key, rates, shape, goal, count, batching), slice(count))


@functools.partial(jax.jit, static_argnums=(2, 3, 4, 5))
def _map_batches(
    key: Array, rates: Rates, shape: Shape, goal: Goal, count: int, batching: Batching
) -> Columns:
    @jax.checkpoint  # A gradient solves each batch again, rather than keep the N x N arrays of them all.
    def solve(index: Array) -> Row:
        return _differentiable_row(Model.from_network(_network(key, index, shape), *rates), goal)

    return batching.map(solve, filled_up(np.arange(count), batching.size))


def _differentiable_row(model: Model, goal: Goal) -> Row:
    times = find_timescales(model, Job(_TRACED_METHODS, goal.rtol))
    converged, values = times.converged, {"t1": times.t1, "t2": times.t2}
    if goal.profile:
        mode = differentiable_mode(model, Job(_TRACED_METHODS, goal.rtol, "vectors"))
        converged, values["profile"] = converged & mode.converged, ring_profile(mode.structure_factor)
    checked = {name: jnp.where(converged, value, jnp.nan) for name, value in values.items()}
    return checked | {"converged": converged, "steps": times.steps, "residual": times.residual}
