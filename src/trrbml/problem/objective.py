"""The two ways to state a misfit: a table on the time grid, or each sensor's own readings."""

from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from trrbml.errors import InputError, NotDefiniteError
from trrbml.linalg.field import Field, total
from trrbml.linalg.symmetric import SparseSymmetric
from trrbml.problem import checks
from trrbml.problem.coefficients import Product, Weights, weight
from trrbml.problem.losses import check_loss as check_loss
from trrbml.problem.observations import Observations, OutputOperator, Table
from trrbml.problem.parameters import Box
from trrbml.problem.terms import VectorTerms
from trrbml.problem.trajectory import Trajectory
from trrbml.schemes.euler import ImplicitEuler
from trrbml.schemes.protocol import Scheme
from trrbml.solvers.spectrum import is_semidefinite

_SAME_STEP = 1e-9
"""A trajectory is on the problem's grid if their time steps agree to this share."""
_BEYOND_GRID = 1e-3
"""A reading may lie this share of a step outside the grid, as rounded times do."""


@dataclass(frozen=True, eq=False, repr=False)
class Tracking:
    """The misfit dt * sum over k of (C u^k - g^k)' W (C u^k - g^k), for the steps k = 1 to K.

    Parameters
    ----------
    target : array_like or Trajectory
        The data g. An array has a row for each of the K steps and a column for each output, with
        NaN where nothing was measured. A missing reading drops its row and column of W for that
        step. A trajectory on the same grid is seen through `observe`.
    observe : array_like or sparse matrix, optional
        The matrix C, with a row for each output. The default is the identity.
    product : array_like or sparse matrix, optional
        The symmetric, positive semidefinite matrix W. The default is the identity.
    loss : {"squares", "huber", "soft-l1"}
        The last two grow only linearly for large residuals, so that outliers count less. They
        need a diagonal `product`.
    loss_scale : float, optional
        The residual beyond which a robust loss is linear, in the target's units. The default is
        1.345 times the scatter of each column.

    Raises
    ------
    InputError
        If an argument has the wrong shape, is not finite, or is not definite as it must be.

    Examples
    --------
    Two sensors on three unknowns are read at two steps, and one reading is missing:

    >>> import numpy as np, trrbml
    >>> readings = [[20.1, 20.0], [20.4, np.nan]]
    >>> objective = trrbml.Tracking(readings, observe=[[1, 0, 0], [0, 0, 1]])
    >>> objective.target.shape
    (2, 2)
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
            if self.loss != "squares" and not _is_diagonal(product):
                raise InputError(f"loss: {self.loss!r} needs a diagonal product")
            object.__setattr__(self, "product", product)


@dataclass(frozen=True, eq=False)
class Channel:
    """One sensor's readings, without gaps. A sensor that is only simulated has none."""

    name: str
    times: np.ndarray
    """The times in seconds, which rise and lie within the time grid."""
    values: np.ndarray
    sigma: float | None = None
    """The noise's standard deviation, where the user knows it. Residuals are divided by it."""
    offset: float = 0.0
    """This is added to the output, so that the state may be a small change from a large value."""
    scales: np.ndarray | None = None
    """Where each reading has a sigma of its own, ``sigma`` over that one."""
    lag: Product | None = None
    """The time constant with which the sensor follows the model."""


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


Objective = Tracking | Readings | None


def observations(
    objective: Objective, box: Box, scheme: Scheme, initial: np.ndarray
) -> Observations:
    """Check an objective against its problem, and bring it into the form that the models use.

    Without an objective, the outputs are the whole state.
    """
    if isinstance(objective, Readings):
        return _from_readings(objective, box, scheme, len(initial))
    assert isinstance(scheme, ImplicitEuler)
    if isinstance(objective, Tracking):
        return _from_tracking(objective, box, scheme, initial)
    if objective is not None:
        raise InputError(f"objective: expected Tracking, got a {type(objective).__name__}")
    return Observations(_fixed_operator(None, box, scheme, initial), scheme)


def stated_data(objective: Tracking | Readings) -> Iterator[Any]:
    """Yield the data as they were stated, which is what a checkpoint's fingerprint covers."""
    if isinstance(objective, Tracking):
        yield from (objective.target, objective.product)
        return
    for channel in objective.channels:
        yield from (channel.times - objective.start, channel.values - channel.offset, channel.sigma)
        yield from () if channel.scales is None else [channel.scales]


