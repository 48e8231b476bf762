"""Minimises a convex quadratic over a box, by an active-set method.

That changes one bound at a time. Where many must change, an interior-point method finds them first.
"""

import numpy as np

from trrbml.optimize.interior import interior_minimum

_DAMPING = 1e-13
"""This share of the diagonal keeps rounding errors from moving what the data do not fix."""
_MOST_CHANGES = 10
"""The active set changes at most so many times for each parameter, in case rounding cycles it."""
_ROUNDING = 1e-14
"""A multiplier below this share of the gradient does not free its parameter."""
_MANY_PARAMETERS, _FIRST_CHANGES, _LAST_CHANGES = 40, 3, 20
"""With more parameters than this, only so many changes precede and follow the interior method."""


def damped(hessian: np.ndarray, extra: np.ndarray | float = 0.0) -> np.ndarray:
    """Make a semidefinite matrix safely definite, and add ``extra`` to its diagonal."""
    diagonal = np.diag(hessian)
    floor = max(_DAMPING**2 * diagonal.max(), np.finfo(float).tiny ** 0.5)
    return hessian + np.diag(_DAMPING * len(diagonal) * diagonal + floor + extra)


def box_minimum(
    gradient: np.ndarray, hessian: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """Return the step d that minimises g'd + d'Hd / 2, between bounds that enclose zero."""
    step = np.zeros_like(gradient)
    held = ((lower >= 0) & (gradient > 0)) | ((upper <= 0) & (gradient < 0))
    quadratic = gradient, hessian, lower, upper
    if len(step) <= _MANY_PARAMETERS:
        return _active_set(quadratic, step, held, _MOST_CHANGES * (len(step) + 1))[0]
    first, finished = _active_set(quadratic, step, held, _FIRST_CHANGES)
    if finished:
        return first
    last = _active_set(quadratic, *interior_minimum(*quadratic), _LAST_CHANGES)[0]
    return max(last, first, key=lambda step: decrease(gradient, hessian, step))


def _active_set(
    quadratic: tuple[np.ndarray, ...], step: np.ndarray, held: np.ndarray, changes: int
) -> tuple[np.ndarray, bool]:
    """Go on from a feasible step with these entries on bounds, and tell whether it is done."""
    gradient, hessian, lower, upper = quadratic
    units = np.sqrt(np.diag(hessian))
    balanced = hessian / np.outer(units, units)
    for _ in range(changes):
        free, move = ~held, np.zeros_like(step)
        slope = (gradient + hessian @ step) / units
        move[free] = -np.linalg.solve(balanced[np.ix_(free, free)], slope[free]) / units[free]
        edges = np.where(move > 0, upper, lower)
        blocked = (step + move > upper) | (step + move < lower)
        if blocked.any():
            shares = np.divide(edges - step, move, out=np.full_like(step, np.inf), where=blocked)
            first = np.argmin(shares)
            step = np.clip(step + shares[first] * move, lower, upper)
            step[first], held[first] = edges[first], True
            continue
        step += move
        slope = (gradient + hessian @ step) / units
        multipliers = np.where(held & (lower < upper), np.where(step >= upper, slope, -slope), 0.0)
        if multipliers.max() <= _ROUNDING * np.abs(gradient / units).max():
            return step, True
        held[np.argmax(multipliers)] = False
    return step, False


def eliminated(
    gradient: np.ndarray, hessian: np.ndarray, kept: np.ndarray, rest: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """Minimise the quadratic over the entries ``rest``, for any values of those ``kept``.

    Returns what that gains, and the gradient and the Hessian that remain.
    """
    own = gradient[kept], hessian[np.ix_(kept, kept)]
    if not rest.any():
        return 0.0, *own
    mixed = np.column_stack([hessian[np.ix_(rest, kept)], gradient[rest]])
    block = damped(hessian[np.ix_(rest, rest)])
    units = np.sqrt(np.diag(block))[:, None]
    taken = mixed.T @ (np.linalg.solve(block / units / units.T, mixed / units) / units)
    return float(taken[-1, -1]) / 2, own[0] - taken[-1, :-1], own[1] - taken[:-1, :-1]


def decrease(gradient: np.ndarray, hessian: np.ndarray, step: np.ndarray) -> float:
    """Return by how much a step lowers the quadratic."""
    return -float(step @ (gradient + hessian @ step / 2))
