"""What the errors need from the readings, however those are held.

With sensitivities S, weights W and noise of covariance C, the fitted parameters have the
covariance G^-1 (S' W C W S) G^-1, where G = S' W S. We call the middle factor the score's
covariance, as S' W times the residuals is the score.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

FEW_OUTPUTS = 64
"""Outputs without names are reported one by one up to this many, and else together."""
ALL_OUTPUTS = "all outputs"
MOST_PATTERNS = 256
"""The correlation between sensors is held as this many patterns at most."""
NEGLIGIBLE = 1e-3
"""Residuals and shifts below this share of the signal or the value cause no warning."""
UNRESOLVED = 1e4
"""Neither do residuals within this many times the model's resolution."""
_SOLVER_ERROR, _LEVEL_ROUNDING = 1e-10, 1e-12
"""The outputs are good to these shares of their change from the start, and of their level."""


@dataclass(frozen=True)
class Mismatch:
    """A sensor that the model does not fit."""

    name: str
    excess: float | None = None
    """Its residuals over the stated sigma, or None if it is their course that is systematic."""


class Smoothing(NamedTuple):
    """What the histories' roughness penalty adds to the matrix G and to the score."""

    gram: np.ndarray
    score: np.ndarray


class Evidence(Protocol):
    """The residuals and sensitivities of a fit, reduced to what the standard errors need."""

    count: int
    """The number of readings."""
    gram: np.ndarray
    """The matrix G."""
    score: np.ndarray
    """The product of S' W with the residuals."""
    resolution: float
    """The smallest change of the outputs that the model resolves, in the norm of W."""
    rms: dict[str, float]

    def score_covariance(
        self, root: np.ndarray, smoothing: Smoothing | None
    ) -> tuple[np.ndarray, list[Mismatch]]:
        """Return the score's covariance, and the sensors that the model does not fit.

        ``root @ root.T`` inverts G for the parameters that are free to move. Whatever these could
        still take out of the residuals is not noise: the penalty or the optimiser's tolerance has
        left it there. But a ``smoothing`` is part of the model: the root then includes it, and so
        does that refit.
        """

    def white_score_covariance(self) -> np.ndarray:
        """Return the score's covariance if the noise of all readings is independent."""


def resolution(change_squares: float, offset_squares: float) -> float:
    """Return the smallest change of the outputs that the model resolves."""
    change, level = math.sqrt(max(change_squares, 0)), math.sqrt(max(offset_squares, 0))
    return _SOLVER_ERROR * change + _LEVEL_ROUNDING * level


def sketch(rows: np.ndarray) -> np.ndarray:
    """Sum the rows under fixed random signs, into a few with the same Gram matrix on average."""
    if len(rows) <= MOST_PATTERNS:
        return rows
    signs = np.random.default_rng(0).choice([-1.0, 1.0], len(rows))
    parts = [slice(first, None, MOST_PATTERNS) for first in range(MOST_PATTERNS)]
    return np.array([signs[part] @ rows[part] for part in parts])
