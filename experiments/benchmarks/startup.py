"""A second run of the command line, beside the import of JAX that it cannot avoid."""

import subprocess
import sys
from collections.abc import Iterator
from functools import partial

from experiments.benchmarks.harness import Row, timed


def python(*arguments: str) -> None:
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True)


def measure() -> Iterator[Row]:
    ours = timed(partial(python, "-m", "jaxcopy", "solve", "karate"), patience=15)
    peer = timed(partial(python, "-c", "import jax"), patience=15)
    yield Row("jaxcopy solve karate, second run", ours.seconds, peer="import jax", peer_seconds=peer.seconds)
