"""The misfit as a function of the outputs' coordinates on a time axis.

Every form sums squared differences, never an expanded square, so nothing cancels near the optimum.
What the axis cannot reach of the data is summed once, and kept as ``floor``.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations_with_replacement

import numpy as np
import scipy.sparse as sp

from trrbml.linalg.field import Field, Stack, is_compact, total, zero
from trrbml.problem.losses import robust, step_weights
from trrbml.problem.observations import Observations, Table, scaled_rows
from trrbml.schemes.protocol import Axis

_SMALL_FIELD = 100_000
"""Fields with up to this many entries are multiplied as dense arrays, all in one product."""
_KEPT_TARGET = 2_000_000
"""A target of low rank with up to this many entries may be kept as a dense array too."""
_BLOCK_READINGS = 1000
"""The derivatives by a history's knots are sampled at so many readings at a time."""


def products(left: Sequence[Field], right: Sequence[Field]) -> np.ndarray:
    """Return the Frobenius products of two lists of fields, which must form a symmetric matrix."""
    height, width = left[0].shape
    if height * width <= _SMALL_FIELD:
        rows, columns = (np.array([f.dense().ravel() for f in side]) for side in (left, right))
        return rows @ columns.T
    result = np.empty((len(left), len(left)))
    for i, j in combinations_with_replacement(range(len(left)), 2):
        result[i, j] = result[j, i] = left[i].inner(right[j])
    return result


class TableMisfit:
    """The misfit |R Y - target|^2 in a table's product W, where R samples all outputs alike."""

    def __init__(
        self, sampling: np.ndarray | sp.csr_array | None, target: Field, table: Table, floor: float
    ) -> None:
        self._sampling, self.target, self.floor = sampling, target, floor
        self.weigh = table.weigh
        self._dense_target: np.ndarray | None = None

    def sample(self, outputs: Field) -> Field:
        sampling = self._sampling
        return outputs if sampling is None else outputs.in_time(lambda y: sampling @ y)

    def scatter(self, sampled: Field) -> Field:
        """Apply the transpose of ``sample``."""
        sampling = self._sampling
        return sampled if sampling is None else sampled.in_time(lambda y: sampling.T @ y)

    def deviation(self, sampled: Field) -> tuple[float, Field]:
        """Return the value for sampled outputs, and W times their difference from the target."""
        difference = self._difference(sampled).orthonormal_in_time()
        weighted = difference.in_space(self.weigh)
        squares = max(float(np.vdot(difference.space, weighted.space)), 0.0)
        return squares + self.floor, weighted

    def _difference(self, sampled: Field) -> Field:
        """Subtract the target, which is multiplied out only once if the difference will be."""
        rank, shape = len(sampled.space) + len(self.target.space), sampled.shape
        if is_compact(rank, shape) or shape[0] * shape[1] > _KEPT_TARGET:
            return total([sampled, self.target.scaled(-1)])
        if self._dense_target is None:
            self._dense_target = self.target.dense()
        difference = sampled.rows(slice(None))
        difference -= self._dense_target
        return Field(None, difference)

    def evaluate(self, outputs: Field) -> tuple[float, Field]:
        value, weighted = self.deviation(self.sample(outputs))
        return value, self.scatter(weighted).scaled(2)

    def gram(self, changes: Sequence[Field], outputs: Field | None = None) -> np.ndarray:
        sampled = [self.sample(change) for change in changes]
        return products(sampled, [field.in_space(self.weigh) for field in sampled])


class ChannelMisfit:
    """The sum over outputs j of |R_j Y[:, j] - target_j|^2, for readings with their own times."""

    def __init__(self, factors: np.ndarray, targets: np.ndarray, floor: float) -> None:
        self._factors, self._targets, self.floor = factors, targets, floor

    def evaluate(self, outputs: Field) -> tuple[float, Field]:
        difference = self._sample([outputs])[:, :, 0] - self._targets
        derivative = 2 * (difference[:, None, :] @ self._factors)[:, 0].T
        return float(np.vdot(difference, difference)) + self.floor, Field(None, derivative)

    def gram(self, changes: Sequence[Field], outputs: Field | None = None) -> np.ndarray:
        sampled = self._sample(changes).reshape(-1, len(changes))
        return sampled.T @ sampled

    def _sample(self, fields: Sequence[Field]) -> np.ndarray:
        return self._factors @ np.stack([field.dense().T for field in fields], axis=2)


class PointwiseMisfit:
    """A misfit that visits every reading, for a robust loss or where gaps and W do not separate."""

    floor = 0.0

    def __init__(self, observations: Observations, axis: Axis) -> None:
        self._axis, self._loss = axis, observations.loss
        self._tables = [_SampledTable(observations, table) for table in observations.tables]
        self._scales = np.ones(observations.size)
        for series in observations.series() if self._loss != "squares" else ():
            self._scales[series.output] = series.loss_scale

    def evaluate(self, outputs: Field) -> tuple[float, Field]:
        values = self._at_steps(outputs)
        value, derivative = 0.0, np.zeros_like(values)
        for table in self._tables:
            residual = table.sample(values) - table.target
            if self._loss == "squares":
                slope = table.weigh(residual)
                value += max(float(np.vdot(residual, slope)), 0.0)
            else:
                losses, shrinkage, _ = robust(self._loss, residual, self._scales[table.columns])
                value += float(table.weigh(losses).sum())
                slope = table.weigh(shrinkage * residual)
            derivative[:, table.columns] = table.scatter(slope)
        return value, Field(None, 2 * self._axis.project(derivative))

    def gram(self, changes: Sequence[Field], outputs: Field | None = None) -> np.ndarray:
        gram, roots = np.zeros((len(changes),) * 2), self._robust_roots(outputs)
        if isinstance(changes, Stack) and all(table.is_diagonal for table in self._tables):
            for table, root in zip(self._tables, roots, strict=True):
                for output, sampling in table.weighted_samplings(root):
                    gram += _causal_gram(sampling, self._axis.expand(changes.array[output]))
            return gram
        expanded = [self._at_steps(change) for change in changes]
        for table, root in zip(self._tables, roots, strict=True):
            sampled = np.array([table.sample(change) * root for change in expanded])
            flat = sampled.reshape(len(changes), -1)
            gram += [flat @ table.weigh(change).ravel() for change in sampled]
        return gram

    def _robust_roots(self, outputs: Field | None) -> list[np.ndarray | float]:
        """Return, for each table, the roots of the weights that a robust loss gives its entries."""
        if outputs is None or self._loss == "squares":
            return [1.0] * len(self._tables)
        values = self._at_steps(outputs)
        return [
            np.sqrt(step_weights(self._loss, t.sample(values) - t.target, self._scales[t.columns]))
            for t in self._tables
        ]

    def _at_steps(self, outputs: Field) -> np.ndarray:
        return outputs.in_time(self._axis.expand).dense()


