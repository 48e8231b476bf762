"""The tiers that solve a model at each point: the full one, and the reduced one."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import cast

import numpy as np

from trrbml.errors import InputError
from trrbml.models.hierarchy import hierarchy
from trrbml.models.protocol import ExperimentSolution, Linearisation, Model, Surrogate
from trrbml.posterior.likelihood import Likelihood, Response
from trrbml.posterior.progress import Progress
from trrbml.posterior.space import Space
from trrbml.problem.problem import variations
from trrbml.uncertainty.experiment import ExperimentFit
from trrbml.uncertainty.responses import changes_to

_BLOCK_ENTRIES, _LONGEST_BLOCK = 1_000_000, 32
"""Points are solved in blocks of about so many outputs in all, but of at most so many points."""
_STATE_TOLERANCE, _ADJOINT_TOLERANCE = 1e-9, 1e-6
"""The reduced basis takes in a full solution to these relative errors."""


class _Solver:
    """One model of one experiment."""

    def __init__(self, experiment: ExperimentFit, model: Model) -> None:
        self.experiment, self.model = experiment, model

    def solve(self, mu: np.ndarray, shifts: dict[str, float]) -> ExperimentSolution:
        solution = cast(ExperimentSolution, self.model.at(mu))
        _ = solution.outputs
        return solution

    def response(self, solutions: Sequence[ExperimentSolution]) -> Response:
        return _Outputs(self, solutions)

    @cached_property
    def at_fit(self) -> Linearisation:
        return self.solve(self.experiment.mu, {}).linearise()


class _Outputs:
    """The ``Response`` of some solutions of one model."""

    def __init__(self, solver: _Solver, solutions: Sequence[ExperimentSolution]) -> None:
        self._solver, self._outputs = solver, [solution.outputs for solution in solutions]
        self._axis = solutions[0].axis

    def changes(self) -> list[np.ndarray]:
        sensors = self._solver.experiment.sensors
        read = [sensor.index for sensor in sensors]
        stacked = np.stack([each.dense()[:, read] for each in self._outputs], axis=2)
        courses = self._axis.expand(stacked.reshape(len(stacked), -1))
        courses = courses.reshape(len(courses), len(sensors), -1)
        return [s.scales * (s.sampled(courses[:, i]).T - s.output) for i, s in enumerate(sensors)]

    def scores(self) -> np.ndarray:
        linear = self._solver.at_fit
        slopes = (linear.misfit.evaluate(outputs)[1] for outputs in self._outputs)
        return np.array(
            [[slope.inner(each) / 2 for each in linear.derivatives] for slope in slopes]
        )


class _Restater:
    """The full model of an experiment with uncertain constants, which each point states anew."""

    def __init__(self, experiment: ExperimentFit) -> None:
        self.experiment, self._varied = experiment, variations(experiment.part.problem)

    def solve(self, mu: np.ndarray, shifts: dict[str, float]) -> list[np.ndarray]:
        assert self._varied
        own = {name: shifts[name] for name in self.experiment.effects}
        return changes_to(self._varied.with_constants(own), mu, self.experiment.sensors)

    def response(self, solutions: Sequence[list[np.ndarray]]) -> Response:
        return _Changes(solutions)


class _Changes:
    """The ``Response`` of changes that are known already."""

    def __init__(self, solutions: Sequence[list[np.ndarray]]) -> None:
        self._solutions = solutions

    def changes(self) -> list[np.ndarray]:
        return [np.array(each) for each in zip(*self._solutions, strict=True)]

    def scores(self) -> np.ndarray:
        raise NotImplementedError("only a problem file has constants, and it has no fields")


class SolvedTier:
    """The likelihood of all experiments, from a model of each."""

    def __init__(
        self,
        name: str,
        space: Space,
        solvers: Sequence[_Solver | _Restater],
        likelihoods: Sequence[Likelihood],
        progress: Progress,
    ) -> None:
        self.name, self.space, self._solvers = name, space, list(solvers)
        self._likelihoods, self._progress = likelihoods, progress
        self.groups = [group for each in likelihoods for group in each.groups]
        problems = (solver.experiment.part.problem.experiment for solver in solvers)
        entries = sum(each.scheme.steps * each.observations.size for each in problems)
        self._block = min(1 + _BLOCK_ENTRIES // entries, _LONGEST_BLOCK)

    def deviance(self, points: np.ndarray) -> np.ndarray:
        """Return minus twice the log likelihood, which is infinite where there is no solution."""
        deviance = np.full(len(points), np.inf)
        for solved, moves in self.moves(points):
            deviance[solved] = self.deviance_of(moves)
        return deviance

    def deviance_of(self, moves: Sequence[np.ndarray]) -> np.ndarray:
        """Return the deviance of points that move the groups' vectors this far from the fit."""
        vectors = (group.at_fit + move for group, move in zip(self.groups, moves, strict=True))
        squares = (np.einsum("ij,ij->i", each, each) for each in vectors)
        return np.sum([g.deviance(s) for g, s in zip(self.groups, squares, strict=True)], axis=0)

    def moves(self, points: np.ndarray) -> Iterator[tuple[list[int], list[np.ndarray]]]:
        """Yield in blocks the points that have a solution, and the moves of the groups' vectors."""
        mus = self.space.parameters(points)
        for first in range(0, len(points), self._block):
            block = range(first, min(first + self._block, len(points)))
            found = {i: each for i in block if (each := self._solve(points[i], mus[i]))}
            if not (solved := list(found)):
                continue
            moves = []
            for solver, own, solutions in zip(
                self._solvers, self._likelihoods, zip(*found.values(), strict=True), strict=True
            ):
                places = solver.experiment.part.places
                moves += own.moves(solver.response(solutions), mus[solved][:, places])
            yield solved, moves

    def _solve(self, point: np.ndarray, mu: np.ndarray) -> list:
        self._progress.count(self.name, 1)
        shifts = {name: float(shift) for name, shift in self.space.shifts(point).items()}
        try:
            return [each.solve(mu[each.experiment.part.places], shifts) for each in self._solvers]
        except InputError:
            return []


