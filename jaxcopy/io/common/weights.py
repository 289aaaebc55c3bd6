"""Which of the columns or attributes beside a link is its weight."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from jaxcopy.io.common.cells import parse_numbers
from jaxcopy.io.common.columns import Column, Pairs, consistent_repeats, find_column
from jaxcopy.io.common.files import MAX_LISTED, log, quoted
from jaxcopy.io.common.options import Options
from jaxcopy.io.common.questions import ask, flag
from jaxcopy.io.common.words import is_plural

MAY_BE_DISTANCE = "may be a distance, where more means less copying"

_FIRST_YEAR, _LAST_YEAR = 1850, 2050  # Whole numbers that all lie between these may be years.
# Every pair of columns is tried as traits of the sites, so the search is kept to this corner of the table.
_TRAIT_ROWS, _TRAIT_COLUMNS = 1000, 20

_MIN_METRIC_SITES = 7  # Among fewer, weights too often obey the triangle inequality by chance.
_MAX_METRIC_SITES = 40  # Their 30,000 triangles are plenty.
_SHORT_CUT = 0.98  # A detour must be below this share of the direct way, or rounding could explain it.
_MIN_CHANCE_SHORT_CUTS = 10  # Having none means little, unless the same values have this many when shuffled.


def choose_weight(
    columns: Sequence[Column], pairs: Pairs, options: Options, *, attributes: bool = False
) -> Column | None:
    """The column that the user names, or the one called weight, or the only one that can be.

    Graphs carry `attributes` of every kind, so there an unknown name is no weight until the user says so.
    """
    if options.count:
        return None
    if options.weight is not None:
        return find_column(columns, options.weight, "--weight")
    numeric = [c for c in columns if c.has_digits or (c.meaning == "weight" and _is_plain_name(c))]
    called_weight = [column for column in numeric if column.name.casefold() == "weight"]
    traits = [] if called_weight or not numeric else _traits_of_sites(columns, pairs)
    possible = called_weight or [c for c in numeric if c not in traits and not _is_no_weight(c, pairs)]
    doubts = {column: _doubt(column, pairs, attributes) for column in possible}
    undoubted = [column for column in possible if not doubts[column]]
    if len(undoubted) == 1 and undoubted[0].meaning == "weight":
        possible = undoubted  # As migrants does, beside distance_km.
    if len(possible) > 1 or (possible and doubts[possible[0]]):
        if options.unweighted:
            return None
        _ask_weight({column: doubts[column] for column in possible}, pairs)
    unused = [c.title for c in numeric if c not in possible and c.name.casefold() != "id" and not c.counts_up]
    if unused:
        more = ", ..." * (len(unused) > MAX_LISTED)
        log.warning(f"Ignored the numbers under {', '.join(unused[:MAX_LISTED])}{more}.")
    if possible and possible[0].name and not (possible[0].meaning or options.unweighted or options.rates):
        log.warning(f"Took {possible[0].title} for the weight: the more of it, the more copying.")
    return possible[0] if possible else None


def _is_plain_name(column: Column) -> bool:
    """Whether the name leaves no room for text, as "interaction" would."""
    return column.name.casefold().rstrip("s") in ("weight", "w", "value", "flow", "count", "rate", "strength")


def is_time(column: Column, pairs: Pairs) -> bool:
    """Whether the column says when each link was seen."""
    if column.meaning == "time":
        return not column.numeric or column.dated or column.rising or _in_years(column) or pairs.repeats > 0
    leads = column.number == 1 and column.rising and pairs.repeats > 0  # As in a list of contacts, t i j.
    return column.meaning is None and (column.dated or leads)


def _is_no_weight(column: Column, pairs: Pairs) -> bool:
    """Whether the column is surely something else, so that there is no need to ask."""
    row_number = column.number == 1 and column.meaning is None and column.counts_up
    constant = column.meaning == "time" and len(column.values) == 1 < len(column.cells)
    tag = column.meaning == "tag" and not (column.fractional and column.name.casefold() == "index")
    return tag or row_number or constant or is_time(column, pairs)


def _in_years(column: Column) -> bool:
    return column.whole and column.numbers.min() >= _FIRST_YEAR and column.numbers.max() <= _LAST_YEAR


def _traits_of_sites(columns: Sequence[Column], pairs: Pairs) -> list[Column]:
    """Pairs of columns that describe a link's two sites, such as their populations, and not the link."""
    sites = pairs.sources[:_TRAIT_ROWS].tolist(), pairs.targets[:_TRAIT_ROWS].tolist()
    # Constant columns would fit any sites, and one or two repeats could agree by chance.
    return [
        column
        for pair in itertools.permutations(columns[:_TRAIT_COLUMNS], 2)
        if len({*pair[0].sample, *pair[1].sample}) > 1
        and (consistent_repeats(sites, (pair[0].cells, pair[1].cells)) or 0) > 2
        for column in pair
    ]


