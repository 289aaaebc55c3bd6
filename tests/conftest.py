import os
import tempfile
from importlib.metadata import version

# The matrices here are small, and threads of BLAS would only fight the test workers for the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# On a GPU the first worker would take three quarters of the card, and leave too little for the others.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
os.environ.setdefault("MPLBACKEND", "agg")
# Compiling takes far longer than running. Up to jaxlib 0.10 there is a code generator three times as quick.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_cpu_parallel_codegen_split_count=1"
    + " --xla_cpu_use_fusion_emitters=false" * version("jaxlib").startswith("0.10."),
)

import jax
import pytest
from hypothesis import settings

from jaxcopy.backend import local_hardware, pretending

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    """Compiling takes most of the time, so workers and subprocesses share one private cache for the run."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        cache = tempfile.TemporaryDirectory(prefix="jaxcopy-tests-")
        config.add_cleanup(cache.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = cache.name
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


@pytest.fixture(autouse=True)
def optimised_simulations(request):
    """Simulations are the exception: they take longer to run than to compile."""
    quick = os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] == "1" and "simulat" not in request.node.nodeid
    jax.config.update("jax_disable_most_optimizations", quick)


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


@pytest.fixture
def pretend_card(monkeypatch):
    """Plan as if for a card that takes models of any size. The programs run on the CPU."""
    for module in ("engines", "timescales"):
        monkeypatch.setattr(f"jaxcopy.solvers.plan.{module}.MOST_HOST_ROWS", 0)
    with pretending(local_hardware()._replace(platform="gpu")):
        yield


@pytest.fixture(params=["numpy", "kernels", "card", "traced"])
def on_each_path(request, monkeypatch):
    """Wraps a function of a model, so that it runs on one of the engines."""
    if request.param in ("kernels", "card"):
        request.getfixturevalue("pretend_card")
    if request.param == "kernels":  # They serve the iterative methods.
        for name in ("_SPECTRAL_FIRST", "_INVERSE_FIRST"):
            monkeypatch.setattr(f"jaxcopy.solvers.plan.timescales.{name}", 0)
    return jax.jit if request.param == "traced" else lambda function: function
