"""Minimises a convex quadratic over a box, by an active-set method."""

import numpy as np

_DAMPING = 1e-13
"""Keeps directions that the data do not see from moving on rounding errors."""


def damped(hessian: np.ndarray, extra: float = 0.0) -> np.ndarray:
    diagonal = np.diag(hessian)
    floor = max(_DAMPING**2 * diagonal.max(), np.finfo(float).tiny ** 0.5)
    return hessian + np.diag(_DAMPING * len(diagonal) * diagonal + floor + extra)


def box_minimum(
    gradient: np.ndarray, hessian: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """The step d between the bounds, which enclose zero, that minimises g'd + d'Hd / 2."""
    step = np.zeros_like(gradient)
    held = ((lower >= 0) & (gradient > 0)) | ((upper <= 0) & (gradient < 0))
    units = np.sqrt(np.diag(hessian))
    balanced = hessian / np.outer(units, units)
    for _ in range(10 * len(step) + 10):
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
        pull = np.where(held & (lower < upper), np.where(step >= upper, slope, -slope), 0.0)
        if pull.max() <= 1e-14 * np.abs(gradient / units).max():
            break
        held[np.argmax(pull)] = False
    return step


def decrease(gradient: np.ndarray, hessian: np.ndarray, step: np.ndarray) -> float:
    return -float(step @ (gradient + hessian @ step / 2))
