"""Evidence reading by reading, where each sensor has noise of its own.

A robust loss enters as in Huber's sandwich: a residual r becomes psi(r) / mean psi', and its
weight is multiplied by mean psi', where psi is half the slope of the loss.
"""

import math
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from trrbml.limits import check_memory
from trrbml.linalg.field import Field
from trrbml.models import data
from trrbml.models.linear.state import State
from trrbml.problem.losses import robust
from trrbml.problem.objective import Readings, Tracking, is_diagonal
from trrbml.uncertainty import coupling
from trrbml.uncertainty.covariance import Memory
from trrbml.uncertainty.evidence import ALL_OUTPUTS, FEW_OUTPUTS, NEGLIGIBLE, Mismatch, resolution
from trrbml.uncertainty.noise import Noise, Sample, estimate

_BLOCK_ENTRIES = 2_000_000
_SWEEPS = 6
_QUIET = 0.05
"""Residuals below this share of a stated sigma are not the noise that it states."""
_EXCESS = 1.5
"""Residuals within this factor of a stated sigma agree with it."""
_LEAST_FREEDOM = 2.0
"""With less, a sensor takes the noise level of all sensors together."""


class Sensor:
    """``columns`` holds the sensitivities at the steps, and then the output."""

    def __init__(
        self, name: str, sigma: float | None, loss: str, series: data.Series, columns: np.ndarray
    ) -> None:
        self.name, self.sigma, self.values = name, sigma, series.values
        self.times = series.sampling @ np.arange(float(len(columns)))
        sampled = series.sampling @ columns
        self.changes, self.output = sampled[:, :-1], sampled[:, -1]
        self.residual, self.weight = self.output - series.values, series.weight
        self.rms = _rms(self.residual)
        self.inflation = 1.0
        """The size of ``residual`` over that of the plain residuals without their spikes."""
        if series.loss_scale is not None:
            self._soften(loss, series.loss_scale)
        self.influence = self.weight * self.changes

    def _soften(self, loss: str, scale: float) -> None:
        sizes = np.abs(self.residual)
        # The mean curvature is a density at zero, which needs some residuals within the scale.
        wide = max(scale, float(np.quantile(sizes, 0.25)))
        _, shrinkage, curvature = robust(loss, self.residual, np.array(wide))
        self.residual = self.residual * shrinkage / curvature.mean()
        self.weight *= curvature.mean() * scale / wide
        if typical := _rms(sizes[sizes <= 6 * np.median(sizes)]):
            self.inflation = _rms(self.residual) / typical


