"""What a problem that was made from a body and its inputs knows of its own discretisation."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

import numpy as np

from trrbml.problem.general import AnyExperiment

if TYPE_CHECKING:
    from trrbml.problem.problem import Problem


@dataclass(frozen=True, eq=False)
class Course:
    """The outputs over the whole run."""

    values: np.ndarray
    """A column for each output, less its offset, for the scheme's ``sampling`` to act on."""
    amplitude: float
    """About the largest change of any unknown."""
    retimed: Callable[[AnyExperiment], np.ndarray]
    """Gives the values of all outputs for the same experiment on another time grid, cheaply."""


@dataclass(frozen=True, eq=False)
class GridError:
    """The estimated error of the outputs that comes from the time grid, or from the mesh."""

    changes: dict[int, np.ndarray]
    """For each output, how an exact solution would change it at its readings."""
    automatic: bool
    """Whether this grid was refined to a tolerance, or is the user's choice."""
    rough: bool = False
    """Whether the error is a ripple that moves with the parameters, as behind a melting front."""


class Refinement(Protocol):
    """Chooses and checks a problem's time grid and mesh."""

    def adapted(
        self, mu: np.ndarray, at_steps: bool = False, course: Callable[[], Course] | None = None
    ) -> "Problem":
        """Return the problem, refined as far as its tolerance needs at the parameters ``mu``.

        The tolerance holds at the readings, or with ``at_steps`` at the steps 0 to K. A problem
        that is fine enough is returned itself. ``course`` gives its outputs, if the caller has
        solved it already. If the tolerance cannot be met, it raises ``InputError``.
        """

    def errors(self, mu: np.ndarray, solution: object = None) -> dict[str, GridError | str]:
        """Return the errors from the "mesh" and an adaptive "time" grid, or why one is unknown.

        The full model's ``solution`` at ``mu`` may spare a solve.
        """

    def describe(self) -> dict[str, str]:
        """Return a phrase for the "time" grid and one for the "mesh"."""

    def save(self) -> dict[str, np.ndarray]:
        """Return the arrays that fix the automatic grids."""

    def restored(self, arrays: dict[str, np.ndarray]) -> "Problem":
        """Return the problem on the grids that ``save`` gave."""
