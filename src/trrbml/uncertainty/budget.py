"""The sources of uncertainty, and each one's share of a standard error, as in the GUM."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

NOISE = "noise"

Shares = dict[str, float]


@dataclass(frozen=True, eq=False)
class Sources:
    """What each independent source adds to the score."""

    noise: np.ndarray
    """The covariance from the sensors' noise."""
    constants: Mapping[str, np.ndarray] = field(default_factory=dict)
    """The change from one sigma of each constant."""
    inputs: Mapping[str, np.ndarray] = field(default_factory=dict)
    """The covariance from each input's noise."""

    @property
    def total(self) -> np.ndarray:
        """The covariance from all together."""
        return sum(
            (*self.inputs.values(), *(np.outer(c, c) for c in self.constants.values())), self.noise
        )

    def shares(
        self, rows: np.ndarray, direct: Mapping[str, float] | None = None
    ) -> dict[str, np.ndarray]:
        """Return the shares of quantities that move by minus ``rows`` times the score.

        ``direct`` is how far one sigma of a constant moves them at fixed parameters.
        """

        def spread(covariance: np.ndarray) -> np.ndarray:
            return np.asarray(np.sqrt(np.abs(np.sum(rows @ covariance * rows, axis=-1))))

        shares = {NOISE: spread(self.noise)}
        for name, change in self.constants.items():
            shares[_distinct(name, "constant", shares)] = np.abs(
                (direct or {}).get(name, 0.0) - rows @ change
            )
        for name, covariance in self.inputs.items():
            shares[_distinct(name, "input", shares)] = spread(covariance)
        return shares


def combined(shares: Mapping[str, np.ndarray]) -> float:
    """Add one quantity's shares in squares."""
    return float(np.linalg.norm(list(shares.values())))


def scaled_to(shares: Mapping[str, np.ndarray], error: float) -> Shares:
    """Make the shares add up to an error. If that is infinite, the data alone are to blame."""
    total = combined(shares)
    if not (np.isfinite(error) and total):
        return dict.fromkeys(shares, 0.0) | {NOISE: error}
    return {name: float(share) * (error / total) for name, share in shares.items()}


def _distinct(name: str, kind: str, taken: Mapping[str, object]) -> str:
    return _distinct(f"{name} ({kind})", kind, taken) if name in taken else name
