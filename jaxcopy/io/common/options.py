"""What the user may say about a file. Each option is also a flag of the command line."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from jaxcopy.io.common.files import log

Layout = Literal["edges", "matrix", "adjacency"]
DecimalMark = Literal["point", "comma"]


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keywords of `read_network` and `read_model`, which describe them."""

    directed: bool | None = None
    reverse: bool = False
    unweighted: bool = False
    largest_component: bool = False
    rates: bool = False
    weight: str | int | None = None
    layout: Layout | None = None
    decimal: DecimalMark | None = None
    encoding: str | None = None
    sheet: str | None = None
    ends: str | Sequence[str | int] | None = None
    count: bool = False
    relation: str | int | None = None

    @property
    def end_keys(self) -> tuple[str, ...]:
        """The names or numbers in `ends`, if it is given."""
        keys = self.ends.split(",") if isinstance(self.ends, str) else self.ends or ()
        return tuple(str(key).strip() for key in keys)

    def warn_unused(self, *names: str, reason: str) -> None:
        """Say that these options, if they are given, have nothing to act on."""
        for name in names:
            if (value := getattr(self, name)) is not None and value is not False:
                log.warning(f"--{name} has no effect: {reason}.")

    def __post_init__(self) -> None:
        if self.layout not in (None, "edges", "matrix", "adjacency"):
            raise ValueError(f"layout is {self.layout!r}, but must be 'edges', 'matrix' or 'adjacency'.")
        if self.decimal not in (None, "point", "comma"):
            raise ValueError(f"decimal is {self.decimal!r}, but must be 'point' or 'comma'.")
        if self.ends is not None and not (
            isinstance(self.ends, Sequence) and len(self.end_keys) == 2 and all(self.end_keys)
        ):
            raise ValueError(f"--ends is {self.ends!r}. Give two columns, like id1,id2 or 2,3.")
        if self.rates and (self.unweighted or self.count):
            flag = "--unweighted" if self.unweighted else "--count"
            raise ValueError(f"--rates takes each m_ij as it stands, so {flag} cannot apply. Leave one out.")
        if self.count and (self.unweighted or self.weight is not None):
            flag = "--unweighted" if self.unweighted else "--weight"
            raise ValueError(
                f"--count weighs each pair by its number of rows, so {flag} cannot apply. Leave one out."
            )
