"""The points of a scan, from the lists that the user gave, and whether they can fit in memory."""

import itertools
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxcopy.checks import whole_number
from jaxcopy.ensembles.ensemble import checked_rates
from jaxcopy.ensembles.scan import AnyPoint, point_class
from jaxcopy.memory import require_memory
from jaxcopy.networks.families import FAMILIES, OWN, Shape, require_possible
from jaxcopy.networks.generators import checked_probability
from jaxcopy.solvers.plan.batches import bytes_for_one
from jaxcopy.tracing import is_traced

# While a network is drawn and estimated: a million sites of degree 4 take 1.2 GB, and this allows 1.5.
_BYTES_PER_SITE, _BYTES_PER_LINK_END = 700, 200


def grid(family: str, n: Any, m: Any, c: Any, **parameters: Any) -> list[AnyPoint]:
    """Every combination once, ordered so that neighbours share a compiled program.

    `parameters` holds p, np, degree and exponent, each None if it was not given.
    """
    given = {name: _axis(name, values) for name, values in parameters.items() if values is not None}
    _require_parameters(family, list(given))
    rates = list(itertools.product(_axis("m", m), _axis("c", c)))
    for pair in rates:
        checked_rates(1, *pair)
    points, kind = set(), point_class(family)
    for size, *values in itertools.product(_axis("n", n), *given.values()):
        shape = _shape(family, whole_number("n", size), dict(zip(given, values, strict=True)))
        require_possible(shape)
        of_family = [getattr(shape, name) for name in FAMILIES.get(family, ())]
        points |= {kind(shape.n, *of_family, float(m), float(c)) for m, c in rates}
    return sorted(points)


def shape_at(family: str, point: AnyPoint) -> Shape:
    return Shape(family, point.n, **{name: getattr(point, name) for name in FAMILIES.get(family, ())})


def require_room(shapes: Iterable[Shape], estimate: bool, profile: bool) -> None:
    """Refuse the scan if any of its networks is too large for the device that would solve it."""
    for shape in shapes:
        if estimate:
            needed: float = shape.n * (_BYTES_PER_SITE + _BYTES_PER_LINK_END * shape.mean_degree)
            remedy = "Use fewer sites or links. To keep the links per site fixed as N grows, use --np."
        else:
            needed = bytes_for_one(shape.n, shape.random_links, profile)
            remedy = "Estimate T2 in memory proportional to the links: add --estimate (estimate=True)."
        require_memory(needed, f"A network of {shape.n:,} sites", remedy)


def _require_parameters(family: str, given: list[str]) -> None:
    """Each of the family's parameters must be given in exactly one of its forms."""
    forms = {"p": ["p", "np"] + ["degree"] * (family == "small-world")}
    needed = [forms.get(name, [name]) for name in FAMILIES.get(family, ())]
    for name in given:
        if family == OWN:
            raise ValueError(f"A family's function is given only n and a seed. Set {name} inside it.")
        if not any(name in names for names in needed):
            raise ValueError(
                f"The {family} family takes no --{name}. Leave it out, or choose another --family."
            )
    for names in needed:
        if (count := sum(name in given for name in names)) != 1:
            choices = " or ".join(f"--{name}" for name in names)
            raise ValueError(f"The {family} family needs {choices}{', and only one of them' * (count > 1)}.")


def _shape(family: str, n: int, given: dict[str, Any]) -> Shape:
    """The shape with these parameters, in which np, or a small world's degree, is turned into p."""
    p = checked_probability(given.get("p", 0))
    if "np" in given:
        p = _number("np", given["np"], 0, n, n) / n
    if "degree" not in given:
        return Shape(family, n, p)
    if family == "small-world":  # A site has 2 neighbours on the ring, and n - 3 others.
        return Shape(family, n, (_number("degree", given["degree"], 2, n - 1, n) - 2) / max(n - 3, 1))
    exponent = given.get("exponent", 0)
    if "exponent" in given and not (isinstance(exponent, numbers.Real) and 1 < float(exponent) <= 100):
        raise ValueError(
            f"exponent is {exponent!r}, but must be a number above 1 and at most 100, such as 2.5."
        )
    return Shape(family, n, p, _number("degree", given["degree"], 0, n - 1, n), float(exponent))


def _number(name: str, value: Any, least: int, most: int, n: int) -> float:
    if not isinstance(value, numbers.Real) or not least <= float(value) <= most:
        raise ValueError(f"{name} is {value!r}, but with n = {n} it must be a number from {least} to {most}.")
    return abs(float(value))  # Not -0.0.


def _axis(name: str, values: Any) -> list:
    """The values of one parameter as a list, each of the type that it was given in."""
    if is_traced(values):
        raise ValueError(f"{name} is traced, but a scan runs on the host. Transform small_world_ensemble.")
    axis = np.atleast_1d(np.asarray(values, object))
    if axis.ndim != 1 or not axis.size:
        raise ValueError(f"{name} is {values!r:.80}. Give one number, or a list of them.")
    return axis.tolist()
