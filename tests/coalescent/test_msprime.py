"""Coalescence times against an independent simulator, which also pins the direction and the units."""

import msprime
import numpy as np

import jaxcopy as jc

MIGRATION = np.array([[0, 0.020, 0.002], [0.003, 0, 0.010], [0.015, 0.001, 0]])
DIPLOID_SIZES = np.array([20.0, 100.0, 50.0])


def test_coalescence_times_agree_with_msprime_on_an_asymmetric_model():
    demography = msprime.Demography.isolated_model(DIPLOID_SIZES)
    demography.migration_matrix = MIGRATION
    replicates = msprime.sim_ancestry(
        {0: 2, 1: 2, 2: 2}, demography=demography, num_replicates=3000, random_seed=1
    )
    genomes = np.arange(12).reshape(3, 4)
    # The branches between two genomes add up to twice their coalescence time.
    times = np.array([trees.divergence_matrix(genomes, mode="branch") / 2 for trees in replicates])
    mean, error = times.mean(axis=0), times.std(axis=0) / np.sqrt(len(times))

    def standard_errors_off(migration, c):
        return np.abs((jc.coalescence_times(jc.Model.from_rates(migration, c)) - mean) / error).max()

    c = 1 / (2 * DIPLOID_SIZES)
    assert standard_errors_off(MIGRATION, c) < 3
    for wrong in [(MIGRATION.T, c), (2 * MIGRATION, c), (MIGRATION, 2 * c)]:
        assert standard_errors_off(*wrong) > 5
