"""How an experiment's residuals respond when its problem or its parameters are varied."""

from collections.abc import Mapping, Sequence

import numpy as np

from trrbml.errors import InputError
from trrbml.models.hierarchy import experiment_model
from trrbml.problem.problem import Problem, variations
from trrbml.uncertainty import wording
from trrbml.uncertainty.sensor import Sensor

_STEP = 0.25
"""A constant is varied by this share of its sigma, to either side."""

Changes = list[np.ndarray]
"""A change of the residuals, with an array for each sensor, scaled as its sensitivities are."""


def course_at(problem: Problem, mu: np.ndarray) -> np.ndarray:
    """Solve once at full accuracy, and return all outputs over the run, less their offsets."""
    model = experiment_model(problem, "auto", once=True)
    return model.course(model.at(mu)).values


def changes_to(problem: Problem, mu: np.ndarray, sensors: Sequence[Sensor]) -> Changes:
    """Return how the sensors' residuals differ in this problem, at these parameters."""
    course = course_at(problem, mu)
    found = {series.output: series for series in problem.experiment.observations.series()}
    changes = []
    for sensor in sensors:
        series = found[sensor.index]
        output = series.sampling @ course[-series.sampling.shape[1] :, sensor.index]
        changes.append(sensor.scales * ((output - sensor.output) - (series.values - sensor.values)))
    return changes


def score_of(changes: Changes, sensors: Sequence[Sensor]) -> np.ndarray:
    """Return what a change of the residuals adds to the score."""
    pairs = zip(changes, sensors, strict=True)
    return np.asarray(sum(change @ sensor.influence for change, sensor in pairs))


def constant_effects(
    problem: Problem, mu: np.ndarray, sensors: Sequence[Sensor], sigmas: Mapping[str, float]
) -> tuple[dict[str, Changes], list[str]]:
    """Return how one sigma of each of this experiment's constants changes the residuals.

    A constant that cannot be varied to either side is left out, with a warning.
    """
    effects, warnings, varied = dict[str, Changes](), list[str](), None
    for name in (name for name in sigmas if name in problem.quantities.constants and sensors):
        varied = varied or variations(problem)
        assert varied
        slopes, reason = [], ""
        for step in (_STEP, -_STEP):
            try:
                other = varied.with_constants({name: step * sigmas[name]})
                slopes.append([change / step for change in changes_to(other, mu, sensors)])
            except InputError as error:
                reason = str(error)
        if slopes:
            effects[name] = [np.mean(sides, axis=0) for sides in zip(*slopes, strict=True)]
        else:
            warnings.append(wording.constant_not_counted(name, reason))
    return effects, warnings
