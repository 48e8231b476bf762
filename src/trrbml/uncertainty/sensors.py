"""Evidence reading by reading, where each sensor has noise of its own.

A robust loss enters as in Huber's sandwich: a residual r becomes psi(r) / mean psi', and its
weight is multiplied by mean psi', where psi is half the slope of the loss.
"""

import math
from collections.abc import Iterator

import numpy as np

from trrbml.limits import check_memory
from trrbml.linalg.field import Field
from trrbml.models.protocol import Linearisation
from trrbml.problem.losses import robust
from trrbml.problem.observations import Observations, Series, Table
from trrbml.uncertainty import coupling
from trrbml.uncertainty.covariance import NoiseCovariance
from trrbml.uncertainty.evidence import (
    ALL_OUTPUTS,
    FEW_OUTPUTS,
    NEGLIGIBLE,
    UNRESOLVED,
    Mismatch,
    resolution,
)
from trrbml.uncertainty.noise import Noise, Residuals, estimate

_BLOCK_ENTRIES = 2_000_000
"""The outputs are expanded to all steps in blocks of about this many entries."""
_WORKING_COPIES = 6
"""The analysis holds about so many copies of the sensitivities at the readings."""
_SWEEPS = 6
"""The sensors' weights are estimated from the residuals so many times in turn."""
_QUIET = 0.05
"""Residuals below this share of a stated sigma are not the noise that it states."""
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
_LARGEST_LAG_ONE = 0.9
"""The rough long-run variance counts a lag-one correlation up to this."""
_INLIERS = 0.25
"""For the errors, a robust loss's scale is widened until it covers this share of the residuals."""
_SPIKE = 6.0
"""A residual beyond this multiple of the median one is an outlier."""
_ROUNDING = 1e-14
"""An eigenvalue below this share of the largest is rounding error."""


class Sensor:
    """One sensor's residuals, and the sensitivities of its output at its readings."""

    def __init__(self, name: str, loss: str, series: Series, columns: np.ndarray) -> None:
        """Take the sensitivities at the steps from ``columns``, and the output from the last."""
        self.name, self.sigma, self.values = name, series.sigma, series.values
        self.index, self.times = series.output, series.times
        sampled = series.sampling @ columns
        self.changes, self.output = sampled[:, :-1], sampled[:, -1]
        self.residual, self.weight = self.output - series.values, series.weight
        self.rms = _rms(self.residual)
        self.inflation = 1.0
        """The size of ``residual`` over that of the plain residuals without their spikes."""
        if series.loss_scale is not None:
            self._apply_loss(loss, series.loss_scale)
        self.influence = self.weight * self.changes

    def _apply_loss(self, loss: str, scale: float) -> None:
        sizes = np.abs(self.residual)
        # The mean curvature is a density at zero, which needs some residuals within the scale.
        wide = max(scale, float(np.quantile(sizes, _INLIERS)))
        _, shrinkage, curvature = robust(loss, self.residual, np.array(wide))
        self.residual = self.residual * shrinkage / curvature.mean()
        self.weight *= curvature.mean() * scale / wide
        if typical := _rms(sizes[sizes <= _SPIKE * np.median(sizes)]):
            self.inflation = _rms(self.residual) / typical


