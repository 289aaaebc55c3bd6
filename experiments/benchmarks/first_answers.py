"""Whole jobs beside a SciPy script, each in a new process with an empty cache."""

import json
from collections.abc import Iterator

from experiments.benchmarks import jobs
from experiments.benchmarks.harness import Row, cores_used, in_new_process, require_agreement

_SHORT = 8.0  # Seconds. A shorter job is noisy, so the two sides take turns, and each counts its best run.
_TURNS = 6


def run(job: str, side: str, one_blas_thread: bool = False) -> dict:
    return json.loads(in_new_process("-m", jobs.__name__, job, side, one_blas_thread=one_blas_thread)[1])


def measure() -> Iterator[Row]:
    for job in jobs.JOBS:
        ours, peer = [run(job, "jaxcopy")], [run(job, "scipy")]
        require_agreement(ours[0]["answers"], peer[0]["answers"], 3e-9)
        for _ in range(_TURNS * (peer[0]["seconds"] < _SHORT)):
            ours.append(run(job, "jaxcopy"))
            peer.append(run(job, "scipy", one_blas_thread=True))  # That suits it on small networks.
        best, peers_best = (min(side, key=lambda each: each["seconds"]) for side in (ours, peer))
        note = cores_used(best["cores"], peers_best["cores"])
        yield Row(job, best["seconds"], 0, "SciPy's ARPACK", peers_best["seconds"], note)
