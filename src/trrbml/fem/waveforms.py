"""The functions of time that drive a run. Their times count from its start.

At a jump, each takes the value from before it. That is what a step of either scheme that ends there
needs, and what a steady start has settled to.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from trrbml.errors import InputError, NotDefiniteError
from trrbml.fem.statement import TIME, Tabulated
from trrbml.fem.tabulation import tabulate
from trrbml.problem.coefficients import listed_values
from trrbml.problem.expressions import Expression
from trrbml.problem.parameters import History
from trrbml.schemes.protocol import Scheme

_JUMP_DELAY, _LEAST_DELAY = 3e-11, 1e-30
"""A jump is a steep ramp that begins later by this share of its time, and at least by the second
share of the run. So a step that ends at the jump does not see it, whatever the rounding."""


class Outline(NamedTuple):
    """What a time grid must know of a waveform, within the run."""

    knots: np.ndarray
    """Rising times from the start to the end, between which it is about straight."""
    values: np.ndarray
    """The values at the knots, as if there were no jumps."""
    size: float
    """The range of the true values."""
    corners: np.ndarray
    """The times that must end a cell."""
    jumps: np.ndarray
    curve: Callable[[np.ndarray], np.ndarray] | None = None
    """The function itself, if it is curved between the knots."""


@dataclass(frozen=True, eq=False)
class Polyline:
    """A logged column or a table: linear between its points, and constant beyond."""

    times: np.ndarray
    values: np.ndarray
    jumps: np.ndarray = field(default_factory=lambda: np.empty(0, int))
    """The index of the point at which each jump is stated. The next two points are its ramp."""

    @classmethod
    def of_table(cls, table: Tabulated, start: float, span: float) -> "Polyline":
        """Shift a table to the start of a run, and turn its jumps into ramps."""
        stated, values = np.array(table.times), np.array(table.values)
        times, rounding = stated - start, 4 * np.spacing(np.maximum(np.abs(stated), abs(start)))
        times[np.abs(times) <= rounding] = 0
        delays = np.maximum(np.maximum(_JUMP_DELAY * np.abs(times), rounding), _LEAST_DELAY * span)
        before = np.flatnonzero(np.diff(stated) == 0)
        times[before + 1] += 2 * delays[before]
        times = np.insert(times, before + 1, times[before] + delays[before])
        for index in np.flatnonzero(np.diff(times) <= 0)[:1]:
            raise InputError(
                f"the table's times near {start + times[index]:.12g} s are too close to tell apart"
            )
        values = np.insert(values, before + 1, values[before])
        return cls(times, values, before + np.arange(len(before)))

    def at(self, times: np.ndarray | float) -> np.ndarray:
        return np.asarray(np.interp(times, self.times, self.values))

    def rows(self, scheme: Scheme, scale: float, shift: float) -> np.ndarray:
        """Return a row for scale * waveform - shift: its value at step 0, and its coordinates."""
        changes = scale * self.values - shift
        start = np.interp(0, self.times, changes)
        return np.append(start, scheme.coordinates(self.times, changes))[None]

    def outline(self, span: float) -> Outline:
        heights = np.zeros(len(self.times))
        heights[self.jumps + 2] = self.values[self.jumps + 2] - self.values[self.jumps]
        ramps = np.append(self.jumps + 1, self.jumps + 2)
        times, values = (np.delete(a, ramps) for a in (self.times, self.values - heights.cumsum()))
        knots, jumps = _within(times, span), self.times[self.jumps[heights[self.jumps + 2] != 0]]
        size, jumps = (
            np.ptp(self.at(_within(self.times, span))),
            jumps[(jumps >= 0) & (jumps < span)],
        )
        return Outline(knots, np.interp(knots, times, values), float(size), jumps, jumps)


class Formula:
    """An expression in the time on the user's clock."""

    def __init__(self, expression: Expression, start: float, span: float) -> None:
        self._expression, self._start = expression, start
        self.times, self._corners = tabulate(expression, start, span)

    def at(self, times: np.ndarray | float) -> np.ndarray:
        clock = self._start + np.asarray(times)
        values = np.asarray(self._expression.value({TIME: clock}))
        for time in clock[~np.isfinite(values)][:1]:
            raise InputError(f"an expression in t has no finite value at t = {time:.10g} s")
        return values

    def rows(self, scheme: Scheme, scale: float, shift: float) -> np.ndarray:
        def changes(times: np.ndarray) -> np.ndarray:
            return scale * self.at(times) - shift

        return np.append(changes(np.zeros(1)), scheme.projection(changes, self.times))[None]

    def outline(self, span: float) -> Outline:
        values = self.at(knots := _within(self.times, span))
        return Outline(knots, values, float(np.ptp(values)), self._corners, np.empty(0), self.at)


