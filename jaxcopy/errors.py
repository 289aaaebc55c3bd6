"""The library's own exceptions. Bad input is a plain `ValueError`."""


class ConvergenceError(RuntimeError):
    """A solve did not reach the tolerance that was asked of it."""
