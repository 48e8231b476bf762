"""Standard errors and warnings for a fitted point, from the full model's sensitivities."""

from dataclasses import dataclass

import numpy as np

from trrbml.errors import InputError
from trrbml.models.linear.full import FullOrderModel
from trrbml.problem.problem import Problem
from trrbml.problem.trajectory import Trajectory
from trrbml.solvers.threads import one_blas_thread
from trrbml.uncertainty import fields, wording
from trrbml.uncertainty.evidence import NEGLIGIBLE, Evidence
from trrbml.uncertainty.rank import Rank, groups
from trrbml.uncertainty.sensors import Sensors

_NEAR_BOUND = 1e-6
"""In the unit box. The optimiser may stop so far short of a bound that it is heading for."""
_NEARLY_TIED, _POOR = 0.99, 0.25
"""Such a correlation deserves a warning once the errors reach such a share of the values."""


@dataclass(frozen=True, eq=False)
class Assessment:
    stderr: dict[str, float]
    correlation: np.ndarray
    warnings: list[str]
    rms: dict[str, float]

    @classmethod
    def undetermined(cls, names: tuple[str, ...], warnings: list[str]) -> "Assessment":
        return cls(dict.fromkeys(names, np.inf), np.full((len(names),) * 2, np.nan), warnings, {})


@one_blas_thread()
def assess(problem: Problem, mu: np.ndarray, solver: str, notes: list[str]) -> Assessment:
    """``notes`` lead the warnings."""
    notes = [*notes, *getattr(problem, "warnings", ())]
    solver = "auto" if solver == "march" else solver  # The same solution, and never slower.
    try:
        fit = _Fit(problem, mu, solver)
        if not np.array_equal(fit.limit, mu):
            fit = _Fit(problem, fit.limit, solver)
    except InputError as error:
        notes.append(f"The standard errors could not be computed: {error}.")
        return Assessment.undetermined(problem.box.names, notes)
    notes += [*fit.warnings, *fit.check_step(solver)]
    stderr = dict(zip(problem.box.names, fit.stderr.tolist(), strict=True))
    return Assessment(stderr, fit.correlation, notes, fit.rms)


