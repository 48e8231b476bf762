"""Brings the readings onto a time axis, in the cheapest form of misfit that is exact."""

import numpy as np
import scipy.sparse as sp

from trrbml.limits import check_memory
from trrbml.models.misfits import ChannelMisfit, PointwiseMisfit, TableMisfit
from trrbml.models.protocol import Misfit
from trrbml.problem.observations import Observations, Series, Table, scaled_rows
from trrbml.problem.parameters import Box
from trrbml.schemes.basis import TimeBasis
from trrbml.schemes.protocol import Axis
from trrbml.schemes.start import WithStart

_MOST_CHANNELS, _MOST_CHANNEL_ENTRIES = 300, 2e7
"""A triangular factor for each output pays for this many outputs, and entries in all."""
_BLOCK_ENTRIES = 2_000_000
"""A large table is projected in blocks of about this many entries."""
_QR_ROWS, _QR_ASPECT = 2000, 8
"""A block of a QR factorisation has at least this many rows, and this many for each column."""
_POINTWISE_COPIES = 5
"""Besides the derivatives, a pointwise misfit holds so many arrays of the readings' size."""


def misfit(observations: Observations, axis: Axis, box: Box) -> Misfit:
    """Choose the form of the misfit. A history's many derivatives need the pointwise one."""
    if (table := observations.complete_table) and not box.histories:
        return _by_table(table, observations.sampling(table), axis)
    separable = observations.loss == "squares" and not any(t.product for t in observations.tables)
    few = observations.size <= min(_MOST_CHANNELS, _MOST_CHANNEL_ENTRIES / axis.size**2)
    in_basis = isinstance(axis.rest if isinstance(axis, WithStart) else axis, TimeBasis)
    if in_basis and separable and few:
        return _by_channel(observations, axis)
    entries = sum(len(table.times) * len(table.columns) for table in observations.tables)
    check_memory("objective target", 8.0 * (_POINTWISE_COPIES + box.size) * entries)
    return PointwiseMisfit(observations, axis)


def majorant(observations: Observations) -> sp.csr_array:
    """Return a matrix W such that no change Y of the outputs has a misfit above sum Y_k' W Y_k."""
    diagonal = np.zeros(observations.size)
    expansion = WithStart.SQUARED_NORM if observations.operator.from_start else 1.0
    for table in observations.tables:
        # The squared norm of a matrix S is at most the largest row sum of |S|' |S|.
        sampling = abs(observations.scaled_sampling(table))
        gain = expansion * (sampling.T @ sampling.sum(axis=1)).max()
        if table.product is None:
            diagonal[table.columns] = gain * table.weights
        elif table is observations.complete_table:
            return gain * table.product.matrix
        else:  # Leaving out part of a row can raise its W-norm, but not beyond Gershgorin's bound.
            diagonal[table.columns] = gain * abs(table.product.matrix).sum(axis=1)
    return sp.diags_array(diagonal, format="csr")


def _by_table(table: Table, sampling: sp.csr_array, axis: Axis) -> TableMisfit:
    """Project the table on what the axis can reach, and sum the rest once."""
    if table.axis is axis:
        return TableMisfit(None, table.values, table, 0.0)
    target = table.rows()
    every_step = sampling.shape[0] == sampling.shape[1] and np.all(sampling.diagonal() == 1)
    if not isinstance(axis, TimeBasis):
        return TableMisfit(None if every_step else sampling, target, table, 0.0)
    vectors, triangle = axis.vectors, None
    if not every_step:
        vectors, triangle = np.linalg.qr(sampling @ vectors)
    inside = target.in_time(lambda columns: vectors.T @ columns)
    if target.time is not None:
        rest = target.time - vectors @ inside.time
        outside = float(np.vdot(rest.T @ rest, target.space @ table.weigh(target.space).T))
    else:
        outside, length = 0.0, 1 + _BLOCK_ENTRIES // target.shape[1]
        for start in range(0, len(vectors), length):
            block = slice(start, start + length)
            rest = target.space[block] - vectors[block] @ inside.space
            outside += float(np.vdot(rest, table.weigh(rest)))
    return TableMisfit(triangle, inside, table, max(outside, 0.0))


def _by_channel(observations: Observations, axis: Axis) -> ChannelMisfit:
    """Reduce each output's readings to a triangular system. Equal times share the work."""
    vectors = axis.expand(np.eye(axis.size))
    factors = np.zeros((observations.size, axis.size, axis.size))
    targets, floor = np.zeros((observations.size, axis.size)), 0.0
    alike: dict[bytes | int, list[Series]] = {}
    for series in observations.series():
        key = series.times.tobytes() if series.scales is None else series.output
        alike.setdefault(key, []).append(series)
    for group in alike.values():
        values = np.array([series.values for series in group]).T
        sampling, values = (scaled_rows(a, group[0].scales) for a in (group[0].sampling, values))
        triangle, inside, outside = _least_squares(sampling, vectors, values)
        for column, series in enumerate(group):
            factors[series.output, : len(triangle)] = np.sqrt(series.weight) * triangle
            targets[series.output, : len(triangle)] = np.sqrt(series.weight) * inside[:, column]
            floor += series.weight * outside[column]
    return ChannelMisfit(factors, targets, floor)


def _least_squares(
    sampling: sp.csr_array, vectors: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return R, Q'values and the squares outside Q, for Q R = sampling @ vectors."""
    width = vectors.shape[1]
    triangle, inside = np.zeros((0, width)), np.zeros((0, values.shape[1]))
    outside, length = np.zeros(values.shape[1]), max(_QR_ROWS, _QR_ASPECT * width)
    for start in range(0, len(values), length):
        block = slice(start, start + length)
        matrix = np.vstack([triangle, sampling[block] @ vectors])
        known = np.vstack([inside, values[block]])
        if known.shape[1] < width:  # Cheaper as further columns than with an explicit Q.
            whole = np.asarray(np.linalg.qr(np.hstack([matrix, known]), mode="r"))
            triangle, inside, rest = whole[:width, :width], whole[:width, width:], whole[width:]
        else:
            orthonormal, triangle = np.linalg.qr(matrix)
            inside = orthonormal.T @ known
            rest = known - orthonormal @ inside
        outside += np.square(rest[:, -known.shape[1] :]).sum(axis=0)
    return triangle, inside, outside
