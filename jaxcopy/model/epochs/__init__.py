"""The parts of a `History`: an epoch, the epochs of a demes graph, and where lineages can get to."""
