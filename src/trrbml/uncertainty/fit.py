"""The errors at one point, from the evidence of all experiments together."""

import math
from collections.abc import Callable, Sequence
from itertools import zip_longest

import numpy as np

from trrbml.models.protocol import Local
from trrbml.problem.parts import parts
from trrbml.problem.problem import Problem
from trrbml.problem.roughness import NoiseLevel, Roughness, chosen_weights, unpenalised
from trrbml.uncertainty import histories, wording
from trrbml.uncertainty.agreement import Contribution, worst_disagreement
from trrbml.uncertainty.budget import Shares, Sources, scaled_to
from trrbml.uncertainty.derived import Derived
from trrbml.uncertainty.evidence import NEGLIGIBLE
from trrbml.uncertainty.experiment import ExperimentFit
from trrbml.uncertainty.rank import Confounding, Identifiability, groups

_NEAR_BOUND = 1e-6
"""The optimiser may stop this share of a parameter's scale short of a bound."""
_ARRIVING = 0.99
"""It is heading there if a Gauss-Newton step would go this share of the way."""
_FAR_FROM_OPTIMUM = 10.0
"""A point is far from the optimum if a step would gain so many times what is negligible."""
_NEARLY_CONFOUNDED, _POOR = 0.99, 0.25
"""Such a correlation deserves a warning once the errors reach such a share of the values."""
_LEANING = 2.0
"""A parameter leans on a history's smoothing if its error would be so much larger without it."""
_LEAST_FREEDOM = 4
"""A smoothed history must leave so many degrees of freedom, or its noise cannot be estimated."""