def _doubt(column: Column, pairs: Pairs, attribute: bool) -> str | None:
    """Why the column may be something other than a weight.

    The counts here are rules of thumb for when a pattern is more than chance. They only raise a question.
    """
    if column.meaning == "weight":
        return None
    if column.meaning == "distance":
        return MAY_BE_DISTANCE
    if column.meaning == "time":
        return "may be a time of day or of travel"
    size = len(column.cells)
    # Short lists rise by chance, and those written by hand often have the weights 1, 2, 3.
    long = size >= 12 or (size >= 4 and column.whole and column.numbers[0] >= 20)
    if _in_years(column) and len(column.values) > 1:
        return "may be a year"
    if long and column.counts_up:
        return "counts up, as an id does"
    if column.rising and len(column.values) > max(size / 2, 12):
        return "rises from link to link, as a time does"
    if pairs.repeats and (long or size >= 6) and column.ordered:
        return "runs in order while links repeat, as a time does"
    many_repeats, many_values = 10 * pairs.repeats > size, 5 * len(column.values) > size
    if not column.name and size >= 20 and many_repeats and many_values:
        return "differs between repeats of a link, as a time does"
    if is_metric(pairs, lambda: column.numbers):
        return MAY_BE_DISTANCE
    counts_things = column.whole and is_plural(column.name)  # Such as calls or passengers.
    return "may not measure copying" if attribute and not counts_things else None


def is_metric(pairs: Pairs, weights: Callable[[], np.ndarray]) -> bool:
    """Whether the values look like distances: all pairs have one, and they obey the triangle inequality.

    Values that are nearly equal obey it in any order, so the same values must break it when shuffled.
    `weights` is a function, so that a sparse network is turned down before its cells are parsed.
    """
    size = 1 + int(max(pairs.sources.max(initial=0), pairs.targets.max(initial=0)))
    if size < _MIN_METRIC_SITES or 2 * len(pairs.sources) < size * (size - 1) or not weights().size:
        return False
    size = min(size, _MAX_METRIC_SITES)
    inside = (pairs.sources < size) & (pairs.targets < size)
    given = np.zeros((size, size))
    given[pairs.sources[inside], pairs.targets[inside]] = weights()[inside]
    upper = np.triu_indices(size, 1)
    lengths = np.maximum(given, given.T)[upper]
    unequal_ways = (given != given.T) & (given.T != 0) & (given != 0)
    if given.diagonal().any() or not lengths.all() or unequal_ways.any():
        return False

    def short_cuts(lengths: np.ndarray) -> int:
        """How many detours by a third site beat the direct way, by more than rounded values could."""
        square = np.zeros((size, size))
        square[upper] = lengths / np.abs(lengths).max()
        square += square.T
        detours = square[:, :, None] + square[None]  # Entry (i, j, k) is the way from i by j to k.
        return int((detours < _SHORT_CUT * square[:, None]).sum()) // 2  # Each is found from both ends.

    if short_cuts(lengths):
        return False
    return short_cuts(np.random.default_rng(0).permutation(lengths)) >= _MIN_CHANCE_SHORT_CUTS


def _ask_weight(doubts: dict[Column, str | None], pairs: Pairs) -> None:
    """Offer four columns, the undoubted first, so that --count and --unweighted are still shown."""
    readings = [
        f"{flag('weight', column.key)} if more of it means more copying "
        f"(it starts {quoted(next(filter(None, column.cells), ''))})"
        for column in sorted(doubts, key=lambda column: bool(doubts[column]))[:4]
    ]
    if pairs.repeats:
        readings.append("--count to weigh each pair by its number of rows")
    readings.append("--unweighted to give each linked pair weight 1")
    names = ", ".join(column.title for column in list(doubts)[:6])
    reasons = " ".join([f"{_capital(c.title)} {doubt}." for c, doubt in doubts.items() if doubt][:3])
    ask(
        f"{_capital(names)} may each be the weight. {reasons}".strip() if len(doubts) > 1 else reasons,
        *readings,
    )


def _capital(text: str) -> str:
    return text[0].upper() + text[1:]


def parse_weights(
    cells: Sequence[str],
    where: Callable[[int], str],
    options: Options,
    separator: str | None = None,
    loops: np.ndarray | None = None,
) -> np.ndarray:
    """The weights in some cells. `rates` ignore the `loops`."""
    if options.rates and loops is not None:
        cells = ["0" if loop else cell for cell, loop in zip(cells, loops.tolist(), strict=True)]
    return as_weights(parse_numbers(cells, where, options.decimal, separator), where, options)


def as_weights(values: np.ndarray, where: Callable[[int], str], options: Options) -> np.ndarray:
    """The values, if each can be a weight. With `unweighted` only zero matters, so a sign is dropped."""
    weights = np.abs(values) if options.unweighted else values
    if (bad := np.flatnonzero(~np.isfinite(weights) | (weights < 0))).size:
        raise ValueError(
            f"{where(bad[0])}, the value is {weights[bad[0]]:g}, but must be finite, and zero or positive."
        )
    return weights
