"""How a problem changes with what it takes as given: its constants and its logged inputs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

import numpy as np

if TYPE_CHECKING:
    from trrbml.problem.problem import Problem


@dataclass(frozen=True, eq=False)
class LoggedInput:
    """A column of a log that drives the model, with the rows that act on the run."""

    name: str
    times: np.ndarray
    """The times since the start of the run."""
    values: np.ndarray
    sigma: float | None
    """The standard deviation of each row's noise in the column's units, if the user gave it."""


class Variations(Protocol):
    """States a problem again with other givens, on the same grids and with the same readings."""

    @property
    def inputs(self) -> Sequence[LoggedInput]:
        """The logged columns that drive the model."""

    def with_constants(self, shifts: Mapping[str, float]) -> "Problem":
        """Add to some constants. Those that are defined by them follow.

        It raises ``InputError`` if the problem is invalid with these values.
        """

    def with_inputs(self, changes: Mapping[int, np.ndarray]) -> "Problem":
        """Add to the values of some ``inputs``, which are given by their index."""
