"""The errors at one point, from the evidence of all experiments together."""

import math
from collections.abc import Callable

import numpy as np

from trrbml.problem.parts import parts
from trrbml.problem.problem import Problem
from trrbml.uncertainty import wording
from trrbml.uncertainty.agreement import Contribution, worst_disagreement
from trrbml.uncertainty.evidence import NEGLIGIBLE
from trrbml.uncertainty.experiment import ExperimentFit
from trrbml.uncertainty.rank import Identifiability, groups

_NEAR_BOUND = 1e-6
"""The optimiser may stop this share of a parameter's scale short of a bound."""
_ARRIVING = 0.99
"""It is heading there if a Gauss-Newton step would go this share of the way."""
_FAR_FROM_OPTIMUM = 10.0
"""A point is far from the optimum if a step would gain so many times what is negligible."""
_NEARLY_CONFOUNDED, _POOR = 0.99, 0.25
"""Such a correlation deserves a warning once the errors reach such a share of the values."""


class Fit:
    """The standard errors of the parameters and the derived quantities, and the warnings on them.

    The experiments' noise is independent, so their Gram matrices and their scores' covariances add.
    """

    def __init__(self, problem: Problem, mu: np.ndarray, solver: str) -> None:
        self.problem, self.mu, self.names, box = problem, mu, problem.box.names, problem.box
        self.experiments: list[ExperimentFit] = []
        for part in parts(problem):
            with part.naming():
                self.experiments.append(ExperimentFit(part, mu, solver))
        self.gram = self._spread(lambda each: each.evidence.gram)
        self.gradient = self._spread(lambda each: each.gradient)
        self.penalty = self._spread(lambda each: each.penalty)
        self.accuracy = np.sqrt(self._spread(lambda each: each.accuracy**2))
        self.count = sum(each.evidence.count for each in self.experiments)
        self.value = self._total(lambda each: each.value)
        squared_outputs = self._total(lambda each: each.squared_outputs)
        largest = max(squared_outputs, self._total(lambda each: each.reducible))
        variance = self._total(lambda each: each.noise_variance) / len(self.experiments)
        self.negligible_gain = variance + NEGLIGIBLE**2 * squared_outputs
        with np.errstate(divide="ignore", invalid="ignore"):
            self.scales = np.fmin(box.slopes(mu), np.sqrt((largest or np.inf) / np.diag(self.gram)))
            """The range, or else the change that would double the outputs, if that is less."""
        self.negligible = NEGLIGIBLE * np.maximum(np.abs(mu), NEGLIGIBLE * self.scales)
        self.free = (box.lower < mu) & (mu < box.upper)
        self.step = self.move(self.gradient)
        """The Gauss-Newton step that the fit has left untaken."""
        self.limit = self._onto_bounds()
        self.stderr = np.full(box.size, np.inf)
        self.correlation = np.full((box.size, box.size), np.nan)
        self.derived_errors = dict.fromkeys(problem.quantities.derived, math.inf)
        self.warnings: list[str] = []
        if self.count > box.size:
            self._find_errors()
        else:
            self.warnings.append(wording.too_few(self.count, box.names))
        self.warnings[:0] = [e.part.label(text) for e in self.experiments for text in e.warnings]

    def misfit_warnings(self, experiment: ExperimentFit, coarse: bool) -> list[str]:
        """Word what one experiment's residuals say, given whether any of its grids is coarse."""
        if experiment.misfit is None:
            return []
        part, root = experiment.part, self._root(np.ones(len(self.mu), bool), 0.0)

        def in_whole(move: np.ndarray) -> np.ndarray:
            if not part.name:
                return move
            return -root @ (part.spread(experiment.beyond_own_step(move)) @ root) / 2

        step = part.problem.dt if part.problem.experiment.scheme.uniform else 0.0
        errors = self.problem.box.by_name(self.stderr)
        return experiment.misfit.warnings(errors, in_whole, step, coarse)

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

    def _find_errors(self) -> None:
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
        contributions = self._contributions(gain <= _FAR_FROM_OPTIMUM * self.negligible_gain)
        score_covariance = np.sum([each.covariance for each in contributions], axis=0)
        root = rank.root
        data_errors, correlation = _errors(root, score_covariance, rank.identifiable)
        self.stderr, self.correlation = data_errors, correlation
        self._warn_of_weak(rank.identifiable)
        unbiased = True
        if any(each.part.problem.prior for each in self.experiments):
            root = self._root(~rank.without_effect, self.penalty)
            errors, self.correlation = _errors(root, score_covariance, rank.identifiable)
            self.stderr = np.where(data_errors > box.upper - box.lower, data_errors, errors)
            shifts = free @ (self._spread(lambda each: each.penalty_gradient) @ free) / 2
            biased = np.abs(shifts) > np.maximum(data_errors, self.negligible)
            for i in np.flatnonzero(rank.identifiable & (biased | (2 * errors < data_errors))):
                self.warnings.append(wording.penalised(box.names[i], shifts[i], data_errors[i]))
            unbiased = not biased.any()
        self._find_derived_errors(rank, root, score_covariance)
        self._warn_of_disagreement(contributions, rank)
        for experiment in self.experiments:
            # Where a penalty holds the fit away from the data, no linear step can tell a cause.
            experiment.study_misfit(with_causes=unbiased)

    def _contributions(self, refit: bool) -> list[Contribution]:
        pooled = self._total(lambda each: each.squared_residuals) / (self.count - len(self.mu))
        contributions = []
        for experiment in self.experiments:
            part, evidence = experiment.part, experiment.evidence
            covariance = part.weight * experiment.score_covariance(self.free & refit, pooled)
            terms = evidence.gram, evidence.score, covariance
            contributions.append(Contribution(*map(part.spread, terms)))
        return contributions

    def _find_derived_errors(
        self, rank: Identifiability, root: np.ndarray, score_covariance: np.ndarray
    ) -> None:
        """Propagate the errors by the exact gradients. ``root`` includes any penalty."""
        box, values = self.problem.box, self.problem.box.by_name(self.mu)
        for name, formula in self.problem.quantities.derived.items():
            gradient, slopes = np.zeros(box.size), formula.gradient(values)
            gradient[[box.places[each] for each in slopes]] = list(slopes.values())
            if not np.isfinite([formula.value(values), *gradient]).all():
                self.warnings.append(wording.undefined(name))
            elif rank.identifies(gradient):
                by_score = (each @ (gradient @ each) for each in (rank.root, root))
                alone, held = (math.sqrt(abs(row @ score_covariance @ row)) for row in by_score)
                # As for a parameter, a penalty must not hide that the data say nothing.
                width = np.abs(gradient) @ (box.upper - box.lower)
                self.derived_errors[name] = alone if alone > width else held

    def _warn_of_disagreement(self, found: list[Contribution], rank: Identifiability) -> None:
        negligible = np.where(rank.identifiable, self.negligible, np.inf)
        if worst := worst_disagreement(found, rank.root, negligible):
            moves = [
                (self.names[i], worst.shifts[i], worst.errors[i])
                for i in np.flatnonzero(worst.shifts)
            ]
            name = self.experiments[worst.experiment].part.name
            self.warnings.append(wording.disagreement(name, moves))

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

    def _total(self, ask: Callable[[ExperimentFit], float]) -> float:
        return sum(each.part.weight * ask(each) for each in self.experiments)

    def _spread(self, ask: Callable[[ExperimentFit], np.ndarray]) -> np.ndarray:
        return np.sum([each.part.spread(ask(each)) for each in self.experiments], axis=0)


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