class SensorEvidence:
    """The ``Evidence`` of sensors that each have their own noise."""

    def __init__(self, observations: Observations, linear: Linearisation) -> None:
        every, size = list(_sensors(observations, linear)), len(linear.derivatives)
        self.rms = {sensor.name: sensor.rms for sensor in every}
        if observations.names is None and observations.size > FEW_OUTPUTS and every:
            counts = [len(sensor.times) for sensor in every]
            mean = np.average(np.square(list(self.rms.values())), weights=counts)
            self.rms = {ALL_OUTPUTS: math.sqrt(mean)}
        for table in observations.tables:
            if table.product is not None:
                _weigh_together(every, table)
        self._sensors = [sensor for sensor in every if sensor.weight > 0]
        self.count = sum(len(sensor.times) for sensor in self._sensors)
        self.gram, self.score = np.zeros((size, size)), np.zeros(size)
        for sensor in self._sensors:
            self.gram += sensor.changes.T @ sensor.influence
            self.score += sensor.residual @ sensor.influence
        offsets = observations.operator.offsets
        self.resolution = resolution(
            sum(s.weight * float(s.output @ s.output) for s in every),
            sum(s.weight * len(s.times) * offsets[s.index] ** 2 for s in every),
        )

    def score_covariance(self, root: np.ndarray) -> tuple[np.ndarray, list[Mismatch]]:
        weights, root, residuals, pooled = self._refit(root)
        whitened, mismatches = [], []
        for sensor, weight, residual in zip(self._sensors, weights, residuals, strict=True):
            changes = sensor.changes @ root
            sample = Residuals.of(residual, changes, weight * changes)
            noise = Noise(NoiseCovariance(sensor.times), pooled / sensor.weight)
            if sample.degrees_of_freedom >= _LEAST_FREEDOM:
                noise = estimate(sensor.times, [sample], len(residuals))
            if mismatch := self._mismatch(sensor, residual, noise):
                mismatches.append(mismatch)
            covariance, level = noise.covariance, math.sqrt(noise.variance)
            if sensor.sigma is not None:
                level = sensor.sigma * sensor.inflation
                if _rms(residual) < _QUIET * level:
                    covariance, level, residual = (
                        NoiseCovariance(sensor.times),
                        sensor.sigma,
                        0 * residual,
                    )
            innovations = covariance.whiten(residual[:, None])[:, 0]
            influence = level * covariance.apply_root_transpose(sensor.influence)
            whitened.append(coupling.Whitened(sensor.times, innovations, influence))
        return coupling.score_covariance(whitened), mismatches

    def _refit(self, root: np.ndarray) -> tuple[list[float], np.ndarray, list[np.ndarray], float]:
        """Return the weights, root and residuals of a linear refit, and the pooled variance.

        It weighs each sensor by its own noise. Otherwise the error that a noisy sensor causes in
        the parameters would show in a quiet one, as a drift.
        """
        sensors, size = self._sensors, root.shape[1]
        changes = [sensor.changes @ root for sensor in sensors]
        weights, pooled = [sensor.weight for sensor in sensors], 0.0
        fewest = _FEWEST_TO_WEIGH + _READINGS_PER_PARAMETER * size
        reweighed = [i for i, s in enumerate(sensors) if not s.sigma and len(s.times) > fewest]
        for sweep in range(_SWEEPS if reweighed and len(sensors) > 1 else 1):
            gram, score = np.zeros((size, size)), np.zeros(size)
            for sensor, weight, change in zip(sensors, weights, changes, strict=True):
                gram += weight * change.T @ change
                score += weight * sensor.residual @ change
            values, vectors = np.linalg.eigh(gram)
            turn = vectors / np.sqrt(np.maximum(values, _ROUNDING * values.max(initial=0)))
            step = turn @ (score @ turn)
            residuals = [s.residual - x @ step for s, x in zip(sensors, changes, strict=True)]
            used = list(weights)
            if sweep == 0:
                pooled = float(np.dot(weights, [r @ r for r in residuals])) / (self.count - size)
            for index in reweighed if pooled else ():
                least = _LEAST_VARIANCE * pooled / sensors[index].weight
                weights[index] = pooled / max(_long_run_variance(residuals[index]), least)
        return used, root @ turn, residuals, pooled

    def _mismatch(self, sensor: Sensor, residual: np.ndarray, noise: Noise) -> Mismatch | None:
        size = _rms(residual) / sensor.inflation
        if sensor.sigma is not None:
            excess = size / sensor.sigma
            if excess <= _EXCESS:
                return None
            # Wilson and Hilferty: the cube root of a chi-square is nearly normal.
            variance = 2 / (9 * noise.covariance.degrees_of_freedom())
            score = (excess ** (2 / 3) - 1 + variance) / math.sqrt(variance)
            unlikely = score > math.sqrt(_SQUARED_SCORE + 2 * math.log(len(self._sensors)))
            return Mismatch(sensor.name, excess) if unlikely or noise.systematic else None
        if not noise.systematic:
            return None
        levels = np.diff(np.unique(sensor.values))
        rounding = levels.min() / 2 if len(levels) > 1 else 0.0
        unresolved = UNRESOLVED * self.resolution / math.sqrt(sensor.weight * self.count)
        visible = size > max(NEGLIGIBLE * np.ptp(sensor.output), rounding, unresolved)
        return Mismatch(sensor.name) if visible else None


def _sensors(observations: Observations, linear: Linearisation) -> Iterator[Sensor]:
    """Yield the sensors that have readings."""
    fields, steps = [*linear.derivatives, linear.outputs], observations.scheme.steps
    readings = sum(len(table.times) * len(table.columns) for table in observations.tables)
    check_memory("sensors", 8.0 * len(fields) * (_WORKING_COPIES * readings + 2 * steps))
    length, expanded = 1 + _BLOCK_ENTRIES // (steps * len(fields)), None
    for series in observations.series():
        number, place = divmod(series.output, length)
        if number != expanded:
            expanded, columns = number, slice(number * length, (number + 1) * length)
            parts = [Field(field.time, field.space[:, columns]).dense() for field in fields]
            block = np.stack([linear.axis.expand(part).T for part in parts], axis=2)
        names = observations.names
        name = f"output {series.output + 1}" if names is None else names[series.output]
        yield Sensor(name, observations.loss, series, block[place])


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


def _long_run_variance(values: np.ndarray) -> float:
    """Estimate roughly, from the lag-one correlation, the variance that a long mean sees."""
    squares = float(values @ values)
    lag_one = min(max(float(values[1:] @ values[:-1]) / (squares or 1), 0), _LARGEST_LAG_ONE)
    return squares / len(values) * (1 + lag_one) / (1 - lag_one)


def _rms(values: np.ndarray) -> float:
    return math.sqrt(float(values @ values) / len(values))
