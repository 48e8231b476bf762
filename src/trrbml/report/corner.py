"""Draw a posterior as a corner plot: each quantity alone, and each pair."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from trrbml.report import style
from trrbml.runs import numbers

_BINS, _MOST_DOTS = 40, 2500
_SHOWN = 0.001, 0.999
"""Each axis spans these quantiles."""
_LOG_SCALE_RATIO = 20
"""It is logarithmic if they are positive, and differ by more than this factor."""


def draw(figure: Figure, draws: Mapping[str, np.ndarray]) -> None:
    """Draw histograms with their 95% intervals on the diagonal, and dots below it."""
    size = len(draws)
    grid = figure.add_gridspec(size, size, hspace=0.08, wspace=0.08)
    columns = [(label, values, _edges(values)) for label, values in draws.items()]
    for row, (row_label, upwards, row_edges) in enumerate(columns):
        for column, (label, values, edges) in enumerate(columns[: row + 1]):
            ax = figure.add_subplot(grid[row, column])
            if row == column:
                _histogram(ax, values, edges)
            else:
                shown = slice(None, None, 1 + len(values) // _MOST_DOTS)
                ax.plot(
                    values[shown],
                    upwards[shown],
                    ".",
                    color=style.READINGS,
                    ms=2,
                    mew=0,
                    alpha=0.35,
                )
                _set_axis(ax, "y", row_edges, row_label if column == 0 else None)
            _set_axis(ax, "x", edges, label if row == size - 1 else None)
            ax.spines[["top", "right"]].set_visible(False)
    figure.align_labels()


def _edges(values: np.ndarray) -> np.ndarray:
    finite = values[np.isfinite(values)]
    low, high = np.quantile(finite, _SHOWN) if len(finite) else (0.0, 0.0)
    if high > _LOG_SCALE_RATIO * low > 0 and np.median(finite) < high / 6:
        return np.geomspace(low, high, _BINS + 1)
    room = 0.0 if high - low > 1e-12 * abs(high) else 0.01 * abs(high) or 1.0
    return np.linspace(low - room, high + room, _BINS + 1)


def _histogram(ax: Axes, values: np.ndarray, edges: np.ndarray) -> None:
    values = values[np.isfinite(values)]
    ax.stairs(np.histogram(values, edges)[0], edges, fill=True, color=style.READINGS, alpha=0.6)
    for end in np.quantile(values, [0.025, 0.975]) if len(values) else ():
        ax.axvline(end, color=style.MODEL, linewidth=0.9)
    ax.set_yticks([])
    ax.spines["left"].set_visible(False)


def _set_axis(ax: Axes, name: str, edges: np.ndarray, label: str | None) -> None:
    """Only an axis with a ``label`` has numbers."""
    axis, is_even = getattr(ax, f"{name}axis"), edges[-1] - edges[-2] < 2 * (edges[1] - edges[0])
    ax.set(**{f"{name}scale": "linear" if is_even else "log", f"{name}lim": (edges[0], edges[-1])})
    axis.set_major_locator(MaxNLocator(3) if is_even else LogLocator(numticks=4))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(lambda value, _: numbers.given(value).replace("-", "−"))
    axis.set_tick_params(
        labelsize="x-small", label1On=label is not None, rotation=45 * (name == "x")
    )
    if label is not None:
        axis.set_label_text(style.short(label), fontsize="small", **style.PLAIN)
