"""The coordinates x in which an optimiser takes its steps."""

import math
from typing import Protocol

import numpy as np

from trrbml.problem.parameters import Box

_WIDEST_UNIT = math.log(1e4)
"""One unit of a logarithmic coordinate spans at most four decades."""
_NARROW = 100.0
"""A range up to this many times a parameter's size is a fair measure of its changes."""
_SIGNED_KNEE = 0.3
"""The knee is at least this share of a parameter that may change its sign."""
_KNOT_UNIT = 1e3
"""A history's unit is so many times its size, as the model is linear however far it moves."""


class Coordinates(Protocol):
    """A map between the parameters mu and coordinates x, each on its own."""

    lower: np.ndarray
    upper: np.ndarray

    def to_x(self, mu: np.ndarray) -> np.ndarray: ...

    def to_mu(self, x: np.ndarray) -> np.ndarray:
        """Map back. The bounds on x give the bounds on mu exactly."""

    def slopes(self, mu: np.ndarray) -> np.ndarray:
        """Return the derivative of each parameter by its coordinate."""


class Unscaled:
    """The parameters themselves, as in the paper."""

    def __init__(self, box: Box) -> None:
        self.lower, self.upper = box.lower, box.upper

    def to_x(self, mu: np.ndarray) -> np.ndarray:
        return mu

    def to_mu(self, x: np.ndarray) -> np.ndarray:
        return x

    def slopes(self, mu: np.ndarray) -> np.ndarray:
        return np.ones(len(mu))


class UnitBox:
    """Each range as [0, 1], which frees the steps from the parameters' units."""

    def __init__(self, box: Box) -> None:
        self.lower, self.upper = np.zeros(box.size), np.ones(box.size)
        self._box = box

    def to_x(self, mu: np.ndarray) -> np.ndarray:
        return self._box.to_unit(mu)

    def to_mu(self, x: np.ndarray) -> np.ndarray:
        return self._box.from_unit(x)

    def slopes(self, mu: np.ndarray) -> np.ndarray:
        return self._box.slopes(mu)


class LocalScale:
    """The unit box, except where a range is so wide that it says nothing about its parameter.

    There the coordinate is asinh(mu / knee), in units of four decades: logarithmic beyond the knee
    and linear through zero. The knee follows the point ``mu``, so the width of such a range has no
    effect on a step.

    ``reach`` is the change of each parameter that would move the outputs by their own size. It
    stands for the size of a parameter that is zero, or that may pass through zero.

    The coordinate of a knot is linear, and its range plays no part.
    """

    def __init__(self, box: Box, mu: np.ndarray, reach: np.ndarray) -> None:
        crosses = box.signed | (mu == 0)
        sizes = np.where(crosses, np.maximum(np.abs(mu), reach), np.abs(mu))
        self._box = box
        self._wide = ~box.logarithmic & ((box.upper - box.lower) / _NARROW > sizes) & ~box.is_knot
        levels = np.where(box.is_knot, _KNOT_UNIT * np.maximum(box.magnitudes(mu), reach), 1)
        self._knot_units = np.exp2(np.rint(np.log2(levels)))  # A power of two loses no digit.
        self._knees = np.maximum(sizes / _NARROW, box.signed * _SIGNED_KNEE * np.abs(mu))[
            self._wide
        ]
        spans = box.slopes(np.ones(box.size))
        self._units = np.where(box.logarithmic, np.maximum(spans / _WIDEST_UNIT, 1), 1.0)
        self.lower, self.upper = self.to_x(box.lower), self.to_x(box.upper)

    def to_x(self, mu: np.ndarray) -> np.ndarray:
        x = self._units * self._box.to_unit(mu)
        if len(self._knees):
            with np.errstate(over="ignore"):  # A bound may lie infinitely many units away.
                x[self._wide] = np.arcsinh(mu[self._wide] / self._knees) / _WIDEST_UNIT
        return np.where(self._box.is_knot, mu / self._knot_units, x)

    def to_mu(self, x: np.ndarray) -> np.ndarray:
        box = self._box
        mu = box.from_unit(x / self._units)
        if len(self._knees):
            mu[self._wide] = self._knees * np.sinh(_WIDEST_UNIT * x[self._wide])
        mu = np.where(box.is_knot, x * self._knot_units, mu)
        inside = np.where(x >= self.upper, box.upper, box.clip(mu))
        return np.where(x <= self.lower, box.lower, inside)

    def slopes(self, mu: np.ndarray) -> np.ndarray:
        slopes = self._box.slopes(mu) / self._units
        slopes[self._wide] = _WIDEST_UNIT * np.hypot(mu[self._wide], self._knees)
        return np.where(self._box.is_knot, self._knot_units, slopes)
