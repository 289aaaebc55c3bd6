"""Links that a file keeps apart: those of different relations, layers or times."""

from collections.abc import Sequence

from jaxcopy.io.common.columns import Column, Pairs
from jaxcopy.io.common.files import counted, listed, log
from jaxcopy.io.common.options import Options
from jaxcopy.io.common.questions import ask, flag
from jaxcopy.io.common.weights import is_time
from jaxcopy.io.common.words import words

# Rows of these kinds are networks of their own, while those of a sex or an airline are parts of one.
# `words` drops a final s, and so gives "specie".
_NETWORKS = {"relation", "layer", "kind", "network", "specie", "taxon", "scenario"}
_MAX_OFFERED = 4  # Relations that a question offers, leaving room for the offer to add them up.
_MAX_CHOICES = 100  # Among more values than this, keeping one is no useful advice.


def choose_relations(names: Sequence[str], options: Options, holder: str = "The file") -> list[str]:
    """The relations that the user names, by name or by number from 1, or else the only one."""
    if options.relation is None:
        if len(names) > 1:
            readings = [f"{flag('relation', name)} for that one" for name in names[:_MAX_OFFERED]]
            together = f"{flag('relation', ','.join(names[:2]))} to add up several"
            ask(f"{holder} keeps {len(names):,} networks apart: {listed(names)}.", *readings, together)
        return list(names)
    # The later entries win: an exact name before one in another case, and a name before a number.
    known = {str(k): name for k, name in enumerate(names, 1)} | {name.casefold(): name for name in names}
    known |= {name: name for name in names}
    chosen = [known.get(name, known.get(name.casefold())) for name in _asked_names(options, names)]
    if None in chosen:
        others = f"Choose among {listed(names)}" if any(names) else "Leave out --relation"
        raise ValueError(f"There is no relation {options.relation!r}. {others}.")
    return list(dict.fromkeys(name for name in chosen if name is not None))


def _asked_names(options: Options, names: Sequence[str]) -> list[str]:
    """What --relation lists between its commas, unless the whole of it is a name."""
    whole = str(options.relation).strip()
    return [whole] if whole in names else [name.strip() for name in whole.split(",")]


def chosen_links(columns: Sequence[Column], pairs: Pairs, options: Options) -> list[bool] | None:
    """Which links belong to the chosen relation, if a column parts them into several."""
    if options.relation is None:
        holders = [c for c in columns if _names_networks(c) and _tells_repeats_apart(c, pairs)]
    else:
        holders = [
            column
            for column in columns
            if column.meaning != "weight"
            and {name.casefold() for name in _asked_names(options, column.cells)}
            <= {*map(str.casefold, column.cells)}
        ]
        if not holders:
            raise ValueError(f"No column or attribute holds {options.relation!r}. Correct --relation.")
    if not holders:
        return None
    # Numbers under an unknown name may match by chance, so they come last. Then the fewest values win.
    holder = min(holders, key=lambda column: (column.meaning is None and column.numeric, len(column.values)))
    chosen = set(choose_relations(list(dict.fromkeys(holder.cells)), options, holder.title.capitalize()))
    kept = [cell in chosen for cell in holder.cells]
    log.warning(f"Kept the {counted(sum(kept), 'link')} with {listed(sorted(chosen))} under {holder.title}.")
    return kept


def _names_networks(column: Column) -> bool:
    """Whether it is called like a column of layers, and its values repeat too often to be the links' ids."""
    return (
        column.meaning != "weight"
        and not _NETWORKS.isdisjoint(words(column.name)[:2])
        and 1 < len(column.values) <= 0.75 * len(column.cells) + 1
    )


def _tells_repeats_apart(column: Column, pairs: Pairs) -> bool:
    """Whether some pair of sites comes twice with different values in this column."""
    if not pairs.repeats:
        return False
    return len(set(zip(pairs.keys.tolist(), column.cells, strict=True))) > len(pairs.keys) - pairs.repeats


def report_pooling(columns: Sequence[Column], pairs: Pairs, options: Options) -> bool:
    """Say which links are added up that these columns keep apart. True if they are of different times."""
    times = [column for column in columns if is_time(column, pairs) and len(column.values) > 1]
    # A column of categories has each value twice or more, on average.
    categories = [column for column in columns if 2 * len(set(column.sample)) <= len(column.sample)]
    parting = (
        times
        or [column for column in categories if not column.fractional and _tells_repeats_apart(column, pairs)]
        or [column for column in categories if _names_networks(column)]
    )
    if not parting:
        return False
    column = min(parting, key=lambda column: len(column.values))
    example = flag("relation", next(filter(None, column.cells)))
    if options.rates and pairs.repeats:
        ask(
            f"A pair has a rate for each value of {column.title}, and those do not add up.",
            f"{example} for that one",
        )
    kind = "times" if times else "kinds"
    timestamps = column.dated and column.numeric
    advice = f" {example} keeps one." if len(column.values) <= _MAX_CHOICES and not timestamps else ""
    log.warning(f"Added up links of {len(column.values):,} different {kind}, under {column.title}.{advice}")
    return bool(times)
