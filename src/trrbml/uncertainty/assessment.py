"""Standard errors and warnings for a fitted point, from the full model's sensitivities."""

from dataclasses import dataclass

import numpy as np

from trrbml.errors import InputError
from trrbml.models.hierarchy import hierarchy
from trrbml.problem.problem import Problem, refined
from trrbml.solvers.threads import one_blas_thread
from trrbml.uncertainty import fields, wording
from trrbml.uncertainty.evidence import NEGLIGIBLE, Evidence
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
_NOISELESS, _NOISELESS_SHIFT = 1e-5, 1e-2
"""Errors below the first share of a value mean data without noise, which no time step could meet.
The step may then shift the value by the second share."""


@dataclass(frozen=True, eq=False)
class Assessment:
    """What a ``Result`` says about its own reliability."""

    stderr: dict[str, float]
    correlation: np.ndarray
    warnings: list[str]
    rms: dict[str, float]

    @classmethod
    def undetermined(cls, names: tuple[str, ...], warnings: list[str]) -> "Assessment":
        return cls(dict.fromkeys(names, np.inf), np.full((len(names),) * 2, np.nan), warnings, {})


@one_blas_thread()
def assess(problem: Problem, mu: np.ndarray, solver: str, notes: list[str]) -> Assessment:
    """Find the errors of the parameters ``mu``, and the warnings that follow ``notes``."""
    notes = [*notes, *getattr(problem, "warnings", ())]
    solver = "auto" if solver == "march" else solver  # The same solution, and never slower.
    try:
        fit = _Fit(problem, mu, solver)
        if not np.array_equal(fit.limit, mu):
            # Far out on a plateau, a step points to the bound too. There J is much higher.
            arrived = _Fit(problem, fit.limit, solver)
            fit = arrived if arrived.value <= fit.value + fit.negligible_gain else fit
    except InputError as error:
        notes.append(f"The standard errors could not be computed: {error}.")
        return Assessment.undetermined(problem.box.names, notes)
    coarse = fit.check_step(solver)
    misfit = fit.misfit.warnings(fit.stderr, problem.dt if coarse else 0.0) if fit.misfit else []
    notes += [*fit.warnings, *misfit, *fit.on_bounds(), *coarse]
    stderr = dict(zip(problem.box.names, fit.stderr.tolist(), strict=True))
    return Assessment(stderr, fit.correlation, notes, fit.rms)


class _Fit:
    """The errors at one point. It keeps only small arrays, so that a finer model has room."""

    def __init__(self, problem: Problem, mu: np.ndarray, solver: str) -> None:
        self.problem, self.mu, box = problem, mu, problem.box
        observations = problem.experiment.observations
        solution = hierarchy(problem, solver).full.at(mu)
        kind = fields.FieldEvidence if fields.suits(observations) else SensorEvidence
        evidence: Evidence = kind(observations, solution.linearise())
        self.rms, self.gram = evidence.rms, evidence.gram
        self.penalty_gradient = problem.prior.gradient(mu)
        self.penalty = problem.prior.hessian(mu) / 2
        squares = observations.loss == "squares"
        self.gradient = 2 * evidence.score + self.penalty_gradient if squares else solution.gradient
        self.value, largest = solution.value, max(solution.squared_outputs, solution.reducible)
        self.negligible_gain = solution.noise_variance + NEGLIGIBLE**2 * solution.squared_outputs
        with np.errstate(divide="ignore", invalid="ignore"):
            self.scales = np.fmin(box.slopes(mu), np.sqrt(largest / np.diag(self.gram)))
            """The range, or else the change that would double the outputs, if that is less."""
        self.accuracy = evidence.resolution / np.maximum(np.abs(mu), box.slopes(mu))
        self.negligible = NEGLIGIBLE * np.maximum(np.abs(mu), NEGLIGIBLE * self.scales)
        self.free = (box.lower < mu) & (mu < box.upper)
        root = self._root(self.free, self.penalty)
        self.step = -root @ (self.gradient @ root) / 2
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
            self.problem, self.mu, evidence, free if unbiased else None, mismatches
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

    def check_step(self, solver: str) -> list[str]:
        """Warn if half the time step would move the optimum, judged by one Gauss-Newton step."""
        problem, errors = self.problem, self.stderr
        if problem.experiment.observations.simulated or not np.isfinite(errors[self.free]).any():
            return []
        try:
            finer = hierarchy(refined(problem), solver).full.at(self.mu).gradient
        except (InputError, MemoryError) as error:
            return [f"The check of the time step was skipped, as half of it is too fine: {error}."]
        root = self._root(self.free, self.penalty)
        shifts = root @ ((self.gradient - finer) @ root) / 2
        sizes = self.negligible / NEGLIGIBLE
        allowed = sizes * np.where(errors < _NOISELESS * sizes, _NOISELESS_SHIFT, NEGLIGIBLE)
        moved = np.flatnonzero(np.abs(shifts) > np.maximum(errors, allowed))
        names = [problem.box.names[index] for index in moved]
        return [wording.coarse(problem.dt, names, shifts[moved], errors[moved])] if names else []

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
