"""Evidence reading by reading, where each sensor has noise of its own."""

import math

import numpy as np

from trrbml.models.protocol import Linearisation
from trrbml.problem.observations import Observations, Table
from trrbml.uncertainty import coupling
from trrbml.uncertainty.evidence import (
    ALL_OUTPUTS,
    FEW_OUTPUTS,
    NEGLIGIBLE,
    UNRESOLVED,
    Mismatch,
    Smoothing,
    resolution,
)
from trrbml.uncertainty.noise import Noise, Residuals, estimate, long_run_variance
from trrbml.uncertainty.sensor import Sensor, rms, sensors_of

_SWEEPS = 6
"""The sensors' weights are estimated from the residuals so many times in turn."""
_QUIET = 0.05
"""Residuals below this share of a stated sigma are not the noise that it states."""
_RESOLVED = 0.3
"""Residuals below this share of what is visible, or of sigma, are not searched for a cause."""
_EXCESS = 1.5
"""Residuals within this factor of a stated sigma agree with it."""
_SQUARED_SCORE = 12.0
"""Beyond that, their excess must have this squared score, so that chance is no explanation."""
_LEAST_FREEDOM = 2.0
"""With fewer degrees of freedom, a sensor takes the noise level of all sensors together."""
_FEWEST_TO_WEIGH, _READINGS_PER_PARAMETER = 8, 4
"""A sensor needs so many readings, and so many more per parameter, to get a weight of its own."""
_LEAST_VARIANCE = 1e-8
"""No sensor counts as quieter than this share of the pooled variance."""
_ROUNDING = 1e-14
"""An eigenvalue below this share of the largest is rounding error."""


