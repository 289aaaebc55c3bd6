import jax
import pytest

from jaxcopy.backend import local_hardware, pretending
from jaxcopy.solvers.plan import batches as plan


@pytest.fixture
def on_a_card():
    with pretending(local_hardware()._replace(platform="gpu", memory=18 * 10**9)):
        yield


@pytest.fixture
def always_compile(monkeypatch, on_a_card):
    monkeypatch.setattr(plan, "_COMPILING_SECONDS", 0)
    monkeypatch.setattr(plan, "_SHARE_OF_A_CARD", 0)  # Batches of one size, which share a program.


@pytest.fixture(params=["stacked", "alone", "compiled"])
def each_route(request, monkeypatch):
    if request.param == "compiled":
        request.getfixturevalue("always_compile")
    if request.param == "alone":
        monkeypatch.setattr(plan, "_MOST_STACKED_SITES", 0)


@pytest.fixture
def compilations():
    """The names of the programs that are lowered during a test, whether or not a cache then has them."""
    names = []

    def listen(event, _, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            names.append(details["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)
