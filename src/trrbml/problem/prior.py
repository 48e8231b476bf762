"""The penalty on the parameters: the paper's term lambda R(mu), a prior to a statistician."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from trrbml.errors import InputError
from trrbml.problem import checks
from trrbml.problem.coefficients import Coefficient, Weights
from trrbml.problem.parameters import Box

_DIFFERENCE_STEP = 1e-5
"""A general penalty's Hessian comes from differences over this share of each parameter."""


@dataclass(frozen=True, eq=False)
class Tikhonov:
    """The penalty weight * |mu - centre|^2.

    For any other regulariser, pass a `Coefficient` as the problem's penalty.

    Parameters
    ----------
    weight : float
        The paper's lambda, which must not be negative.
    centre : array_like
        The values that the penalty draws the parameters to, in their order.

    Raises
    ------
    InputError
        If the weight is negative, or either argument is not finite.

    Examples
    --------
    >>> import trrbml
    >>> trrbml.Tikhonov(5e-4, centre=[0.05, 0.05]).weight
    0.0005
    """

    weight: float
    centre: ArrayLike

    def __post_init__(self) -> None:
        if (weight := checks.number("penalty weight", self.weight)) < 0:
            raise InputError(f"penalty weight: must not be negative, got {weight:g}")
        object.__setattr__(self, "weight", weight)
        object.__setattr__(self, "centre", checks.array("penalty centre", self.centre))


class Prior(Protocol):
    """A term of the objective that depends on the parameters alone. It is false if it is zero."""

    functions: Weights
    """The user's own functions in it, whose gradients may be wrong."""

    def __bool__(self) -> bool: ...

    def value(self, mu: np.ndarray) -> float: ...

    def gradient(self, mu: np.ndarray) -> np.ndarray: ...

    def hessian(self, mu: np.ndarray) -> np.ndarray:
        """Return the positive semidefinite part of the second derivative."""

    def excess(self, mu: np.ndarray) -> float:
        """Return as much of the value as is known to lie above the lowest one."""

    def summary(self, probes: list[np.ndarray]) -> np.ndarray:
        """Return numbers that tell this prior from others, for a checkpoint."""


class QuadraticPrior:
    """The term weight * |mu - centre|^2."""

    def __init__(self, weight: float, centre: np.ndarray, box: Box) -> None:
        self.weight, self.centre, self.functions = weight, centre, Weights([], box)

    def __bool__(self) -> bool:
        return self.weight > 0

    def value(self, mu: np.ndarray) -> float:
        offset = mu - self.centre
        return self.weight * float(offset @ offset)

    def gradient(self, mu: np.ndarray) -> np.ndarray:
        return 2 * self.weight * (mu - self.centre)

    def hessian(self, mu: np.ndarray) -> np.ndarray:
        return 2 * self.weight * np.eye(len(mu))

    def excess(self, mu: np.ndarray) -> float:
        return self.value(mu)

    def summary(self, probes: list[np.ndarray]) -> np.ndarray:
        return self.weight * np.append(self.centre, 1)


class GeneralPrior:
    """Any smooth function of the parameters, given with its gradient. It may be negative."""

    def __init__(self, function: Coefficient, box: Box) -> None:
        self.functions, self._box = Weights([("penalty", function)], box), box

    def __bool__(self) -> bool:
        return True

    def value(self, mu: np.ndarray) -> float:
        return float(self.functions.values(mu)[0])

    def gradient(self, mu: np.ndarray) -> np.ndarray:
        return self.functions.gradients(mu)[0]

    def hessian(self, mu: np.ndarray) -> np.ndarray:
        """Take differences of the gradient towards the inside of the bounds."""
        box, gradient = self._box, self.gradient(mu)
        sizes = box.sizes(mu)
        steps = _DIFFERENCE_STEP * np.where(box.upper - mu > mu - box.lower, sizes, -sizes)
        changes = np.array([self.gradient(mu + step) - gradient for step in np.diag(steps)])
        # Each parameter counts in its own size, so that no unit decides which part is negative.
        scaled = changes / steps[:, None] * np.outer(sizes, sizes)
        values, vectors = np.linalg.eigh((scaled + scaled.T) / 2)
        root = vectors * np.sqrt(np.maximum(values, 0)) / sizes[:, None]
        return root @ root.T

    def excess(self, mu: np.ndarray) -> float:
        """Return zero, as any constant may have been added. This makes stopping stricter."""
        return 0.0

    def summary(self, probes: list[np.ndarray]) -> np.ndarray:
        return np.array([self.value(mu) for mu in probes])


class Tilt:
    """Takes out of the objective the way in which noisy inputs' share of it varies.

    That share has the size ``share`` and the ``slope`` at the parameters ``anchor``. It cannot fall
    below zero, so the term levels off. It is no penalty, and so is false.
    """

    def __init__(self, share: float, slope: np.ndarray, anchor: np.ndarray, box: Box) -> None:
        self.share, self.slope, self.anchor = share, slope, anchor
        self.functions = Weights([], box)

    def __bool__(self) -> bool:
        return False

    def value(self, mu: np.ndarray) -> float:
        return -self.share * self._level(mu)

    def gradient(self, mu: np.ndarray) -> np.ndarray:
        return -self.slope * (1 - self._level(mu) ** 2)

    def hessian(self, mu: np.ndarray) -> np.ndarray:
        return np.zeros((len(mu), len(mu)))

    def excess(self, mu: np.ndarray) -> float:
        return 0.0

    def summary(self, probes: list[np.ndarray]) -> np.ndarray:
        return np.zeros(len(self.anchor) + 1)  # The user has stated no penalty.

    def _level(self, mu: np.ndarray) -> float:
        return float(np.tanh(self.slope @ (mu - self.anchor) / self.share))


def prior(penalty: Any, box: Box) -> Prior:
    """Check a problem's ``penalty`` argument."""
    if penalty is None:
        return QuadraticPrior(0.0, box.start, box)
    if isinstance(penalty, Tikhonov):
        return QuadraticPrior(penalty.weight, box.point("penalty centre", penalty.centre), box)
    if isinstance(penalty, Coefficient):
        return GeneralPrior(penalty, box)
    raise InputError(f"penalty: expected Tikhonov or Coefficient, got a {type(penalty).__name__}")
