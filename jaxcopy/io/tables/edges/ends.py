"""Which two columns are the ends of a link: propose pairs, check them on the data, and ask if two pass.

The header proposes pairs if it can, and otherwise the data do. The leading pair is the first two columns
that can be sites, and the following pair is the same without the first, as i j is in t i j. The chief sign of
two ends is that they draw on one set of values. The thresholds on that overlap are rules of thumb, which
tests/io/tables/test_readings.py exercises.
"""

import itertools
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from jaxcopy.io.common.columns import Column, consistent_repeats, find_column
from jaxcopy.io.common.files import counted, log, quoted
from jaxcopy.io.common.options import Options
from jaxcopy.io.common.questions import ask, flag
from jaxcopy.io.common.words import Role, are_paired_names, is_usual_end, meaning, qualifiers, roles

_MAX_SEARCHED = 40  # The ends are sought among this many columns, since every pair of them is tried.
_MANY_SHARED = 10  # Fewer shared values than this may be small weights that happen to be site numbers.


@dataclass(frozen=True)
class Ends:
    """Two columns that may be the ends, and what the links would be like if they were."""

    source: Column
    target: Column
    named: bool = False
    """Whether the header or the user says that these are the ends."""

    @property
    def columns(self) -> tuple[Column, Column]:
        return self.source, self.target

    @cached_property
    def shared(self) -> int:
        """How many sites stand in both columns."""
        return len(self.source.values & self.target.values)

    @property
    def sites(self) -> int:
        """How many stand in either."""
        return len(self.source.values) + len(self.target.values) - self.shared

    @property
    def overlap(self) -> float:
        """The share of the sites that stand in both columns."""
        return self.shared / max(self.sites, 1)

    @cached_property
    def has_loops(self) -> bool:
        return any(map(operator.eq, self.source.cells, self.target.cells))

    @cached_property
    def has_repeats(self) -> bool:
        return len(set(zip(self.source.cells, self.target.cells, strict=True))) < len(self.source.cells)

    @property
    def both_text(self) -> bool:
        return not (self.source.numeric or self.target.numeric)

    @property
    def same_kind(self) -> bool:
        """Whether both columns hold numbers, or both hold names."""
        return self.source.numeric == self.target.numeric or self.shared > 0

    def apart_from(self, other: "Ends") -> bool:
        return set(self.columns).isdisjoint(other.columns)

    def determine(self, other: "Ends") -> bool:
        """Whether the other pair only describes these sites: by a name for each code, or by their groups."""
        sites, traits = ((ends.source.cells, ends.target.cells) for ends in (self, other))
        return self.apart_from(other) and consistent_repeats(sites, traits) is not None

    def refine(self, other: "Ends") -> bool:
        """Whether the other pair puts these sites into fewer groups, and enough sites come twice to tell."""
        return other.sites < self.sites < 2 * len(self.source.cells) - 2 and self.determine(other)


def choose_ends(columns: Sequence[Column], options: Options) -> Ends:
    """The columns that the user names, or else the only plausible pair, with the source first."""
    if keys := options.end_keys:
        source, target = (find_column(columns, key, "--ends") for key in keys)
        if source is target:
            raise ValueError(f"--ends names {source.title} twice. Give two columns.")
        return Ends(source, target, named=True)
    if options.weight is not None and len(columns) > 2:
        weight = find_column(columns, options.weight, "--weight")
        columns = [column for column in columns if column is not weight]
    columns = columns[:_MAX_SEARCHED]
    plausible = _plausible(_by_header(columns) or _by_data(columns))
    if len(plausible) > 1:
        _ask_ends(plausible)
    ends = plausible[0]
    no_site_twice = ends.sites == 2 * len(ends.source.cells) > 6  # In up to three rows, that may be chance.
    if not (ends.named or ends.both_text) and len(columns) > 2 and no_site_twice:
        raise ValueError(
            "No site comes twice, so this looks like a table of sites, and not of links. "
            "If each row is a link all the same, name its two columns with --ends."
        )
    first, second = (roles(column.name) for column in ends.columns)
    if first != second and (first == ["destination"] or second == ["origin"]):
        ends = Ends(ends.target, ends.source, ends.named)
    if not ends.named and (ends.source.name or ends.target.number != 2 or len(columns) > 3):
        between = f"{ends.source.title} and {ends.target.title}"
        log.warning(f"Took the rows for links between {between}. If not, give --ends.")
    return ends