class Fit:
    """The standard errors of the parameters and the derived quantities, and the warnings on them.

    The experiments' noise is independent, so their Gram matrices and their scores' covariances add.
    The roughness L of a history counts like further readings, which say that it is smooth, with
    noise of the variance v. That gives the covariance H^-1 (S' W C W S + v L) H^-1 with H = G + L,
    whose second term is the bias of the smoothing (Wahba, 1983; Nychka, 1988).
    """

    def __init__(
        self, problem: Problem, mu: np.ndarray, solver: str, kept: Sequence[Local | None] = ()
    ) -> None:
        """``kept`` has what the fit has left of each experiment's models, if anything."""
        self.problem, self.mu, self.names, box = problem, mu, problem.box.names, problem.box
        self.box, self._roughness = box, Roughness(box, chosen_weights(problem))
        self.experiments: list[ExperimentFit] = []
        sigmas = problem.quantities.sigmas
        for part, own in zip_longest(parts(problem), kept):
            with part.naming():
                self.experiments.append(
                    ExperimentFit(part, mu, solver, self._roughness, sigmas, own)
                )
        self._data_gram = self._spread(lambda each: each.evidence.gram)
        self.gram = self._data_gram + self._roughness.matrix
        self.gradient = self._spread(lambda each: each.gradient) + self._roughness.gradient(mu)
        self.penalty = self._spread(lambda each: each.penalty)
        self.accuracy = np.sqrt(self._spread(lambda each: each.accuracy**2))
        self.count = sum(each.evidence.count for each in self.experiments)
        self.value = self._total(lambda each: each.value) + self._roughness.value(mu)
        self._from_noise = self.value - self._total(lambda each: each.spike_loss)
        squared_outputs = self._total(lambda each: each.squared_outputs)
        largest = max(squared_outputs, self._total(lambda each: each.reducible))
        variance = self._total(lambda each: each.noise_variance) / len(self.experiments)
        self.negligible_gain = variance + NEGLIGIBLE**2 * squared_outputs
        self._squared_outputs = squared_outputs
        with np.errstate(divide="ignore", invalid="ignore"):
            self.scales = np.fmin(box.slopes(mu), np.sqrt((largest or np.inf) / np.diag(self.gram)))
            """The range, or else the change that would double the outputs, if that is less."""
        self.negligible = NEGLIGIBLE * np.maximum(box.magnitudes(mu), NEGLIGIBLE * self.scales)
        self.free = (box.lower < mu) & (mu < box.upper)
        self.step = self.move(self.gradient)
        """The Gauss-Newton step that the fit has left untaken."""
        self.limit = self._onto_bounds()
        self.stderr = np.full(box.size, np.inf)
        self.correlation = np.full((box.size, box.size), np.nan)
        self.derived = Derived(problem, mu)
        self.derived_errors = dict.fromkeys(problem.quantities.derived, math.inf)
        self.root = np.zeros((box.size, 0))
        """``root @ root.T`` takes minus the score to a move of all parameters, bounds aside."""
        self.sources = self._sources(np.zeros_like(self.gram))
        self.warnings: list[str] = []
        if self.count > unpenalised(box):
            self._find_errors()
        else:
            self.warnings.append(wording.too_few(self.count, box.labels))
        self.warnings[:0] = [e.part.label(text) for e in self.experiments for text in e.warnings]

    @property
    def prior_variance(self) -> float:
        """The variance of a reading in units of J, against which a penalty counts as a prior."""
        return NoiseLevel(self.problem).variance(self._from_noise, self._squared_outputs)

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

    def input_warnings(self, experiment: ExperimentFit) -> list[str]:
        """Word what is doubtful about the noise of one experiment's inputs."""
        part, root = experiment.part, self._root(self.free, self.penalty)
        rows = -part.weight * root @ root[part.places].T
        errors = np.maximum(self.stderr, self.negligible)
        misfit = bool(experiment.misfit and experiment.misfit.is_plain)
        return experiment.inputs.warnings(self.box, self.mu, errors, rows.dot, misfit)

    def budget(self) -> dict[str, Shares]:
        """Split the standard error of each parameter and derived quantity among the sources."""
        inverse, budget = self.root @ self.root.T, {}
        shares = self.sources.shares(inverse)
        for i, name in enumerate(self.names):
            budget[name] = scaled_to(
                {s: each[i] for s, each in shares.items()}, float(self.stderr[i])
            )
        for name, error in self.derived_errors.items():
            row = self.derived.gradients.get(name, np.zeros(len(self.mu))) @ inverse
            budget[name] = scaled_to(self.sources.shares(row, self.derived.direct[name]), error)
        return budget

    def on_bounds(self) -> list[str]:
        box, mu = self.problem.box, self.mu
        sentences = [
            wording.on_bound(box.names[i], "lower" if mu[i] <= box.lower[i] else "upper", mu[i])
            for i in np.flatnonzero(~self.free & ~box.is_knot)
        ]
        for history, places in box.histories.items():
            if len(held := places[~self.free[places]]) and self._are_held_back(held):
                sentences.append(wording.history_on_bounds(history, len(held)))
        return sentences

    def _are_held_back(self, knots: np.ndarray) -> bool:
        """Tell whether the data ask for more than the bounds allow. A flux may rest at zero."""
        moving = self.free.copy()
        moving[knots] = True
        gain = float(np.square(self.gradient @ self._root(moving, self.penalty)).sum()) / 4
        variance = NoiseLevel(self.problem).variance(self._from_noise - gain, self._squared_outputs)
        visible = gain > NEGLIGIBLE**2 * self._squared_outputs
        return visible and histories.is_beyond_chance(gain, variance, len(knots))

    def _onto_bounds(self) -> np.ndarray:
        """Return the point, with those parameters on a bound that a last small step takes there."""
        bound = np.where(self.step < 0, self.problem.box.lower, self.problem.box.upper)
        gap = np.abs(bound - self.mu)
        arriving = (gap < _NEAR_BOUND * self.scales) & (np.abs(self.step) >= _ARRIVING * gap)
        return np.where(arriving, bound, self.mu)

    def _find_errors(self) -> None:
        box, rank = self.problem.box, Identifiability(self.gram, self.accuracy)
        self._warn_of_unidentifiable(rank)
        free = self._root(self.free, 0.0)
        # Short of the optimum, the residuals count as they are, not as a refit would leave them.
        gain = -float(self.gradient @ self.step) / 2
        contributions = self._contributions(gain <= _FAR_FROM_OPTIMUM * self.negligible_gain)
        self.sources = rough = self._sources(np.sum([e.covariance for e in contributions], axis=0))
        if self._roughness:
            self.sources = self._sources(rough.noise + self.prior_variance * self._roughness.matrix)
        score_covariance = self.sources.total
        root, scalars = rank.root, rank.identifiable & ~box.is_knot
        data_errors, correlation = _errors(root, score_covariance, rank.identifiable)
        self.stderr, self.correlation = data_errors, correlation
        self._warn_of_weak(scalars)
        unbiased = True
        if any(each.part.problem.prior for each in self.experiments):
            root = self._root(~rank.without_effect, self.penalty)
            errors, self.correlation = _errors(root, score_covariance, rank.identifiable)
            self.stderr = np.where(data_errors > box.upper - box.lower, data_errors, errors)
            shifts = free @ (self._spread(lambda each: each.penalty_gradient) @ free) / 2
            biased = np.abs(shifts) > np.maximum(data_errors, self.negligible)
            for i in np.flatnonzero(scalars & (biased | (2 * errors < data_errors))):
                self.warnings.append(wording.penalised(box.names[i], shifts[i], data_errors[i]))
            unbiased = not biased.any()
        self.root = root
        self.derived_errors |= self.derived.errors(rank, root, self.sources)
        undefined = (name for name in self.derived_errors if name not in self.derived.gradients)
        self.warnings += map(wording.undefined, undefined)
        seen = rank.root
        if self._roughness:
            seen = histories.seen_directions(rank.root, self._data_gram)
            self._distrust_smoothing(rank, rough)
        self.warnings += histories.poorly_fixed(box, self.mu, self.stderr, self.negligible)
        self._warn_of_disagreement(contributions, rank.identifiable, seen)
        for experiment in self.experiments:
            # Where a penalty holds the fit away from the data, no linear step can tell a cause.
            experiment.study_misfit(with_causes=unbiased)

    def _warn_of_unidentifiable(self, rank: Identifiability) -> None:
        box = self.box
        for index in np.flatnonzero(rank.without_effect & ~box.is_knot):
            self.warnings.append(wording.without_effect(box.names[index]))
        for confounding in rank.confoundings():
            if (knots := box.is_knot[confounding.members]).any():
                confounding = Confounding(confounding.members, None)
            if not knots.all() or len({box.labels[i] for i in confounding.members}) > 1:
                self.warnings.append(wording.confounded(confounding, box.labels, self.mu))

    def _distrust_smoothing(self, rank: Identifiability, sources: Sources) -> None:
        """Give all but the knots the errors that the data leave, if the histories may be rough."""
        box = self.box
        left = self.count - np.vdot(rank.root, self._data_gram @ rank.root)
        if left < _LEAST_FREEDOM and not NoiseLevel(self.problem).stated:
            self.warnings.append(wording.noise_unknown(box.histories))
        if box.is_knot.all():
            return
        alone = Identifiability(self._data_gram, self.accuracy)
        errors = np.where(
            box.is_knot, 0.0, _errors(alone.root, sources.total, alone.identifiable)[0]
        )
        leaning = errors > np.maximum(_LEANING * self.stderr, self.negligible)
        if leaning.any():
            names = [box.names[index] for index in np.flatnonzero(leaning)]
            self.warnings.append(wording.leaning(names, box.histories))
        self.stderr = np.maximum(self.stderr, errors)
        for name, error in self.derived.errors(alone, alone.root, sources).items():
            self.derived_errors[name] = max(self.derived_errors[name], error)

    def _contributions(self, refit: bool) -> list[Contribution]:
        freedom = self.count - unpenalised(self.box)
        pooled = self._total(lambda each: each.squared_residuals) / freedom
        contributions = []
        for experiment in self.experiments:
            part, evidence = experiment.part, experiment.evidence
            covariance = part.weight * experiment.score_covariance(self.free & refit, pooled)
            terms = evidence.gram, evidence.score, covariance
            contributions.append(Contribution(*map(part.spread, terms)))
        return contributions

    def _sources(self, noise: np.ndarray, among: Sequence[ExperimentFit] = ()) -> Sources:
        """Add the constants and inputs of these experiments, or of all, to the sensors' noise."""
        constants = dict.fromkeys(self.problem.quantities.sigmas, np.zeros(len(self.mu)))
        inputs = {}
        for experiment in among or self.experiments:
            part = experiment.part
            for name, change in experiment.constants.items():
                constants[name] = constants[name] + part.spread(change)
            for name, covariance in experiment.inputs.covariances.items():
                inputs[part.label(name)] = part.weight * part.spread(covariance)
        return Sources(noise, constants, inputs)

    def _warn_of_disagreement(
        self, found: list[Contribution], identifiable: np.ndarray, root: np.ndarray
    ) -> None:
        negligible = np.where(identifiable, self.negligible, np.inf)
        found = [
            own._replace(covariance=self._sources(own.covariance, [experiment]).total)
            for own, experiment in zip(found, self.experiments, strict=True)
        ]
        if worst := worst_disagreement(found, root, negligible):
            shown = histories.worst_knots(self.box, np.abs(worst.shifts))
            moves = [
                (self.names[i], worst.shifts[i], worst.errors[i])
                for i in np.flatnonzero(worst.shifts * shown)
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
        linked &= ~(box.is_knot | box.is_knot[:, None])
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