class SensorEvidence:
    """The ``Evidence`` of sensors that each have their own noise."""

    def __init__(self, observations: Observations, linear: Linearisation) -> None:
        every, size = list(sensors_of(observations, linear)), len(linear.derivatives)
        self.rms = {sensor.name: sensor.rms for sensor in every}
        if observations.names is None and observations.size > FEW_OUTPUTS and every:
            counts = [len(sensor.times) for sensor in every]
            mean = np.average(np.square(list(self.rms.values())), weights=counts)
            self.rms = {ALL_OUTPUTS: math.sqrt(mean)}
        for table in observations.tables:
            if table.product is not None:
                _weigh_together(every, table)
        self.sensors = [sensor for sensor in every if sensor.weight > 0]
        self.count = sum(len(sensor.times) for sensor in self.sensors)
        self.gram, self.score = np.zeros((size, size)), np.zeros(size)
        for sensor in self.sensors:
            self.gram += sensor.changes.T @ sensor.influence
            self.score += sensor.residual @ sensor.influence
        self.noises: list[Noise] = []
        """Each sensor's noise, once ``score_covariance`` has estimated it."""
        self.is_coupled = False
        """Whether it has found the sensors' noise to be correlated, beyond chance."""
        offsets = observations.operator.offsets
        self.resolution = resolution(
            sum(s.weight * float(np.sum((s.scales * s.output) ** 2)) for s in every),
            sum(s.weight * float(s.scales @ s.scales) * offsets[s.index] ** 2 for s in every),
        )

    def score_covariance(
        self, root: np.ndarray, smoothing: Smoothing | None
    ) -> tuple[np.ndarray, list[Mismatch]]:
        weights, root, residuals, pooled = self._refit(root, smoothing)
        whitened, mismatches, self.noises = [], [], []
        for sensor, weight, residual in zip(self.sensors, weights, residuals, strict=True):
            changes = sensor.changes @ root
            sample = Residuals.of(residual, changes, weight * changes)
            noise = Noise.white(sensor.times, pooled / sensor.weight)
            if sample.degrees_of_freedom >= _LEAST_FREEDOM:
                noise = estimate(sensor.times, [sample], len(residuals))
            if mismatch := self._mismatch(sensor, residual, noise):
                mismatches.append(mismatch)
            if sensor.sigma is not None:
                noise = Noise(noise.covariance, (sensor.sigma * sensor.inflation) ** 2)
                if rms(residual) < _QUIET * math.sqrt(noise.variance):
                    noise, residual = Noise.white(sensor.times, sensor.sigma**2), 0 * residual
            whitened.append(coupling.Whitened.of(residual, sensor.influence, noise))
            self.noises.append(noise)
        covariance, self.is_coupled = coupling.score_covariance(whitened)
        return covariance, mismatches

    def white_score_covariance(self) -> np.ndarray:
        variances = [noise.variance for noise in self.noises]
        variances = variances or [(s.sigma or rms(s.residual)) ** 2 for s in self.sensors]
        pairs = zip(variances, self.sensors, strict=True)
        return np.sum([variance * s.influence.T @ s.influence for variance, s in pairs], axis=0)

    def _refit(
        self, root: np.ndarray, smoothing: Smoothing | None
    ) -> tuple[list[float], np.ndarray, list[np.ndarray], float]:
        """Return the weights, root and residuals of a linear refit, and the pooled variance.

        It weighs each sensor by its own noise. Otherwise the error that a noisy sensor causes in
        the parameters would show in a quiet one, as a drift.
        """
        sensors, size = self.sensors, root.shape[1]
        changes = [sensor.changes @ root for sensor in sensors]
        weights, pooled = [sensor.weight for sensor in sensors], 0.0
        held = Smoothing(np.zeros((size, size)), np.zeros(size))
        if smoothing:
            held = Smoothing(root.T @ smoothing.gram @ root, smoothing.score @ root)
        fitted = size - float(np.trace(held.gram))  # The effective number of parameters.
        own = [(x.T @ x, s.residual @ x) for s, x in zip(sensors, changes, strict=True)]
        reweighed = [i for i, s in enumerate(sensors) if has_own_level(s, fitted)]
        for sweep in range(_SWEEPS if reweighed and len(sensors) > 1 else 1):
            # A lighter sensor must not be smoothed more, as that would grow its residuals in turn.
            least_share = min([1.0, *(w / s.weight for w, s in zip(weights, sensors, strict=True))])
            gram, score = least_share * held.gram, least_share * held.score
            for weight, (own_gram, own_score) in zip(weights, own, strict=True):
                gram += weight * own_gram
                score += weight * own_score
            values, vectors = np.linalg.eigh(gram)
            turn = vectors / np.sqrt(np.maximum(values, _ROUNDING * values.max(initial=0)))
            step = turn @ (score @ turn)
            residuals = [s.residual - x @ step for s, x in zip(sensors, changes, strict=True)]
            used = list(weights)
            if sweep == 0:
                pooled = float(np.dot(weights, [r @ r for r in residuals]))
                pooled /= max(self.count - fitted, 1)
            for index in reweighed if pooled else ():
                least = _LEAST_VARIANCE * pooled / sensors[index].weight
                weights[index] = pooled / max(long_run_variance(residuals[index]), least)
        return used, root @ turn, residuals, pooled

    def _mismatch(self, sensor: Sensor, residual: np.ndarray, noise: Noise) -> Mismatch | None:
        size = rms(residual) / sensor.inflation
        excess = size / (sensor.sigma or math.inf)
        if excess > _EXCESS:
            # Wilson and Hilferty: the cube root of a chi-square is nearly normal.
            variance = 2 / (9 * noise.covariance.degrees_of_freedom())
            score = (excess ** (2 / 3) - 1 + variance) / math.sqrt(variance)
            unlikely = score > math.sqrt(_SQUARED_SCORE + 2 * math.log(len(self.sensors)))
            return Mismatch(sensor.name, excess) if unlikely or noise.systematic else None
        if not noise.systematic or 0 < excess < _QUIET:
            return None
        return Mismatch(sensor.name) if size > self.least_visible(sensor) else None

    def is_resolved(self, sensor: Sensor) -> bool:
        """Tell whether a sensor's residuals exceed the errors of the solver and the grids."""
        size = rms(sensor.scales * (sensor.output - sensor.values))
        return size > _RESOLVED * min(self.least_visible(sensor), sensor.sigma or math.inf)

    def least_visible(self, sensor: Sensor) -> float:
        """Return the size below which a sensor's residuals are not worth a warning."""
        levels = np.diff(np.unique(sensor.values))
        rounding = levels.min() / 2 if len(levels) > 1 else 0.0
        unresolved = UNRESOLVED * self.resolution / math.sqrt(sensor.weight * self.count)
        return float(max(NEGLIGIBLE * np.ptp(sensor.output), rounding, unresolved))


def has_own_level(sensor: Sensor, parameters: float) -> bool:
    """Tell whether a sensor's level of noise is unknown, and it has enough readings to show it."""
    fewest = _FEWEST_TO_WEIGH + _READINGS_PER_PARAMETER * parameters
    return not sensor.sigma and len(sensor.times) > fewest


def _weigh_together(sensors: list[Sensor], table: Table) -> None:
    """Apply a product that is not diagonal, which mixes the sensors that are read together."""
    columns = {int(output): column for column, output in enumerate(table.columns)}
    sensors = [sensor for sensor in sensors if sensor.index in columns]
    places = [(np.searchsorted(table.times, s.times), columns[s.index]) for s in sensors]
    for parameter in range(sensors[0].changes.shape[1]):
        changes = np.zeros((len(table.times), len(columns)))
        for sensor, place in zip(sensors, places, strict=True):
            changes[place] = sensor.changes[:, parameter]
        weighted = table.weigh(changes)
        for sensor, place in zip(sensors, places, strict=True):
            sensor.influence[:, parameter] = weighted[place]
