"""What a program would cost on an NVIDIA A100, found on a machine that has no card. Nothing runs on one.

    pip install jax-cuda13-plugin==VERSION_OF_JAX nvidia-cusolver
    JAX_PLATFORMS=cpu python -m pytest -m card

Compiling also needs CUDA's ptxas and libdevice. Nothing is autotuned, and cuSOLVER's workspace is left out.
Each program takes about a minute to compile.
"""

import functools
import re
from typing import NamedTuple

import jax
import numpy as np
import pytest
from jax import lax
from jax.experimental import topologies

# XLA's own figures for the card, from xla/backends/gpu/target_config/specs/a100_sxm_80.txtpb.
A100 = """gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912 shared_memory_per_core: 167936
  core_count: 108 fpus_per_core: 64 clock_rate_ghz: 1.41
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  thread_dim_limit_x: 1024 thread_dim_limit_y: 1024 thread_dim_limit_z: 64
  memory_bandwidth: 2039040000000 l2_cache_size: 41943040 device_memory_size: 85100068864
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  cuda_compute_capability { major: 8 } driver_version: "13.0.0" runtime_version: "13.0.0"
}
platform_name: "CUDA"
device_description_str: "NVIDIA A100-SXM4-80GB"
"""


def _compile(function, arguments):
    card = topologies.get_topology_desc(platform="cuda", target_config=A100, topology="1x1x1").devices[0]
    on_card = jax.sharding.NamedSharding(jax.sharding.Mesh([card], "card"), jax.P())
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(np.shape(a), a.dtype, sharding=on_card), arguments)
    quick = jax.config.values["jax_disable_most_optimizations"]
    jax.config.update("jax_disable_most_optimizations", False)
    try:
        return jax.jit(function).lower(*shapes).compile()
    finally:
        jax.config.update("jax_disable_most_optimizations", quick)


@functools.cache
def _obstacle():
    try:
        _compile(lambda x: jax.numpy.sin(x), (np.ones(3),))
    except (RuntimeError, NotImplementedError) as error:
        return f"cannot compile for a card here: {str(error).splitlines()[0]}"


def compile_for_card(function, *arguments):
    """Skips the test where the plugin or CUDA's compiler is missing."""
    if obstacle := _obstacle():
        pytest.skip(obstacle)
    return _compile(function, arguments)


def peak_bytes(compiled):
    memory = compiled.memory_analysis()
    return memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes


class Loop(NamedTuple):
    waits: bool
    """Whether its length is unknown, so that the card waits for the host on every trip."""
    depth: int
    """How many waiting loops it lies in, counting itself."""


def loops(compiled):
    text = compiled.as_text()
    bodies = dict(re.findall(r"^(?:ENTRY )?%?([\w.-]+) \(.*\{\n((?:.+\n)*?)\}", text, re.M))

    def within(name, depth):
        for line in bodies[name].splitlines():
            if " while(" in line:
                waits = "known_trip_count" not in line
                yield Loop(waits, depth + waits)
                yield from within(re.search(r"body=%?([\w.-]+)", line)[1], depth + waits)
            elif " conditional(" in line or " call(" in line:
                for child in sorted(bodies.keys() & re.findall(r"%([\w.-]+)", line.split("), ", 1)[-1])):
                    yield from within(child, depth)

    return list(within(re.search(r"^ENTRY %?([\w.-]+)", text, re.M)[1], 0))


def deepest_wait(compiled):
    return max((loop.depth for loop in loops(compiled)), default=0)


def count_waits(function, *arguments):
    """Run a card's branches on the CPU. Gives the result, and how often a card would wait for the host.

    That is at each test of a loop of unknown length, and at each branch. It needs no plugin.
    """
    waits, real_while, real_fori, real_cond = [], lax.while_loop, lax.fori_loop, lax.cond

    def wait():
        jax.debug.callback(lambda: waits.append(1))

    def while_loop(unfinished, step, state):
        wait()
        return real_while(unfinished, lambda state: (wait(), step(state))[1], state)

    def fori_loop(start, stop, step, state):
        if not any(isinstance(end, jax.core.Tracer) for end in (start, stop)):
            return real_fori(start, stop, step, state)
        wait()
        return real_fori(start, stop, lambda k, state: (wait(), step(k, state))[1], state)

    def cond(*arguments):
        wait()
        return real_cond(*arguments)

    def platform_dependent(*arguments, default=None, cuda=None, **_):
        return (cuda or default)(*arguments)

    jax.clear_caches()
    try:
        with pytest.MonkeyPatch.context() as patch:
            for replacement in (while_loop, fori_loop, cond):
                patch.setattr(lax, replacement.__name__, replacement)
            patch.setattr(lax, "platform_dependent", platform_dependent)
            result = jax.block_until_ready(jax.jit(function)(*arguments))
            jax.effects_barrier()
    finally:
        jax.clear_caches()
    return result, len(waits)
