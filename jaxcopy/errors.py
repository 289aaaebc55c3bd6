"""The library's own exceptions. Any other bad input is a plain `ValueError`."""


class ConvergenceError(RuntimeError):
    """A solve did not reach the tolerance that was asked of it.

    Example:
        >>> try:
        ...     t2 = jc.timescales(jc.Model.from_network(jc.ring(8))).t2
        ... except jc.ConvergenceError:
        ...     t2 = None
    """


class DisconnectedError(ValueError):
    """Lineages in different parts of a network would never merge. The command line has a flag for that."""


class TooLargeError(ValueError):
    """The work would not fit in memory, and was refused before it began.

    Example:
        >>> try:
        ...     jc.complete(10**8)
        ... except jc.TooLargeError as error:
        ...     print(str(error).partition(", but")[0])
        A complete network of 100,000,000 sites needs about 240,000,000.0 GB
    """


class UndefinedError(ValueError):
    """The model is valid, but the quantity does not exist for it. No tolerance or method would help.

    Example:
        Two sites copy from a third at the same rate, so the slowest mode of a pair is repeated.

        >>> model = jc.Model.from_rates([[0, 0, 0], [0.1, 0, 0], [0.1, 0, 0]])
        >>> try:
        ...     jc.quasistationary(model)
        ... except jc.UndefinedError:
        ...     print(f"{jc.timescales(model).t2:.1f}")
        10.0
    """
