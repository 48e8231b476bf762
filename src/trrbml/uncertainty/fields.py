"""Evidence from many outputs that are read at the same times, held as low-rank fields.

The noise has one memory in time, estimated along the patterns in space that the parameters move
most. Its covariance in space is that of the whitened residuals, whatever their levels.
"""

import math

import numpy as np

from trrbml.linalg.field import Field, total
from trrbml.models import data
from trrbml.models.linear.state import State
from trrbml.models.misfits import SharedMisfit
from trrbml.problem.objective import Tracking
from trrbml.uncertainty.evidence import (
    ALL_OUTPUTS,
    FEW_OUTPUTS,
    NEGLIGIBLE,
    Mismatch,
    resolution,
    sketch,
)
from trrbml.uncertainty.noise import Sample, estimate

_PROBES = 6
_ROUNDING = 100.0
"""Residuals within so many resolutions are the solver's own error."""
_FEWEST_ROWS = 16
"""With fewer, the residuals are too few to show a covariance in space."""


def suits(state: State) -> bool:
    problem, objective = state.problem, state.problem.objective
    if not isinstance(objective, Tracking) or problem.outputs.size <= FEW_OUTPUTS:
        return False
    return isinstance(state.system.misfit, SharedMisfit) and len(_rows(objective)) >= _FEWEST_ROWS


class Fields:
    def __init__(self, state: State) -> None:
        problem, objective, misfit = state.problem, state.problem.objective, state.system.misfit
        assert isinstance(objective, Tracking) and isinstance(misfit, SharedMisfit)
        self._misfit, self._axis, self._outputs = misfit, state.system.terms.axis, state.outputs
        rows, self._steps = _rows(objective), problem.steps
        self._rows = (rows + 1) * problem.stride - 1
        self._target = data.target(problem, objective).in_time(lambda columns: -columns[rows])
        self._changes = [
            state.output_change(index, state.sensitivity(index)).orthonormal_in_time()
            for index in range(problem.box.size)
        ]
        self._squares = state.misfit
        self.count = len(rows) * problem.outputs.size
        sampled = [misfit.sample(change) for change in self._changes]
        self.gram = np.array([self._products(change, sampled) for change in sampled])
        self.score = np.array([state.pullback.inner(change) / 2 for change in self._changes])
        outputs, level = misfit.sample(state.outputs), Field(None, data.offsets(problem)[None])
        self._signal = self._products(outputs, [outputs])[0]
        self.resolution = resolution(self._signal, len(rows) * self._products(level, [level])[0])
        residual = self._residual(state.outputs).orthonormal_in_time()
        self.rms = {ALL_OUTPUTS: float(np.linalg.norm(residual.space)) / math.sqrt(self.count)}

    def scatter(self, root: np.ndarray) -> tuple[np.ndarray, list[Mismatch]]:
        if self._squares <= (_ROUNDING * self.resolution) ** 2:  # No noise to study: bound it.
            return self._squares * self.gram, []
        outputs, step = self._outputs, -root @ (self.score @ root)
        for change, length in zip(self._changes, step, strict=True):
            outputs = total([outputs, change.scaled(length)]).orthonormal_in_time()
        residual, times = self._residual(outputs).orthonormal_in_time(), self._rows.astype(float)
        samples = [self._sample(residual, probe, root) for probe in self._probes()]
        noise = estimate(times, samples)
        memory, thinned = noise.memory, noise.memory.at(times[:: noise.stride])
        whitened = residual.in_time(lambda columns: thinned.whiten(columns[:: noise.stride]))
        freedom = min(sample.freedom for sample in samples) / noise.stride
        patterns = self._weigh(sketch(whitened.orthonormal_in_time().space))
        patterns /= math.sqrt(max(freedom, 1))
        seen = [_along(change, patterns) for change in self._changes]
        scatter = np.empty_like(self.gram)
        for row, columns in zip(scatter, seen, strict=True):
            spread = np.zeros((self._steps, columns.shape[1]))
            spread[self._rows] = memory.correlate(self._at_rows(columns))
            spread = self._axis.project(spread)
            row[:] = [np.vdot(spread, other) for other in seen]
        least = max(NEGLIGIBLE**2 * self._signal, (1e4 * self.resolution) ** 2)
        visible = noise.structured and self._products(residual, [residual])[0] > least
        return scatter, [Mismatch(ALL_OUTPUTS)] if visible else []

    def _probes(self) -> np.ndarray:
        """The leading patterns in space of the sensitivities, as orthonormal rows."""
        parts = [_leading(self._weigh(sketch(change.space))) for change in self._changes]
        leading = _leading(np.vstack(parts))
        return leading / (np.linalg.norm(leading, axis=1, keepdims=True) + 1e-300)

    def _sample(self, residual: Field, probe: np.ndarray, root: np.ndarray) -> Sample:
        both = np.vstack([probe, self._weigh(probe[None])])
        pairs = np.stack([_along(change, both) for change in self._changes], axis=2) @ root
        changes, influence = self._at_rows(pairs[:, 0]), self._at_rows(pairs[:, 1])
        return Sample.of(_along(residual, probe[None])[:, 0], changes, influence)

    def _residual(self, outputs: Field) -> Field:
        if outputs.time is None and outputs.shape[0] < self._steps:  # Keep it low in rank.
            outputs = Field(np.eye(outputs.shape[0]), outputs.space)
        parts = [outputs.in_time(self._at_rows), self._target]
        return total(parts)

    def _at_rows(self, columns: np.ndarray) -> np.ndarray:
        return self._axis.expand(columns)[self._rows]

    def _weigh(self, rows: np.ndarray) -> np.ndarray:
        return self._misfit.scale * self._misfit.weigh(rows)

    def _products(self, field: Field, others: list[Field]) -> list[float]:
        weighted = field.in_space(self._weigh)
        return [weighted.inner(other) for other in others]


def _rows(objective: Tracking) -> np.ndarray:
    if isinstance(objective.target, np.ndarray):
        return np.flatnonzero(~np.isnan(objective.target[:, 0]))
    return np.arange(len(objective.target) - 1)


def _along(field: Field, patterns: np.ndarray) -> np.ndarray:
    return field.in_space(lambda rows: rows @ patterns.T).dense()


def _leading(rows: np.ndarray) -> np.ndarray:
    """Orthogonal rows that carry most of these, scaled so that the first has length one."""
    values, vectors = np.linalg.eigh(rows @ rows.T)
    if not len(values) or values[-1] <= 0:
        return np.zeros((1, rows.shape[1]))
    kept = np.flatnonzero(values > 1e-4 * values[-1])[::-1][:_PROBES]
    return vectors[:, kept].T @ rows / math.sqrt(values[-1])
