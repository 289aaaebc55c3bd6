import os
import subprocess
import sys

import pytest

from jaxcopy.cli import cache

COMPILE_ONE_PROGRAM = """
import sys, jax, numpy
from jaxcopy.cli import cache, runtime
cache.MOST_BYTES = 100_000
runtime.start_jax()
hits = []
jax.monitoring.register_event_listener(lambda event, **_: hits.append(event.endswith("cache_hits")))
print(jax.jit(lambda x: 2 * x)(numpy.float64(21)), sum(hits))
"""


def run_python(*arguments, **settings):
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    command = [sys.executable, *arguments]
    return subprocess.run(command, env=environment | settings, capture_output=True, text=True)


@pytest.mark.skipif(sys.platform != "linux", reason="XDG_CACHE_HOME moves the cache folder only on Linux")
@pytest.mark.slow
def test_the_cache_heals_and_is_trimmed_only_when_it_grows(tmp_path):
    def was_cached():
        done = run_python("-c", COMPILE_ONE_PROGRAM, XDG_CACHE_HOME=str(tmp_path))
        assert done.stdout.startswith("42.0 ") and "Warning" not in done.stderr, done.stderr
        return done.stdout.split()[1] == "1"

    assert not was_cached()
    (entry,) = (tmp_path / "jaxcopy").iterdir()
    entry.write_bytes(entry.read_bytes()[:100])
    old = entry.with_name("old-cache")
    old.write_bytes(bytes(100_000))
    assert not was_cached()
    assert not old.exists()

    old.write_bytes(bytes(100_000))
    assert was_cached()
    assert old.exists()


def test_trimming_keeps_what_was_used_last_and_what_is_no_entry(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 25)
    read_and_written = {"read-cache": (9, 1), "old-cache": (2, 2), "new-cache": (3, 8), "notes": (0, 0)}
    for name, times in read_and_written.items():
        (tmp_path / name).write_bytes(bytes(10))
        os.utime(tmp_path / name, times)
    cache.trim(tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {"read-cache", "new-cache", "notes"}


def test_a_device_that_does_not_start_gets_a_message(tmp_path):
    done = run_python(
        "-m", "jaxcopy", "solve", "ring:8", JAX_PLATFORMS="absent", XDG_CACHE_HOME=str(tmp_path)
    )
    assert done.returncode == 1
    assert "JAX_PLATFORMS=cpu" in done.stderr and "Traceback" not in done.stderr
