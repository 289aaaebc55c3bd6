import demes
import msprime
import numpy as np
import pytest

import jaxcopy as jc

ISLANDS = """
time_units: years
generation_time: 25
demes:
  - {name: main, epochs: [{start_size: 1000}]}
  - {name: isle, epochs: [{start_size: 50}]}
migrations:
  - {source: main, dest: isle, rate: 0.1}
  - {source: isle, dest: main, rate: 0.002}
"""


def test_rates_agree_with_msprime(saved):
    model = jc.read_model(saved(ISLANDS, "a.yaml"))
    peer = msprime.Demography.from_demes(demes.loads(ISLANDS))
    assert model.labels == ("main", "isle")
    np.testing.assert_array_equal(model.rates, peer.migration_matrix)
    np.testing.assert_allclose(model.c, [1 / (2 * deme.initial_size) for deme in peer.populations])


def test_json_gives_the_same_model(saved):
    text = demes.dumps(demes.loads(ISLANDS), format="json", simplified=False).replace("    ", "\t")
    ours, same = jc.read_model(saved(text, "a.json")), jc.read_model(saved(ISLANDS, "a.yaml"))
    np.testing.assert_array_equal(ours.rates, same.rates)
    np.testing.assert_array_equal(ours.c, same.c)


def test_times_stay_in_generations_at_any_site_size(saved):
    plain, sized = (jc.read_model(saved(ISLANDS, "a.yaml"), site_size=size) for size in (1, 100))
    np.testing.assert_allclose(sized.rates / sized.site_size, plain.rates)
    np.testing.assert_allclose(sized.c / sized.site_size, plain.c)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "{start_size: 50}",
            "{start_size: 9, end_time: 5}, {start_size: 50}",
            "over time: the size of 'isle'",
        ),
        ("name: isle,", "name: isle, ancestors: [main], start_time: 90,", "over time: 'isle' exists"),
        ("rate: 0.1", "rate: 0.1, end_time: 50", "over time: the migration rates"),
        (
            "migrations:",
            "pulses: [{sources: [main], dest: isle, time: 9, proportions: [0.1]}]\nmigrations:",
            "pulse",
        ),
        ("start_size: 50", "start_size: 50, selfing_rate: 0.5", "selfing"),
        ("dest: isle", "dest: atoll", "not a valid demes file.*atoll"),
    ],
)
def test_what_the_model_cannot_hold_is_refused(old, new, message, saved):
    with pytest.raises(ValueError, match=message):
        jc.read_model(saved(ISLANDS.replace(old, new), "a.yaml"))


def test_options_that_cannot_apply_are_refused(saved):
    path = saved(ISLANDS, "a.yaml")
    for options in {"m": 2}, {"c": 2}, {"reverse": True}:
        with pytest.raises(ValueError, match="Leave out"):
            jc.read_model(path, **options)
    with pytest.raises(ValueError, match="read_model"):
        jc.read_network(path)


@pytest.mark.parametrize("text", [f"```yaml{ISLANDS}```\n", ISLANDS.replace(" ", "\u00a0")])
def test_a_model_copied_from_a_web_page(text, saved):
    path = saved(text, "a.yaml")
    assert jc.read_history(path).labels == ("main", "isle")
    np.testing.assert_allclose(jc.read_model(path).rates, [[0, 0.002], [0.1, 0]])


@pytest.mark.parametrize("unit", ["Generations", "GENERATIONS", "generations.", "generation", "gens"])
def test_generations_are_not_divided_by_the_generation_time(unit, saved):
    with pytest.raises(ValueError, match=f"'{unit}', but generation_time is 25"):
        jc.read_history(saved(ISLANDS.replace("years", unit), "a.yaml"))
