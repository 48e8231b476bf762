"""Tests whether the experiments of a joint fit ask for the same shared parameters.

In coordinates in which the Gram matrix of all is the identity, let an experiment have the share H
of it. What its score s has beyond H times the sum of all scores is then noise alone, if the
experiments agree, and the covariance of that follows from theirs. So its size has a chi-square
distribution. Divided by I - H, it is how far the optimum would move without that experiment.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_FALSE_ALARMS = 1e-4
"""All tests together have this level. It is low, as the covariances are themselves estimates."""
_LEAST_SHARE = 1e-8
"""A direction is shared if an experiment and the others each hold this share of what fixes it."""
_LEAST_SCORE = 3.0
"""A parameter is named if it would move by so many times what noise explains."""
_ROUNDING = 1e-14
"""An eigenvalue below this share of the largest is rounding error."""


class Contribution(NamedTuple):
    """An experiment's weighted terms of the normal equations, by all parameters."""

    gram: np.ndarray
    score: np.ndarray
    covariance: np.ndarray
    """That of the score."""


class Disagreement(NamedTuple):
    """An experiment that contradicts the others."""

    experiment: int
    chi_square: float
    shifts: np.ndarray
    """How far each parameter would move without it, where that is plain, and else zero."""
    errors: np.ndarray
    """The standard deviations of those shifts under noise alone."""


def worst_disagreement(
    contributions: Sequence[Contribution], root: np.ndarray, negligible: np.ndarray
) -> Disagreement | None:
    """Find the experiment that most plainly contradicts the others, if any does.

    ``root @ root.T`` inverts the sum of the Gram matrices, for the parameters that may move.
    """
    if len(contributions) < 2:
        return None
    from scipy.special import chdtri  # The import takes a while, and most fits are not joint.

    local = [
        Contribution(root.T @ each.gram @ root, each.score @ root, root.T @ each.covariance @ root)
        for each in contributions
    ]
    score, covariance = sum(each.score for each in local), sum(each.covariance for each in local)
    found = []
    for index, own in enumerate(local):
        shares, axes = np.linalg.eigh(own.gram)
        shared = np.minimum(shares, 1 - shares) > _LEAST_SHARE
        if not shared.any():
            continue
        shares, axes = shares[shared], axes[:, shared]
        # These take its own score, and the others', to the move without it.
        mine, theirs = axes, -axes * (shares / (1 - shares))
        move = own.score @ mine + (score - own.score) @ theirs
        spread = mine.T @ own.covariance @ mine + theirs.T @ (covariance - own.covariance) @ theirs
        sizes = np.sqrt(np.maximum(np.diag(spread), 1e-300))
        inverse = np.linalg.pinv(spread / sizes / sizes[:, None], _ROUNDING, hermitian=True)
        chi_square, back = float((move / sizes) @ inverse @ (move / sizes)), root @ axes
        shifts, errors = back @ move, np.sqrt(np.abs(np.sum(back @ spread * back, axis=1)))
        ratios = np.abs(shifts) / np.maximum(errors, 1e-300) * (np.abs(shifts) > negligible)
        if chi_square > chdtri(len(shares), _FALSE_ALARMS / len(local)) and ratios.any():
            plain = ratios >= min(_LEAST_SCORE, ratios.max())
            found.append(Disagreement(index, chi_square, shifts * plain, errors))
    return max(found, key=lambda each: (round(each.chi_square, 3), each.experiment), default=None)
