"""Minimises a convex quadratic over a box by Mehrotra's (1992) predictor and corrector.

It takes about twenty factorisations, however many bounds are active and however ill-conditioned the
quadratic is. A heating schedule at its limits has hundreds of them.
"""

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

_MOST_ITERATIONS = 60
_GAP = 1e-13
"""The method ends when what it could still gain is this share of what it has gained."""
_TO_THE_BOUNDARY = 0.995
"""A step goes at most this share of the way to where a slack or a multiplier vanishes."""
_SIDES = np.array([[1.0], [-1.0]])
"""The slacks of the lower and of the upper bounds change by these multiples of a move."""


def interior_minimum(
    gradient: np.ndarray, hessian: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the step d that minimises g'd + d'Hd / 2, and which of its entries are on bounds."""
    step, held, loose = np.zeros_like(gradient), np.ones(len(gradient), bool), lower < upper
    units = np.sqrt(np.diag(hessian))[loose]
    balanced, slope = (
        hessian[np.ix_(loose, loose)] / np.outer(units, units),
        gradient[loose] / units,
    )
    if not (scale := np.abs(slope).max(initial=0)):
        return step, ~loose
    units /= scale
    found, active = _solve(slope / scale, balanced, lower[loose] * units, upper[loose] * units)
    inside = np.clip(found / units, lower[loose], upper[loose])
    step[loose] = np.where(active[0], lower[loose], np.where(active[1], upper[loose], inside))
    held[loose] = active.any(axis=0)
    return step, held


def _solve(
    gradient: np.ndarray, hessian: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Solve with a unit diagonal and gradient. The active bounds come in a row for each side."""
    margin = np.minimum((upper - lower) / 2, 1)
    x = np.clip(0, lower + margin, upper - margin)
    slacks = np.array([x - lower, upper - x])
    multipliers, infeasibility = margin / slacks, 1.0
    earlier = slacks, multipliers
    for _ in range(_MOST_ITERATIONS):
        slope, gap = gradient + hessian @ x, float(np.vdot(slacks, multipliers))
        if infeasibility < _GAP and gap < _GAP * abs(x @ (gradient + slope)):
            break
        try:
            matrix = hessian + np.diag((multipliers / slacks).sum(axis=0))
            factor = cho_factor(matrix.T, overwrite_a=True, check_finite=False)
        except LinAlgError:
            break
        state = slacks, multipliers
        move, change, share = _newton(factor, slope, state, np.zeros_like(slacks))
        expected = np.vdot(slacks + share * _SIDES * move, multipliers + share * change)
        target = (expected / gap) ** 3 * gap / slacks.size - share * _SIDES * move * change
        move, change, share = _newton(factor, slope, state, target)
        share *= _TO_THE_BOUNDARY
        x, earlier, infeasibility = x + share * move, state, (1 - share) * infeasibility
        slacks, multipliers = slacks + share * _SIDES * move, multipliers + share * change
    # At an active bound the slack vanishes, and at any other the multiplier (Tapia's indicator).
    return x, slacks / earlier[0] < multipliers / earlier[1]


def _newton(
    factor: tuple[np.ndarray, bool],
    slope: np.ndarray,
    state: tuple[np.ndarray, np.ndarray],
    target: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, float]:
    """Aim at these products of slacks and multipliers, and tell how far the step may go."""
    slacks, multipliers = state
    move = cho_solve(factor, (_SIDES * target / slacks).sum(axis=0) - slope, check_finite=False)
    change = (target - multipliers * _SIDES * move) / slacks - multipliers
    fastest = max(np.max(-_SIDES * move / slacks), np.max(-change / multipliers), 1.0)
    return move, change, 1 / float(fastest)
