"""Brings a problem's data onto a time axis, in the cheapest form of misfit that is exact."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from trrbml.limits import check_memory
from trrbml.linalg.field import Field, total
from trrbml.linalg.symmetric import SparseSymmetric
from trrbml.models.misfits import ChannelMisfit, Misfit, PointwiseMisfit, SharedMisfit
from trrbml.problem.losses import default_scale
from trrbml.problem.objective import Readings, Tracking, is_diagonal
from trrbml.problem.problem import Problem
from trrbml.problem.trajectory import Trajectory
from trrbml.schemes.basis import Axis, Steps, TimeBasis, WithStart

_CHANNELS, _CHANNEL_ENTRIES = 300, 2e7
"""A triangular factor for each output pays for this many outputs, and entries in all."""
_BLOCK_ENTRIES = 2_000_000


class Series(NamedTuple):
    """The readings of one output: ``sampling @ output`` at the steps should equal ``values``."""

    sampling: sp.csr_array
    values: np.ndarray
    weight: float
    loss_scale: float | None
    """In the units of the values; None for squares."""


def series(problem: Problem) -> Iterator[Series]:
    """Each output's readings. Those of Tracking are relative to the initial state's outputs."""
    objective = problem.objective
    if isinstance(objective, Readings):
        for channel in objective.channels:
            sampling = _interpolation((channel.times - objective.start) / problem.dt, problem.steps)
            values, sigma = channel.values - channel.offset, channel.sigma or 1.0
            scale = _loss_scale(objective, values, channel.sigma)
            yield Series(sampling, values, sigma**-2, scale)
    elif objective is not None:
        columns, weights = target(problem, objective).dense().T, _diagonal(problem, objective)
        for values, weight in zip(columns, weights, strict=True):
            known = np.flatnonzero(~np.isnan(values))
            scale = _loss_scale(objective, values[known], None)
            yield Series(_selection(known, problem), values[known], weight, scale)


def target(problem: Problem, objective: Tracking) -> Field:
    """The target less the outputs of the initial state, with a row for each compared step."""
    given, start = objective.target, problem.initial
    assert isinstance(start, np.ndarray)
    observed = objective.observed
    if not isinstance(given, Trajectory):
        return Field(None, given - observed(start[None]) if start.any() else given)
    parts = [given.change.in_space(observed).in_time(given.axis.expand)]
    if (offset := given.start - start).any():
        parts.append(Field(np.ones((len(given) - 1, 1)), observed(offset[None])))
    return total(parts)


def has_readings(problem: Problem) -> bool:
    objective = problem.objective
    if isinstance(objective, Tracking):
        return isinstance(objective.target, Trajectory) or not np.isnan(objective.target).all()
    return objective is not None and any(len(channel.times) for channel in objective.channels)


def offsets(problem: Problem) -> np.ndarray:
    """What the models leave out of each output, and the data here leave out too."""
    objective, start = problem.objective, problem.initial
    if isinstance(objective, Readings):
        return np.array([channel.offset for channel in objective.channels])
    matrix = problem.outputs.matrices[0]
    return np.asarray(start) if matrix is None else matrix @ start


def majorant(problem: Problem) -> sp.csr_array:
    """A matrix W such that no change Y of the outputs has more than sum Y_k' W Y_k of misfit."""
    objective = problem.objective
    if not isinstance(objective, Tracking):
        # Interpolation averages, so its squared norm is at most its largest column sum.
        gains = [s.weight * s.sampling.sum(axis=0).max() for s in series(problem)]
        return sp.diags_array(np.multiply(gains, 2.0), format="csr")
    if objective.product is None or is_diagonal(objective.product):
        return sp.diags_array(_diagonal(problem, objective), format="csr")
    product = problem.dt * problem.stride * objective.product
    if _shared_rows(objective) is None:  # Leaving out part of a row can raise its W-norm.
        return sp.diags_array(np.asarray(abs(product).sum(axis=1)).ravel(), format="csr")
    return product


def misfit(problem: Problem, axis: Axis) -> Misfit:
    objective = problem.objective
    assert objective is not None
    squares = objective.loss == "squares"
    inner = axis.rest if isinstance(axis, WithStart) else axis
    compact = (
        squares
        and isinstance(inner, TimeBasis)
        and problem.outputs.size <= _CHANNELS
        and problem.outputs.size * axis.size**2 <= _CHANNEL_ENTRIES
    )
    if isinstance(objective, Readings):
        channels = list(series(problem))
        return _by_channel(channels, axis) if compact else _by_reading(channels, axis, objective)
    assert isinstance(axis, Steps | TimeBasis)
    if squares and (rows := _shared_rows(objective)) is not None:
        return _shared(problem, objective, rows, axis)
    if objective.product is not None and not is_diagonal(objective.product):
        return _masked(problem, objective, axis)
    if compact:
        return _by_channel(list(series(problem)), axis)
    return _masked(problem, objective, axis)


def _shared_rows(objective: Tracking) -> np.ndarray | None:
    """The measured rows, unless some row is measured in part."""
    if isinstance(objective.target, Trajectory):
        return np.arange(len(objective.target) - 1)
    missing = np.isnan(objective.target)
    empty = missing.all(axis=1)
    return np.flatnonzero(~empty) if np.array_equal(empty, missing.any(axis=1)) else None


