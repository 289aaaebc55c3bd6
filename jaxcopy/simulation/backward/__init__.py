"""The parts of `simulate_lineages`."""
