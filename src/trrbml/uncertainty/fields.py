"""Evidence from many outputs that are read at the same times, held as low-rank fields.

The noise has one autocorrelation in time, estimated along the patterns in space that the parameters
move most. Its covariance in space is that of the whitened residuals, whatever their levels.
"""

import math

import numpy as np

from trrbml.linalg.field import Field, total
from trrbml.models.protocol import Linearisation
from trrbml.problem.observations import Observations
from trrbml.uncertainty.evidence import (
    ALL_OUTPUTS,
    FEW_OUTPUTS,
    NEGLIGIBLE,
    UNRESOLVED,
    Mismatch,
    Smoothing,
    resolution,
    sketch,
)
from trrbml.uncertainty.noise import Residuals, estimate

_PROBES, _WEAKEST_PROBE = 6, 1e-4
"""At most so many patterns are used, each with this share of the first one's energy or more."""
_ROUNDING = 100.0
"""Residuals within so many resolutions are the solver's own error."""
_FEWEST_ROWS = 16
"""With fewer rows than this, the residuals cannot show a covariance in space."""


def suits(observations: Observations) -> bool:
    """Tell whether these readings are a field, which is too large to go through one by one."""
    table = observations.complete_table
    return bool(table and observations.size > FEW_OUTPUTS and len(table.times) >= _FEWEST_ROWS)


class FieldEvidence:
    """The ``Evidence`` of a complete table with many outputs."""

    def __init__(self, observations: Observations, linear: Linearisation) -> None:
        (table,), self._axis, self._outputs = observations.tables, linear.axis, linear.outputs
        self._times, self._weigh = table.times, table.weigh
        self._sampling, self._target = observations.sampling(table), table.rows().scaled(-1)
        self._changes = [change.orthonormal_in_time() for change in linear.derivatives]
        self._squares, derivative = linear.misfit.evaluate(linear.outputs)
        self.count = len(table.times) * observations.size
        self.gram = linear.misfit.gram(self._changes)
        self.score = np.array([derivative.inner(change) / 2 for change in self._changes])
        self._signal = float(linear.misfit.gram([linear.outputs])[0, 0])
        level = self._squared_norm(Field(None, observations.operator.offsets[None]))
        self.resolution = resolution(self._signal, len(table.times) * level)
        residual = self._residual(linear.outputs).orthonormal_in_time()
        self.rms = {ALL_OUTPUTS: float(np.linalg.norm(residual.space)) / math.sqrt(self.count)}

    def score_covariance(
        self, root: np.ndarray, smoothing: Smoothing | None
    ) -> tuple[np.ndarray, list[Mismatch]]:
        assert smoothing is None
        if self._squares <= (_ROUNDING * self.resolution) ** 2:  # No noise to study: bound it.
            return self._squares * self.gram, []
        outputs, step = self._outputs, -root @ (self.score @ root)
        for change, length in zip(self._changes, step, strict=True):
            outputs = total([outputs, change.scaled(length)]).orthonormal_in_time()
        residual, times = self._residual(outputs).orthonormal_in_time(), self._times
        samples = [self._sample(residual, probe, root) for probe in self._probes()]
        noise = estimate(times, samples)
        covariance, thinned = noise.covariance, noise.covariance.at(times[:: noise.stride])
        whitened = residual.in_time(lambda columns: thinned.whiten(columns[:: noise.stride]))
        degrees_of_freedom = min(sample.degrees_of_freedom for sample in samples) / noise.stride
        patterns = self._weigh(sketch(whitened.orthonormal_in_time().space))
        patterns /= math.sqrt(max(degrees_of_freedom, 1))
        seen = [_along(change, patterns) for change in self._changes]
        score_covariance = np.empty_like(self.gram)
        for row, columns in zip(score_covariance, seen, strict=True):
            spread = self._sampling.T @ covariance.multiply(self._at_rows(columns))
            spread = self._axis.project(spread)
            row[:] = [np.vdot(spread, other) for other in seen]
        least = max(NEGLIGIBLE**2 * self._signal, (UNRESOLVED * self.resolution) ** 2)
        visible = noise.systematic and self._squared_norm(residual) > least
        return score_covariance, [Mismatch(ALL_OUTPUTS)] if visible else []

    def white_score_covariance(self) -> np.ndarray:
        weighted = [c.in_time(self._at_rows).in_space(self._weigh) for c in self._changes]
        products = [[left.inner(right) for right in weighted] for left in weighted]
        return self.rms[ALL_OUTPUTS] ** 2 * np.array(products)

    def _probes(self) -> np.ndarray:
        """Return the leading patterns in space of the sensitivities, as orthonormal rows."""
        parts = [_leading(self._weigh(sketch(change.space))) for change in self._changes]
        leading = _leading(np.vstack(parts))
        return leading / (np.linalg.norm(leading, axis=1, keepdims=True) + 1e-300)

    def _sample(self, residual: Field, probe: np.ndarray, root: np.ndarray) -> Residuals:
        both = np.vstack([probe, self._weigh(probe[None])])
        pairs = np.stack([_along(change, both) for change in self._changes], axis=2) @ root
        changes, influence = self._at_rows(pairs[:, 0]), self._at_rows(pairs[:, 1])
        return Residuals.of(_along(residual, probe[None])[:, 0], changes, influence)

    def _residual(self, outputs: Field) -> Field:
        if (
            outputs.time is None and outputs.shape[0] < self._sampling.shape[1]
        ):  # Keep it low in rank.
            outputs = Field(np.eye(outputs.shape[0]), outputs.space)
        parts = [outputs.in_time(self._at_rows), self._target]
        return total(parts)

    def _at_rows(self, columns: np.ndarray) -> np.ndarray:
        return self._sampling @ self._axis.expand(columns)

    def _squared_norm(self, field: Field) -> float:
        return field.in_space(self._weigh).inner(field)


def _along(field: Field, patterns: np.ndarray) -> np.ndarray:
    return field.in_space(lambda rows: rows @ patterns.T).dense()


def _leading(rows: np.ndarray) -> np.ndarray:
    """Return orthogonal rows that carry most of these, scaled so that the first has length one."""
    values, vectors = np.linalg.eigh(rows @ rows.T)
    if not len(values) or values[-1] <= 0:
        return np.zeros((1, rows.shape[1]))
    kept = np.flatnonzero(values > _WEAKEST_PROBE * values[-1])[::-1][:_PROBES]
    return vectors[:, kept].T @ rows / math.sqrt(values[-1])
