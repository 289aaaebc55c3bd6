"""How often a GPU would wait for the host, and what its programs hold. Nothing runs on one."""

import re

import card
import jax
import pytest
import reference

import jaxcopy as jc
from jaxcopy.coalescent.timescales import find_timescales
from jaxcopy.solvers.plan.timescales import METHODS, Job


def small_world(n, p):
    return jc.Model.from_network(jc.small_world(jax.random.key(0), n, p))


def directed(n):
    return jc.Model.from_rates(reference.random_rates(0, n, reversible=False, spread=0.3, density=10 / n))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "method"),
    [
        (lambda: small_world(520, 0.02), "lanczos"),
        (lambda: small_world(100, 0.001), "lanczos"),
        (lambda: small_world(100, 0.001), "spectral"),
        (lambda: directed(1000), "arnoldi"),
    ],
    ids=["well mixed", "near a ring", "spectral", "directed"],
)
def test_a_card_waits_at_most_twice_for_each_product(build, method):
    model = build()
    found, waits = card.count_waits(lambda model: jc.timescales(model, method=method), model)
    assert found.t2 == pytest.approx(float(jc.timescales(model).t2), rel=2e-9)
    assert 0 < waits <= 2 * found.steps + 200


@pytest.mark.card
@pytest.mark.parametrize(
    ("build", "names"),
    [(lambda: small_world(1000, 0.01), ("lanczos", "spectral")), (lambda: directed(1000), ("arnoldi",))],
)
def test_waiting_loops_nest_two_deep_within_the_memory_that_is_asked_for(build, names):
    program = card.compile_for_card(lambda model: find_timescales(model, Job(names, 1e-9)), build())
    assert 0 < card.deepest_wait(program) <= 2
    assert card.peak_bytes(program) <= max(METHODS[name].arrays[0] for name in names) * 8 * 1000**2


def test_a_card_sums_the_rows_of_a_sparse_matrix_without_a_scatter():
    """Scattered floats would be added in a different order on each run."""
    network = jc.small_world(jax.random.key(0), 100, 0.02)
    matrix = jax.tree.leaves(network, is_leaf=lambda node: hasattr(node, "row_sum"))[0]
    traced = jax.jit(lambda matrix: matrix.row_sum(matrix.values)).trace(matrix)
    on_cpu, on_card = (traced.lower(lowering_platforms=(name,)).as_text() for name in ("cpu", "cuda"))
    scatters_floats = re.compile(r'stablehlo.scatter"[^\n]*\n\s*\^bb0\(%\w+: tensor<f64>')
    assert scatters_floats.search(on_cpu) and not scatters_floats.search(on_card)


def test_only_auto_calls_the_host():
    """A program with a callback is not kept in JAX's cache on disk."""

    def text(method):
        return jax.jit(lambda model: jc.timescales(model, method=method)).lower(small_world(9, 0.3)).as_text()

    assert "callback" in text("auto") and "callback" not in text("spectral")
