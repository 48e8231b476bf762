"""The record of a run's outer iterations."""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Step:
    """Where a run stands after an outer iteration."""

    nit: int
    x: np.ndarray
    fun: float
    accepted: bool
    evaluations: dict[str, int]
    """On each tier, so far."""
    basis_size: int
    seconds: float
    """Since the run began."""

    def to_json(self) -> dict[str, Any]:
        return vars(self) | {"x": self.x.tolist()}

    @classmethod
    def from_json(cls, record: dict[str, Any]) -> "Step":
        fields: dict[str, Any] = record | {"x": np.array(record["x"], dtype=float)}
        return cls(**fields)

    def __str__(self) -> str:
        counts = "  ".join(f"{tier} {count}" for tier, count in self.evaluations.items())
        verdict = "" if self.accepted else "  (step rejected)"
        return (
            f"iteration {self.nit:3d}  J = {self.fun:<13.7g} {counts}  "
            f"basis {self.basis_size}  {self.seconds:.2f} s{verdict}"
        )
