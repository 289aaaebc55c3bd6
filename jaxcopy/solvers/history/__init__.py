"""Pairs of lineages through a `History`. `sweeps` passes through its epochs, each by one of the methods."""
