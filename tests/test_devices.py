"""Readiness for GPUs, shown without one: what lowers for CUDA, moves to the host, or is sharded."""

import os
import re
import subprocess
import sys

import jax
import numpy as np
import pytest
import reference

import jaxcopy as jc

KEY = jax.random.key(0)


def sparse(c):
    return jc.Model.from_network(jc.small_world(KEY, 100, 0.02), c=c)


def directed(c):
    return jc.Model.from_rates(reference.random_rates(0, 310, reversible=False, density=0.01), c)


def small(c):
    return jc.Model.from_rates(reference.random_rates(0, reversible=False), c, site_size=3)


WITHOUT_EIG = {
    "PairOperator": lambda c: jc.PairOperator(sparse(c)).T(np.ones((100, 100))),
    "stationary": lambda c: jc.stationary(directed(c)),
    "power": lambda c: jc.timescales(sparse(c), method="power"),
    "spectral": lambda c: jc.ring_profile(jc.quasistationary(sparse(c), method="spectral").structure_factor),
    "gradient": jax.grad(lambda c: jc.timescales(sparse(c)).ratio),
    "fst": jax.grad(lambda c: jc.fst(small(c))[0, 1]),
    "equilibrium_diversity": lambda c: jc.equilibrium_diversity(small(c), 0.1),
    "diversity": jax.grad(lambda c: jc.diversity(small(c), [1.0]).sum()),
    "critical_benefit_cost": lambda c: jc.critical_benefit_cost(jc.ring(5).with_weights(c * np.ones(5))),
    "small_world_ensemble": lambda c: jc.small_world_ensemble(KEY, 10, 0.1, realisations=2, c=c),
    "estimate_t2": lambda c: jc.estimate_t2(KEY, sparse(c)),
    "simulate_copying": lambda c: jc.simulate_copying(KEY, small(c), [1.0], initial=np.zeros((8, 3), int)),
    "simulate_lineages": lambda c: jc.simulate_lineages(KEY, small(c), [0, 1, 2]),
}
WITH_EIG = {
    "arnoldi and inverse": lambda c: jc.timescales(directed(c)),
    "third_timescale": lambda c: jc.third_timescale(small(c)),
}


@pytest.mark.parametrize("name", WITHOUT_EIG | WITH_EIG)
def test_lowers_for_cuda(name, float32):
    text = jax.jit((WITHOUT_EIG | WITH_EIG)[name]).trace(1.0).lower(lowering_platforms=("cuda",)).as_text()
    calls = set(re.findall(r"custom_call @(\w+)", text))
    on_host = {call for call in calls if re.search("callback|lapack|hybrid|geev|cpu_csr", call)}
    assert all(re.search("eig|geev", call) for call in on_host) and (name in WITH_EIG or not on_host)
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert [line for line in products if "HIGHEST" not in line] == []


SHARDED = r"""
import math, re, jax, jaxcopy as jc

model = jc.Model.from_network(jc.small_world(jax.random.key(0), 300, 0.01))
expected = jc.timescales(model).t2
for method, rtol in [("lanczos", 1e-9), ("power", 1e-4)]:
    solve = jax.jit(lambda model: jc.timescales(model, method=method, rtol=rtol, devices=jax.devices()))
    solve = solve.lower(model).compile()
    assert abs(solve(model).t2 / expected - 1) < 2 * rtol
    shapes = re.findall(r"\w\[([\d,]+)\]", solve.as_text())
    assert 300**2 / 4 <= max(math.prod(map(int, shape.split(","))) for shape in shapes) < 300**2 / 2, method
assert jc.timescales(jc.Model.from_rates([[0]], 2.0), devices=jax.devices()).t2 == 0.5
"""


@pytest.mark.slow
def test_no_device_holds_a_whole_array():
    settings = {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "4", "JAX_ENABLE_X64": "1"}
    run = subprocess.run(
        [sys.executable, "-c", SHARDED], env=os.environ | settings, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr


def test_importing_changes_no_setting_and_help_needs_no_jax():
    script = """
import sys
from jaxcopy.cli.app import app
app(["solve", "--help"], standalone_mode=False)
assert "jax" not in sys.modules
import jax
before = dict(jax.config.values)
from jaxcopy import *
assert before.items() <= jax.config.values.items()
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
