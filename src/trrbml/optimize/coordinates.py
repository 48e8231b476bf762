"""The coordinates x in which an optimiser takes its steps."""

from typing import Protocol

import numpy as np

from trrbml.problem.parameters import Box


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
