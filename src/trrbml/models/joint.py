"""The tiers of a joint problem. Each is the weighted sum of that tier of every experiment."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np

from trrbml.models.protocol import (
    FULL_ACCURACY,
    ErrorBounds,
    FullModel,
    Hierarchy,
    Learner,
    Model,
    Solution,
    Surrogate,
    SurrogateBounds,
    Workers,
)
from trrbml.problem.coordinates import Coordinates
from trrbml.problem.parts import Part, reading_count

_Member = TypeVar("_Member")
_Bounds = TypeVar("_Bounds", bound=ErrorBounds)
_Model = TypeVar("_Model", bound=Model)
_Outcome = TypeVar("_Outcome")


class _Sum(Generic[_Member]):
    """One object for each experiment. With ``workers``, they are all asked at once."""

    def __init__(
        self, parts: Sequence[Part], members: Sequence[_Member], workers: Workers | None = None
    ) -> None:
        self.parts, self.members, self.workers = parts, members, workers

    def each(self, ask: Callable[..., _Outcome], *more: Sequence[Any]) -> list[_Outcome]:
        """Call a function with each member, and with that experiment's entry of any ``more``."""

        def named(row: tuple[Any, ...]) -> _Outcome:
            with row[0].naming():
                return ask(*row[1:])

        rows = list(zip(self.parts, self.members, *more, strict=True))
        return self.workers.side_by_side(named, rows) if self.workers else list(map(named, rows))

    def total(self, ask: Callable[[_Member], float]) -> float:
        return sum(p.weight * value for p, value in zip(self.parts, self.each(ask), strict=True))

    def spread(self, ask: Callable[[_Member], np.ndarray]) -> np.ndarray:
        """Add up gradients or Hessians, each of which is by its experiment's own parameters."""
        first, *others = map(Part.spread, self.parts, self.each(ask))
        return sum(others, first)


class JointSolution(_Sum[Solution]):
    """The ``Solution`` that sums those of the experiments."""

    def __init__(self, model: "JointModel[Any]", mu: np.ndarray, tolerance: float) -> None:
        members = model.each(lambda own, part: own.at(mu[part.places], tolerance), model.parts)
        super().__init__(model.parts, members, model.workers)
        self.mu, self._model = mu, model
        self.tolerance = max(member.tolerance for member in members)

    @property
    def value(self) -> float:
        return self.total(lambda member: member.value)

    @property
    def gradient(self) -> np.ndarray:
        return self.spread(lambda member: member.gradient)

    @property
    def magnitude(self) -> float:
        return self.total(lambda member: member.magnitude)

    @property
    def reducible(self) -> float:
        return self.total(lambda member: member.reducible)

    @property
    def squared_outputs(self) -> float:
        return self.total(lambda member: member.squared_outputs)

    @property
    def cancellation(self) -> float:
        return max(member.cancellation for member in self.members)

    @property
    def noise_variance(self) -> float:
        return float(self._model.shares @ self.each(lambda member: member.noise_variance))

    @property
    def overshoot(self) -> float:
        return max(self.each(lambda member: member.overshoot))

    def gauss_newton(self, tolerance: float = FULL_ACCURACY) -> np.ndarray:
        return self.spread(lambda member: member.gauss_newton(tolerance))

    def refine(self, tolerance: float, adjoint_tolerance: float) -> None:
        for member in self.members:
            member.refine(tolerance, adjoint_tolerance)
        self.tolerance = max(member.tolerance for member in self.members)

    def check_differentiable(self) -> None:
        self.each(lambda member: member.check_differentiable())


def solutions(solution: Solution) -> Sequence[Solution]:
    """Return each experiment's own solution, which is unweighted and in its own parameters."""
    return solution.members if isinstance(solution, JointSolution) else [solution]


class JointModel(_Sum[_Model]):
    """The ``Model`` that sums one tier of all experiments."""

    def at(self, mu: np.ndarray, tolerance: float = FULL_ACCURACY) -> JointSolution:
        return JointSolution(self, mu, tolerance)

    @cached_property
    def shares(self) -> np.ndarray:
        """Each experiment's share of all readings, times its weight."""
        counts = np.array([reading_count(part.problem) for part in self.parts])
        return counts / max(counts.sum(), 1) * [part.weight for part in self.parts]


class JointFullModel(JointModel[FullModel]):
    """The ``FullModel``. If the experiments differ in their solvers, it names them all."""

    def __init__(
        self, parts: Sequence[Part], members: Sequence[FullModel], workers: Workers | None
    ) -> None:
        super().__init__(parts, members, workers)
        self.solver = " and ".join(sorted({member.solver for member in members}))

    @property
    def backend(self) -> str:
        return " and ".join(sorted({member.backend for member in self.members}))


