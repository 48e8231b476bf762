"""The warnings that the model does not fit the readings, with the likely cause."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from trrbml.errors import InputError
from trrbml.models.protocol import Local
from trrbml.problem.experiment import Experiment
from trrbml.problem.losses import DEVIATIONS_PER_MEDIAN, scatter
from trrbml.problem.problem import Problem, with_experiment
from trrbml.problem.terms import VectorTerms
from trrbml.uncertainty import wording
from trrbml.uncertainty.causes import Diagnosis, diagnose
from trrbml.uncertainty.evidence import FEW_OUTPUTS, Evidence, Mismatch
from trrbml.uncertainty.sensor import Sensor, rms
from trrbml.uncertainty.sensors import SensorEvidence

_AT_THE_START = 0.01
"""A reading within this share of the run shows the initial state."""
_CONTRADICTION, _PLAIN_CONTRADICTION = 5.0, 8.0
"""It contradicts that state beyond so many times the noise, or, where the model does not fit, so
many times the scatter between neighbouring residuals."""
_LEAP, _FEWEST_FOR_LEAPS = 20.0, 12
"""Among so many readings, one leaps if its residual changes by this multiple of the median step."""
_BURST, _BURST_SHARE, _FEWEST_FOR_BURSTS = 8.0, 0.7, 30
"""Among so many readings, a burst is residuals beyond the first multiple of the usual size, which
together make up the second share of the squares."""
_STEP_DELAY = 1.2
"""A lag or a shift below so many Euler steps may be the error of the step."""


class Misfit:
    """What the residuals of a fit say against its model."""

    def __init__(
        self,
        problem: Problem,
        local: Local,
        evidence: Evidence,
        root: np.ndarray | None,
        mismatches: list[Mismatch],
        relaxation: np.ndarray | None,
    ) -> None:
        """``root`` spans the parameters, if a cause is to be sought along with them.

        ``relaxation`` is the response to a unit initial state, if that is known already.
        """
        self._mismatches = mismatches
        self._diagnosis: Diagnosis | None = None
        self._leaps: list[tuple[str, float]] = []
        self._bursts: list[tuple[str, float, float]] = []
        self._first: list[tuple[str, float, float]] = []
        experiment = problem.experiment
        self._start = experiment.start
        few = experiment.observations.names or experiment.observations.size <= FEW_OUTPUTS
        if not isinstance(evidence, SensorEvidence) or not few or not evidence.sensors:
            return
        self._sensors = sensors = evidence.sensors
        for sensor in sensors if experiment.observations.loss == "squares" else ():
            if (time := _leap(sensor, evidence.least_visible(sensor))) is not None:
                self._leaps.append((sensor.name, experiment.start + time))
            elif burst := _burst(sensor, evidence.least_visible(sensor)):
                self._bursts.append((sensor.name, experiment.start + burst[0], burst[1]))
        if root is not None and any(evidence.is_resolved(sensor) for sensor in sensors):
            relaxation = _relaxation(problem, local) if relaxation is None else relaxation
            self._diagnosis = diagnose(sensors, root, relaxation, bool(mismatches))
        if experiment.observations.operator.from_start:
            self._first = [
                (s.name, s.offset + s.values[0], s.offset + s.output[0])
                for s in sensors
                if s.times[0] <= _AT_THE_START * experiment.scheme.span
                and self._contradicts_start(s, evidence.least_visible(s))
            ]

    @property
    def is_plain(self) -> bool:
        """Whether the residuals themselves are not noise."""
        return bool(self._mismatches)

    def warnings(
        self,
        errors: Mapping[str, float],
        in_whole: Callable[[np.ndarray], np.ndarray],
        step: float,
        coarse: bool,
    ) -> list[str]:
        """Word the findings, given the Euler ``step`` or zero, and whether a grid is ``coarse``.

        ``in_whole`` turns a move of this experiment's own optimum into one of the whole fit.
        """
        diagnosis, mismatches = self._diagnosis, self._mismatches
        causes = diagnosis.causes if diagnosis else []
        if causes and all(cause.kind in ("lag", "shift") for cause in causes):
            # Euler steps delay the model by up to a step, and a late start is no small shift.
            by_step = all(abs(cause.size) < _STEP_DELAY * step for cause in causes)
            diagnosis = None if self._first or (by_step and coarse) else diagnosis
            coarse |= by_step
        if diagnosis and not mismatches:
            suspects = [cause.sensor for cause in diagnosis.causes]
            names = [s.name for s in self._sensors if s.name in suspects or None in suspects]
            mismatches = [Mismatch(name) for name in names]
        sentences = wording.mismatched(mismatches)
        if diagnosis:
            diagnosis = replace(diagnosis, moves=in_whole(diagnosis.moves))
            sizes = np.array(list(errors.values()))
            sentences.append(wording.diagnosed(diagnosis, list(errors), sizes, coarse))
        if self._leaps:
            sentences.append(wording.leaps(self._leaps))
        if self._bursts and not (mismatches or self._first):
            sentences.append(wording.bursts(self._bursts))
        if self._first:
            sentences.append(wording.late_start(self._first, self._start))
        return sentences

    def _contradicts_start(self, sensor: Sensor, least: float) -> bool:
        residuals, diagnosis = sensor.output - sensor.values, self._diagnosis
        if len(residuals) < 3:
            return False
        first = float(residuals[0])
        first = min(first, first - float(sensor.from_constants[0] / sensor.scales[0]), key=abs)
        if diagnosis and diagnosis.complete:  # An offset may account for it.
            causes = [c for c in diagnosis.causes if (c.kind, c.sensor) == ("offset", sensor.name)]
            first = min(first, first + sum(cause.size for cause in causes), key=abs)
        # A spike is no contradiction: the next reading must stay on the same side of the state.
        if (sensor.output[0] - sensor.values[1]) * first < first**2 / 2:
            return False
        residuals, first = sensor.scales * residuals, sensor.scales[0] * first
        noise = DEVIATIONS_PER_MEDIAN * float(np.median(np.abs(residuals)))
        allowed = _CONTRADICTION * max(noise, sensor.sigma or 0.0)
        if self._mismatches or diagnosis:
            allowed = min(
                allowed, _PLAIN_CONTRADICTION * max(scatter(residuals), sensor.sigma or 0.0)
            )
        return abs(first) > max(allowed, least)


def _leap(sensor: Sensor, least: float) -> float | None:
    """Return when the readings first leap away from a model that does not, if they ever do."""
    if len(sensor.times) < _FEWEST_FOR_LEAPS:
        return None
    # A step between two readings is as uncertain as the worse of them.
    scales = np.minimum(sensor.scales[1:], sensor.scales[:-1])
    steps = scales * np.abs(np.diff(sensor.residual / sensor.scales))
    limit = max(_LEAP * float(np.median(steps)), _LEAP * least, rms(sensor.residual))
    leaps = np.flatnonzero((steps > limit) & (scales * np.abs(np.diff(sensor.output)) < steps / 2))
    return float(sensor.times[leaps[0] + 1]) if len(leaps) else None


def _burst(sensor: Sensor, least: float) -> tuple[float, float] | None:
    """Return when a few residuals dwarf all the others, and by what factor, if they ever do."""
    sizes = np.abs(sensor.residual)
    usual = max(DEVIATIONS_PER_MEDIAN * float(np.median(sizes)), sensor.sigma or 0.0, least / 2)
    large = sizes[sizes > _BURST * usual]
    if len(sizes) < _FEWEST_FOR_BURSTS or not large @ large > _BURST_SHARE * (sizes @ sizes):
        return None
    return float(sensor.times[sizes.argmax()]), float(sizes.max() / max(usual, 1e-300))


def _relaxation(problem: Problem, local: Local) -> np.ndarray | None:
    """Return the outputs of a body that starts at one everywhere, and has no inputs."""
    experiment, box = problem.experiment, problem.box
    assert isinstance(experiment, Experiment)
    observations, size, steps = experiment.observations, experiment.size, experiment.scheme.steps
    operator = replace(
        observations.operator,
        matrices=[
            sp.eye_array(size, format="csr") if matrix is None else matrix
            for matrix in observations.operator.matrices
        ],
        direct=VectorTerms.checked("sensors", [], box, observations.size, steps + 1),
        offsets=np.zeros(observations.size),
        from_start=True,
    )
    relaxing = replace(
        experiment,
        sources=VectorTerms.checked("sources", [], box, size, steps),
        initial=np.ones(size),
        observations=replace(observations, operator=operator, tables=()),
    )
    try:
        model = local.varied(with_experiment(problem, relaxing))
        return model.course(model.at(local.solution.mu, model.checking_tolerance)).values
    except InputError:  # There is no memory for it.
        return None