def _shared(
    problem: Problem, objective: Tracking, rows: np.ndarray, axis: Steps | TimeBasis
) -> SharedMisfit:
    given, scale = objective.target, problem.dt * problem.stride
    product = None if objective.product is None else SparseSymmetric(objective.product)
    if (
        isinstance(given, Trajectory)
        and given.axis is axis
        and (given.start == problem.initial).all()
    ):
        return SharedMisfit(None, given.change.in_space(objective.observed), product, scale, 0.0)
    goal = target(problem, objective)
    if len(rows) < goal.shape[0]:
        goal = goal.in_time(lambda columns: columns[rows])
    selection = None if len(rows) == problem.steps else _selection(rows, problem)
    if isinstance(axis, Steps):
        return SharedMisfit(selection, goal, product, scale, 0.0)
    vectors, sampling = axis.vectors, None
    if selection is not None:
        vectors, sampling = np.linalg.qr(selection @ vectors)
    inside = goal.in_time(lambda columns: vectors.T @ columns)
    shared = SharedMisfit(sampling, inside, product, scale, 0.0)
    if goal.time is not None:
        rest = goal.time - vectors @ inside.time
        squares = float(np.vdot(rest.T @ rest, goal.space @ shared.weigh(goal.space).T))
    else:
        squares, length = 0.0, 1 + _BLOCK_ENTRIES // goal.shape[1]
        for start in range(0, len(rows), length):
            block = slice(start, start + length)
            rest = goal.space[block] - vectors[block] @ inside.space
            squares += float(np.vdot(rest, shared.weigh(rest)))
    shared.floor = scale * max(squares, 0.0)
    return shared


def _by_channel(channels: list[Series], axis: Axis) -> ChannelMisfit:
    vectors = axis.expand(np.eye(axis.size))
    factors = np.zeros((len(channels), axis.size, axis.size))
    targets, floor = np.zeros((len(channels), axis.size)), 0.0
    alike: dict[bytes, list[int]] = {}
    for index, channel in enumerate(channels):
        key = channel.sampling.indices.tobytes() + channel.sampling.data.tobytes()
        alike.setdefault(key, []).append(index)
    for group in alike.values():
        values = np.array([channels[index].values for index in group]).T
        triangle, inside, outside = _least_squares(channels[group[0]].sampling, vectors, values)
        for column, index in enumerate(group):
            weight = channels[index].weight
            factors[index, : len(triangle)] = np.sqrt(weight) * triangle
            targets[index, : len(triangle)] = np.sqrt(weight) * inside[:, column]
            floor += weight * outside[column]
    return ChannelMisfit(factors, targets, floor)


def _least_squares(
    sampling: sp.csr_array, vectors: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """R, Q'values and the squares outside Q, for Q R = sampling @ vectors, by blocks of rows."""
    width = vectors.shape[1]
    triangle, inside = np.zeros((0, width)), np.zeros((0, values.shape[1]))
    outside, length = np.zeros(values.shape[1]), max(2000, 8 * width)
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


def _by_reading(channels: list[Series], axis: Axis, objective: Readings) -> PointwiseMisfit:
    count, blocks = len(channels), []
    for index, (sampling, *_) in enumerate(channels):
        entries = sampling.data, sampling.indices.astype(np.int64) * count + index, sampling.indptr
        blocks.append(sp.csr_array(entries, shape=(sampling.shape[0], sampling.shape[1] * count)))
    lengths = [len(channel.values) for channel in channels]
    scales = [channel.loss_scale for channel in channels]
    return PointwiseMisfit(
        axis,
        sp.vstack(blocks, format="csr"),
        np.concatenate([channel.values for channel in channels]),
        np.repeat([channel.weight for channel in channels], lengths),
        objective.loss,
        None if objective.loss == "squares" else np.repeat(np.array(scales), lengths),
    )


def _masked(problem: Problem, objective: Tracking, axis: Axis) -> PointwiseMisfit:
    shape = problem.steps, problem.outputs.size
    check_memory("objective target", 8.0 * (5 + problem.box.size) * shape[0] * shape[1])
    values = np.full(shape, np.nan)
    values[problem.stride - 1 :: problem.stride] = target(problem, objective).dense()
    measured = ~np.isnan(values)
    values[~measured] = 0
    weights: np.ndarray | SparseSymmetric = _diagonal(problem, objective)
    if objective.product is not None and not is_diagonal(objective.product):
        weights = SparseSymmetric(problem.dt * problem.stride * objective.product)
    if objective.loss == "squares":
        return PointwiseMisfit(axis, measured, values, weights)
    scales = np.array([channel.loss_scale for channel in series(problem)])
    return PointwiseMisfit(axis, measured, values, weights, objective.loss, scales)


def _diagonal(problem: Problem, objective: Tracking) -> np.ndarray:
    product = objective.product
    entries = np.ones(problem.outputs.size) if product is None else product.diagonal()
    return problem.dt * problem.stride * entries


def _loss_scale(
    objective: Tracking | Readings, values: np.ndarray, sigma: float | None
) -> float | None:
    if objective.loss == "squares":
        return None
    if objective.loss_scale is None:
        return default_scale(values, sigma)
    return objective.loss_scale * (sigma or 1.0)


def _selection(rows: np.ndarray, problem: Problem) -> sp.csr_array:
    entries = np.ones(len(rows)), (rows + 1) * problem.stride - 1, np.arange(len(rows) + 1)
    return sp.csr_array(entries, shape=(len(rows), problem.steps))


def _interpolation(positions: np.ndarray, steps: int) -> sp.csr_array:
    positions = np.clip(positions, 0, steps)
    before = np.minimum(positions.astype(int), steps - 1)
    share = positions - before
    entries = np.c_[1 - share, share].ravel(), np.c_[before, before + 1].ravel()
    return sp.csr_array((*entries, 2 * np.arange(len(share) + 1)), shape=(len(share), steps + 1))
