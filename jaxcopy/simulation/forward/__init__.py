"""The parts of `simulate_copying`."""
