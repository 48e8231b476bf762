"""Finds the times at which an expression in t must be known, so that none of its features is lost.

Samples alone could step over a narrow pulse, or alias a fast wave. Interval arithmetic bounds the
expression between the samples, and so shows where they might.
"""

import numpy as np

from trrbml.errors import InputError
from trrbml.fem.statement import TIME
from trrbml.problem.expressions import Expression
from trrbml.problem.expressions.intervals import enclosure

_FIRST_PIECES = 256
_ASIDE = 0.236
"""Each piece is tried in its middle, and at this share of its length."""

_BENT, _HIDDEN = 1e-4, 1e-2
"""A piece is halved if it is off its chord by the first share of the whole range, or if its
bounds exceed its ends by the second."""
_ROUNDING = 1e-13
"""Values that differ by less than this share of their size are the same."""
_NARROWEST, _NARROWEST_OF_RUN = 1e-10, 1e-15
"""No piece is narrower than this share of its time, or the second share of the run."""
_MOST_POINTS, _MOST_ON_SUSPICION = 2_000_000, 200_000
"""Bounds may be far too wide, so they alone justify fewer points than a visible bend does."""
_POLE = 1e3
"""Without a finite bound, values that have grown by this factor in the search mark a pole."""
_BISECTIONS = 60


def tabulate(expression: Expression, start: float, span: float) -> tuple[np.ndarray, np.ndarray]:
    """Return times since the start between which an expression is nearly straight, and its corners.

    The corners are where an `abs`, `min` or `max` changes its branch.
    """

    def at(times: np.ndarray) -> np.ndarray:
        values = np.asarray(expression.value({TIME: start + times}))
        for time in times[~np.isfinite(values)][:1]:
            raise InputError(f"the expression has no finite value at t = {start + time:.10g} s")
        return values

    times = np.linspace(0, span, _FIRST_PIECES + 1)
    values, found, count = at(times), [times], len(times)
    least, most, first_size = values.min(), values.max(), np.abs(values).max()
    pieces = np.array([times[:-1], times[1:], values[:-1], values[1:]])
    while pieces.size:
        low, high, before, after = pieces
        between = at(middle := (low + high) / 2)
        least, most = min(least, between.min()), max(most, between.max())
        noise = _ROUNDING * max(abs(least), abs(most))
        # The middle alone would miss a bend that is odd about it.
        aside = at(low + _ASIDE * (high - low)) - before - _ASIDE * (after - before)
        misses = np.maximum(np.abs(between - (before + after) / 2), np.abs(aside))
        bent = misses > _BENT * (most - least) + noise
        below, above = enclosure(expression, {TIME: (start + low, start + high)})
        beyond = np.maximum(np.minimum(before, after) - below, above - np.maximum(before, after))
        doubtful = ~(beyond <= _HIDDEN * (most - least) + noise) & (count < _MOST_ON_SUSPICION)
        wide = high - low > np.maximum(_NARROWEST * np.abs(start + high), _NARROWEST_OF_RUN * span)
        for time in middle[~wide & ~np.isfinite(beyond) & (np.abs(between) > _POLE * first_size)][
            :1
        ]:
            raise InputError(f"the expression grows without limit near t = {start + time:.8g} s")
        cut = (bent | doubtful) & wide
        if (count := count + int(cut.sum())) > _MOST_POINTS:
            raise InputError(
                f"the expression changes too fast: over {_MOST_POINTS:,} points would be needed to "
                "follow it through the run"
            )
        found.append(middle[cut])
        halves = [low, middle, before, between], [middle, high, between, after]
        pieces = np.hstack([np.array(half)[:, cut] for half in halves])
    times = np.unique(np.concatenate(found))
    corners = [_roots(switch, start, times) for switch in _switches(expression)]
    inside = np.unique(np.concatenate([np.empty(0), *corners]))
    inside = inside[(inside > _NARROWEST_OF_RUN * span) & (inside < span)]
    return np.union1d(times, inside), inside


def _switches(expression: Expression) -> list[Expression]:
    """Return, for each `abs`, `min` and `max`, an expression whose sign chooses the branch."""
    found = []

    def apply(name: str, *arguments: Expression) -> Expression:
        if name in ("abs", "min", "max"):
            found.append(arguments[0] if name == "abs" else Expression.applied("-", *arguments))
        return Expression.applied(name, *arguments)

    expression.fold(Expression.of, apply)
    return found


def _roots(expression: Expression, start: float, times: np.ndarray) -> np.ndarray:
    positive = expression.value({TIME: start + times}) > 0
    changes = np.flatnonzero(positive[1:] != positive[:-1])
    low, high = times[changes], times[changes + 1]
    for _ in range(_BISECTIONS if len(changes) else 0):
        middle = (low + high) / 2
        same = (expression.value({TIME: start + middle}) > 0) == positive[changes]
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    return low