def _can_be_sites(column: Column) -> bool:
    return bool(column.sample) and not column.fractional and not (column.dated and not column.numeric)


def _is_quantity(column: Column) -> bool:
    """Whether it holds numbers, under the name of a quantity."""
    return column.numeric and meaning(" ".join(qualifiers(column.name))) in ("weight", "distance", "time")


def _leading(columns: Sequence[Column]) -> Ends:
    """The usual place of the ends: the first two columns that can be sites."""
    index = columns[:1] if columns[1].name and not columns[0].name else []  # As pandas writes it.
    possible = [column for column in columns if _can_be_sites(column) and column not in index]
    likely = [column for column in possible if not _is_quantity(column)]
    first, second = next(found for found in (likely, possible, columns) if len(found) > 1)[:2]
    return Ends(first, second)


def _by_header(columns: Sequence[Column]) -> list[Ends]:
    """The pairs that the header proposes, and the leading pair if it rivals them."""
    leading = _leading(columns)
    # From the weakest sign to the strongest: any origin with any destination; those whose other words
    # match, as in from_id and to_id; and those with no other words.
    origins, destinations = _with_role(columns, "origin"), _with_role(columns, "destination")
    opposites = [Ends(a, b, True) for a in origins for b in destinations if a.name.lower() != "start"]
    matching = [ends for ends in opposites if qualifiers(ends.source.name) == qualifiers(ends.target.name)]
    plain = [ends for ends in matching if not qualifiers(ends.source.name)]
    plain = [ends for ends in plain if not (ends.source.dated and len(columns) > 3)]
    paired = [
        Ends(a, b, True) for a, b in itertools.combinations(columns, 2) if are_paired_names(a.name, b.name)
    ]
    found = plain or [
        ends
        for ends in (matching or opposites) + paired
        if all(map(_can_be_sites, ends.columns))
        and (ends.columns == tuple(columns[:2]) or not any(map(_is_quantity, ends.columns)))
    ]
    found = list(dict.fromkeys(found))
    if not found or any(set(ends.columns) == set(leading.columns) for ends in found):
        return found
    if any(ends in found for ends in matching):
        # From and to may be the years of a link between two towns, or the classes of two pupils.
        rivals = leading.apart_from(found[0]) and (
            (leading.both_text and not found[0].both_text) or leading.refine(found[0])
        )
    else:
        rivals = leading.overlap >= 0.5 * max(ends.overlap for ends in found)
    return [*found, leading] if rivals and leading.shared else found


def _with_role(columns: Sequence[Column], role: Role) -> list[Column]:
    """The columns named for this end. Beside a source and a target, a start and an end are times."""
    found = [column for column in columns if roles(column.name) == [role]]
    return [column for column in found if is_usual_end(column.name)] or found


def _by_data(columns: Sequence[Column]) -> list[Ends]:
    """The leading pair unless the data rule it out, and each other pair that the data favour."""
    leading = _leading(columns)
    rest = [column for column in columns if column is not leading.source and _can_be_sites(column)]
    if len(rest) < 2 or _is_star(leading):
        return [leading]
    following = _leading(rest)
    if _starts_with_non_site(leading, following):
        return _by_data(rest)
    others = [
        following if pair == following.columns else Ends(*pair, named=False)
        for pair in itertools.combinations(filter(_can_be_sites, columns), 2)
        if pair != leading.columns and (pair == tuple(columns[:2]) or not any(map(_is_quantity, pair)))
    ]
    rivals = [x for x in others if _is_better(x, leading) or (x is following and _is_tidier(x, leading))]
    if not rivals:
        return [leading]
    rivals.sort(key=lambda ends: -ends.overlap)
    # Names that come in both columns are no accident, as they are among small numbers.
    if not leading.shared and any(ends.both_text and ends.source in leading.columns for ends in rivals):
        return rivals
    if following in others and following not in rivals:
        rivals.append(following)
    return [*rivals, leading]


