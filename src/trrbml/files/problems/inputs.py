"""Turn the functions of time that a model names into waveforms, and check them against the run."""

from typing import NamedTuple

import numpy as np

from trrbml.errors import InputError, prefix_errors
from trrbml.fem.profiles import Grid
from trrbml.fem.statement import Driver, Fitted, Logged, Shaped, Tabulated
from trrbml.fem.waveforms import Formula, Hats, Polyline, ShapedFormula, Waveform
from trrbml.files.logs import Log
from trrbml.files.problems.logbook import Logbook
from trrbml.problem.expressions import Expression
from trrbml.problem.parameters import Box

_LONG_GAP = 10
"""A gap in an input draws a warning if it exceeds this many usual spacings."""

_RUN_PARTS = 20
"""Half as many spacings suffice if the gap also exceeds the run's length divided by this."""

_OVERSAMPLING = 1.5
"""An input is checked for lost detail if it has more than this many values per time step."""

_MISSED = 0.1
"""Euler steps may miss this fraction of an input's range, or of its integral, without a warning."""

_MISSED_AT_JUMPS = 0.005
"""Jumps between the steps may change an input's integral by this fraction."""


class Run(NamedTuple):
    grid: Grid
    end: float
    """The stated end, which the grid's last step may pass."""
    tolerance: float
    """Two times count as equal if they differ by less than this."""
    adaptive: bool


def stated_waveform(
    driver: Tabulated | Expression | Fitted | Shaped, place: str, grid: Grid, box: Box
) -> Waveform:
    """Make the waveform of a function of time that needs no log."""
    start, span = grid.start, grid.dt * grid.steps
    if isinstance(driver, Fitted):
        return Hats(next(each for each in box.histories if each.name == driver.name), start)
    with prefix_errors(place):
        if isinstance(driver, Shaped):
            return ShapedFormula(driver.expression, start, span, box.by_name(box.start))
        if isinstance(driver, Tabulated):
            return Polyline.of_table(driver, start, span)
        return Formula(driver, start, span)


class InputReader:
    """Makes the waveforms for a run, and adds what is doubtful about them to ``warnings``."""

    def __init__(self, run: Run, book: Logbook, box: Box, warnings: list[str]) -> None:
        self._run, self._book, self._box, self._warnings = run, book, box, warnings

    def waveform(self, driver: Driver, place: str) -> Waveform:
        if isinstance(driver, Logged):
            times, values = self._logged(driver, place)
            return Polyline(times - self._run.grid.start, values)
        waveform = stated_waveform(driver, place, self._run.grid, self._box)
        if not self._run.adaptive and not isinstance(waveform, Hats | ShapedFormula):
            self._warn_of_missed_area(place, waveform)
        return waveform

    def _logged(self, key: Logged, place: str) -> tuple[np.ndarray, np.ndarray]:
        (times, values), log, run = (
            self._book.column(key, place),
            self._book.logs[key.log],
            self._run,
        )
        times, values = times[~np.isnan(values)], values[~np.isnan(values)]
        start, end, label = run.grid.start, run.end, f"{place}: column {key.column!r}"
        notes = (note for note in log.warnings if f"column {key.column!r}:" in note)
        codes = "".join(f"; {note}" for note in notes if "error code" in note)
        if not len(times):
            raise InputError(f"{label} has no values{codes}")
        if run.adaptive and all(len(each.times) == 1 for each in self._book.logs.values()):
            return times, values
        if times[0] > start + run.tolerance or times[-1] < end - run.tolerance:
            raise InputError(
                f"{label} covers {times[0]:.10g} to {times[-1]:.10g} s, but the run is from "
                f"{start:.10g} to {end:.10g} s; shorten it with [time] start and end, or "
                f"[data] from and to{codes}"
            )
        self._warn_of_gaps(label, times, log)
        if not run.adaptive:
            self._warn_of_coarse_step(label, times, values)
        return times, values

    def _warn_of_gaps(self, label: str, times: np.ndarray, log: Log) -> None:
        (start, dt, _), end = self._run.grid, self._run.end
        if len(times) < 2:
            return
        gaps = np.diff(times)
        # The column's own spacing, unless so little of it is left that gaps make up the median.
        usual = np.median(gaps if len(gaps) > _LONG_GAP else np.diff(log.times))
        long = (gaps > _LONG_GAP * usual) | (
            gaps > max(_LONG_GAP / 2 * usual, (end - start) / _RUN_PARTS)
        )
        long &= (gaps > dt * (not self._run.adaptive)) & (times[1:] > start) & (times[:-1] < end)
        if long.any():
            worst = int(np.argmax(gaps * long))
            line = log.lines[np.searchsorted(log.times, times[worst])]
            more = f" (the longest of {long.sum():,})" if long.sum() > 1 else ""
            self._warnings.append(
                f"{label} has a gap of {gaps[worst]:g} s after {times[worst]:.10g} s, row {line}"
                f"{more}; this input is taken as a straight line across it"
            )

    def _warn_of_coarse_step(self, label: str, times: np.ndarray, values: np.ndarray) -> None:
        start, dt, steps = self._run.grid
        inside = (times >= start) & (times <= self._run.end)
        if inside.sum() <= _OVERSAMPLING * (steps + 1):
            return
        grid = start + dt * np.arange(steps + 1)
        seen = np.interp(times[inside], grid, np.interp(grid, times, values))
        missed, spread = np.abs(seen - values[inside]), np.ptp(values[inside])
        if spread and missed.max() > _MISSED * spread:
            self._warnings.append(
                f"{label} changes faster than a [time] step of {dt:g} s can follow: at "
                f"{times[inside][missed.argmax()]:.10g} s the model's input is off by "
                f'{missed.max():.3g}; scheme = "adaptive" follows every row'
            )

    def _warn_of_missed_area(self, place: str, waveform: Polyline | Formula) -> None:
        """Warn if the values at the steps misjudge a pulse, by its area above the usual level."""
        _, dt, steps = self._run.grid
        ends, outline = dt * np.arange(steps + 1), waveform.outline(dt * steps)
        knots = np.union1d(outline.knots, ends)
        level = float(np.median(sampled := waveform.at(ends[1:])))
        true = np.abs(waveform.at((knots[1:] + knots[:-1]) / 2) - level) @ np.diff(knots)
        seen = np.abs(sampled - level).sum() * dt
        between = np.abs(outline.jumps - dt * np.rint(outline.jumps / dt)) > self._run.tolerance
        if (
            outline.size
            and abs(seen - true) > (_MISSED_AT_JUMPS if between.any() else _MISSED) * true
        ):
            self._warnings.append(
                f"{place}: changes faster than a [time] step of {dt:g} s can follow: the steps see "
                f'{seen / true:.1%} of its change over time; scheme = "adaptive" follows it exactly'
            )
