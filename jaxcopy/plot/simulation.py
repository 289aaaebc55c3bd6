"""The figure of simulated runs."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

_MOST_RUNS_DRAWN = 20  # Enough to show the scatter, without burying the mean.


def simulated_diversity(times: Any, runs: Any, *, theory: Any = None, ax: Axes | None = None) -> Axes:
    """Draw the diversity of a few simulated runs, and the mean of all with its standard error.

    Args:
        times: K times.
        runs: a row of K values for each replicate, like the `mean_diversity` of `simulate_copying`.
        theory: K expected values, to draw as a line.
        ax: the axes to draw on; by default the current ones.

    Returns:
        The axes.

    Raises:
        ValueError: if `runs` or `theory` does not have one value for each time.

    Example:
        >>> runs = [[1, 0.7, 0.3], [1, 0.5, 0.4]]
        >>> jc.plot.simulated_diversity([0, 5, 10], runs, theory=[1, 0.61, 0.37]).get_ylabel()
        'mean diversity H'
    """
    times, runs = np.asarray(times), np.asarray(runs)
    if runs.ndim != 2 or times.shape != runs.shape[1:]:
        raise ValueError(f"runs has shape {runs.shape} and times {times.shape}. Give a column for each time.")
    if theory is not None and np.shape(theory) != times.shape:
        raise ValueError(
            f"theory has shape {np.shape(theory)}. Give a value for each of the {len(times)} times."
        )
    ax = ax or plt.gca()
    ax.plot(times, runs[:_MOST_RUNS_DRAWN].T, color="0.85", linewidth=0.7)[0].set_label("single runs")
    if theory is not None:
        ax.plot(times, theory, color="black", label="theory")
    if len(runs) > 1:
        error = runs.std(axis=0, ddof=1) / np.sqrt(len(runs))
        label = f"mean of {len(runs):,} runs ± standard error"
        ax.errorbar(times, runs.mean(axis=0), error, fmt="o", markersize=4, zorder=3, label=label)
    ax.set(xlabel="time", ylabel="mean diversity H", ylim=(0, 1.02))
    ax.legend()
    return ax
