"""The states of a solution at all steps, held in compressed form."""

import operator
from collections.abc import Iterator
from typing import Any

import numpy as np

from trrbml.limits import check_memory
from trrbml.linalg.field import Field
from trrbml.schemes.euler import ImplicitEuler
from trrbml.schemes.protocol import StepAxis


class Trajectory:
    """The states u^0 to u^K that ``FullOrderModel.solve`` returns.

    ``trajectory[k]`` is the state at step k, and a slice gives an array with a row for each step.
    The states are held compressed, and only those that are asked for are expanded. A trajectory
    can serve as the target of ``Tracking``.

    Attributes
    ----------
    shape : tuple of int
        The number of states, K + 1, and the number of unknowns.
    """

    _source: "Trajectory | None" = None
    """The solution on an uneven grid, of which these states are samples."""
    _problem: Any = None
    """The refined problem that was solved, if it is not the one that was stated."""

    def __init__(self, start: np.ndarray, change: Field, axis: StepAxis) -> None:
        # ``change`` holds the coordinates of u^k - u^0 on the axis.
        self.start, self.change, self.axis = start, change, axis
        self.shape = axis.scheme.steps + 1, len(start)

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[np.ndarray]:
        return (self[step] for step in range(len(self)))

    def __getitem__(self, index: int | slice) -> np.ndarray:
        if isinstance(index, slice):
            return self._states(np.arange(*index.indices(len(self))))
        step = operator.index(index)
        if not -len(self) <= step < len(self):
            raise IndexError(f"step {step} is outside 0 to {len(self) - 1}")
        return self._states(np.array([step % len(self)]))[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype=dtype)

    def __repr__(self) -> str:
        return f"<Trajectory of {self.shape[1]} unknowns over {len(self) - 1} steps>"

    def _states(self, steps: np.ndarray) -> np.ndarray:
        check_memory("this slice of a trajectory", 16.0 * len(steps) * self.shape[1])
        states = self.change.in_time(lambda y: self.axis.at_steps(y, steps - 1)).dense()
        states[steps == 0] = 0
        states += self.start
        return states


def resampled(trajectory: Trajectory, even: ImplicitEuler) -> Trajectory:
    """Return the states at even steps, which still know those between them."""
    states = Trajectory(trajectory.start, _change_at(trajectory, even.times()[1:]), even)
    states._source = trajectory
    return states


def state_at(trajectory: Trajectory, time: float) -> np.ndarray:
    """Return the state at any time since the start, as the scheme interpolates it."""
    source = trajectory._source or trajectory
    return source.start + _change_at(source, np.array([time])).dense()[0]


def _change_at(trajectory: Trajectory, times: np.ndarray) -> Field:
    axis, change = trajectory.axis, trajectory.change
    sampling = axis.scheme.sampling(times)[:, 1:]
    used = np.unique(sampling.indices)
    width = change.space.shape[1] if change.time is None else change.time.shape[1]
    check_memory("the states at all steps", 8.0 * len(times) * width)
    return change.in_time(lambda columns: sampling[:, used] @ axis.at_steps(columns, used))
