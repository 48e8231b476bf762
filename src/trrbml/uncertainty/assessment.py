"""Standard errors and warnings for a fitted point, from the full model's sensitivities."""

from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from trrbml.errors import InputError
from trrbml.models.hierarchy import hierarchy
from trrbml.problem.problem import Problem
from trrbml.solvers.threads import one_blas_thread
from trrbml.uncertainty import fields, wording
from trrbml.uncertainty.evidence import NEGLIGIBLE, Evidence
from trrbml.uncertainty.grids import GridCheck
from trrbml.uncertainty.misfit import Misfit
from trrbml.uncertainty.rank import Identifiability, groups
from trrbml.uncertainty.sensors import SensorEvidence

_NEAR_BOUND = 1e-6
"""The optimiser may stop this share of a parameter's scale short of a bound."""
_ARRIVING = 0.99
"""It is heading there if a Gauss-Newton step would go this share of the way."""
_ROUGH = 1e-5
"""A relative error from rounding beyond this draws a warning, unless the noise hides it."""
_FAR_FROM_OPTIMUM = 10.0
"""A point is far from the optimum if a step would gain so many times what is negligible."""
_NEARLY_CONFOUNDED, _POOR = 0.99, 0.25
"""Such a correlation deserves a warning once the errors reach such a share of the values."""


@dataclass(frozen=True, eq=False)
class Assessment:
    """What a ``Result`` says about its own reliability."""

    stderr: dict[str, float]
    correlation: np.ndarray
    warnings: list[str]
    rms: dict[str, float]
    grid: dict[str, dict[str, Any]] = field(default_factory=dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"grid": {}} | state)  # Pickles of release 0.1.0 have no grid.

    @classmethod
    def undetermined(cls, names: tuple[str, ...], warnings: list[str]) -> "Assessment":
        return cls(dict.fromkeys(names, np.inf), np.full((len(names),) * 2, np.nan), warnings, {})


@one_blas_thread()
def assess(problem: Problem, mu: np.ndarray, solver: str, notes: list[str]) -> Assessment:
    """Find the errors of the parameters ``mu``, and the warnings that follow ``notes``."""
    notes = [*notes, *getattr(problem, "warnings", ())]
    if solver == "march" or not problem.experiment.scheme.uniform:
        solver = "auto"  # It gives the same solution, and is never slower.
    try:
        fit = _Fit(problem, mu, solver)
        if not np.array_equal(fit.limit, mu):
            # Far out on a plateau, a step points to the bound too. There J is higher, if any.
            with suppress(InputError):
                arrived = _Fit(problem, fit.limit, solver)
                fit = arrived if arrived.value <= fit.value + fit.negligible_gain else fit
    except InputError as error:
        notes.append(f"The standard errors could not be computed: {error}.")
        return Assessment.undetermined(problem.box.names, notes)
    grids = GridCheck(problem, fit, solver, misfit=bool(fit.misfit and fit.misfit.is_plain))
    step = problem.dt if problem.experiment.scheme.uniform else 0.0
    misfit = fit.misfit.warnings(fit.stderr, step, grids.coarse) if fit.misfit else []
    notes += [*fit.warnings, *misfit, *fit.on_bounds(), *grids.warnings]
    stderr = dict(zip(problem.box.names, fit.stderr.tolist(), strict=True))
    return Assessment(stderr, fit.correlation, notes, fit.rms, grids.summary)


