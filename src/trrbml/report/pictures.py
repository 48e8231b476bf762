"""Render the report's figures as small PNG images, to be embedded in the page."""

import base64
import io
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from trrbml.files.snapshots import Snapshots
from trrbml.posterior.outcome import Posterior, plain_names
from trrbml.report import curves, fields, plot, style
from trrbml.report.traces import Trace
from trrbml.runs import numbers
from trrbml.runs.result import Result
from trrbml.runs.tables import plain_parameters

WIDTH = 8.6
"""The page's text is this many inches wide."""


class Picture(NamedTuple):
    """A picture has a caption, its PNG image as a data URL, and its width in inches."""

    caption: str
    address: str
    inches: float


def picture(figure: Figure, caption: str, dpi: int = 150) -> Picture:
    """Render a figure with a palette of 256 colours, which takes a third of the bytes."""
    figure.set_dpi(dpi)
    canvas = FigureCanvasAgg(figure)
    with warnings.catch_warnings():
        # The page's own text gives every name, whatever its script.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        canvas.draw()
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    stream = io.BytesIO()
    image.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(stream, "PNG")
    address = "data:image/png;base64," + base64.b64encode(stream.getvalue()).decode()
    return Picture(caption, address, figure.get_figwidth())


def sensor(trace: Trace, clock: style.Clock, large: bool) -> Picture:
    """Draw a sensor's readings and model above its residuals.

    The margins are fixed, as automatic layout is much slower.
    """
    width, height = (WIDTH, 3.5) if large else (WIDTH / 2, 2.7)
    figure = Figure((width, height))
    margins = {"left": 0.9 / width, "right": 1 - 0.15 / width, "bottom": 0.5 / height, "top": 0.95}
    upper, lower = figure.subplots(
        2, sharex=True, height_ratios=[2.3, 1], gridspec_kw=margins | {"hspace": 0.12}
    )
    curves.draw_sensors(upper, [trace], clock, legend=False)
    curves.draw_residuals(lower, [trace], clock, legend=False)
    upper.set_xlabel("")
    lower.set_ylabel("Residual")
    # A common factor would be written over the plot above.
    lower.yaxis.set_major_formatter(lambda value, _: numbers.given(value).replace("-", "−"))
    for ax, ticks in ((upper, 5), (lower, 3)):
        ax.tick_params(labelsize="small")
        ax.locator_params(axis="y", nbins=ticks)
        ax.yaxis.set_label_coords(-0.68 / (width - 1.05), 0.5)
    return picture(figure, trace.name, 150 if large else 110)


def temperatures(snapshots: Snapshots) -> Iterator[Picture]:
    mesh = snapshots.mesh
    extent = np.ptp(mesh.points, axis=0)
    time = None
    views: list[tuple[str, str | None, float]]
    if mesh.dimension == 1:
        views = [("Temperature through the body, at several times.", None, 3.6)]
    elif mesh.dimension == 2:
        views = [("Temperature in the body. Lines mark the regions.", None, _height(extent))]
    else:
        time = fields.time_of_greatest_contrast(snapshots)
        axis = fields.axis_of_greatest_contrast(mesh, snapshots(time))
        views = [
            ("Temperature on the surface of the body.", None, 4.6),
            ("A slice through its middle.", "xyz"[axis], _height(np.delete(extent, axis))),
        ]
    for caption, cut, height in views:
        figure = Figure((WIDTH, height), layout="compressed")
        fields.draw(figure.subplots(), snapshots, time, cut)
        yield picture(figure, caption)


def history(result: Result, name: str) -> Picture:
    figure = Figure((WIDTH, 3.2), layout="constrained")
    plot.history(result, figure.subplots(), name=name)
    return picture(figure, f"The history {name}, within a band of two standard errors.")


def correlations(result: Result) -> Picture:
    side = float(np.clip(2.0 + 0.45 * len(plain_parameters(result)), 3.0, WIDTH - 1.6))
    figure = Figure((side + 1.2, side), layout="compressed")
    plot.correlations(result, figure.subplots())
    return picture(figure, "Correlations between the errors of the parameters.")


def corner(posterior: Posterior) -> Picture:
    """Draw the corner plot of a posterior, at a size that suits its quantities."""
    side = min(2.0 + 1.3 * len(plain_names(posterior)), WIDTH)
    figure = Figure((side, side))
    figure.subplots_adjust(left=1 / side, bottom=1 / side, right=0.98, top=0.98)
    plot.corner(posterior, figure)
    return picture(figure, "Each quantity with its 95% interval, and the draws of each pair.")


def convergence(result: Result) -> Picture:
    figure = Figure((WIDTH / 2, 2.9), layout="constrained")
    plot.convergence(result, figure.subplots())
    return picture(figure, "The objective after each iteration.")


def _height(extent: np.ndarray) -> float:
    return float(np.clip(1.0 + 6.8 * extent[1] / extent[0], 2.6, 5.0))
