"""A network or model that is still on the host behaves as one on the device."""

import copy
import dataclasses
import pickle

import jax
import numpy as np
import pytest

import jaxcopy as jc

RATES = [[0, 1.0], [1.0, 0]]
T2 = 2 / (5 - 17**0.5)  # From the 2 x 2 generator of the states "together" and "apart".


def test_a_plain_solve_sends_only_its_result(monkeypatch):
    sent, device_put = [], jax.device_put
    monkeypatch.setattr(jax, "device_put", lambda arrays: sent.extend(arrays) or device_put(arrays))
    found = jc.timescales(jc.Model.from_network(jc.Network.from_adjacency(RATES)))
    assert found.t2 == pytest.approx(T2, rel=1e-9)
    assert [array.shape for array in sent] == [()] * len(jax.tree.leaves(found))


@pytest.mark.parametrize(
    "remade",
    [lambda x: x, copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x)), dataclasses.replace],
)
def test_every_leaf_reads_as_a_jax_array(remade):
    network, model = remade(jc.Network.from_adjacency(RATES)), remade(jc.Model.from_rates(RATES, labels="ab"))
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves((network, model)))
    assert model.labels == ("a", "b")
    assert jc.timescales(model).t2 == pytest.approx(T2, rel=1e-9)


@pytest.mark.parametrize("double", [False, True])
def test_the_precision_is_that_in_which_it_was_built(double):
    with jax.enable_x64(double):
        model = jc.Model.from_rates(RATES, c=0.1)
    with jax.enable_x64(not double):
        c = np.asarray(model.c)
    assert c.dtype == (np.float64 if double else np.float32)
    assert c[0] == c.dtype.type(0.1)


def test_a_first_reading_inside_jit_leaves_no_tracer():
    model = jc.Model.from_rates(RATES, c=3.0)
    assert jax.jit(lambda x: x * model.c.sum())(2.0) == 12
    assert model.c.tolist() == [3, 3]


def test_later_changes_to_the_callers_arrays_do_not_reach_it():
    rates, c, size = np.array(RATES), np.ones(2), np.ones(())
    network, model = jc.Network.from_adjacency(rates), jc.Model.from_rates(rates, c, size)
    rates[0, 1], c[0], size[()] = 9, 9, 9
    assert jc.timescales(model).t2 == pytest.approx(T2, rel=1e-9)
    assert network.links()[2].tolist() == [1]


def test_a_missing_attribute_is_still_an_error():
    with pytest.raises(AttributeError, match="site_sizes"):
        _ = jc.Model.from_rates(RATES).site_sizes


def test_a_first_reading_inside_shard_map_leaves_no_tracer():
    model, mesh = jc.Model.from_rates(RATES, c=3.0), jax.sharding.Mesh(jax.devices()[:1], "x")
    scaled = jax.shard_map(lambda x: x * model.c.sum(), mesh=mesh, in_specs=jax.P("x"), out_specs=jax.P("x"))
    assert scaled(jax.numpy.ones(1)) == 6
    assert np.asarray(model.c).tolist() == [3, 3]


def test_the_fields_are_listed_before_they_are_read():
    assert {"c", "site_size", "rates"} <= set(dir(jc.Model.from_rates(RATES)))


def test_a_subclass_keeps_its_own_fields():
    @dataclasses.dataclass(frozen=True)
    class River(jc.Network):
        name: str = "Rhine"

    river = River.from_adjacency(RATES)
    assert (river.links()[2].tolist(), river.name) == ([1], "Rhine")