class Solvers:
    """The full tier of a fit, and its reduced tier if any experiment can have one."""

    def __init__(
        self,
        experiments: Sequence[ExperimentFit],
        space: Space,
        likelihoods: Sequence[Likelihood],
        progress: Progress,
    ) -> None:
        self._space, self._progress = space, progress
        self._tier = partial(SolvedTier, space=space, likelihoods=likelihoods, progress=progress)
        self._full: list[_Solver | _Restater] = []
        self._reducers: dict[int, Callable[[], Surrogate]] = {}
        self.irreducible: str | None = None
        """If an experiment's equations rule out a reduced model, a clause that says why."""
        for index, experiment in enumerate(experiments):
            tiers = hierarchy(experiment.part.problem, experiment.solver, lazily=True)
            self.irreducible = self.irreducible or tiers.irreducible
            varies = bool(experiment.effects)
            self._full.append(_Restater(experiment) if varies else _Solver(experiment, tiers.full))
            if not (varies or tiers.irreducible):
                self._reducers[index] = tiers.reduce
        self.full, self.is_reducible = self._tier("fom", solvers=self._full), bool(self._reducers)
        self._bases: dict[int, Surrogate] = {}

    def enriched(self, point: np.ndarray) -> SolvedTier:
        """Return the reduced tier, after making it exact at this point. Any earlier one is void."""
        self._bases = self._bases or {index: make() for index, make in self._reducers.items()}
        solvers, mu = list(self._full), self._space.parameters(point)
        self._progress.count("fom", 1)
        for index, basis in self._bases.items():
            experiment = (full := solvers[index]).experiment
            assert isinstance(full, _Solver)
            solution = full.solve(mu[experiment.part.places], {})
            basis.enrich(solution, _STATE_TOLERANCE, _ADJOINT_TOLERANCE, widely=True)
            solvers[index] = _Solver(experiment, basis)
        return self._tier("rb", solvers=solvers)
