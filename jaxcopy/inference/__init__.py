"""Fitting rates to data."""
