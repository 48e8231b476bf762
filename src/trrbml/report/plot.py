"""Plot a result on Matplotlib axes.

`sensors` and `residuals` compare the model with the readings, and `field` shows the fitted
temperature. `history`, `correlations` and `convergence` describe the fit, and also work on a result
from `load_result`, which has no problem. `corner` fills a whole figure with a posterior.

Each of the others draws on ``ax`` and returns it. Without ``ax`` it opens a pyplot figure; with
``ax`` it touches neither pyplot nor ``rcParams``.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from trrbml.errors import InputError, suggestion
from trrbml.files.snapshots import Snapshots, with_mesh
from trrbml.posterior.outcome import Posterior, plain_names
from trrbml.report import corner as corners
from trrbml.report import curves, fields, style, traces
from trrbml.runs.result import Result
from trrbml.runs.tables import plain_correlations, plain_parameters, with_unit

__all__ = ["convergence", "corner", "correlations", "field", "history", "residuals", "sensors"]

_MAX_ANNOTATED = 10
"""A correlation matrix of up to this many parameters has its values written in."""
_MAX_LABELLED = 50
"""A correlation matrix of up to this many parameters has their names on its axes."""
_MOST_IN_CORNER = 8
"""A corner plot shows at most so many quantities by default."""
_LOG_SCALE_RATIO = 20
"""The objective is drawn on a logarithmic scale if it varies by more than this factor."""


def sensors(
    result: Result, ax: Axes | None = None, *, names: Sequence[str] | str | None = None
) -> Axes:
    """Plot the readings as dots and the fitted model as lines, against time.

    Heat fluxes, and sensors with a gain, get a second scale on the right if there are temperatures
    too. Time is logarithmic if the readings are spread over decades.

    Parameters
    ----------
    result : Result
        The outcome of a fit.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new pyplot figure is opened.
    names : str or sequence of str, optional
        The sensors to draw; by default all. A problem from matrices calls them "output 1",
        "output 2" and so on, and of more than 24 such outputs four are drawn by default. In a joint
        fit, "a.toml: middle" is one sensor of an experiment, and "a.toml" all of them.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    InputError
        If a name is unknown, or the result was loaded and so has no problem.

    Examples
    --------
    >>> import trrbml
    >>> result = trrbml.minimize(trrbml.examples.building(cells=10, steps=20))
    >>> ax = trrbml.plot.sensors(result, names="output 40")
    >>> ax.get_xlabel()
    'Time'
    """
    found = traces.named_traces(result, names)
    curves.draw_sensors(ax := _axes(ax), found, style.clock(traces.problem_of(result)))
    return ax


def residuals(
    result: Result, ax: Axes | None = None, *, names: Sequence[str] | str | None = None
) -> Axes:
    """Plot the residuals, each reading minus the fitted model, against time.

    They should look like the sensor's noise. A systematic course points to an error in the model.

    Parameters
    ----------
    result : Result
        The outcome of a fit.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new pyplot figure is opened.
    names : str or sequence of str, optional
        The sensors to draw; by default all. A problem from matrices calls them "output 1",
        "output 2" and so on, and of more than 24 such outputs four are drawn by default. In a joint
        fit, "a.toml: middle" is one sensor of an experiment, and "a.toml" all of them.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    InputError
        If a name is unknown, or the result was loaded and so has no problem.
    """
    found = traces.named_traces(result, names)
    curves.draw_residuals(ax := _axes(ax), found, style.clock(traces.problem_of(result)))
    return ax


def field(
    result: Result,
    ax: Axes | None = None,
    *,
    time: float | None = None,
    cut: str | None = None,
    experiment: str | None = None,
) -> Axes:
    """Plot the fitted temperature: a profile in 1D, a map in 2D, the surface or a slice in 3D.

    Parameters
    ----------
    result : Result
        The outcome of a fit.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new pyplot figure is opened.
    time : float, optional
        The time in seconds. By default 1D shows five profiles. 2D and 3D show, of 13 evenly
        spread times, the one with the widest range of temperatures.
    cut : {"x", "y", "z"}, optional
        In 3D, draw the slice normal to this axis through the middle, instead of the surface.
    experiment : str, optional
        In a joint fit, the name of the experiment to draw. The default is the first with a mesh.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    InputError
        If the result has no problem with a mesh, ``time`` lies outside the run, or ``cut`` is
        given for a mesh that is not 3D.
    """
    meshed = {part.name: part for part in with_mesh(traces.problem_of(result))}
    if experiment is not None and experiment not in list(meshed):
        hint = suggestion(str(experiment), filter(None, meshed))
        raise InputError(f"experiment: {experiment!r} is not one with a mesh; {hint}")
    part = meshed[experiment or next(iter(meshed))]
    snapshots = Snapshots(part.problem, result.x[part.places])
    if cut is not None and (cut not in ("x", "y", "z") or snapshots.mesh.dimension < 3):
        raise InputError(f"cut: expected 'x', 'y' or 'z' and a 3D mesh, got {cut!r}")
    if time is not None:
        (time,) = snapshots.checked("time", [time])
    fields.draw(ax := _axes(ax), snapshots, time, cut)
    if part.name:
        title = part.label(ax.get_title()).removesuffix(": ")
        ax.set_title(title, fontsize="medium", pad=18, **style.PLAIN)
    return ax


def history(result: Result, ax: Axes | None = None, *, name: str | None = None) -> Axes:
    """Plot a fitted history against time, within a band of two standard errors.

    Parameters
    ----------
    result : Result
        The outcome of a fit.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new pyplot figure is opened.
    name : str, optional
        The history to draw. The default is the first.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    InputError
        If the result has no history of this name.
    """
    if not (found := traces.checked(result).histories):
        raise InputError("result: it has no history; a parameter with `knots` is one")
    name = next(iter(found)) if name is None else name
    if name not in list(found):
        raise InputError(f"name: {name!r} is not a history; {suggestion(str(name), found)}")
    clock = style.Clock("s", 1.0, "Time (s)", float(np.ptp(found[name].times)))
    clock = clock if result.problem is None else style.clock(result.problem)
    label = style.short(with_unit(name, result.units))
    curves.draw_history(ax := _axes(ax), found[name], label, clock)
    return ax


def correlations(result: Result, ax: Axes | None = None) -> Axes:
    """Plot the correlation matrix of the parameters' errors. Undefined entries are grey.

    A value near +1 or -1 means that the data determine two parameters only in combination. The
    knots of a history are left out.

    Parameters
    ----------
    result : Result
        The outcome of a fit.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new pyplot figure is opened.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    InputError
        If ``result`` is not a `Result` or has only histories, or ``ax`` is not ordinary Cartesian
        axes.
    """
    if not (shown := plain_parameters(traces.checked(result))):
        raise InputError("result: it has no parameters but histories, which `history` plots")
    names = [style.short(with_unit(name, result.units)) for name in shown]
    matrix, ax = plain_correlations(result), _axes(ax)
    colours = colormaps["RdBu_r"].with_extremes(bad="0.8")
    image = ax.imshow(matrix, cmap=colours, vmin=-1, vmax=1, interpolation="nearest")
    if len(names) <= _MAX_LABELLED:
        text: dict[str, Any] = style.PLAIN | {
            "fontsize": "small" if len(names) <= 20 else "xx-small"
        }
        slant: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
        crowded = len(names) * max(map(len, names)) > 24
        ax.set_xticks(range(len(names)), names, **text | (slant if crowded else {}))
        ax.set_yticks(range(len(names)), names, **text)
    if len(names) <= _MAX_ANNOTATED:
        for (row, column), value in np.ndenumerate(matrix):
            number = "n/a" if np.isnan(value) else f"{round(value, 2) + 0.0:.2f}"
            colour = "white" if abs(value) > 0.6 else "black"
            ax.text(column, row, number, ha="center", va="center", color=colour, size="small")
    ax.grid(False)
    ax.figure.colorbar(image, ax=ax, label="Correlation", ticks=[-1, -0.5, 0, 0.5, 1], shrink=0.85)
    return ax


def convergence(result: Result, ax: Axes | None = None) -> Axes:
    """Plot the objective after each outer iteration, with a cross for each rejected step.

    Parameters
    ----------
    result : Result
        The outcome of a fit.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new pyplot figure is opened.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    InputError
        If ``result`` is not a `Result`, or ``ax`` is not ordinary Cartesian axes.
    """
    history, ax = traces.checked(result).history, _axes(ax)
    points = np.array([(step.nit, step.fun) for step in history] or [(0, result.fun)], dtype=float)
    ax.plot(*points.T, "o-", color=style.READINGS, markersize=4)
    if rejected := [(step.nit, step.fun) for step in history if not step.accepted]:
        (crosses,) = ax.plot(*np.transpose(rejected), "x", color=style.MODEL, markersize=8)
        style.legend(ax, [(crosses, "step rejected")])
    positive = points[points[:, 1] > 0, 1]
    if len(positive) and positive.max() > _LOG_SCALE_RATIO * positive.min():
        ax.set_yscale("log")
    elif ax.get_yscale() == "linear":
        ax.ticklabel_format(axis="y", useOffset=False)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set(xlabel="Outer iteration", ylabel="Objective")
    style.tidy(ax)
    return ax


def corner(
    posterior: Posterior, figure: Figure | None = None, *, names: Sequence[str] | None = None
) -> Figure:
    """Plot each quantity's draws as a histogram with its 95% interval, and each pair's as dots.

    Parameters
    ----------
    posterior : Posterior
        The outcome of `sample`.
    figure : matplotlib.figure.Figure, optional
        An empty figure to draw on. By default a new pyplot figure is opened.
    names : sequence of str, optional
        The quantities to draw. The default is the first eight that are not knots of a history.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that was drawn on.

    Raises
    ------
    InputError
        If ``posterior`` is not a `Posterior`, a name is unknown, or there is nothing to draw.
    """
    if not isinstance(posterior, Posterior):
        raise InputError(f"posterior: expected a Posterior, got a {type(posterior).__name__}")
    names = plain_names(posterior)[:_MOST_IN_CORNER] if names is None else names
    if not (names := [names] if isinstance(names, str) else list(names)):
        raise InputError("names: there is nothing to draw; name some knots, such as 'q[0]'")
    for name in names:
        if name not in list(posterior.draws):
            raise InputError(
                f"names: {name!r} is unknown; {suggestion(str(name), posterior.draws)}"
            )
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=(1.6 + 1.3 * len(names),) * 2, layout="constrained")
    corners.draw(figure, {with_unit(n, posterior.units): posterior.draws[n] for n in names})
    return figure


def _axes(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        return pyplot.subplots(layout="constrained")[1]
    if not isinstance(ax, Axes) or ax.name != "rectilinear":
        raise InputError(f"ax: expected ordinary Matplotlib axes, got a {type(ax).__name__}")
    return ax
