"""What a scan returns: an ensemble at each point of its grid, and their tables."""

from collections.abc import Iterable
from typing import Any, NamedTuple, get_args

import numpy as np

from jaxcopy.ensembles.ensemble import Ensemble
from jaxcopy.networks.families import FAMILIES
from jaxcopy.tracing import pytree, static

Table = dict[str, np.ndarray]


class Point(NamedTuple):
    """One point of a scan of small worlds. A plain tuple serves as well as a key of `Scan.ensembles`.

    The points of other families hold that family's own parameters in the place of p.

    Attributes:
        n: the number of sites.
        p: the probability of each shortcut.
        m: the rate at which a site copies.
        c: the coalescence rate.

    Example:
        >>> list(jc.scan(10, np=2, realisations=1).ensembles)
        [Point(n=10, p=0.2, m=1.0, c=1.0)]
    """

    n: int
    p: float
    m: float
    c: float


class SizePoint(NamedTuple):
    n: int
    m: float
    c: float


class DegreePoint(NamedTuple):
    n: int
    degree: float
    m: float
    c: float


class RewiredPoint(NamedTuple):
    n: int
    p: float
    degree: float
    m: float
    c: float


class PowerLawPoint(NamedTuple):
    n: int
    degree: float
    exponent: float
    m: float
    c: float


AnyPoint = Point | SizePoint | DegreePoint | RewiredPoint | PowerLawPoint


def point_class(family: str) -> Any:
    """The class whose fields are n, the family's own parameters, m and c."""
    return next(kind for kind in get_args(AnyPoint) if kind._fields[1:-2] == FAMILIES.get(family, ()))


@pytree
class Scan:
    """The results of `scan`. Each table is a dict of columns, as `pandas.DataFrame` takes it.

    Attributes:
        ensembles: the realisations at each point, as NumPy arrays. A key is n, then p, degree and
            exponent if the family has them, then m and c.
        family: the name of the networks' family, which is "own" if a function drew them.

    Example:
        >>> scan = jc.scan([10, 20], family="ring", realisations=1)
        >>> print(np.round(scan.summary["ratio_mean"], 4), np.round(scan.ensembles[20, 1, 1].t2, 2))
        [0.2732 0.3525] [57.96]
    """

    ensembles: dict[AnyPoint, Ensemble]
    family: str = static(default="small-world")

    @property
    def results(self) -> Table:
        """A row for each realisation. If any failed, the last column says why."""
        names = ("t1", "t2", "ratio", "converged", "steps", "residual", *_OPTIONAL_RESULTS)
        table = _stack(
            {**point._asdict(), "realisation": np.arange(len(ensemble.t2))}
            | {name: column for name in names if (column := getattr(ensemble, name)) is not None}
            | _np_column(point)
            | {"reason": ensemble.reasons or ""}
            for point, ensemble in self.ensembles.items()
        )
        if table["converged"].all():
            del table["reason"]
        return table

    @property
    def summary(self) -> Table:
        """A row for each point, with means and standard errors. They are NaN if any realisation failed."""
        return _stack(_summarise(point, ensemble) for point, ensemble in self.ensembles.items())

    @property
    def profiles(self) -> Table:
        """A row for each point and distance d, with the mean of P_d and its standard error."""
        if any(ensemble.profile is None for ensemble in self.ensembles.values()):
            raise ValueError("This scan holds no P_d. Run it with profile=True.")
        return _stack(
            {**point._asdict(), "d": np.arange(point.n // 2 + 1)} | _mean("profile", ensemble.profile)
            for point, ensemble in self.ensembles.items()
        )


_OPTIONAL_RESULTS = ("standard_error", "elasticity_c", "elasticity_m", "elasticity_error", "sites", "seed")


def _np_column(point: AnyPoint) -> dict[str, float]:
    """Np, rounded so that n times Np / n gives back what was asked for."""
    return {"np": float(f"{point.n * point.p:.14g}")} if isinstance(point, Point | RewiredPoint) else {}


def _summarise(point: AnyPoint, ensemble: Ensemble) -> dict[str, Any]:
    """One row of `Scan.summary`."""
    noise = ensemble.standard_error
    row = {**point._asdict(), "realisations": len(ensemble.t2), "failures": ensemble.failures}
    row |= _mean("t1", ensemble.t1) | _mean("t2", ensemble.t2, noise)
    row |= _mean("ratio", ensemble.ratio, None if noise is None else ensemble.ratio * noise / ensemble.t2)
    if noise is not None:
        row["standard_error"] = np.mean(noise)
    if ensemble.elasticity_c is not None:
        row |= _mean("elasticity_c", ensemble.elasticity_c, ensemble.elasticity_error)
        row |= _mean("elasticity_m", ensemble.elasticity_m, ensemble.elasticity_error)
    if ensemble.sites is not None:
        if ensemble.seed is None:  # The user's own function may mean something else by n.
            row["disconnected"] = np.sum(ensemble.sites < point.n)
        row["sites_mean"] = np.mean(ensemble.sites)
    return row | _np_column(point)


def _mean(name: str, samples: Any, noise: Any = None) -> dict[str, Any]:
    """The mean and its standard error. `noise` is the standard error of each sample, if it is an estimate."""
    # Measured from the first sample, equal samples have an error of exactly 0.
    samples = np.asarray(samples, np.float64)
    offsets, count = samples - samples[0], len(samples)
    error = offsets.std(axis=0, ddof=1) / np.sqrt(count) if count > 1 else np.nan
    if noise is not None:
        # An estimate's error includes a bias that all may share, which the scatter would not show.
        error = np.fmax(error, np.mean(noise))
    return {f"{name}_mean": samples[0] + offsets.mean(axis=0), f"{name}_error": error}


def _stack(blocks: Iterable[dict[str, Any]]) -> Table:
    """One table from blocks of rows, in which a scalar stands for a whole column."""
    columns: dict[str, list[np.ndarray]] = {}
    for block in blocks:
        for name, column in zip(block, np.broadcast_arrays(*block.values()), strict=True):
            columns.setdefault(name, []).append(np.atleast_1d(column))
    return {name: np.concatenate(pieces) for name, pieces in columns.items()}