class _Fit:
    """Keeps only small arrays, so that the model is gone before the finer one is built."""

    def __init__(self, problem: Problem, mu: np.ndarray, solver: str) -> None:
        self.problem, self.mu, box = problem, mu, problem.box
        state = FullOrderModel(problem, solver).state(mu)
        evidence: Evidence = fields.Fields(state) if fields.suits(state) else Sensors(state)
        self.rms, self.gram = evidence.rms, evidence.gram
        squares = problem.objective is not None and problem.objective.loss == "squares"
        self.gradient = 2 * evidence.score + state.penalty_gradient if squares else state.gradient
        self.accuracy = evidence.resolution / np.maximum(np.abs(mu), box.slopes(mu))
        self.negligible = NEGLIGIBLE * np.maximum(np.abs(mu), NEGLIGIBLE * box.slopes(mu))
        self.free = (box.lower < mu) & (mu < box.upper)
        self.limit = self._onto_bounds()
        self.stderr = np.full(box.size, np.inf)
        self.correlation = np.full((box.size, box.size), np.nan)
        self.warnings: list[str] = []
        if evidence.count > box.size:
            self._find_errors(evidence)
        else:
            self.warnings.append(wording.too_few(evidence.count, box.names))
        for index in np.flatnonzero(~self.free):
            side = "lower" if mu[index] <= box.lower[index] else "upper"
            self.warnings.append(wording.on_bound(box.names[index], side, mu[index]))

    def _onto_bounds(self) -> np.ndarray:
        """The point, with those parameters on their bound that a last small step takes there."""
        box, root = self.problem.box, self._root(self.free, self.problem.penalty_weight)
        unit, step = box.to_unit(self.mu), -root @ (self.gradient @ root) / 2
        bound = np.where(unit < 0.5, box.lower, box.upper)
        gap = bound - self.mu
        arriving = (np.minimum(unit, 1 - unit) < _NEAR_BOUND) & (step * gap >= 0.99 * gap**2)
        return np.where(arriving, bound, self.mu)

    def _find_errors(self, evidence: Evidence) -> None:
        box, rank = self.problem.box, Rank(self.gram, self.accuracy)
        self.warnings += [wording.idle(box.names[index]) for index in np.flatnonzero(rank.idle)]
        self.warnings += [wording.tied(tie, box.names, self.mu) for tie in rank.ties()]
        free = self._root(self.free, 0.0)
        scatter, mismatches = evidence.scatter(free)
        scatter = scatter + evidence.resolution**2 * self.gram  # Even data without noise.
        alone, correlation = _errors(rank.root, scatter, rank.fixed)
        self.stderr, self.correlation = alone, correlation
        self._warn_of_weak(rank.fixed)
        if weight := self.problem.penalty_weight:
            held, self.correlation = _errors(self._root(~rank.idle, weight), scatter, rank.fixed)
            self.stderr = np.where(alone > box.upper - box.lower, alone, held)
            shifts = weight * free @ ((self.mu - self.problem.penalty_centre) @ free)
            biased = np.abs(shifts) > np.maximum(alone, self.negligible)
            for i in np.flatnonzero(rank.fixed & (biased | (2 * held < alone))):
                self.warnings.append(wording.penalised(box.names[i], shifts[i], alone[i]))
        self.warnings += wording.mismatched(mismatches)

    def _warn_of_weak(self, fixed: np.ndarray) -> None:
        box, mu, errors = self.problem.box, self.mu, self.stderr
        width = box.upper - box.lower
        fixed = fixed & (errors > self.negligible)
        for i in np.flatnonzero(fixed & (errors > np.minimum(np.abs(mu), width))):
            self.warnings.append(wording.weak(box.names[i], mu[i], errors[i], width[i]))
        poor = fixed & (errors > _POOR * np.minimum(np.abs(mu), width))
        sizes = np.abs(self.correlation)
        linked = (sizes > _NEARLY_TIED) & (poor | poor[:, None])
        for members in groups(linked | np.diag(linked.any(axis=0))):
            if len(members) > 1:
                least = sizes[members][linked[members]].min()
                self.warnings.append(wording.nearly_tied((box.names[i] for i in members), least))

    def check_step(self, solver: str) -> list[str]:
        """One Gauss-Newton step tells where the optimum lies at half the time step."""
        problem, errors = self.problem, self.stderr
        # A trajectory as the target has the model's own time step, and so the same error.
        simulated = isinstance(getattr(problem.objective, "target", None), Trajectory)
        if simulated or not np.isfinite(errors[self.free]).any():
            return []
        try:
            finer = FullOrderModel(problem.halved(), solver).evaluate(self.mu).gradient
        except (InputError, MemoryError) as error:
            return [f"The check of the time step was skipped, as half of it is too fine: {error}."]
        root = self._root(self.free, problem.penalty_weight)
        shifts = root @ ((self.gradient - finer) @ root) / 2
        # Data without noise have errors that no time step could meet: allow them 1%, not 0.1%.
        allowed = self.negligible * np.where(errors < self.negligible / 100, 10, 1)
        moved = np.flatnonzero(np.abs(shifts) > np.maximum(errors, allowed))
        names = [problem.box.names[index] for index in moved]
        return [wording.coarse(problem.dt, names, shifts[moved], errors[moved])] if names else []

    def _root(self, moving: np.ndarray, penalty: float) -> np.ndarray:
        """``root @ root.T`` inverts half the Hessian, with the other parameters held."""
        hessian = (self.gram + penalty * np.eye(len(moving))) * moving * moving[:, None]
        return Rank(hessian, self.accuracy).root


def _errors(root: np.ndarray, scatter: np.ndarray, fixed: np.ndarray) -> tuple[np.ndarray, ...]:
    """The sandwich's standard errors and correlations."""
    covariance = root @ (root.T @ scatter @ root) @ root.T
    errors = np.where(fixed, np.sqrt(np.abs(np.diag(covariance))), np.inf)
    scales = np.where(fixed & (errors > 0), errors, np.nan)
    correlation = np.clip((covariance + covariance.T) / 2 / scales / scales[:, None], -1, 1)
    np.fill_diagonal(correlation, np.where(fixed, 1.0, np.nan))
    return errors, correlation
