"""The parameters, and the unit box that frees the algorithms from their units."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from trrbml.errors import InputError, suggestion
from trrbml.limits import MAX_KNOTS_IN_ALL, MAX_PARAMETERS, check_count
from trrbml.problem import checks

_LOGARITHMIC = 7.0
"""A positive range whose ends differ by this factor is scaled in logarithms."""
_OPEN_ENDED = 1e4
"""Ends that differ by more than this factor leave a parameter's order of magnitude open."""
_SIZE_OF_ZERO = 1e-6
"""A parameter that may be zero counts as at least this share of its range, or of one."""


@dataclass(frozen=True)
class Parameter:
    """An unknown of the fit, and the range in which it is sought.

    Parameters
    ----------
    name : str
        The name by which coefficients and results refer to it.
    lower, upper : float
        The bounds, which must be finite.
    start : float, optional
        Where the search begins. The default is the middle of the range, which is the geometric
        one for a positive range whose ends differ by a factor of 7 or more. If that is out of all
        proportion, as for a range from 0 to 1e20, a fit first looks for the order of magnitude.

    Raises
    ------
    InputError
        If the range is empty, or the start lies outside it.

    Examples
    --------
    >>> import trrbml
    >>> trrbml.Parameter("k", 0.1, 10, start=1.5)
    Parameter(name='k', lower=0.1, upper=10.0, start=1.5)
    """

    name: str
    lower: float
    upper: float
    start: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name:
            raise InputError(f"parameter name: expected some text, got {self.name!r}")
        label = f"parameter {self.name!r}"
        for key in ("lower", "upper") if self.start is None else ("lower", "upper", "start"):
            object.__setattr__(self, key, checks.number(f"{label}, {key}", getattr(self, key)))
        if not self.lower < self.upper:
            raise InputError(
                f"{label}: the range is empty: the lower bound {self.lower:g} "
                f"must be below the upper bound {self.upper:g}"
            )
        checks.number(f"{label}, width of the range", self.upper - self.lower)
        if self.start is not None:
            _check_inside(self, "start", self.start)


@dataclass(frozen=True)
class History:
    """An unknown function of time, which is linear between its knots and constant beyond."""

    name: str
    times: tuple[float, ...]
    """The knots, on the user's clock."""
    smoothed: bool
    """Whether a fit penalises its roughness, as far as the data call for."""

    def knot(self, index: int) -> str:
        """Return the name of the parameter that is the value at a knot."""
        return f"{self.name}[{index}]"


@dataclass(frozen=True, kw_only=True)
class Knot(Parameter):
    """The value of a history at one of its knots. The model is linear in it."""

    history: History


def _check_inside(parameter: Parameter, argument: str, value: float) -> None:
    if not parameter.lower <= value <= parameter.upper:
        raise InputError(
            f"{argument}: {value:.12g} lies outside the bounds "
            f"[{parameter.lower:.12g}, {parameter.upper:.12g}] of parameter {parameter.name!r}"
        )


