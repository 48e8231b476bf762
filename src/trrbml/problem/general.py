"""An experiment whose equations are nonlinear, unsymmetric, or vary in time.

Each term is a fixed matrix times a function of the temperature at some sites, so nothing is ever
assembled again. The matrices have a row for each equation, and then one for each output.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from trrbml.problem.coefficients import Weights
from trrbml.problem.experiment import Experiment, TimeGrid
from trrbml.problem.expressions import Expression
from trrbml.problem.laws import Law, TableLaw
from trrbml.problem.observations import Observations
from trrbml.problem.terms import MatrixTerms
from trrbml.schemes.euler import ImplicitEuler
from trrbml.schemes.protocol import Scheme

Kind = Literal["storage", "conduction", "exchange", "transport"]
"""Storage acts on a rate. Conduction is symmetric and conserves heat, an exchange is symmetric and
local, and transport is neither."""

Sampler = Callable[[np.ndarray], np.ndarray]


class TimeFunction(Protocol):
    """A function of time, and perhaps of some parameters."""

    @property
    def parameters(self) -> tuple[str, ...]: ...

    def on(self, scheme: Scheme) -> Sampler:
        """Return a map from those parameters to rows, each of step 0 and the scheme's coordinates.

        The first row is the function, and the others are its derivatives.
        """


@dataclass(frozen=True, eq=False)
class Term:
    """The term ``matrix`` @ (``scale`` * g(T)), with the rate of g for storage.

    Without a law, g is the change T from the reference temperature. The expressions are in the
    parameters, and in the symbols of functions of time.
    """

    kind: Kind
    scale: Expression
    matrix: sp.csr_array
    unknowns: np.ndarray
    """A site's T is this unknown, unless the entry is -1, plus the ``known`` part."""
    known: Sequence[tuple[Expression, np.ndarray]] = ()
    law: Law | None = None
    integrated: bool = False
    """If set, g is the law's integral: an enthalpy, or Kirchhoff's potential."""
    ambient: Expression | None = None
    """If given, g is the law times the excess of T over this."""
    signed: bool = True
    """Whether the law may be negative."""
    coldest: float = -np.inf
    """Absolute zero, if the law needs it."""
    place: str = ""
    optional: bool = False
    """If set, the term is left out wherever its scale is zero, which its slope then is too."""
    onset: "Condition | None" = None
    """If given, the term is zero while this holds, and left out of runs in which it does."""
    table: TableLaw | None = None
    """The table that the law was stated as, if any."""


class Condition(NamedTuple):
    """An expression that must not exceed a limit, and the words for it if it does."""

    expression: Expression
    limit: float
    words: str
    """This may have the fields ``{value}`` and ``{when}``."""
    places: tuple[str, ...] = ()
    """An expression in the temperature is tried over the range of the laws at these places."""


@dataclass(frozen=True, eq=False)
class Equations:
    """The sum of the terms is zero in the rows of the equations, and the outputs in the others."""

    size: int
    terms: Sequence[Term]
    functions: Mapping[str, TimeFunction]
    reason: str
    """A clause that says why the problem is not the paper's."""
    steady: bool = False
    """Whether the run starts from the steady state, and not with all unknowns zero."""
    reference: float = 0.0
    gains: Sequence[Expression] = ()
    levels: Sequence[Expression] = ()
    """If these are given, each output is its gain times the sum, plus its level."""
    requirements: Sequence[Condition] = ()
    """There is no solution where one of these fails."""
    notices: Sequence[Condition] = ()
    """Each of these draws a warning where it fails."""
    tolerance: float = 1e-4
    """The relative error that is expected of the grids."""
    origin: np.ndarray | float = 0.0
    """The state that users see is this plus the unknowns."""
    weights: Sequence[Weights] = field(default_factory=list)
    """The user's own functions of the parameters, whose gradients may be wrong."""
    semidefinite: Sequence[MatrixTerms] = ()
    """The user's own sums of matrices, which must be semidefinite."""


@dataclass(frozen=True, eq=False)
class GeneralExperiment(TimeGrid):
    """Equations, and their observations, of whose operator only lags and offsets count."""

    equations: Equations
    observations: Observations
    start: float = 0.0
    output_grid: ImplicitEuler | None = None

    @property
    def size(self) -> int:
        return self.equations.size

    def coefficients(self) -> list[Weights]:
        """Return the coefficients that do not depend on time or temperature."""
        return [*self.equations.weights, self.observations.operator.lags]

    def on(self, scheme: Scheme) -> "GeneralExperiment":
        """Return the same experiment on another time grid."""
        return replace(self, observations=replace(self.observations, scheme=scheme))


AnyExperiment = Experiment | GeneralExperiment


def linear_term(kind: Kind, scale: Expression, matrix: sp.sparray) -> Term:
    """Return the term of a matrix that has a column for each unknown."""
    matrix = sp.csr_array(matrix)
    used = np.unique(matrix.indices)
    return Term(kind, scale, matrix if len(used) == matrix.shape[1] else matrix[:, used], used)


def load_term(scale: Expression, vector: np.ndarray) -> Term:
    """Return a term that does not depend on the state."""
    known = [(Expression.of(1.0), np.ones(1))]
    return Term("exchange", scale, sp.csr_array(vector[:, None]), np.array([-1]), known)
