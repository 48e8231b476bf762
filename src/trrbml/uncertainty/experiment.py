"""What one experiment's readings contribute to the errors of a fit."""

from collections.abc import Mapping

import numpy as np

from trrbml.models.local import local
from trrbml.models.protocol import Local
from trrbml.models.spikes import spike_loss
from trrbml.problem.parts import Part, states_noise
from trrbml.problem.roughness import Roughness
from trrbml.uncertainty import fields, wording
from trrbml.uncertainty.aside import set_constants_aside
from trrbml.uncertainty.evidence import Evidence, Mismatch, Smoothing
from trrbml.uncertainty.histories import seen_directions
from trrbml.uncertainty.inputs import InputNoise
from trrbml.uncertainty.misfit import Misfit
from trrbml.uncertainty.rank import Identifiability
from trrbml.uncertainty.responses import constant_effects, score_of
from trrbml.uncertainty.sensors import SensorEvidence

_ROUGH = 1e-5
"""A relative error from rounding beyond this draws a warning, unless the noise hides it."""
_LEAST_FREEDOM = 4
"""With fewer readings beyond its parameters, an experiment among others cannot show its noise."""


class ExperimentFit:
    """One experiment's residuals and sensitivities, unweighted and by its own parameters."""

    def __init__(
        self,
        part: Part,
        all_mu: np.ndarray,
        solver: str,
        roughness: Roughness,
        sigmas: Mapping[str, float],
        kept: Local | None,
    ) -> None:
        """``sigmas`` are those of all uncertain constants. ``kept`` is what the fit has left."""
        problem, mu = part.problem, all_mu[part.places]
        observations = problem.experiment.observations
        # Any solver gives the same solution, and "auto" is never slower than marching.
        repeats = solver == "multigrid" or (
            solver == "krylov" and problem.experiment.scheme.uniform
        )
        self.part, self.mu, self.solver = part, mu, solver if repeats else "auto"
        self.local = kept or local(problem, mu, self.solver)
        self._smoothing: Smoothing | None = None
        if roughness and (own := roughness.matrix[np.ix_(part.places, part.places)]).any():
            score = roughness.gradient(all_mu)[part.places] / 2
            self._smoothing = Smoothing(own / part.weight, score / part.weight)
        is_field = fields.suits(observations) and not problem.box.histories
        kind = fields.FieldEvidence if is_field else SensorEvidence
        linear, solution = self.local.linearise(), self.local.solution
        self._relaxation = linear.relaxation
        self.evidence: Evidence = kind(observations, linear)
        self.spike_loss = spike_loss(observations, linear) if problem.box.histories else 0.0
        evidence = self.evidence
        self.sensors = evidence.sensors if isinstance(evidence, SensorEvidence) else []
        self.penalty_gradient = problem.prior.gradient(mu)
        self.penalty = problem.prior.hessian(mu) / 2
        squares = observations.loss == "squares"
        self.gradient = 2 * evidence.score + self.penalty_gradient if squares else solution.gradient
        self.value, self.reducible = solution.value, solution.reducible
        self.squared_residuals = solution.value - problem.prior.value(mu)
        self.squared_outputs, self.noise_variance = (
            solution.squared_outputs,
            solution.noise_variance,
        )
        self.accuracy = evidence.resolution / np.maximum(np.abs(mu), problem.box.slopes(mu))
        self.warnings = list(linear.warnings)
        self.misfit: Misfit | None = None
        self.noise_covariance: np.ndarray | None = None
        """What ``score_covariance`` has found."""
        self._mismatches: list[Mismatch] = []
        error = solution.cancellation
        if error > _ROUGH and error**2 * self.squared_outputs > self.noise_variance:
            self.warnings.append(wording.cancelled(error))

        del linear
        self.effects, uncounted = constant_effects(problem, mu, self.sensors, sigmas)
        """How one sigma of each constant changes the residuals."""
        self.warnings += uncounted
        self.constants = {name: score_of(c, self.sensors) for name, c in self.effects.items()}
        """What one sigma of each constant adds to the score."""
        self.inputs = InputNoise(problem, mu, self.sensors, evidence.gram, self._smoothing)
        evidence.gram = evidence.gram - self.inputs.gram
        if not problem.prior:  # Then the term only corrects the score for the inputs' noise.
            evidence.score = evidence.score + self.penalty_gradient / 2
            self.penalty_gradient = np.zeros(len(mu))

    def score_covariance(self, moving: np.ndarray, pooled: float) -> np.ndarray:
        """Estimate it from the residuals that a refit of the ``moving`` parameters would leave.

        That refit is of this experiment alone, so that a disagreement with the others does not pass
        for its noise. If too few residuals are left, the ``pooled`` variance of all serves.
        """
        evidence, root = self.evidence, self._root(moving[self.part.places])
        fitted = np.vdot(root, evidence.gram @ root) if self._smoothing else root.shape[1]
        if self.part.name and evidence.count < fitted + _LEAST_FREEDOM:
            if not states_noise(self.part.problem):
                self.warnings.append(wording.borrowed_noise(evidence.count))
                variance = pooled / self.part.weight + evidence.resolution**2
                self.noise_covariance = variance * evidence.gram
                return self.noise_covariance
            root = root[:, :0]
        if self.effects:
            set_constants_aside(self.sensors, self.effects, root, self._smoothing)
        covariance, self._mismatches = evidence.score_covariance(root, self._smoothing)
        # The second term is the error without noise.
        self.noise_covariance = covariance + evidence.resolution**2 * evidence.gram
        return self.noise_covariance

    def study_misfit(self, with_causes: bool) -> None:
        """Look into what ``score_covariance`` has found in the residuals."""
        root = self._root(np.ones(len(self.mu), bool)) if with_causes else None
        if root is not None and self._smoothing:
            root = seen_directions(root, self.evidence.gram)
        self.misfit = Misfit(
            self.part.problem, self.local, self.evidence, root, self._mismatches, self._relaxation
        )

    def beyond_own_step(self, move: np.ndarray) -> np.ndarray:
        """Return the change of its gradient that would add the rest of ``move`` to its own step."""
        return -2 * (self.evidence.gram @ move + self.evidence.score)

    def _root(self, moving: np.ndarray) -> np.ndarray:
        gram = self.evidence.gram + (self._smoothing.gram if self._smoothing else 0.0)
        return Identifiability(gram * moving * moving[:, None], self.accuracy).root
