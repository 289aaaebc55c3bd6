"""`timescales` beside the best of ARPACK, shifted power and PRIMME, and `auto` beside our own methods."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import jaxcopy as jc
from experiments.benchmarks import peers
from experiments.benchmarks.harness import Row, Timing, require_agreement, timed
from experiments.benchmarks.networks import SLOWLY_MIXING, WELL_MIXED


def by_each_method(model: jc.Model, auto: Timing) -> str:
    """What `auto` chose, and the time of each method when it is named."""
    times = []
    for method in ("lanczos", "spectral"):
        # A large network takes minutes by the wrong method, so that one runs once and includes compiling.
        warm_up = method == auto.result.method or model.num_sites <= 2000
        named = timed(partial(jc.timescales, model, method=method), repeats=10, warm_up=warm_up)
        require_agreement(named.result.t2, auto.result.t2, 2e-9)
        times.append(f"{method} {named.seconds:.3g} s")
    return f"{auto.result.method} in {auto.result.steps} steps; {', '.join(times)}"


def measure() -> Iterator[Row]:
    for case, build in (WELL_MIXED | SLOWLY_MIXING).items():
        model = jc.Model.from_network(build())
        ours = timed(partial(jc.timescales, model), repeats=10)
        t1, t2, methods = float(ours.result.t1), float(ours.result.t2), by_each_method(model, ours)

        b = peers.Pairs(model)
        times = {
            "ARPACK": peers.arpack(b, (12, 6, 9, 16, 20, 12) if case in WELL_MIXED else (16, 32), t1, t2)
        }
        times["shifted power"] = peers.shifted_power(b, t2, min(times["ARPACK"], 5))
        if (seconds := peers.primme(b, t1, t2, times["ARPACK"])) is not None:
            times["PRIMME"] = seconds
        best = min(times, key=times.__getitem__)
        rest = [
            f"{name} {f'{t:.2f} s' if np.isfinite(t) else 'slower'}"
            for name, t in times.items()
            if name != best
        ]
        yield ours.row(case, best, times[best], f"{methods}; {', '.join(rest)}")
