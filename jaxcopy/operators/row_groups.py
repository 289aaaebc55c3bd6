"""How the rows of a sparse matrix are grouped by degree. The groups fix the shapes of a compiled product."""

import numpy as np

Groups = tuple[tuple[int, int], ...]
"""(rows, width) of each group of rows, widest first."""

_GROUP_COST = 0.03  # A further group must save this share of the work.
_SHARED_GROUP_COST = 0.15  # More where a first answer waits for each group to compile.
_PASS_COST = 20  # The rest of a Lanczos step costs as much as so many gathers for each row.
_MOST_WASTE = 1.15  # A step may cost this much more in groups that are already compiled.
_SPARE_ROWS = 1.25  # Room for so many times more rows of each degree, and hubs larger by its square.

_in_use: dict[int, list[Groups]] = {}  # The groups handed out so far, for each number of rows.


def plan_groups(degrees: np.ndarray, group_cost: float = _GROUP_COST) -> Groups:
    """Split rows of these degrees into the groups that waste least on padding."""
    widths, counts = (a[::-1] for a in np.unique(np.maximum(degrees, 1), return_counts=True))
    starts = np.concatenate([[0], np.cumsum(counts)])
    overhead = group_cost * float(widths @ counts)
    # Dynamic programming: cost[end] is the least for the `end` largest degrees, and its last group starts
    # at split[end].
    cost, split = np.zeros(len(starts)), np.zeros(len(starts), int)
    for end in range(1, len(starts)):
        options = cost[:end] + widths[:end] * (starts[end] - starts[:end])
        split[end] = options.argmin()
        cost[end] = options[split[end]] + overhead
    groups, end = [], len(widths)
    while end:
        groups.append((int(starts[end] - starts[split[end]]), int(widths[split[end]])))
        end = split[end]
    return tuple(reversed(groups))


def gathers_per_row(groups: Groups) -> float:
    return sum(count * width for count, width in groups) / sum(count for count, _ in groups)


def step_cost(groups: Groups) -> float:
    """The cost of one step of an iteration with B, in gathers of an N x N array."""
    return _PASS_COST + gathers_per_row(groups)


def shared_groups(degrees: np.ndarray) -> Groups:
    """Groups that similar networks fit too, so that one compiled product serves them all.

    Those of an earlier network are taken if they hold these rows with little waste. New ones get room for
    the way that degrees vary between samples. Padding adds zeros, so the choice changes no answer.
    """
    falling, earlier = np.sort(degrees)[::-1], _in_use.setdefault(len(degrees), [])
    ranks = np.arange(len(falling))
    # The k-th largest degree varies by about sqrt(k) places between samples.
    roomy = falling[np.maximum(ranks / _SPARE_ROWS - 2 * np.sqrt(ranks), 0).astype(int)]
    if falling[0] > np.median(falling[falling > 0]):
        roomy[0] = np.ceil(falling[0] * _SPARE_ROWS**2)
    own = plan_groups(roomy, _SHARED_GROUP_COST)
    for groups in earlier:
        counts, widths = np.array(groups).T
        if (np.repeat(widths, counts) >= falling).all() and step_cost(groups) <= _MOST_WASTE * step_cost(own):
            return groups
    earlier.append(own)
    return own
