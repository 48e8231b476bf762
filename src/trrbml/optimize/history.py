"""The record of a run's outer iterations."""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Step:
    """Where a run stands after an outer iteration.

    Attributes
    ----------
    nit : int
        The iteration's number, from 1.
    x : numpy.ndarray
        The parameters.
    fun : float
        The objective. In a run without a callback it is the reduced model's value, which is rough
        while the optimum is far.
    accepted : bool
        Whether the iteration's step was taken.
    evaluations : dict
        The number of points evaluated so far on each tier: "fom", "rb" and "ml".
    basis_size : int
        The number of reduced basis vectors.
    seconds : float
        The time since the run began.
    """

    nit: int
    x: np.ndarray
    fun: float
    accepted: bool
    evaluations: dict[str, int]
    basis_size: int
    seconds: float

    def to_json(self) -> dict[str, Any]:
        """Return the attributes as a dictionary of plain numbers and lists."""
        return vars(self) | {"x": self.x.tolist()}

    @classmethod
    def from_json(cls, record: dict[str, Any]) -> "Step":
        """Rebuild a step.

        Parameters
        ----------
        record : dict
            What `to_json` returned.
        """
        fields: dict[str, Any] = record | {"x": np.array(record["x"], dtype=float)}
        return cls(**fields)

    def __str__(self) -> str:
        counts = "  ".join(f"{tier} {count}" for tier, count in self.evaluations.items())
        verdict = "" if self.accepted else "  (step rejected)"
        return (
            f"iteration {self.nit:3d}  J = {self.fun:<13.7g} {counts}  "
            f"basis {self.basis_size}  {self.seconds:.2f} s{verdict}"
        )
