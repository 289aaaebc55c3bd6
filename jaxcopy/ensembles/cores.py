"""Sharing work among the host's cores: in threads at once, and in `workers` if the job proves long."""

import functools
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from typing import Any, TypeVar

import jax

from jaxcopy.ensembles.workers import share_out
from jaxcopy.solvers.plan import batches as plan

T = TypeVar("T")
R = TypeVar("R")


def in_pieces(items: Any, size: int) -> list:
    return [items[first : first + size] for first in range(0, len(items), size)]


def in_threads(solve: Callable[[T], R], items: Any, suits: Callable[[T], bool]) -> list[R]:
    """`solve` of each item, in order. Those that suit a thread go first, side by side."""
    shared, found = [place for place, item in enumerate(items) if suits(item)], {}
    if (threads := min(plan.host_threads(), len(shared))) > 1:
        solved = plan.AROUND_THREADS.run(functools.partial(_map, threads, solve, [items[k] for k in shared]))
        found = dict(zip(shared, solved, strict=True))
    return [found[place] if place in found else solve(item) for place, item in enumerate(items)]


def _map(threads: int, solve: Callable[[T], R], items: list[T]) -> list[R]:
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(_with_our_settings(solve), items))


def on_every_core(
    solve: Callable[[T], R], parts: Iterable[T], sites: Callable[[T], float]
) -> Generator[tuple[T, R], None, None]:
    """Each part with its result, as soon as it is done. `sites` gives the size of its largest network."""
    workers = min(plan.most_workers(), len(parts)) if isinstance(parts, Sequence) else plan.most_workers()
    return share_out(
        _with_our_settings(solve),
        parts,
        lambda part: plan.suits_a_worker(sites(part)),
        workers,
        plan.WORKER_SECONDS,
    )


def in_order(solve: Callable[[T], R], parts: Iterable[T], sites: Callable[[T], float]) -> list[R]:
    """The results of `on_every_core`, in the order of the parts."""
    # `enumerate` keeps a pair for reuse. Handing that on would hold an old part of a stream in memory.
    stream = ((number, part) for number, part in enumerate(parts))
    numbered = list(stream) if isinstance(parts, Sequence) else stream
    with closing(on_every_core(lambda each: solve(each[1]), numbered, lambda each: sites(each[1]))) as done:
        found = {number: result for (number, _), result in done}
    return [found[number] for number in range(len(found))]


def _with_our_settings(solve: Callable[[T], R]) -> Callable[[T], R]:
    """Another thread or process inherits none of JAX's."""
    device = jax.default_device.value
    device = (
        "cpu" if getattr(device, "platform", None) == "cpu" else device
    )  # A name can be sent to a worker.
    return functools.partial(
        _solve_with, jax.enable_x64.value, jax.threefry_partitionable.value, device, solve
    )


def _solve_with(x64: bool, partitionable: bool, device: Any, solve: Callable[[T], R], item: T) -> R:
    with jax.enable_x64(x64), jax.threefry_partitionable(partitionable), jax.default_device(device):
        return solve(item)
