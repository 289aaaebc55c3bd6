"""Copying rates, their validation, and the operators that they define."""
