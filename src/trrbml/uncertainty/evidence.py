"""What the errors need from the readings, however those are held.

With sensitivities S, weights W and noise of covariance C, the fitted parameters have the
covariance G^-1 (S' W C W S) G^-1, where G = S' W S. The middle factor is the scatter.
"""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

FEW_OUTPUTS = 64
"""Tracking's outputs are named one by one, up to this many."""
ALL_OUTPUTS = "all outputs"
MOST_PATTERNS = 256
"""The correlation between sensors is held as this many patterns at most."""
NEGLIGIBLE = 1e-3
"""Residuals and shifts below this share of the signal or the value cause no warning."""


@dataclass(frozen=True)
class Mismatch:
    """A sensor that the model does not fit."""

    name: str
    excess: float | None = None
    """Its residuals over the stated sigma; None where their structure gives them away."""


class Evidence(Protocol):
    count: int
    """Of the readings."""
    gram: np.ndarray
    """G."""
    score: np.ndarray
    """S' W times the residuals."""
    resolution: float
    """The smallest change of the outputs that the model resolves, in the norm of W."""
    rms: dict[str, float]

    def scatter(self, root: np.ndarray) -> tuple[np.ndarray, list[Mismatch]]:
        """``root @ root.T`` inverts G for the parameters that are free to move.

        Whatever these could still take out of the residuals is not noise: the penalty or the
        optimiser's tolerance has left it there.
        """


def resolution(change_squares: float, offset_squares: float) -> float:
    """The solvers' error follows the change from the start, and rounding follows the level."""
    return 1e-10 * math.sqrt(max(change_squares, 0)) + 1e-12 * math.sqrt(max(offset_squares, 0))


def sketch(rows: np.ndarray) -> np.ndarray:
    """Few rows with the same Gram matrix on average: sums of rows under fixed random signs."""
    if len(rows) <= MOST_PATTERNS:
        return rows
    signs = np.random.default_rng(0).choice([-1.0, 1.0], len(rows))
    parts = [slice(first, None, MOST_PATTERNS) for first in range(MOST_PATTERNS)]
    return np.array([signs[part] @ rows[part] for part in parts])