def _from_tracking(
    tracking: Tracking, box: Box, scheme: ImplicitEuler, initial: np.ndarray
) -> Observations:
    _check_shapes(tracking, scheme, len(initial))
    operator = _fixed_operator(tracking.observe, box, scheme, initial)
    target, product, times, axis = tracking.target, tracking.product, scheme.times()[1:], None
    if isinstance(target, Trajectory):
        values = target.change.in_space(lambda rows: _observed(tracking.observe, rows))
        axis = target.axis
        if (shift := _observed(tracking.observe, (target.start - initial)[None])).any():
            constant = Field(np.ones((scheme.steps, 1)), shift)
            values, axis = total([values.in_time(axis.expand), constant]), None
    else:
        if not (measured := ~np.isnan(target).all(axis=1)).all():
            times, target = times[measured], target[measured]
        values = Field(None, target - operator.offsets if operator.offsets.any() else target)
    weights = scheme.dt * (np.ones(operator.size) if product is None else product.diagonal())
    table = Table(times, np.arange(operator.size), values, weights, axis=axis)
    if product is not None and not _is_diagonal(product):
        table = replace(table, product=SparseSymmetric(scheme.dt * product))
    return Observations(
        operator,
        scheme,
        [table] if len(times) else [],
        loss=tracking.loss,
        loss_scale=tracking.loss_scale,
        simulated=isinstance(target, Trajectory),
    )


def _from_readings(readings: Readings, box: Box, scheme: Scheme, size: int) -> Observations:
    channels, terms = readings.channels, [*readings.state, *readings.rate]
    for _, matrix in terms:
        if matrix.shape != (len(channels), size):
            raise InputError(f"sensors: an observation matrix has the shape {matrix.shape}")
    lags = {index: channel.lag for index, channel in enumerate(channels) if channel.lag}
    operator = OutputOperator(
        Weights([("sensors", weight("sensors", theta, box)) for theta, _ in terms], box),
        [checks.matrix("sensors", matrix) for _, matrix in terms],
        [False] * len(readings.state) + [True] * len(readings.rate),
        VectorTerms.checked(
            "sensors", readings.direct, box, len(channels), scheme.steps + 1, "sensor"
        ),
        np.array([channel.offset for channel in channels]),
        from_start=True,
        lags=Weights([(f"[sensors.{channels[i].name}] lag", lag) for i, lag in lags.items()], box),
        lagging=np.array(list(lags), int),
    )
    read_together: dict[bytes | int, list[int]] = {}
    for index, channel in enumerate(channels):
        if len(channel.times):
            key = channel.times.tobytes() if channel.scales is None else index
            read_together.setdefault(key, []).append(index)
    tables = []
    for columns in read_together.values():
        group = [channels[index] for index in columns]
        times = group[0].times - readings.start
        slack = _BEYOND_GRID * (scheme.span / scheme.steps if scheme.uniform else scheme.span)
        if np.any(np.abs(times - scheme.span / 2) > scheme.span / 2 + slack):
            raise InputError(f"sensor {group[0].name!r}: has readings outside the time grid")
        values = np.column_stack([channel.values - channel.offset for channel in group])
        weights = np.array([(channel.sigma or 1.0) ** -2 for channel in group])
        table = Table(times, np.array(columns), Field(None, values), weights)
        tables.append(replace(table, scales=group[0].scales))
    names, sigmas = [c.name for c in channels], [c.sigma for c in channels]
    return Observations(operator, scheme, tables, names, sigmas, readings.loss, readings.loss_scale)


def _fixed_operator(
    observe: sp.csr_array | None, box: Box, scheme: ImplicitEuler, initial: np.ndarray
) -> OutputOperator:
    """Build the outputs C u, whose offsets are those of the initial state."""
    offsets = _observed(observe, initial[None])[0]
    direct = VectorTerms.checked("sensors", [], box, len(offsets), scheme.steps + 1)
    weights = Weights([("sensors", Product())], box)
    prompt = Weights([], box), np.empty(0, int)
    return OutputOperator(weights, [observe], [False], direct, offsets, False, *prompt)


def _check_shapes(tracking: Tracking, scheme: ImplicitEuler, size: int) -> None:
    target, observe, product = tracking.target, tracking.observe, tracking.product
    outputs, unknowns = (size, size) if observe is None else observe.shape
    if unknowns != size:
        raise InputError(f"observe: has shape {observe.shape}, but needs {size} columns")
    if product is not None and product.shape[0] != outputs:
        raise InputError(f"product: has shape {product.shape}, but needs size {outputs}")
    expected, kind = (scheme.steps, outputs), "an array with a row for each of the steps 1 to K"
    if isinstance(target, Trajectory):
        expected, kind = (scheme.steps + 1, size), "a trajectory"
        dt = target.axis.scheme.span / target.axis.scheme.steps
        if not np.isclose(dt, scheme.dt, rtol=_SAME_STEP, atol=0):
            raise InputError(f"objective target: has dt = {dt:g}, not {scheme.dt:g}")
    if target.shape != expected:
        raise InputError(
            f"objective target: has shape {target.shape}, "
            f"but this problem needs {kind} of shape {expected}"
        )


def _observed(observe: sp.csr_array | None, rows: np.ndarray) -> np.ndarray:
    return rows if observe is None else np.ascontiguousarray((observe @ rows.T).T)


def _is_diagonal(matrix: sp.csr_array) -> bool:
    return matrix.nnz == np.count_nonzero(matrix.diagonal())
