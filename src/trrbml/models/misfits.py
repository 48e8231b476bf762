"""The misfit as a function of the outputs' coordinates on a time axis.

Every form sums squared differences, never an expanded square, so nothing cancels near the optimum.
What the axis cannot reach of the data is summed once, and kept as ``floor``.
"""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from trrbml.linalg.field import Field, total, zero
from trrbml.linalg.symmetric import SparseSymmetric
from trrbml.problem.losses import robust
from trrbml.schemes.basis import Axis


class Misfit(Protocol):
    floor: float

    def evaluate(self, outputs: Field) -> tuple[float, Field]:
        """The value, and its derivative by the outputs."""

    def gram(self, changes: Sequence[Field], outputs: Field | None = None) -> np.ndarray:
        """The products of changes of the outputs: half the Gauss-Newton matrix.

        With ``outputs``, a robust loss weighs each reading by its residual there.
        """


def products(left: Sequence[Field], right: Sequence[Field]) -> np.ndarray:
    """A symmetric matrix of Frobenius products."""
    height, width = left[0].shape
    if height * width <= 100_000:
        rows, columns = (np.array([f.dense().ravel() for f in side]) for side in (left, right))
        return rows @ columns.T
    result = np.empty((len(left), len(left)))
    for i, j in combinations_with_replacement(range(len(left)), 2):
        result[i, j] = result[j, i] = left[i].inner(right[j])
    return result


class SharedMisfit:
    """|R Y - target|^2 in the product scale * W, where all outputs are read at the same times."""

    def __init__(
        self,
        sampling: np.ndarray | sp.csr_array | None,
        target: Field,
        product: SparseSymmetric | None,
        scale: float,
        floor: float,
    ) -> None:
        self._sampling, self.target, self.floor = sampling, target, floor
        self.product, self.scale = product, scale

    def sample(self, outputs: Field) -> Field:
        sampling = self._sampling
        return outputs if sampling is None else outputs.in_time(lambda y: sampling @ y)

    def scatter(self, sampled: Field) -> Field:
        """The transpose of ``sample``."""
        sampling = self._sampling
        return sampled if sampling is None else sampled.in_time(lambda y: sampling.T @ y)

    def weigh(self, rows: np.ndarray) -> np.ndarray:
        """Multiply by W, without the scale."""
        return rows if self.product is None else self.product.multiply(rows)

    def deviation(self, sampled: Field) -> tuple[float, Field]:
        """The value for sampled outputs, and W times their difference from the target."""
        difference = total([sampled, self.target.scaled(-1)]).orthonormal_in_time()
        weighted = difference.in_space(self.weigh)
        squares = max(float(np.vdot(difference.space, weighted.space)), 0.0)
        return self.scale * squares + self.floor, weighted

    def evaluate(self, outputs: Field) -> tuple[float, Field]:
        value, weighted = self.deviation(self.sample(outputs))
        return value, self.scatter(weighted).scaled(2 * self.scale)

    def gram(self, changes: Sequence[Field], outputs: Field | None = None) -> np.ndarray:
        sampled = [self.sample(change) for change in changes]
        return self.scale * products(sampled, [field.in_space(self.weigh) for field in sampled])


class ChannelMisfit:
    """The sum over outputs j of |R_j Y[:, j] - target_j|^2, for readings with their own times."""

    def __init__(self, factors: np.ndarray, targets: np.ndarray, floor: float) -> None:
        self._factors, self._targets, self.floor = factors, targets, floor

    def evaluate(self, outputs: Field) -> tuple[float, Field]:
        difference = self._sample([outputs])[:, :, 0] - self._targets
        pullback = 2 * (difference[:, None, :] @ self._factors)[:, 0].T
        return float(np.vdot(difference, difference)) + self.floor, Field(None, pullback)

    def gram(self, changes: Sequence[Field], outputs: Field | None = None) -> np.ndarray:
        sampled = self._sample(changes).reshape(-1, len(changes))
        return sampled.T @ sampled

    def _sample(self, fields: Sequence[Field]) -> np.ndarray:
        return self._factors @ np.stack([field.dense().T for field in fields], axis=2)


class PointwiseMisfit:
    """Goes through every reading, for a robust loss or where gaps and W do not separate."""

    floor = 0.0

    def __init__(
        self,
        axis: Axis,
        sampling: np.ndarray | sp.csr_array,
        target: np.ndarray,
        weights: np.ndarray | SparseSymmetric,
        loss: str = "squares",
        loss_scale: np.ndarray | None = None,
    ) -> None:
        """``sampling`` is a mask over steps and outputs, or a matrix on them flattened."""
        self._axis, self._sampling, self._target, self._weights = axis, sampling, target, weights
        self._loss, self._loss_scale = loss, loss_scale

    def evaluate(self, outputs: Field) -> tuple[float, Field]:
        residual = self._sample(outputs) - self._target
        if self._loss_scale is None:
            slope = self._weigh(residual)
            value = max(float(np.vdot(residual, slope)), 0.0)
        else:
            losses, shrinkage, _ = robust(self._loss, residual, self._loss_scale)
            value, slope = float(self._weigh(losses).sum()), self._weigh(shrinkage * residual)
        if sp.issparse(self._sampling):
            slope = (self._sampling.T @ slope).reshape(-1, outputs.shape[1])
        else:
            slope = slope * self._sampling
        return value, Field(None, 2 * self._axis.project(slope))

    def gram(self, changes: Sequence[Field], outputs: Field | None = None) -> np.ndarray:
        sampled = np.array([self._sample(change) for change in changes])
        if outputs is not None and self._loss_scale is not None:
            residual = self._sample(outputs) - self._target
            sampled *= np.sqrt(robust(self._loss, residual, self._loss_scale)[1])
        flat = sampled.reshape(len(changes), -1)
        return np.array([flat @ self._weigh(change).ravel() for change in sampled])

    def _sample(self, outputs: Field) -> np.ndarray:
        values = outputs.in_time(self._axis.expand).dense()
        if sp.issparse(self._sampling):
            return self._sampling @ values.ravel()
        return values * self._sampling

    def _weigh(self, values: np.ndarray) -> np.ndarray:
        weights = self._weights
        return weights * values if isinstance(weights, np.ndarray) else weights.multiply(values)


class ProjectedMisfit:
    """A shared misfit of many outputs, as a function of the coordinates in a reduced basis.

    It is the quadratic about an anchor, where the value was summed in full. Rounding errors are
    relative to that value, so the anchor follows the best fit seen.
    """

    def __init__(self, full: SharedMisfit) -> None:
        self.full, self.floor = full, full.floor
        height = full.target.shape[0]
        self._gram = np.zeros((0, 0))  # Of the basis vectors' outputs.
        self._cross = np.zeros((height, 0))  # Of the target with them.
        self.anchor = self._slope = np.zeros((height, 0))
        self.anchor_value = full.deviation(zero(*full.target.shape))[0]

    def extend(self, outputs: np.ndarray) -> None:
        """Take the outputs of all basis vectors, of which the last are new."""
        old, full = len(self._gram), self.full
        weighted = full.scale * full.weigh(outputs[old:])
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


def bordered(matrix: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """A symmetric matrix with further columns, and the matching rows."""
    old = len(matrix)
    grown = np.empty((len(columns), len(columns)))
    grown[:old, :old], grown[:, old:], grown[old:, :old] = matrix, columns, columns[:old].T
    grown[old:, old:] = (columns[old:] + columns[old:].T) / 2
    return grown
