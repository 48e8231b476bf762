"""How an experiment's residuals respond when its problem or its parameters are varied."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial

import numpy as np

from trrbml.errors import InputError
from trrbml.models.hierarchy import experiment_model
from trrbml.problem.problem import Problem, variations
from trrbml.uncertainty import wording
from trrbml.uncertainty.rank import Identifiability
from trrbml.uncertainty.sensor import Sensor

_STEP = 0.25
"""A constant is varied by this share of its sigma, to either side."""
_LOPSIDED, _FLAT = 0.4, 0.02
"""If one slope is below the first share of the other, that may be a jump. If it is no jump, a slope
below the second share counts as none."""
_JUMPS = 1.6
"""At a jump, half the step gives at least this multiple of the slope."""
_FAR, _BENT = 2.0, 1.5
"""An effect is not linear if, so many sigmas out, it leaves the line by so many standard errors."""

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

    A constant that cannot be varied to either side is left out, with a warning. One whose effect is
    far from linear draws a warning too.
    """
    names = [name for name in sigmas if name in problem.quantities.constants and sensors]
    if not names:
        return {}, []
    varied, reasons = variations(problem), dict[str, str]()
    ends = np.cumsum([len(sensor.times) for sensor in sensors])[:-1]
    weights = np.concatenate([np.full(len(s.times), np.sqrt(s.weight)) for s in sensors])

    def slope(name: str, step: float) -> np.ndarray | None:
        assert varied
        try:
            other = varied.with_constants({name: step * sigmas[name]})
            return np.asarray(weights * np.concatenate(changes_to(other, mu, sensors)) / step)
        except InputError as error:
            reasons[name] = str(error)
            return None

    sides = {name: found for name in names if (found := _sides(partial(slope, name)))}
    warnings = [wording.constant_not_counted(n, reasons[n]) for n in names if n not in sides]
    warnings += map(wording.constant_not_linear, _bent(sides, slope, sensors, weights))
    effects = {name: np.mean(each, axis=0) / weights for name, each in sides.items()}
    return {name: np.split(effect, ends) for name, effect in effects.items()}, warnings


def _sides(slope: Callable[[float], np.ndarray | None]) -> list[np.ndarray]:
    """Return the slopes to those sides on which the model follows the constant.

    A switch that moves to before the run has no effect, or else upsets a steady start at once.
    """
    found = {step: each for step in (_STEP, -_STEP) if (each := slope(step)) is not None}
    if len(found) == 2:
        sizes = {step: np.linalg.norm(each) for step, each in found.items()}
        flat, steep = sorted(sizes, key=lambda step: sizes[step])
        if sizes[flat] < _LOPSIDED * sizes[steep]:
            nearer = slope(steep / 2)
            if nearer is not None and np.linalg.norm(nearer) > _JUMPS * sizes[steep]:
                del found[steep]
            elif sizes[flat] < _FLAT * sizes[steep]:
                del found[flat]
    return list(found.values())


def _bent(
    sides: Mapping[str, list[np.ndarray]],
    slope: Callable[[str, float], np.ndarray | None],
    sensors: Sequence[Sensor],
    weights: np.ndarray,
) -> Iterator[str]:
    """Yield the constants that would move a parameter far from where their mean slope says."""
    design = weights[:, None] * np.vstack([sensor.changes for sensor in sensors])
    root = Identifiability(design.T @ design, np.zeros(design.shape[1])).root
    residual = weights * np.concatenate([sensor.residual for sensor in sensors])

    def move(change: np.ndarray) -> np.ndarray:
        return np.asarray(root @ (change @ design @ root))

    variances = np.mean(residual**2) * np.square(root).sum(axis=1)
    errors = np.sqrt(sum((move(np.mean(each, axis=0)) ** 2 for each in sides.values()), variances))
    for name, own in sides.items():
        # On a parabola, the slopes part in proportion to the step.
        if np.any(np.abs(move(own[0] - own[-1])) * _FAR**2 / _STEP > 2 * _BENT * errors):
            up, down = slope(name, _FAR), slope(name, -_FAR)
            if up is None or down is None:
                continue
            if np.any(np.abs(move(up - down)) * _FAR > 2 * _BENT * errors):
                yield name
