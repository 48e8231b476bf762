"""Minimises a convex quadratic over a box, by an active-set method."""

import numpy as np

_DAMPING = 1e-13
"""This share of the diagonal keeps rounding errors from moving what the data do not fix."""
_MOST_CHANGES = 10
"""The active set changes at most so many times for each parameter, in case rounding cycles it."""
_ROUNDING = 1e-14
"""A multiplier below this share of the gradient does not free its parameter."""


def damped(hessian: np.ndarray, extra: float = 0.0) -> np.ndarray:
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
    units = np.sqrt(np.diag(hessian))
    balanced = hessian / np.outer(units, units)
    for _ in range(_MOST_CHANGES * (len(step) + 1)):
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
            break
        held[np.argmax(multipliers)] = False
    return step


def decrease(gradient: np.ndarray, hessian: np.ndarray, step: np.ndarray) -> float:
    """Return by how much a step lowers the quadratic."""
    return -float(step @ (gradient + hessian @ step / 2))
