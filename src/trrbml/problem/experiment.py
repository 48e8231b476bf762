"""One run of one body: its equations, its time grid and what was measured."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from trrbml.problem.coefficients import Weights
from trrbml.problem.observations import Observations
from trrbml.problem.terms import MatrixTerms, VectorTerms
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


@dataclass(frozen=True, eq=False)
class Experiment:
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

    @property
    def scheme(self) -> Scheme:
        return self.observations.scheme

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return int(self.mass.matrices[0].shape[0])

    def coefficients(self) -> list[Weights]:
        """Return the coefficients of all its terms."""
        operator = self.observations.operator
        groups = self.mass, self.stiffness, self.sources, operator, operator.direct
        return [group.weights for group in groups]

    def check_semidefinite(self, mu: np.ndarray) -> None:
        self.mass.check_semidefinite(mu)
        self.stiffness.check_semidefinite(mu)

    def refined(self) -> "Experiment":
        """Return the same experiment with half the time step."""
        scheme, operator = self.scheme.refined(), self.observations.operator
        sources, direct = self.inputs.sample(scheme) if self.inputs else self._interpolated(scheme)
        operator = replace(operator, direct=replace(operator.direct, profiles=direct))
        return replace(
            self,
            sources=replace(self.sources, profiles=sources),
            observations=replace(self.observations, operator=operator, scheme=scheme),
        )

    def _interpolated(self, scheme: Scheme) -> tuple[Profiles, Profiles]:
        old, new, direct = self.scheme.times(), scheme.times(), self.observations.operator.direct
        return (
            [np.interp(new[1:], old[1:], profile) for profile in self.sources.profiles],
            [np.interp(new, old, profile) for profile in direct.profiles],
        )