class ShapedFormula(Formula):
    """An expression in time and parameters. As a ``Formula``, it has them at their start."""

    def __init__(
        self, expression: Expression, start: float, span: float, values: Mapping[str, float]
    ) -> None:
        self._whole, self._span = expression, span
        self.parameters = tuple(name for name in expression.names if name != TIME)
        super().__init__(self._fixed([values[name] for name in self.parameters]), start, span)

    def value(self, time: float, values: Mapping[str, float]) -> float:
        return float(self._whole.value({**values, TIME: self._start + time}))

    def rows_at(self, scheme: Scheme, values: np.ndarray) -> np.ndarray:
        """Return a row for the function, and one for its derivative by each parameter."""
        variables = dict(zip(self.parameters, values, strict=True))
        try:  # Wherever the parameters move a pulse, no step misses any of its heat.
            breaks = (
                self.times
                if scheme.uniform
                else tabulate(self._fixed(values), self._start, self._span)[0]
            )
        except InputError as error:
            raise NotDefiniteError(
                f"the signal {self._whole.text()!r}: with {listed_values(variables)}, {error}"
            ) from None

        def row(by: str | None) -> np.ndarray:
            def function(times: np.ndarray) -> np.ndarray:
                value, slopes = self._whole.derivatives(
                    variables | {TIME: self._start + times}, [by] if by else []
                )
                return np.broadcast_to(slopes[by] if by else value, times.shape)

            with np.errstate(invalid="ignore"):
                return np.append(function(np.zeros(1)), scheme.projection(function, breaks))

        return np.array([row(by) for by in (None, *self.parameters)])

    def _fixed(self, values: Iterable[float]) -> Expression:
        return self._whole.substituted(
            dict(zip(self.parameters, map(Expression.of, values), strict=True))
        )


class Hats:
    """The functions that an unknown history is a sum of: each is one at its knot, and linear."""

    def __init__(self, history: History, start: float) -> None:
        self.history, self.times = history, np.array(history.times) - start

    def at(self, times: np.ndarray | float) -> np.ndarray:
        """Return the value of each hat at one time."""
        places = np.arange(len(self.times))
        return np.maximum(1 - np.abs(places - np.interp(times, self.times, places)), 0)

    def rows(self, scheme: Scheme, scale: float, shift: float) -> np.ndarray:
        """Return a row for each hat.

        No step sees two hats of even index, or two of odd index, so each set is sampled as one.
        """
        assert scale == 1 and shift == 0
        places = np.arange(len(self.times))
        among = np.interp(scheme.locations(), self.times, places)
        rows, columns = np.zeros((len(places), scheme.steps + 1)), np.arange(1, scheme.steps + 1)
        for parity in (0, 1):
            nearest = 2 * np.rint((among - parity) / 2).astype(int) + parity
            owners = np.clip(nearest, parity, places[parity::2][-1])
            rows[owners, columns] = scheme.coordinates(self.times, 1.0 * (places % 2 == parity))
        rows[:, 0] = self.at(0.0)
        return rows

    def outline(self, span: float) -> Outline:
        knots = _within(self.times, span)
        return Outline(knots, np.zeros(len(knots)), 0.0, knots[1:-1], np.empty(0))


Waveform = Polyline | Formula | Hats


def just_after(jumps: np.ndarray, start: float) -> np.ndarray:
    """Return times by which these jumps have happened, in a run that starts then."""
    return jumps + 2 * np.maximum(_JUMP_DELAY * jumps, 4 * (np.spacing(jumps) + math.ulp(start)))


def _within(times: np.ndarray, span: float) -> np.ndarray:
    return np.r_[0, times[(times > 0) & (times < span)], span]