class _Fit:
    """The errors at one point. It keeps only small arrays, so that a finer model has room."""

    def __init__(self, problem: Problem, mu: np.ndarray, solver: str) -> None:
        self.problem, self.mu, box = problem, mu, problem.box
        observations = problem.experiment.observations
        solution = hierarchy(problem, solver).full.at(mu)
        kind = fields.FieldEvidence if fields.suits(observations) else SensorEvidence
        evidence: Evidence = kind(observations, solution.linearise())
        self.rms, self.gram = evidence.rms, evidence.gram
        self.sensors = evidence.sensors if isinstance(evidence, SensorEvidence) else []
        self.penalty_gradient = problem.prior.gradient(mu)
        self.penalty = problem.prior.hessian(mu) / 2
        squares = observations.loss == "squares"
        self.gradient = 2 * evidence.score + self.penalty_gradient if squares else solution.gradient
        self.value, largest = solution.value, max(solution.squared_outputs, solution.reducible)
        self.negligible_gain = solution.noise_variance + NEGLIGIBLE**2 * solution.squared_outputs
        with np.errstate(divide="ignore", invalid="ignore"):
            self.scales = np.fmin(box.slopes(mu), np.sqrt((largest or np.inf) / np.diag(self.gram)))
            """The range, or else the change that would double the outputs, if that is less."""
        self.accuracy = evidence.resolution / np.maximum(np.abs(mu), box.slopes(mu))
        self.negligible = NEGLIGIBLE * np.maximum(np.abs(mu), NEGLIGIBLE * self.scales)
        self.free = (box.lower < mu) & (mu < box.upper)
        self.step = self.move(self.gradient)
        """The Gauss-Newton step that the fit has left untaken."""
        self.limit = self._onto_bounds()
        self.stderr = np.full(box.size, np.inf)
        self.correlation = np.full((box.size, box.size), np.nan)
        self.warnings: list[str] = []
        self.misfit: Misfit | None = None
        error = solution.cancellation
        if error > _ROUGH and error**2 * solution.squared_outputs > solution.noise_variance:
            self.warnings.append(wording.cancelled(error))
        del solution  # Its factorisation makes room for that of the next solve.
        if evidence.count > box.size:
            self._find_errors(evidence)
        else:
            self.warnings.append(wording.too_few(evidence.count, box.names))

    def on_bounds(self) -> list[str]:
        box, mu = self.problem.box, self.mu
        return [
            wording.on_bound(box.names[i], "lower" if mu[i] <= box.lower[i] else "upper", mu[i])
            for i in np.flatnonzero(~self.free)
        ]

    def _onto_bounds(self) -> np.ndarray:
        """Return the point, with those parameters on a bound that a last small step takes there."""
        bound = np.where(self.step < 0, self.problem.box.lower, self.problem.box.upper)
        gap = np.abs(bound - self.mu)
        arriving = (gap < _NEAR_BOUND * self.scales) & (np.abs(self.step) >= _ARRIVING * gap)
        return np.where(arriving, bound, self.mu)

    def _find_errors(self, evidence: Evidence) -> None:
        box, rank = self.problem.box, Identifiability(self.gram, self.accuracy)
        self.warnings += [
            wording.without_effect(box.names[index])
            for index in np.flatnonzero(rank.without_effect)
        ]
        self.warnings += [
            wording.confounded(confounding, box.names, self.mu)
            for confounding in rank.confoundings()
        ]
        free = self._root(self.free, 0.0)
        # Short of the optimum, the residuals count as they are, not as a refit would leave them.
        gain = -float(self.gradient @ self.step) / 2
        refitted = free[:, :0] if gain > _FAR_FROM_OPTIMUM * self.negligible_gain else free
        score_covariance, mismatches = evidence.score_covariance(refitted)
        score_covariance = score_covariance + evidence.resolution**2 * self.gram  # Without noise.
        data_errors, correlation = _errors(rank.root, score_covariance, rank.identifiable)
        self.stderr, self.correlation = data_errors, correlation
        self._warn_of_weak(rank.identifiable)
        unbiased = True
        if self.problem.prior:
            root = self._root(~rank.without_effect, self.penalty)
            errors, self.correlation = _errors(root, score_covariance, rank.identifiable)
            self.stderr = np.where(data_errors > box.upper - box.lower, data_errors, errors)
            shifts = free @ (self.penalty_gradient @ free) / 2
            biased = np.abs(shifts) > np.maximum(data_errors, self.negligible)
            for i in np.flatnonzero(rank.identifiable & (biased | (2 * errors < data_errors))):
                self.warnings.append(wording.penalised(box.names[i], shifts[i], data_errors[i]))
            unbiased = not biased.any()
        # Where a penalty holds the fit away from the data, no linear step can tell a cause.
        self.misfit = Misfit(
            self.problem, self.mu, evidence, rank.root if unbiased else None, mismatches
        )

    def _warn_of_weak(self, identifiable: np.ndarray) -> None:
        box, mu, errors = self.problem.box, self.mu, self.stderr
        width = box.upper - box.lower
        identifiable = identifiable & (errors > self.negligible)
        for i in np.flatnonzero(identifiable & (errors > np.minimum(np.abs(mu), width))):
            self.warnings.append(wording.weak(box.names[i], mu[i], errors[i], width[i]))
        poor = identifiable & (errors > _POOR * np.minimum(np.abs(mu), width))
        sizes = np.abs(self.correlation)
        linked = (sizes > _NEARLY_CONFOUNDED) & (poor | poor[:, None])
        for members in groups(linked | np.diag(linked.any(axis=0))):
            if len(members) > 1:
                least = sizes[members][linked[members]].min()
                self.warnings.append(
                    wording.nearly_confounded((box.names[i] for i in members), least)
                )

    def move(self, change: np.ndarray) -> np.ndarray:
        """Return how the optimum would move if the gradient of J changed by this much."""
        root = self._root(self.free, self.penalty)
        return -root @ (change @ root) / 2

    def _root(self, moving: np.ndarray, penalty: np.ndarray | float) -> np.ndarray:
        """Return R such that R R' inverts half the Hessian, with the other parameters held."""
        hessian = (self.gram + penalty) * moving * moving[:, None]
        return Identifiability(hessian, self.accuracy).root


def _errors(
    root: np.ndarray, score_covariance: np.ndarray, identifiable: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Return the standard errors and correlations of the sandwich estimator."""
    covariance = root @ (root.T @ score_covariance @ root) @ root.T
    errors = np.where(identifiable, np.sqrt(np.abs(np.diag(covariance))), np.inf)
    scales = np.where(identifiable & (errors > 0), errors, np.nan)
    correlation = np.clip((covariance + covariance.T) / 2 / scales / scales[:, None], -1, 1)
    np.fill_diagonal(correlation, np.where(identifiable, 1.0, np.nan))
    return errors, correlation
