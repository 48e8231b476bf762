"""One sensor's residuals and sensitivities, reading by reading.

A robust loss enters as in Huber's sandwich: a residual r becomes psi(r) / mean psi', and its
weight is multiplied by mean psi', where psi is half the slope of the loss. Where each reading
has a sigma of its own, residuals and sensitivities are scaled so that all have the sensor's sigma.
"""

import math
from collections.abc import Iterator

import numpy as np

from trrbml.limits import check_memory
from trrbml.linalg.field import Field, Stack
from trrbml.models.protocol import Linearisation
from trrbml.problem.losses import robust
from trrbml.problem.observations import Observations, Series

_BLOCK_ENTRIES = 2_000_000
"""The outputs are expanded to all steps in blocks of about this many entries."""
_WORKING_COPIES = 6
"""The analysis holds about so many copies of the sensitivities at the readings."""
_INLIERS = 0.25
"""For the errors, a robust loss's scale is widened until it covers this share of the residuals."""
_SPIKE = 6.0
"""A residual beyond this multiple of the median one is an outlier."""


class Sensor:
    """One sensor's residuals, and the sensitivities of its output at its readings."""

    def __init__(self, observations: Observations, series: Series, columns: np.ndarray) -> None:
        """Take the sensitivities at the steps from ``columns``, and the output from the last."""
        self.index, self.times, self.sigma = series.output, series.times, series.sigma
        self.name, self.values = observations.name(self.index), series.values
        self.offset = float(observations.operator.offsets[self.index])
        self._sampling, scheme = series.sampling, observations.scheme
        course = np.append(np.zeros(scheme.steps + 1 - len(columns)), columns[:, -1])
        steps = scheme.step_at(self.times)
        before, after = (np.clip(self.times + side * steps, 0, scheme.span) for side in (-1, 1))
        change = scheme.sampling(after) @ course - scheme.sampling(before) @ course
        self.rate = change / (after - before)
        """The output's derivative in time, at the readings."""
        sampled = series.sampling @ columns
        self.changes, self.output = sampled[:, :-1], sampled[:, -1]
        self.residual, self.weight = self.output - series.values, series.weight
        self.rms = rms(self.residual)
        """The size of the residuals as they were read, without scales or loss."""
        self.scales = np.ones(len(self.times))
        """The factor that ``residual`` and ``changes`` have at each reading."""
        if series.scales is not None:
            self.scales = series.scales
            self.residual = self.scales * self.residual
            self.changes = self.scales[:, None] * self.changes
        self.inflation = 1.0
        """The size of ``residual`` over that of the plain residuals without their spikes."""
        self._plain, self._loss, self._scale = self.residual, observations.loss, series.loss_scale
        if self._scale is not None:
            self.residual, weight = self._under_loss(self._plain)
            self.weight *= weight
            sizes = np.abs(self._plain)
            if typical := rms(sizes[sizes <= _SPIKE * np.median(sizes)]):
                self.inflation = rms(self.residual) / typical
        self.influence = self.weight * self.changes
        self.fitted_residual = self.residual
        """``residual`` before the shares of constants and inputs are taken out of it."""
        self.from_constants = np.zeros(len(self.times))
        """The share of ``residual`` that errors of the constants have been found to explain."""

    def at_readings(self, outputs: np.ndarray) -> np.ndarray:
        """Pick this sensor's values from the course of all outputs."""
        return self.sampled(outputs[:, self.index])

    def sampled(self, courses: np.ndarray) -> np.ndarray:
        """Take its own output, or columns of such, from the steps to its readings."""
        return np.asarray(self._sampling @ courses[-self._sampling.shape[1] :])

    def residual_about(self, course: np.ndarray) -> np.ndarray:
        """Return ``residual``, with a robust loss acting only on what lies beyond this course."""
        if self._scale is None:
            return self.residual
        beyond, _ = self._under_loss(self._plain - course)
        return np.asarray(self.residual - self.fitted_residual + course + beyond)

    def _under_loss(self, plain: np.ndarray) -> tuple[np.ndarray, float]:
        """Return what the robust loss makes of these residuals, and the factor of their weight."""
        assert self._scale is not None
        # The mean curvature is a density at zero, which needs some residuals within the scale.
        wide = max(self._scale, float(np.quantile(np.abs(plain), _INLIERS)))
        _, shrinkage, curvature = robust(self._loss, plain, np.array(wide))
        return plain * shrinkage / curvature.mean(), curvature.mean() * self._scale / wide


def sensors_of(observations: Observations, linear: Linearisation) -> Iterator[Sensor]:
    """Yield the sensors that have readings."""
    fields, steps = [*linear.derivatives, linear.outputs], observations.scheme.steps
    readings = sum(len(table.times) * len(table.columns) for table in observations.tables)
    check_memory("sensors", 8.0 * len(fields) * (_WORKING_COPIES * readings + 2 * steps))
    if isinstance(linear.derivatives, Stack):
        outputs = linear.outputs.dense()
        for series in observations.series():
            columns = np.c_[linear.derivatives.array[series.output], outputs[:, series.output]]
            yield Sensor(observations, series, linear.axis.expand(columns))
        return
    length, expanded = 1 + _BLOCK_ENTRIES // (steps * len(fields)), None
    for series in observations.series():
        number, place = divmod(series.output, length)
        if number != expanded:
            expanded, columns = number, slice(number * length, (number + 1) * length)
            parts = [Field(field.time, field.space[:, columns]).dense() for field in fields]
            block = np.stack([linear.axis.expand(part).T for part in parts], axis=2)
        yield Sensor(observations, series, block[place])


def rms(values: np.ndarray) -> float:
    return math.sqrt(float(values @ values) / len(values))