def _is_star(ends: Ends) -> bool:
    """Whether a constant first column is a hub: it is numbered in one run with the sites that it joins."""
    if len(ends.source.values) > 1 or not (ends.source.whole and ends.target.whole) or ends.has_repeats:
        return False
    numbers = [ends.source.numbers[0], *ends.target.numbers.tolist()]
    return not ends.has_loops and max(numbers) - min(numbers) + 1 == ends.sites


def _starts_with_non_site(leading: Ends, following: Ends) -> bool:
    """Whether the first column is a time, a constant or a label of another kind, before the real ends."""
    first = leading.source
    if not following.same_kind or leading.overlap > 0.1 or _is_quantity(following.target):
        return False
    if not leading.same_kind or first.dated:
        return following.both_text or following.shared > 0 or len(first.values) == 1
    if len(first.values) == 1:
        return following.shared > 0 and (following.both_text or following.shared >= _MANY_SHARED)
    return (
        first.rising
        and following.shared >= _MANY_SHARED
        and following.has_repeats
        and not following.has_loops
    )


def _is_better(other: Ends, leading: Ends) -> bool:
    """Whether another pair draws on one set of values so much more that the leading one is in doubt."""
    # Numbers overlap by chance more readily than names do, so more is asked of them.
    if other.shared < 2 or other.overlap < (0.05 if other.both_text else 0.2) or leading.refine(other):
        return False
    if (
        not leading.same_kind
        or (other.both_text and not leading.shared)
        or (other.refine(leading) and leading.has_repeats)
    ):
        return True
    if other.target.number > other.source.number + 1 and other.shared < _MANY_SHARED / 2:
        return False  # Columns that are not neighbours need more than a few shared values.
    # A small weight now and then equals a site's number, while one end of a link seldom equals the other.
    by_chance = other.has_loops and (other.shared < _MANY_SHARED or leading.overlap > 0.25)
    if by_chance and not (leading.has_loops or leading.has_repeats or leading.source.counts_up):
        return False
    unshared, other_unshared = (ends.sites - ends.shared for ends in (leading, other))
    return not leading.shared or (
        unshared >= 2 * other_unshared + 4 and other.overlap > 1.5 * leading.overlap
    )


def _is_tidier(following: Ends, leading: Ends) -> bool:
    """Times and row numbers may run over the same range as the sites. They show by the links they make."""
    first = leading.source
    if len(first.values) == 1:
        return following.both_text and not leading.shared and len(first.cells) > 1 and bool(first.name)
    if not (first.rising and following.same_kind) or following.has_loops or following.target.values == {"1"}:
        return False
    if first.counts_up and leading.has_loops and following.shared:
        return True
    if leading.has_repeats and following.has_repeats and len(first.cells) > 5:
        return following.shared > 0 or leading.has_loops or leading.overlap < 0.1
    odd = leading.has_loops or first.counts_up or not leading.shared
    return odd and len(first.cells) > following.sites and following.overlap >= max(leading.overlap, 0.1)


def _plausible(proposals: list[Ends]) -> list[Ends]:
    """Without the pairs that only describe another, or that share no site while another does."""
    kept: list[Ends] = []
    for ends in proposals:
        if any((other.named or other.shared) and other.determine(ends) for other in kept):
            continue
        kept = [other for other in kept if not (ends.shared and ends.determine(other))] + [ends]
    if len(kept) > 1 and all(ends.named for ends in kept):
        return [ends for ends in kept if ends.shared] or kept
    return kept


def _ask_ends(plausible: list[Ends]) -> None:
    doubt = "Which two columns are the ends of a link is unclear."
    if sum(ends.named for ends in plausible) > 1:
        doubt += " If it takes two columns to name a site, join them into one first."
    ask(doubt, *map(_reading, plausible))


def _reading(ends: Ends) -> str:
    # --ends is split at the comma, so a name that has one goes by its number.
    keys = [str(c.number) if "," in c.key else c.key for c in ends.columns]
    first = " and ".join(quoted(column.cells[0]) for column in ends.columns)
    outcome = (
        f"for {counted(ends.sites, 'site')}, {ends.shared:,} of them in both columns, starting with {first}"
    )
    return f"{flag('ends', ','.join(keys))} {outcome}"
