"""A matrix with a row for each time and a column for each place, held as a product."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from trrbml.linalg.cores import add_product, product

Operator = Callable[[np.ndarray], np.ndarray]

_TOGETHER_ENTRIES = 2_000_000
"""Fields with up to this many entries in all are stacked, to share one pass over a matrix."""
_COMPRESSION = 1.5
"""A sum stays a product only while its rank is below its smaller side by this factor."""


@dataclass(frozen=True, eq=False)
class Field:
    """The low-rank matrix ``time @ space``, or ``space`` alone where ``time`` is None."""

    time: np.ndarray | None
    space: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.space if self.time is None else self.time), self.space.shape[1]

    def dense(self) -> np.ndarray:
        return self.space if self.time is None else product(self.time, self.space)

    def rows(self, index: slice) -> np.ndarray:
        """Return a new array with some of the rows."""
        return (
            self.space[index].copy() if self.time is None else product(self.time[index], self.space)
        )

    def in_time(self, operator: Operator) -> "Field":
        """Apply a linear map to the columns."""
        if self.time is None:
            return Field(None, operator(self.space))
        return Field(operator(self.time), self.space)

    def in_space(self, operator: Operator) -> "Field":
        """Apply a linear map to the rows."""
        return Field(self.time, operator(self.space))

    def scaled(self, factor: float) -> "Field":
        return self if factor == 1 else self.in_time(lambda array: factor * array)

    def against(self, time: np.ndarray | None) -> np.ndarray:
        """Return ``time' @ self``, where None stands for the identity."""
        if time is None:
            return self.dense()
        return product(time.T if self.time is None else time.T @ self.time, self.space)

    def inner(self, other: "Field") -> float:
        """Return the Frobenius product with another field."""
        if other.time is None and self.time is not None:
            return other.inner(self)
        return float(np.vdot(self.against(other.time), other.space))

    def orthonormal_in_time(self) -> "Field":
        """Make the time factor orthonormal, so that norms can be taken without cancellation."""
        if self.time is None:
            return self
        if self.time.shape[1] >= len(self.time):
            return Field(None, self.dense())
        time, mixing = np.linalg.qr(self.time)
        return Field(time, product(mixing, self.space))

    def compact(self) -> "Field":
        """Make the time factor orthonormal, and leave no more rows in space than columns."""
        field = self.orthonormal_in_time()
        if len(field.space) <= field.shape[1]:
            return field
        time, space = np.linalg.qr(field.space)
        return Field(time if field.time is None else field.time @ time, space)


class Stack(Sequence[Field]):
    """Many dense fields, where ``array[j, :, i]`` is column j of field i."""

    def __init__(self, array: np.ndarray) -> None:
        self.array = array

    def __len__(self) -> int:
        return self.array.shape[2]

    def __getitem__(self, index: Any) -> Any:
        part = self.array[:, :, index]
        return Stack(part) if part.ndim == 3 else Field(None, part.T)


def is_compact(rank: int, shape: tuple[int, int]) -> bool:
    """Tell whether a product of this rank is clearly smaller than the matrix that it stands for."""
    return _COMPRESSION * rank < min(shape)


def total(fields: Sequence[Field]) -> Field:
    """Add the fields, and keep the sum as a product where that is clearly the smaller form."""
    if len(fields) == 1:
        return fields[0]
    times = [field.time for field in fields if field.time is not None]
    rank = sum(len(field.space) for field in fields)
    if len(times) == len(fields) and is_compact(rank, fields[0].shape):
        return Field(np.hstack(times), np.vstack([field.space for field in fields]))
    summed = np.ascontiguousarray(fields[0].rows(slice(None)))
    for field in fields[1:]:
        if field.time is None:
            summed += field.space
        else:
            add_product(summed, field.time, field.space)
    return Field(None, summed)


def in_space_together(fields: Sequence[Field], operator: Operator) -> list[Field]:
    """Apply a map to the rows of each field, in one call where they are small enough to gain."""
    if len(fields) < 2 or sum(field.space.size for field in fields) > _TOGETHER_ENTRIES:
        return [field.in_space(operator) for field in fields]
    ends = np.cumsum([len(field.space) for field in fields])
    spaces = np.split(operator(np.vstack([field.space for field in fields])), ends[:-1])
    return [Field(field.time, space) for field, space in zip(fields, spaces, strict=True)]


def zero(height: int, width: int) -> Field:
    return Field(np.zeros((height, 0)), np.zeros((0, width)))
