"""What a problem minimises: the misfit to data, and a penalty."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from trrbml.errors import InputError, NotDefiniteError, suggestion
from trrbml.problem import checks
from trrbml.problem.trajectory import Trajectory
from trrbml.solvers.spectrum import is_semidefinite

LOSSES = ("squares", "huber", "soft-l1")


def check_loss(loss: str, loss_scale: float | None) -> None:
    if loss not in LOSSES:
        raise InputError(f"loss: {loss!r} is unknown; {suggestion(str(loss), LOSSES)}")
    if loss_scale is not None:
        checks.positive("loss_scale", loss_scale)
        if loss == "squares":
            raise InputError("loss_scale: has no effect unless loss is 'huber' or 'soft-l1'")


def is_diagonal(matrix: sp.csr_array) -> bool:
    return matrix.nnz == np.count_nonzero(matrix.diagonal())


@dataclass(frozen=True, eq=False, repr=False)
class Tracking:
    """The misfit dt * sum over k of (C u^k - g^k)' W (C u^k - g^k).

    ``target`` is g: a K x m array with NaN where nothing was measured, or a trajectory, which is
    then seen through C. ``observe`` is C and ``product`` is W; both default to the identity.

    The ``loss`` "huber" or "soft-l1" grows only linearly for residuals beyond ``loss_scale``, in
    the target's units. By default that is 1.345 times the scatter of each column.
    """

    target: Any
    observe: Any = None
    product: Any = None
    _: KW_ONLY
    loss: str = "squares"
    loss_scale: float | None = None

    def __post_init__(self) -> None:
        check_loss(self.loss, self.loss_scale)
        if not isinstance(self.target, Trajectory):
            target = checks.array("objective target", self.target, gaps=True)
            if target.ndim not in (1, 2) or target.size == 0:
                raise InputError(
                    f"objective target: expected K x m values, got shape {target.shape}"
                )
            object.__setattr__(self, "target", target.reshape(len(target), -1))
        if (observe := self.observe) is not None:
            if not sp.issparse(observe):
                observe = np.atleast_2d(checks.array("observe", observe))
            object.__setattr__(self, "observe", checks.matrix("observe", observe))
        if self.product is not None:
            product = checks.symmetric("product", self.product)
            if not is_semidefinite(product, checks.rounding(self.product)):
                raise NotDefiniteError("product: is indefinite, and must be positive semidefinite")
            if self.loss != "squares" and not is_diagonal(product):
                raise InputError(f"loss: {self.loss!r} needs a diagonal product")
            object.__setattr__(self, "product", product)

    def observed(self, rows: np.ndarray) -> np.ndarray:
        """C times each row."""
        return rows if self.observe is None else np.ascontiguousarray((self.observe @ rows.T).T)

    def check_against(self, size: int, steps: int, dt: float) -> None:
        outputs, unknowns = (size, size) if self.observe is None else self.observe.shape
        if unknowns != size:
            raise InputError(f"observe: has shape {self.observe.shape}, but needs {size} columns")
        if self.product is not None and self.product.shape[0] != outputs:
            raise InputError(f"product: has shape {self.product.shape}, but needs size {outputs}")
        expected, kind = (steps, outputs), "an array with a row for each of the steps 1 to K"
        if isinstance(self.target, Trajectory):
            expected, kind = (steps + 1, size), "a trajectory"
            if not np.isclose(self.target.axis.dt, dt, rtol=1e-9, atol=0):
                raise InputError(f"objective target: has dt = {self.target.axis.dt:g}, not {dt:g}")
        if self.target.shape != expected:
            raise InputError(
                f"objective target: has shape {self.target.shape}, "
                f"but this problem needs {kind} of shape {expected}"
            )


@dataclass(frozen=True, eq=False)
class Channel:
    """One sensor's readings, without gaps. A sensor that is only simulated has none."""

    name: str
    times: np.ndarray
    """Increasing, in seconds, between the first and the last time of the grid."""
    values: np.ndarray
    sigma: float | None = None
    """The noise level, where the user knows it. Residuals are divided by it."""
    offset: float = 0.0
    """Added to the output, so that the state may be a small change from a large value."""


@dataclass(frozen=True, eq=False)
class Readings:
    """The misfit sum of ((y(t) - value) / sigma)^2 over readings taken at their own times.

    The outputs y, one for each channel, are linear between the steps. At step k they are the sum of
    ``state`` terms theta C u^k, ``rate`` terms theta C (u^k - u^(k-1)) / dt, which are zero at
    step 0, and ``direct`` terms theta d b_k, whose profiles run over the steps 0 to K.

    ``loss_scale`` is in units of each channel's sigma. By default it is 1.345 times sigma, or times
    the scatter of the readings where sigma is not given.
    """

    channels: Sequence[Channel]
    state: Sequence[tuple[Any, sp.csr_array]]
    rate: Sequence[tuple[Any, sp.csr_array]] = ()
    direct: Sequence[tuple[Any, np.ndarray, np.ndarray]] = ()
    start: float = 0.0
    """The time of step 0."""
    loss: str = "squares"
    loss_scale: float | None = None

    def __post_init__(self) -> None:
        check_loss(self.loss, self.loss_scale)

    def check_against(self, size: int, steps: int, dt: float) -> None:
        for _, matrix in (*self.state, *self.rate):
            if matrix.shape != (len(self.channels), size):
                raise InputError(f"sensors: an observation matrix has the shape {matrix.shape}")
        for channel in self.channels:
            if np.any(np.abs((channel.times - self.start) / dt - steps / 2) > steps / 2 + 1e-3):
                raise InputError(f"sensor {channel.name!r}: has readings outside the time grid")


@dataclass(frozen=True, eq=False)
class Tikhonov:
    """The penalty weight * |mu - centre|^2."""

    weight: float
    centre: ArrayLike

    def __post_init__(self) -> None:
        if (weight := checks.number("penalty weight", self.weight)) < 0:
            raise InputError(f"penalty weight: must not be negative, got {weight:g}")
        object.__setattr__(self, "weight", weight)
        object.__setattr__(self, "centre", checks.array("penalty centre", self.centre))