class _SampledTable:
    """A table of readings with zeros in its gaps, and the map from the outputs to its entries."""

    def __init__(self, observations: Observations, table: Table) -> None:
        self.weigh, values = table.weigh, table.rows().dense()
        self.columns = slice(None) if len(table.columns) == observations.size else table.columns
        self.target = scaled_rows(np.nan_to_num(values), table.scales)
        self._measured = ~np.isnan(values) if table.has_gaps else None
        self._sampling = observations.scaled_sampling(table)
        self._transpose = self._sampling.T
        self._table, self.is_diagonal = table, table.product is None

    def weighted_samplings(self, roots: np.ndarray | float) -> Iterator[tuple[int, sp.csr_array]]:
        """Yield each output, with the map to its readings times the roots of their weights."""
        factors = np.sqrt(self._table.weights) * roots * np.ones(self.target.shape)
        for output, column in zip(self._table.columns, self._without_gaps(factors).T, strict=True):
            yield output, scaled_rows(self._sampling, column)

    def sample(self, values: np.ndarray) -> np.ndarray:
        return self._without_gaps(self._sampling @ values[:, self.columns])

    def scatter(self, entries: np.ndarray) -> np.ndarray:
        """Apply the transpose of ``sample``, within the table's columns."""
        return self._transpose @ self._without_gaps(entries)

    def _without_gaps(self, entries: np.ndarray) -> np.ndarray:
        return entries if self._measured is None else entries * self._measured


class ProjectedMisfit:
    """The misfit of a table with many outputs, as a function of the coordinates in a reduced basis.

    It is the quadratic about an anchor, where the value was summed in full. Rounding errors are
    relative to that value, so the anchor follows the best fit seen.
    """

    def __init__(self, full: TableMisfit) -> None:
        self.full, self.floor = full, full.floor
        height = full.target.shape[0]
        self._gram = np.zeros((0, 0))  # The products of the basis vectors' outputs.
        self._cross = np.zeros((height, 0))  # Their products with the target.
        self.anchor = self._slope = np.zeros((height, 0))
        self.anchor_value = full.deviation(zero(*full.target.shape))[0]

    def extend(self, outputs: np.ndarray) -> None:
        """Take the outputs of all basis vectors, of which the last are new."""
        old, full = len(self._gram), self.full
        weighted = full.weigh(outputs[old:])
        self._gram = bordered(self._gram, outputs @ weighted.T)
        cross = full.target.in_space(lambda rows: rows @ weighted.T).dense()
        self._cross = np.hstack([self._cross, cross])
        self.anchor = np.hstack([self.anchor, np.zeros_like(cross)])
        self._slope = self.anchor @ self._gram - self._cross

    def move_anchor(self, sampled: Field, outputs: np.ndarray) -> None:
        self.anchor_value = self.full.deviation(sampled.in_space(lambda rows: rows @ outputs))[0]
        self.anchor = sampled.dense()
        self._slope = self.anchor @ self._gram - self._cross

    def evaluate(self, outputs: Field) -> tuple[float, Field]:
        offset = self.full.sample(outputs).dense() - self.anchor
        slope = self._slope + offset @ self._gram
        value = self.anchor_value + float(np.vdot(offset, self._slope + slope))
        return max(value, self.floor), self.full.scatter(Field(None, 2 * slope))

    def gram(self, changes: Sequence[Field], outputs: Field | None = None) -> np.ndarray:
        sampled = [self.full.sample(change) for change in changes]
        return products(sampled, [f.in_space(lambda rows: rows @ self._gram) for f in sampled])


def _causal_gram(sampling: sp.csr_array, columns: np.ndarray) -> np.ndarray:
    """Return the products of the sampled columns, of which the later ones are zero at first."""
    gram = np.zeros((columns.shape[1],) * 2)
    for start in range(0, sampling.shape[0], _BLOCK_READINGS):
        block = sampling[start : start + _BLOCK_READINGS] @ columns
        begun = 1 + int(np.flatnonzero(block.any(axis=0)).max(initial=-1))
        block = block[:, :begun]
        gram[:begun, :begun] += block.T @ block
    return gram


def bordered(matrix: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Extend a symmetric matrix by further columns, and the matching rows."""
    old = len(matrix)
    grown = np.empty((len(columns), len(columns)))
    grown[:old, :old], grown[:, old:], grown[old:, :old] = matrix, columns, columns[:old].T
    grown[old:, old:] = (columns[old:] + columns[old:].T) / 2
    return grown
