"""Solvers for linear maps. Nothing here knows about populations."""
