"""Interval arithmetic: bounds on an expression while its variables run through ranges."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from trrbml.problem.expressions.expression import FUNCTIONS, Expression

_MOST_BOXES, _MOST_ROUNDS = 4096, 200
"""The search for a negative value keeps so many boxes, and halves them so many times."""
_ROUNDING = 1e-14
"""A value is negative only beyond what moving each variable by this share could explain."""

Interval = tuple[Any, Any]
"""The lowest and the highest value, as numbers or as arrays. NaN stands for unknown."""


def enclosure(expression: Expression, ranges: Mapping[str, Interval]) -> Interval:
    """Return bounds that hold every value. They are NaN where it may be undefined."""
    with np.errstate(all="ignore"):
        return expression.fold(
            lambda token: ranges[token] if isinstance(token, str) else (np.float64(token),) * 2,
            _apply,
        )


def negative_point(
    expression: Expression, ranges: Mapping[str, tuple[float, float]]
) -> dict[str, float] | None:
    """Find values of the variables at which an expression is negative or undefined.

    Boxes that the enclosure cannot clear are halved, and their middles and corners tried. So a
    point that is returned is a true one, and None is a proof unless the search ran out of boxes.
    """
    names = expression.names
    low, high = (np.array([[float(ranges[name][end])] for name in names]) for end in (0, 1))
    for count in range(_MOST_ROUNDS):
        least, _ = enclosure(expression, dict(zip(names, zip(low, high, strict=True), strict=True)))
        doubtful = np.flatnonzero(~(least >= 0))
        if not len(doubtful):
            break
        kept = doubtful[np.argsort(np.nan_to_num(least[doubtful], nan=-np.inf))[:_MOST_BOXES]]
        low, high = low[:, kept], high[:, kept]
        middle = np.where(low > 0, np.sqrt(np.abs(low * high)), (low + high) / 2)
        for points in (middle, _lowest_corners(expression, low, middle, high)):
            for index in np.flatnonzero(~(_at(expression, points) >= 0))[:1]:
                point = dict(zip(names, points[:, index].tolist(), strict=True))
                if _is_beyond_rounding(expression, point):
                    return point
        is_cut = np.arange(len(names))[:, None] == count % len(names)
        low = np.hstack([low, np.where(is_cut, middle, low)])
        high = np.hstack([np.where(is_cut, middle, high), high])
    return None


def _at(expression: Expression, points: np.ndarray) -> np.ndarray:
    return expression.value(dict(zip(expression.names, points, strict=True)))


def _lowest_corners(
    expression: Expression, low: np.ndarray, middle: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """Move from each box's middle to the lower of its faces, along one axis after another."""
    points = middle.copy()
    for axis in range(len(points)):
        points[axis] = low[axis]
        below = _at(expression, points)
        points[axis] = high[axis]
        points[axis] = np.where(_at(expression, points) < below, high[axis], low[axis])
    return points


def _is_beyond_rounding(expression: Expression, point: dict[str, float]) -> bool:
    value, slopes = expression.value(point), expression.gradient(point)
    if math.isnan(value):  # Zero over zero at a bound is no more than a place to avoid.
        nudged = (
            {name: x * (1 + way) + way * (x == 0) for name, x in point.items()}
            for way in (-1e-9, 1e-9)
        )
        return all(math.isnan(expression.value(each)) for each in nudged)
    blur = _ROUNDING * sum(abs(slopes[name] * x) for name, x in point.items())
    return not value >= -blur or math.isinf(value)


def _apply(name: str, first: Interval, second: Interval = (0.0, 0.0)) -> Interval:
    (a, b), (c, d) = first, second
    match name:
        case "+" | "min" | "max":
            return FUNCTIONS[name](a, c), FUNCTIONS[name](b, d)
        case "-":
            return a - d, b - c
        case "negative":
            return -b, -a
        case "*":
            return _hull(a * c, a * d, b * c, b * d)
        case "/":
            crosses = (c < 0) & (d >= 0)
            inverse = np.where(crosses, -np.inf, 1 / d), np.where(crosses, np.inf, 1 / (c + 0.0))
            return _apply("*", first, inverse)
        case "**":
            return _power(a, b, c, d)
        case "abs":
            return np.maximum(np.maximum(a, -b), 0), np.maximum(-a, b)
        case "sin":
            return _cosine(a - math.pi / 2, b - math.pi / 2)
        case "cos":
            return _cosine(a, b)
    return FUNCTIONS[name](a), FUNCTIONS[name](b)  # All the others rise.


def _hull(*values: Any) -> Interval:
    stacked = np.array(np.broadcast_arrays(*values))
    return stacked.min(axis=0), stacked.max(axis=0)


def _power(a: Any, b: Any, c: Any, d: Any) -> Interval:
    nearest_zero = np.clip(0.0, a, b)
    low, high = _hull(*(np.power(x, y) for x in (a, nearest_zero, b) for y in (c, d)))
    unknown = (a < 0) & ((c != d) | ((c < 0) & (b >= 0)))
    return np.where(unknown, np.nan, low), np.where(unknown, np.nan, high)


def _cosine(a: Any, b: Any) -> Interval:
    def passes(angle: float) -> Any:
        return np.floor((b - angle) / math.tau) >= np.ceil((a - angle) / math.tau)

    low, high = _hull(np.cos(a), np.cos(b))
    return np.where(passes(math.pi), -1.0, low), np.where(passes(0.0), 1.0, high)