class Sensors:
    def __init__(self, state: State) -> None:
        problem, objective = state.problem, state.problem.objective
        every = list(_sensors(state))
        self.rms = {sensor.name: sensor.rms for sensor, _ in every}
        if isinstance(objective, Tracking):
            if problem.outputs.size > FEW_OUTPUTS and every:
                counts = [len(sensor.times) for sensor, _ in every]
                mean = np.average(np.square(list(self.rms.values())), weights=counts)
                self.rms = {ALL_OUTPUTS: math.sqrt(mean)}
            if objective.product is not None and not is_diagonal(objective.product):
                _weigh_together(
                    every, problem.dt * problem.stride * objective.product, problem.steps
                )
        offsets, size = data.offsets(problem), problem.box.size
        self._sensors = [sensor for sensor, _ in every if sensor.weight > 0]
        self.count = sum(len(sensor.times) for sensor in self._sensors)
        self.gram, self.score = np.zeros((size, size)), np.zeros(size)
        for sensor in self._sensors:
            self.gram += sensor.changes.T @ sensor.influence
            self.score += sensor.residual @ sensor.influence
        self.resolution = resolution(
            sum(s.weight * float(s.output @ s.output) for s, _ in every),
            sum(s.weight * len(s.times) * offsets[column] ** 2 for s, column in every),
        )

    def scatter(self, root: np.ndarray) -> tuple[np.ndarray, list[Mismatch]]:
        weights, root, residuals, pooled = self._refit(root)
        whitened, mismatches = [], []
        for sensor, weight, residual in zip(self._sensors, weights, residuals, strict=True):
            changes = sensor.changes @ root
            sample = Sample.of(residual, changes, weight * changes)
            noise = Noise(Memory(sensor.times), pooled / sensor.weight)
            if sample.freedom >= _LEAST_FREEDOM:
                noise = estimate(sensor.times, [sample], len(residuals))
            if mismatch := self._mismatch(sensor, residual, noise):
                mismatches.append(mismatch)
            memory, level = noise.memory, math.sqrt(noise.variance)
            if sensor.sigma is not None:
                level = sensor.sigma * sensor.inflation
                if _rms(residual) < _QUIET * level:
                    memory, level, residual = Memory(sensor.times), sensor.sigma, 0 * residual
            innovations = memory.whiten(residual[:, None])[:, 0]
            influence = level * memory.gather(sensor.influence)
            whitened.append(coupling.Whitened(sensor.times, innovations, influence))
        return coupling.scatter(whitened), mismatches

    def _refit(self, root: np.ndarray) -> tuple[list[float], np.ndarray, list[np.ndarray], float]:
        """The weights, root and residuals of a linear refit, and the variance at unit weight.

        It weighs each sensor by its own noise. Otherwise the error that a noisy sensor causes in
        the parameters would show in a quiet one, as a drift.
        """
        sensors, size = self._sensors, root.shape[1]
        changes = [sensor.changes @ root for sensor in sensors]
        weights, pooled = [sensor.weight for sensor in sensors], 0.0
        rated = [i for i, s in enumerate(sensors) if not s.sigma and len(s.times) > 8 + 4 * size]
        for sweep in range(_SWEEPS if rated and len(sensors) > 1 else 1):
            gram, score = np.zeros((size, size)), np.zeros(size)
            for sensor, weight, change in zip(sensors, weights, changes, strict=True):
                gram += weight * change.T @ change
                score += weight * sensor.residual @ change
            values, vectors = np.linalg.eigh(gram)
            turn = vectors / np.sqrt(np.maximum(values, 1e-14 * values.max(initial=0)))
            step = turn @ (score @ turn)
            residuals = [s.residual - x @ step for s, x in zip(sensors, changes, strict=True)]
            used = list(weights)
            if sweep == 0:
                pooled = float(np.dot(weights, [r @ r for r in residuals])) / (self.count - size)
            for index in rated if pooled else ():
                least = 1e-8 * pooled / sensors[index].weight
                weights[index] = pooled / max(_long_run_variance(residuals[index]), least)
        return used, root @ turn, residuals, pooled

    def _mismatch(self, sensor: Sensor, residual: np.ndarray, noise: Noise) -> Mismatch | None:
        size = _rms(residual) / sensor.inflation
        if sensor.sigma is not None:
            excess = size / sensor.sigma
            if excess <= _EXCESS:
                return None
            # Wilson and Hilferty: the cube root of a chi-square is nearly normal.
            variance = 2 / (9 * noise.memory.freedom())
            score = (excess ** (2 / 3) - 1 + variance) / math.sqrt(variance)
            unlikely = score > math.sqrt(12 + 2 * math.log(len(self._sensors)))
            return Mismatch(sensor.name, excess) if unlikely or noise.structured else None
        if not noise.structured:
            return None
        levels = np.diff(np.unique(sensor.values))
        rounding = levels.min() / 2 if len(levels) > 1 else 0.0
        unresolved = 1e4 * self.resolution / math.sqrt(sensor.weight * self.count)
        visible = size > max(NEGLIGIBLE * np.ptp(sensor.output), rounding, unresolved)
        return Mismatch(sensor.name) if visible else None


def _sensors(state: State) -> Iterator[tuple[Sensor, int]]:
    """The sensors that have readings, each with its place among the outputs."""
    problem, objective, expand = (
        state.problem,
        state.problem.objective,
        state.system.terms.axis.expand,
    )
    assert objective is not None
    count, width = problem.outputs.size, problem.box.size + 1
    labels: list[tuple[str, float | None]] = [(f"output {j + 1}", None) for j in range(count)]
    readings = problem.steps * count
    if isinstance(objective, Readings):
        labels = [(channel.name, channel.sigma) for channel in objective.channels]
        readings = sum(len(channel.times) for channel in objective.channels)
    check_memory("sensors", 8.0 * width * (6 * readings + 2 * problem.steps))
    fields = [*state.output_changes(), state.outputs]
    length = 1 + _BLOCK_ENTRIES // (problem.steps * width)
    for index, series in enumerate(data.series(problem)):
        if index % length == 0:
            parts = [Field(f.time, f.space[:, index : index + length]) for f in fields]
            block = np.stack([expand(part.dense()).T for part in parts], axis=2)
        if len(series.values):
            yield Sensor(*labels[index], objective.loss, series, block[index % length]), index


def _weigh_together(sensors: list[tuple[Sensor, int]], product: sp.csr_array, steps: int) -> None:
    """A product that is not diagonal mixes the sensors that are read at the same step."""
    rows = [np.rint(sensor.times).astype(int) for sensor, _ in sensors]
    for parameter in range(sensors[0][0].changes.shape[1] if sensors else 0):
        changes = np.zeros((product.shape[0], steps))
        for (sensor, place), known in zip(sensors, rows, strict=True):
            changes[place, known] = sensor.changes[:, parameter]
        weighted = product @ changes
        for (sensor, place), known in zip(sensors, rows, strict=True):
            sensor.influence[:, parameter] = weighted[place, known]


def _long_run_variance(values: np.ndarray) -> float:
    """A rough one, from the lag-one correlation."""
    squares = float(values @ values)
    lag_one = min(max(float(values[1:] @ values[:-1]) / (squares or 1), 0), 0.9)
    return squares / len(values) * (1 + lag_one) / (1 - lag_one)


def _rms(values: np.ndarray) -> float:
    return math.sqrt(float(values @ values) / len(values))
