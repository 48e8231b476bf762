"""Infer from a whole column whether its dates have the day, the month or the year first."""

import numpy as np

from trrbml.files.logs.dates import DAY
from trrbml.files.logs.source import Source

ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


def plausible_orders(source: Source, candidates: dict[str, np.ndarray]) -> list[str]:
    """Return the orders that fit best, given the times that each would give.

    The best evidence is a log that runs on through midnight: in a wrong order it leaps by a month
    or a year just then. Next comes the number of impossible dates and of steps backwards.
    """
    violations, midnights, yearly = {}, {}, {}
    for order, values in candidates.items():
        known = values[~np.isnan(values)]
        steps, turns = np.diff(known), np.diff(known // DAY) != 0
        backwards = min(np.count_nonzero(steps < 0), np.count_nonzero(steps > 0))
        violations[order] = len(values) - len(known) + backwards
        usual = np.abs(steps[~turns]).max(initial=0)
        leaps = np.abs(steps[turns])
        midnights[order] = np.count_nonzero(leaps <= min(1.5 * usual, DAY))
        yearly[order] = bool(leaps.size and leaps.min() > 360 * DAY)
    rank = {order: (-midnights[order], violations[order], yearly[order]) for order in candidates}
    best = [order for order in candidates if rank[order] == min(rank.values())]
    order = best[0]
    if any(
        violations[o] <= violations[order] and not yearly[o] for o in candidates if o not in best
    ):
        source.warnings.append(
            f"{source.name}: the dates are read {ORDER_NAMES[order]}, since only then does the "
            f'log run on through midnight; `date_order = "{order}"` in [data] confirms it'
        )
    return best
