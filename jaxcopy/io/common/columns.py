"""A column of a table, or an attribute of a graph's links, and what its cells look like."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxcopy.io.common.cells import is_number, mostly, site_key, site_number
from jaxcopy.io.common.files import listed, quoted
from jaxcopy.io.common.words import Meaning, meaning

# 2020-03 or 2020-03-14 and what follows; 14/3/2020 or 14-Mar-20; and 9:30.
DATE = re.compile(r"\d{4}-\d\d(-\d\d.*)?|\d{1,4}([/.-])\w{1,3}\2\d{2,4}\b.*|\d\d?:\d\d.*")

_SAMPLE = 200  # Cells enough to tell what kind a column is.
_MAX_TRAIT_ROWS = 20_000  # Rows enough to tell whether one column describes another.
_NUMERIC = re.compile(r"\W{0,2}\d")  # The start of 5 km, -5 or $5.
_CLOCK_DIGITS = 8  # The shortest reading of a clock is yyyymmdd.
# From 1989 to 2039: in seconds, milli-, micro- and nanoseconds since 1970, and as yyyymmdd.
_CLOCKS = [(6e8 * unit, 2.2e9 * unit) for unit in (1, 1e3, 1e6, 1e9)] + [(19_890_101, 20_391_231)]


@dataclass(frozen=True, eq=False)
class Column:
    """The cells as text. What they look like is worked out when first asked for, and then kept."""

    name: str
    """Empty if it has none."""
    cells: Sequence[str]
    number: int = 0
    """Its place in a table, from 1."""

    @property
    def key(self) -> str:
        """What a flag calls it."""
        return self.name or str(self.number)

    @property
    def title(self) -> str:
        """What a message calls it."""
        return quoted(self.name) if self.name else f"column {self.number}"

    @cached_property
    def meaning(self) -> Meaning | None:
        return meaning(self.name)

    @cached_property
    def sample(self) -> list[str]:
        """Cells at even steps down the column, without the blank ones."""
        return [cell for cell in self.cells[:: len(self.cells) // _SAMPLE + 1] if cell]

    @cached_property
    def has_digits(self) -> bool:
        """Whether it is meant to hold numbers: it has one, or most cells start like one, as 5 km does."""
        return mostly(_NUMERIC.match, self.sample) or any(map(is_number, filter(_NUMERIC.match, self.cells)))

    @cached_property
    def numeric(self) -> bool:
        return mostly(is_number, self.sample)

    @cached_property
    def fractional(self) -> bool:
        """Whether it holds measurements, which no site is numbered with."""
        # Codes such as 007 and 7E1 are numbers too, but have no point or sign.
        return mostly(lambda x: is_number(x) and not x.isalnum() and site_number(x) is None, set(self.sample))

    @cached_property
    def dated(self) -> bool:
        """Whether it holds dates, or the readings of a computer's clock."""
        if mostly(DATE.fullmatch, self.sample):
            return True
        if not (self.numeric and min(map(len, self.sample)) >= _CLOCK_DIGITS and self.numbers.size > 2):
            return False
        return any(low <= self.numbers.min() < self.numbers.max() <= high for low, high in _CLOCKS)

    @cached_property
    def values(self) -> set[str]:
        """Its different values, with 7 and 7.0 as one."""
        distinct = set(self.cells) - {""}
        spelled_alike = not self.numeric or all(map(str.isalnum, self.sample))
        return distinct if spelled_alike else {str(site_key(x)) for x in distinct}

    @cached_property
    def numbers(self) -> np.ndarray:
        """Its numbers if all are plainly written, and otherwise none."""
        try:
            numbers = np.array(self.cells, float)
        except ValueError:
            return np.empty(0)
        # This leaves out inf and NaN, and numbers so large that their differences could overflow.
        return numbers if (np.abs(numbers) < 1e300).all() else np.empty(0)

    @cached_property
    def whole(self) -> bool:
        """Whether it holds only whole numbers."""
        return not self.fractional and bool(self.numbers.size and (self.numbers % 1 == 0).all())

    @cached_property
    def ordered(self) -> bool:
        """Whether its numbers only rise, or only fall."""
        steps = np.diff(self.numbers)
        return bool(steps.any() and ((steps >= 0).all() or (steps <= 0).all()))

    @property
    def rising(self) -> bool:
        """Whether it holds whole numbers that rise and never fall, as times and row numbers do."""
        return self.whole and self.ordered and bool(self.numbers[0] < self.numbers[-1])

    @property
    def counts_up(self) -> bool:
        """Whether each number is one more than the last."""
        return self.rising and bool((np.diff(self.numbers) == 1).all())


@dataclass(frozen=True, eq=False)
class Pairs:
    """The sites at the two ends of each link, numbered from 0."""

    sources: np.ndarray
    targets: np.ndarray

    @cached_property
    def keys(self) -> np.ndarray:
        """One number for each ordered pair."""
        return self.sources * (self.targets.max(initial=0) + 1) + self.targets

    @cached_property
    def repeats(self) -> int:
        """How many links come after another between the same two sites."""
        return int(np.count_nonzero(np.diff(np.sort(self.keys)) == 0))


def find_column(columns: Sequence[Column], key: str | int, flag: str) -> Column:
    """The column that the user means, by its name in any case, or else by its number."""
    wanted = str(key).strip()
    for matches in (
        [column for column in columns if column.name == wanted],
        [column for column in columns if column.name.casefold() == wanted.casefold()],
        [column for column in columns if column.number and str(column.number) == wanted],
    ):
        if len(matches) > 1:
            raise ValueError(f"Two columns are named {quoted(wanted)}. Rename one.")
        if matches:
            return matches[0]
    others = f"Choose among {listed(column.key for column in columns)}" if columns else f"Leave out {flag}"
    raise ValueError(f"The links have no column or attribute {key!r}. {others}.")


def consistent_repeats(sites: tuple[Sequence, Sequence], traits: tuple[Sequence, Sequence]) -> int | None:
    """How often a site comes again with the same trait, as a code does with its name. None if one differs.

    `sites` are the columns of a link's two ends, and `traits` the two that may describe them, in that order.
    """
    trait_of: dict[Hashable, Hashable] = {}
    seen = 0
    for column, beside in zip(sites, traits, strict=True):
        for site, trait in zip(column[:_MAX_TRAIT_ROWS], beside, strict=False):
            if trait_of.setdefault(site, trait) != trait:
                return None
            seen += 1
    return seen - len(trait_of)
