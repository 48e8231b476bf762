"""Draw sensors and their residuals against time."""

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from trrbml.report import style
from trrbml.report.traces import Curve, Trace
from trrbml.uncertainty.histories import FittedHistory

QUANTITIES = {
    "temperature": "Temperature",
    "output": "Output",
    "reading": "Reading",
    "flux": "Heat flux (W/m²)",
}
"""Of these labels, the first that applies gets the left axis, and the others share the right."""
_FEW_READINGS = 200
"""A series with fewer readings than this gets larger dots."""
_FEW_KNOTS = 40
"""A history of up to this many knots has a dot at each."""
_WIDEST_MARGIN, _ROOM = 0.5, 0.05
"""The axis holds a band up to the first share of a history's range, and the second share more."""


def draw_sensors(
    ax: Axes, traces: Sequence[Trace], clock: style.Clock, legend: bool = True
) -> None:
    """Draw the readings and the model.

    Several sensors have one colour each; a single sensor has one for its readings and one for the
    model.
    """
    entries, alone, top = [], len(traces) == 1, ax
    for index, (trace, on, kinds) in enumerate(_by_quantity(ax, traces, clock)):
        model, readings = (style.MODEL, style.READINGS) if alone else (f"C{index}",) * 2
        _dots(on, trace.skipped, clock, style.SKIPPED)
        _dots(on, trace.readings, clock, readings)
        times, values = (each[_from_first_reading(trace, clock)] for each in trace.model)
        (line,) = on.plot(clock.positions(times), values, color=model, linewidth=1.2)
        _draw_band(on, trace, clock, model, 0.0)
        on.set_ylabel("; ".join(QUANTITIES[kind] for kind in kinds))
        entries.append((line, f"{trace.name}, model" if alone else trace.name))
        top = top if on is ax else on
    marks = {"readings": style.READINGS if alone else style.LINES}
    if any(len(trace.skipped[0]) for trace in traces):
        marks["skipped"] = style.SKIPPED
    entries += [(_mark(colour), label) for label, colour in marks.items()]
    if legend:
        style.legend(top, entries)


def draw_residuals(
    ax: Axes, traces: Sequence[Trace], clock: style.Clock, legend: bool = True
) -> None:
    entries, top, mixed = [], ax, len({trace.kind for trace in traces}) > 1
    for index, (trace, on, kinds) in enumerate(_by_quantity(ax, traces, clock)):
        colour = style.READINGS if len(traces) == 1 else f"C{index}"
        _dots(on, trace.residuals, clock, colour)
        _draw_band(on, trace, clock, style.MODEL, trace.model[1])
        if len((sigmas := trace.sigmas)[0]):
            at, sigma = clock.positions(sigmas[0]), sigmas[1]
            on.fill_between(at, -sigma, sigma, step="mid", color=colour, alpha=0.15, lw=0)
        on.set_ylabel("Reading − model" + (f", {' and '.join(kinds)}" if mixed else ""))
        if trace.count:
            entries.append((_mark(colour), trace.name))
        top = top if on is ax else on
    for on in {ax, top}:
        reach = max(map(abs, on.get_ylim()))
        on.set_ylim(-reach, reach)
    ax.axhline(0, color=style.LINES, linewidth=0.7)
    if legend:
        style.legend(top, entries)


def draw_history(ax: Axes, history: FittedHistory, label: str, clock: style.Clock) -> None:
    """Draw a history within its band, which fills the height where an error is infinite."""
    at, values, margins = clock.positions(history.times), history.values, 2 * history.stderr
    marker = "o" if len(at) <= _FEW_KNOTS else ""
    (line,) = ax.plot(at, values, color=style.MODEL, linewidth=1.4, marker=marker, markersize=3)
    # A few knots that the readings hardly see must not flatten the curve.
    known, spread = np.isfinite(margins), float(np.ptp(values) or np.abs(values).max() or 1)
    widest = max(_WIDEST_MARGIN * spread, float(np.median(margins[known])) if known.any() else 0)
    shown = np.minimum(margins, widest)
    low, high = (values - shown).min(), (values + shown).max()
    room = _ROOM * (high - low or spread)
    margins = np.where(known, margins, 2 * (high - low + room))
    band = ax.fill_between(
        at, values - margins, values + margins, color=style.MODEL, alpha=0.2, lw=0
    )
    ax.set_ylim(low - room, high + room)
    ax.set_ylabel(label, **style.PLAIN)
    ax.ticklabel_format(axis="y", useOffset=False, scilimits=(-4, 6))
    _set_time_axis(ax, clock)
    style.legend(ax, [(line, "fitted"), (band, "± 2 standard errors")])


def _set_time_axis(ax: Axes, clock: style.Clock) -> None:
    style.tidy(ax)
    ax.set_xlabel(clock.label)
    if clock.origin is not None:
        ax.set_xscale("log")


def _by_quantity(
    ax: Axes, traces: Sequence[Trace], clock: style.Clock
) -> Iterator[tuple[Trace, Axes, list[str]]]:
    """Give each trace its axes, and the kinds of all traces that share those."""
    _set_time_axis(ax, clock)
    kinds = [kind for kind in QUANTITIES if any(trace.kind == kind for trace in traces)]
    second = ax.twinx() if len(kinds) > 1 else ax
    second.spines["top"].set_visible(False)
    for trace in traces:
        on, shared = (ax, kinds[:1]) if trace.kind == kinds[0] else (second, kinds[1:])
        if on.get_yscale() == "linear":
            on.ticklabel_format(axis="y", useOffset=False, scilimits=(-4, 6))
        yield trace, on, shared


def _from_first_reading(trace: Trace, clock: style.Clock) -> np.ndarray | slice:
    """Pick from the model's curve, which on a logarithmic axis begins just before the readings."""
    if clock.origin is None or not trace.count:
        return slice(None)
    read = np.append(trace.readings[0], trace.skipped[0]) - clock.origin
    return trace.model[0] - clock.origin >= read[read > 0].min(initial=clock.span) / 2


def _draw_band(
    ax: Axes, trace: Trace, clock: style.Clock, colour: str, base: np.ndarray | float
) -> None:
    """Draw any band, less ``base``, over the dots and without widening the axes."""
    if trace.band is not None:
        shown, limits = _from_first_reading(trace, clock), ax.get_ylim()
        at, middle, half = (
            each[shown] for each in (trace.model[0], trace.band[0] - base, trace.band[1])
        )
        ends = middle - half, middle + half
        ax.fill_between(clock.positions(at), *ends, color=colour, alpha=0.35, lw=0, zorder=3)
        if trace.count:
            ax.set_ylim(limits)


def _dots(ax: Axes, curve: Curve, clock: style.Clock, colour: str) -> None:
    """Draw a curve as dots, since a line would bridge the gaps in a log."""
    times, values = curve
    if len(times):
        size = 4 if len(times) < _FEW_READINGS else 2.2
        ax.plot(clock.positions(times), values, "o", color=colour, ms=size, mew=0, alpha=0.7)


def _mark(colour: str) -> Line2D:
    return Line2D([], [], linestyle="", marker="o", markersize=4, color=colour)
