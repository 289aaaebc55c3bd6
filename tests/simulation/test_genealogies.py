import jax
import numpy as np

import jaxcopy as jc


def test_height_length_and_spectrum_of_known_trees():
    """A balanced tree, a comb, and a run that stopped at its time limit."""
    times = np.array([[1, 2, 5], [1, 3, 7], [1, np.nan, np.nan]])
    mergers = np.array([[[1, 3], [0, 2], [0, 1]], [[2, 3], [1, 2], [0, 1]], [[0, 1], [-1, -1], [-1, -1]]])
    trees = jc.Genealogies(times, mergers, None, None, None)
    np.testing.assert_array_equal(trees.height, [5, 7, np.nan])
    np.testing.assert_array_equal(trees.length, [13, 18, np.nan])
    np.testing.assert_array_equal(trees.sfs, [[6, 7, 0], [12, 2, 4], 3 * [np.nan]])
    np.testing.assert_array_equal(jax.tree.map(lambda leaf: leaf[None], trees).sfs[0], trees.sfs)
