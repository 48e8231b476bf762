"""One run of one body: its equations, its time grid and what was measured."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from trrbml.problem.coefficients import Weights
from trrbml.problem.observations import Observations
from trrbml.problem.terms import MatrixTerms, VectorTerms
from trrbml.schemes.euler import ImplicitEuler
from trrbml.schemes.protocol import Scheme

Profiles = list[np.ndarray]


@dataclass(frozen=True, eq=False)
class Steady:
    """A start from the steady state under these values of the sources' profiles."""

    values: np.ndarray


class Inputs(Protocol):
    """The functions of time that drive an experiment, where they are known between its steps."""

    def sample(self, scheme: Scheme) -> tuple[Profiles, Profiles]:
        """Return the sources' profiles at the steps 1 to K, and the direct outputs' from 0."""


class TimeGrid:
    """What every kind of experiment knows of time."""

    observations: Observations
    output_grid: ImplicitEuler | None

    @property
    def scheme(self) -> Scheme:
        return self.observations.scheme

    @property
    def even_steps(self) -> ImplicitEuler:
        """The steps 0 to K, at which results are returned."""
        grid = self.output_grid or self.scheme
        assert isinstance(grid, ImplicitEuler)
        return grid


@dataclass(frozen=True, eq=False)
class Experiment(TimeGrid):
    """The equations M u' + A u = sources, and the observations of their solution."""

    mass: MatrixTerms
    stiffness: MatrixTerms
    sources: VectorTerms
    initial: np.ndarray | Steady
    observations: Observations
    start: float = 0.0
    """The time of step 0 on the user's clock."""
    inputs: Inputs | None = None
    """Without these, the profiles are taken as linear between the steps."""
    output_grid: ImplicitEuler | None = None
    """The even steps at which results are returned, if they are not the scheme's own."""

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return int(self.mass.matrices[0].shape[0])

    def coefficients(self) -> list[Weights]:
        """Return the coefficients of all its terms."""
        operator = self.observations.operator
        groups = self.mass, self.stiffness, self.sources, operator, operator.direct
        return [*(group.weights for group in groups), operator.lags]

    def check_semidefinite(self, mu: np.ndarray) -> None:
        self.mass.check_semidefinite(mu)
        self.stiffness.check_semidefinite(mu)

    def on(self, scheme: Scheme) -> "Experiment":
        """Return the same experiment on another time grid."""
        operator = self.observations.operator
        sources, direct = self.inputs.sample(scheme) if self.inputs else self._interpolated(scheme)
        operator = replace(operator, direct=replace(operator.direct, profiles=direct))
        return replace(
            self,
            sources=replace(self.sources, profiles=sources),
            observations=replace(self.observations, operator=operator, scheme=scheme),
        )

    def _interpolated(self, scheme: Scheme) -> tuple[Profiles, Profiles]:
        times, direct = self.even_steps.times(), self.observations.operator.direct
        return (
            [scheme.coordinates(times[1:], b) for b in self.sources.profiles],
            [np.append(b[0], scheme.coordinates(times, b)) for b in direct.profiles],
        )
