"""`timescales` beside the best of ARPACK, shifted power and PRIMME, and `auto` beside our other method."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import jaxcopy as jc
from experiments.benchmarks import peers
from experiments.benchmarks.harness import Row, require_agreement, timed
from experiments.benchmarks.networks import SLOWLY_MIXING, WELL_MIXED


def measure() -> Iterator[Row]:
    for case, build in (WELL_MIXED | SLOWLY_MIXING).items():
        model = jc.Model.from_network(build())
        ours = timed(partial(jc.timescales, model), repeats=10)
        chosen, t1, t2 = ours.result.method, float(ours.result.t1), float(ours.result.t2)
        rival = "spectral" if chosen == "lanczos" else "lanczos"
        other = timed(partial(jc.timescales, model, method=rival), repeats=1)
        require_agreement(other.result.t2, t2, 2e-9)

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
        note = f"{chosen}, {ours.result.steps} steps; {rival} {other.seconds:.2f} s; {', '.join(rest)}"
        yield ours.row(case, best, times[best], note)