class Box:
    """Maps the parameters to [0, 1]^P and back."""

    def __init__(self, parameters: Sequence[Parameter]) -> None:
        self.parameters = tuple(checks.items("parameters", parameters, "Parameter"))
        knots = sum(isinstance(each, Knot) for each in self.parameters)
        check_count("parameters", len(self.parameters) - knots, MAX_PARAMETERS, "parameters")
        check_count("parameters", knots, MAX_KNOTS_IN_ALL, "knots in all histories")
        for index, parameter in enumerate(self.parameters):
            if not isinstance(parameter, Parameter):
                raise InputError(f"parameters[{index}]: expected a Parameter, got {parameter!r}")
        self.names = tuple(parameter.name for parameter in self.parameters)
        self.places = {name: index for index, name in enumerate(self.names)}
        for index, name in enumerate(self.names):
            if self.places[name] != index:
                raise InputError(f"parameters: the name {name!r} is a duplicate")
        self.is_knot = np.array([isinstance(each, Knot) for each in self.parameters], bool)
        stated = {
            each.history.name: each.history for each in self.parameters if isinstance(each, Knot)
        }
        self.histories = {
            history: np.array([self.places[history.knot(i)] for i in range(len(history.times))])
            for history in stated.values()
        }
        """Each history, and the places of its knots among the parameters."""
        self.labels = tuple(
            p.history.name if isinstance(p, Knot) else p.name for p in self.parameters
        )
        """The name by which a message calls each parameter: for a knot, that of its history."""
        self.size = len(self.names)
        self.lower = np.array([parameter.lower for parameter in self.parameters])
        self.upper = np.array([parameter.upper for parameter in self.parameters])
        self.logarithmic = (
            (self.lower > 0) & (self.upper >= _LOGARITHMIC * self.lower) & ~self.is_knot
        )
        self.signed = (self.lower < 0) & (self.upper > 0)
        self.nearest_zero = self.clip(np.zeros(self.size))
        farthest = np.maximum(np.abs(self.lower), np.abs(self.upper))
        self.open_ended = (farthest / _OPEN_ENDED > np.abs(self.nearest_zero)) & ~self.is_knot
        """Which ranges leave the order of magnitude open, as all do that include zero."""
        self._origin = self._warp(self.lower)
        self._width = self._warp(self.upper) - self._origin
        self.centre = self.from_unit(np.full(self.size, 0.5))
        at_rest = self.is_knot & (self.nearest_zero == 0)
        starts = zip(self.parameters, np.where(at_rest, 0.0, self.centre), strict=True)
        self.start = np.array([mid if p.start is None else p.start for p, mid in starts])

    def to_unit(self, mu: np.ndarray) -> np.ndarray:
        return (self._warp(mu) - self._origin) / self._width

    def from_unit(self, x: np.ndarray) -> np.ndarray:
        """Map back to the parameters. The faces of the unit box give the bounds exactly."""
        mu = self._origin + x * self._width
        mu[..., self.logarithmic] = np.exp(mu[..., self.logarithmic])
        return np.where(x <= 0, self.lower, np.where(x >= 1, self.upper, self.clip(mu)))

    def slopes(self, mu: np.ndarray) -> np.ndarray:
        """Return the derivative of each parameter by its unit coordinate."""
        return np.where(self.logarithmic, mu, 1.0) * self._width

    def magnitudes(self, mu: np.ndarray) -> np.ndarray:
        """Return each parameter's absolute value, but for a knot the largest of its history."""
        magnitudes = np.abs(mu)
        for places in self.histories.values():
            magnitudes[places] = magnitudes[places].max()
        return magnitudes

    def sizes(self, mu: np.ndarray) -> np.ndarray:
        """Return the size of each parameter, to which a small change of it is relative."""
        slopes = self.slopes(mu)
        least = np.where(self.signed | (mu == 0), _SIZE_OF_ZERO * np.minimum(slopes, 1), 0.0)
        return np.clip(self.magnitudes(mu), least, slopes)

    def between(self, first: np.ndarray, second: np.ndarray, share: float) -> np.ndarray:
        """Return the point at this share of the straight way in the unit box."""
        mu = (1 - share) * self._warp(first) + share * self._warp(second)
        mu[self.logarithmic] = np.exp(mu[self.logarithmic])
        return self.clip(mu)

    def way(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return the difference of two points in the unit box, with all its digits."""
        return (self._warp(second) - self._warp(first)) / self._width

    def clip(self, mu: np.ndarray) -> np.ndarray:
        return np.clip(mu, self.lower, self.upper)

    def point(self, argument: str, value: Any) -> np.ndarray:
        """Check parameter values, given in order or by name. Names left out take their start.

        The name of a history takes one value for all its knots, or one for each.
        """
        if isinstance(value, Mapping):
            value = self._by_knot(argument, value)
            for name in value:
                self.index(argument, name)
            value = [value.get(*pair) for pair in zip(self.names, self.start, strict=True)]
        return checks.vector(argument, value, self.size, "parameter")

    def point_inside(self, argument: str, value: Any) -> np.ndarray:
        mu = self.point(argument, value)
        for parameter, entry in zip(self.parameters, mu, strict=True):
            _check_inside(parameter, argument, entry)
        return mu

    def index(self, argument: str, name: str) -> int:
        if name not in self.places:
            hint = suggestion(str(name), dict.fromkeys(self.labels))
            raise InputError(f"{argument}: unknown parameter {name!r}; {hint}")
        return self.places[name]

    def by_name(self, mu: np.ndarray) -> dict[str, float]:
        return dict(zip(self.names, mu.tolist(), strict=True))

    def _by_knot(self, argument: str, values: Mapping[str, Any]) -> dict[str, Any]:
        values = dict(values)
        for history, places in self.histories.items():
            if history.name in values:
                label = f"{argument}, {history.name!r}"
                given = checks.array(label, values.pop(history.name))
                given = np.full(len(places), given) if given.ndim == 0 else given
                knots = checks.vector(label, given, len(places), "knot")
                values = {history.knot(i): x for i, x in enumerate(knots.tolist())} | values
        return values

    def _warp(self, mu: np.ndarray) -> np.ndarray:
        return np.log(mu, where=self.logarithmic, out=np.array(mu, dtype=float))
