"""`timescales` beside the best of ARPACK, shifted power and PRIMME: a plain call, and one under `jit`."""

import math
from collections.abc import Iterator
from functools import partial

import jax

import jaxcopy as jc
from experiments.benchmarks import peers
from experiments.benchmarks.harness import Row, Timing, require_agreement, timed, timed_again
from experiments.benchmarks.networks import SLOWLY_MIXING, WELL_MIXED


def under_jit(model: jc.Model, plain: Timing) -> str:
    jitted = timed(partial(jax.jit(jc.timescales), model), repeats=10, patience=2)
    require_agreement(jitted.result.t2, plain.result.t2, 2e-9)
    return f"Under `jit`: {jitted.seconds:.3g} s, after {jitted.compile_seconds:.0f} s to compile."


def measure() -> Iterator[Row]:
    for case, build in (WELL_MIXED | SLOWLY_MIXING).items():
        model = jc.Model.from_network(build())
        ours = timed(partial(jc.timescales, model), repeats=10, patience=2)
        t1, t2, jitted = float(ours.result.t1), float(ours.result.t2), under_jit(model, ours)

        b = peers.Pairs(model)
        times = {"PRIMME": peers.primme(b, t1, t2, 60 if case in SLOWLY_MIXING else 5) or math.inf}
        sizes = (12, 6, 9, 16, 20, 12) if case in WELL_MIXED else (16, 32)
        times["ARPACK"] = peers.arpack(b, sizes, t1, t2, times["PRIMME"])
        limit, tries = min(*times.values(), 5), 3 if case in WELL_MIXED else 1
        times["shifted power"] = min(peers.shifted_power(b, t2, limit) for _ in range(tries))
        ours = timed_again(ours, partial(jc.timescales, model))
        best = min(times, key=times.__getitem__)
        steps = f"{ours.result.steps} steps of {ours.result.method}."
        yield ours.row(case, best, times[best], f"{steps} {jitted}")