class JointBounds(_Sum[_Bounds]):
    """The ``ErrorBounds`` of a sum, by the triangle inequality."""

    @property
    def value(self) -> float:
        return self.total(lambda member: member.value)

    @property
    def gradient(self) -> np.ndarray:
        return self.spread(lambda member: member.gradient)

    @property
    def reduction_error(self) -> float:
        return self.total(lambda member: member.reduction_error)

    @property
    def state(self) -> float:
        return math.hypot(*self.each(lambda member: member.state))


class JointSurrogateBounds(JointBounds[SurrogateBounds]):
    """The ``SurrogateBounds`` of a sum. An experiment's adjoint grows with its weight."""

    @property
    def adjoint(self) -> float:
        return math.hypot(*self.each(lambda own, part: part.weight * own.adjoint, self.parts))


class JointSurrogate(JointModel[Surrogate]):
    """The ``Surrogate`` in which each experiment has a basis of its own."""

    @property
    def size(self) -> int:
        return sum(member.size for member in self.members)

    def enrich(
        self, solution: Solution, tolerance: float, adjoint_tolerance: float, widely: bool = False
    ) -> None:
        assert isinstance(solution, JointSolution)  # It knows the workers for any further solves.
        solution.each(
            lambda own, basis: basis.enrich(own, tolerance, adjoint_tolerance, widely), self.members
        )

    def bounds(self, solution: Solution) -> JointSurrogateBounds:
        found = self.each(lambda member, own: member.bounds(own), solutions(solution))
        return JointSurrogateBounds(self.parts, found)

    def save(self) -> dict[str, np.ndarray]:
        stored = self.each(lambda member, part: part.stored(member.save()), self.parts)
        return {name: array for arrays in stored for name, array in arrays.items()}

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        self.each(lambda member, part: member.restore(part.own(arrays)), self.parts)


class JointLearner(JointModel[Learner]):
    """The ``Learner`` in which each experiment is learned over its own parameters alone."""

    def collect(self, solution: Solution) -> None:
        self.each(lambda member, own: member.collect(own), solutions(solution))

    def train(self) -> None:
        self.each(lambda member: member.train())

    def bounds(self, solution: Solution) -> JointBounds[ErrorBounds]:
        found = self.each(lambda member, own: member.bounds(own), solutions(solution))
        return JointBounds(self.parts, found)


class _OwnCoordinates:
    """The ``Coordinates`` of one experiment's parameters, among those of all."""

    def __init__(self, coordinates: Coordinates, places: np.ndarray) -> None:
        self._all, self._places = coordinates, places
        self.lower, self.upper = coordinates.lower[places], coordinates.upper[places]
        # Each coordinate depends on its own parameter alone, so any point may supply the others.
        self._x = np.clip(0.0, coordinates.lower, coordinates.upper)
        self._mu = coordinates.to_mu(self._x)

    def to_x(self, mu: np.ndarray) -> np.ndarray:
        return self._apply(self._all.to_x, self._mu, mu)

    def to_mu(self, x: np.ndarray) -> np.ndarray:
        return self._apply(self._all.to_mu, self._x, x)

    def slopes(self, mu: np.ndarray) -> np.ndarray:
        return self._apply(self._all.slopes, self._mu, mu)

    def _apply(
        self, function: Callable[[np.ndarray], np.ndarray], others: np.ndarray, own: np.ndarray
    ) -> np.ndarray:
        point = others.copy()
        point[self._places] = own
        return function(point)[self._places]


class JointHierarchy(_Sum[Hierarchy]):
    """Makes the tiers of a joint problem from those of its experiments."""

    def hierarchy(self) -> Hierarchy:
        full = JointFullModel(self.parts, [member.full for member in self.members], self.workers)
        pairs = zip(self.parts, self.members, strict=True)
        reasons = (f"in {part.name}, {own.irreducible}" for part, own in pairs if own.irreducible)
        return Hierarchy(full, self._reduce, self._learn, irreducible=next(reasons, None))

    def _reduce(self) -> JointSurrogate:
        return JointSurrogate(self.parts, self.each(lambda member: member.reduce()))

    def _learn(self, reduced: Surrogate, coordinates: Coordinates) -> JointLearner:
        assert isinstance(reduced, JointSurrogate)
        learners = [
            member.learn(basis, _OwnCoordinates(coordinates, part.places))
            for member, basis, part in zip(self.members, reduced.members, self.parts, strict=True)
        ]
        return JointLearner(self.parts, learners)
