"""Draw a temperature field: a profile in 1D, a map in 2D, a surface or a slice in 3D."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator
from matplotlib.tri import Triangulation

from trrbml.fem.mesh import Mesh
from trrbml.files.snapshots import Snapshots
from trrbml.report import style, triangles

_PROFILES = 5
_CANDIDATE_TIMES = 13
_WIDE_RADII = 100.0
"""A radius is drawn on a logarithmic axis if the outer one exceeds the inner by this factor."""
_BANDS = 24
"""A filled contour plot has at most this many colours."""
_TIME_TIE, _AXIS_TIE = 0.999, 0.9
"""A time or a slice ties with the best if it has this fraction of the greatest contrast."""
_ROUNDING = 1e-10
"""A range of values below this fraction of their size is only rounding error."""
_MAX_ASPECT = 12
"""A body that is more slender than this is not drawn to scale."""
_LETTER_WIDTH = 0.014
"""A letter of a region's label takes about this fraction of the plot's width."""
_LIGHT = np.array([0.3, 0.8, 0.52])
"""A 3D surface is lit from this direction: to the right, upwards and towards the viewer."""
_FACETS = 12_000
"""A surface is cut into at least this many facets, as each has one colour."""
_AZIMUTH, _ELEVATION = np.radians(-55), np.radians(25)
"""A 3D body is seen from this direction."""


def draw(ax: Axes, snapshots: Snapshots, time: float | None, cut: str | None = None) -> None:
    mesh, clock = snapshots.mesh, style.clock(snapshots.problem)
    if mesh.dimension == 1:
        _profiles(ax, snapshots, snapshots.spaced(_PROFILES).tolist() if time is None else [time])
        return
    time = time_of_greatest_contrast(snapshots) if time is None else time
    values, title = snapshots(time), f"Temperature at {clock.text(time)}"
    if mesh.dimension == 2:
        colours = shade(ax, mesh.points, triangles.triangles(mesh.cells), values, levels(values))
        ax.add_collection(LineCollection(list(triangles.outlines(mesh)), colors="0.6", lw=0.6))
        _label_axes(ax, "xy")
    elif cut is None:
        colours = _surface(ax, mesh, values)
    else:
        axis = "xyz".index(cut)
        points, cells = triangles.section(mesh, values, axis)
        plane = np.delete(points[:, :3], axis, axis=1)
        colours = shade(ax, plane, cells, points[:, 3], levels(values))
        _label_axes(ax, "xyz".replace(cut, ""))
        place = np.round(points[0, axis], 4 - int(np.log10(np.ptp(mesh.points[:, axis])))) + 0.0
        title += f", {cut} = {place:.4g} m"
    ax.set_title(title, fontsize="medium")
    colour_bar(ax, colours, "Temperature")


def time_of_greatest_contrast(snapshots: Snapshots) -> float:
    """Return the sampled time with the widest range of temperatures; in a tie, the latest."""
    times = snapshots.spaced(_CANDIDATE_TIMES)
    contrast = np.array([_contrast(snapshots(time)) for time in times])
    return float(times[contrast >= _TIME_TIE * contrast.max()][-1])


def axis_of_greatest_contrast(mesh: Mesh, values: np.ndarray) -> int:
    """Return the axis whose slice has the widest range of values; in a tie, the largest slice."""
    axes = np.argsort(np.ptp(mesh.points, axis=0), kind="stable")
    contrast = np.array(
        [_contrast(triangles.section(mesh, values, axis)[0][:, 3]) for axis in axes]
    )
    return int(axes[contrast >= _AXIS_TIE * contrast.max()][0])


def levels(values: np.ndarray) -> np.ndarray:
    """Return round contour levels that span the values, even if those are all equal."""
    margin = 0.0 if _contrast(values) else 0.5
    return np.array(MaxNLocator(_BANDS).tick_values(values.min() - margin, values.max() + margin))


def _contrast(values: np.ndarray) -> float:
    """Return the range of the values, or zero if that is only rounding."""
    spread = float(np.ptp(values))
    return spread if spread > _ROUNDING * np.abs(values).max() else 0.0


def shade(
    ax: Axes,
    points: np.ndarray,
    cells: np.ndarray,
    values: np.ndarray,
    bands: np.ndarray,
    colours: str = style.HEAT,
) -> ScalarMappable:
    """Draw filled contours, to scale unless the body is too slender to be seen that way."""
    slack = 1e-6 * (bands[1] - bands[0])  # Values on an outermost level would be left blank.
    inside = np.clip(values, bands[0] + slack, bands[-1] - slack)
    ax.tricontourf(
        Triangulation(points[:, 0], points[:, 1], cells), inside, levels=bands, cmap=colours
    )
    extent = np.ptp(points, axis=0)
    ax.set_aspect("equal" if extent.max() <= _MAX_ASPECT * extent.min() else "auto")
    return ScalarMappable(
        Normalize(bands[0], bands[-1]), colormaps[colours].resampled(len(bands) - 1)
    )


def colour_bar(ax: Axes, colours: ScalarMappable, label: str) -> None:
    bar = ax.figure.colorbar(colours, ax=ax, label=label, shrink=0.85, aspect=25)
    bar.ax.ticklabel_format(useOffset=False)


def _label_axes(ax: Axes, names: str) -> None:
    ax.set(xlabel=f"{names[0]} (m)", ylabel=f"{names[1]} (m)")
    across, up = ax.dataLim.size
    share = 1.0 if ax.get_aspect() == "auto" else across / up
    ax.locator_params("x", nbins=int(np.clip(5 * share, 1, 6)), min_n_ticks=1)
    ax.locator_params("y", nbins=int(np.clip(12 / share, 2, 6)))


def _profiles(ax: Axes, snapshots: Snapshots, times: list[float]) -> None:
    mesh, clock = snapshots.mesh, style.clock(snapshots.problem)
    x = mesh.points[:, 0]
    cells = np.vstack([nodes[:, :2] for nodes in mesh.cells.values()])
    # A contact has a point for each side, and the one whose cell lies to the left comes first.
    side = np.zeros(len(x))
    side[cells] = x[cells].mean(axis=1, keepdims=True)
    order = np.lexsort((side, x))
    radial = snapshots.problem._model.symmetry != "planar"
    logarithmic = radial and 0 < _WIDE_RADII * x.min() < x.max()
    along = np.log(x) if logarithmic else x
    # A line is broken where no cell spans the space between two points.
    ends = np.sort(x[cells], axis=1)
    opened, closed = (np.searchsorted(np.sort(end), x[order], side="right") for end in ends.T)
    breaks = np.flatnonzero(opened[:-1] == closed[:-1]) + 1
    entries: list[tuple[Any, str]] = []
    for time, tone in zip(times, np.linspace(0.85, 0.1, len(times)), strict=True):
        curve = (np.insert(v[order], breaks, np.nan) for v in (x, snapshots(time)))
        colour = colormaps["viridis"](tone) if len(times) > 1 else style.MODEL
        entries.append((ax.plot(*curve, color=colour)[0], clock.text(time)))
    for name, region in mesh.regions.items():
        inside = np.concatenate([mesh.cells[kind][rows].ravel() for kind, rows in region.items()])
        low, high = x[inside].min(), x[inside].max()
        for edge in (low, high):
            ax.axvline(edge, color=style.SKIPPED, linewidth=0.8, zorder=1)
        slim = np.ptp(along[inside]) < _LETTER_WIDTH * len(style.short(name)) * np.ptp(along)
        ax.text(
            np.sqrt(low * high) if logarithmic else (low + high) / 2,
            0.99 if slim else 1.01,
            style.short(name),
            transform=ax.get_xaxis_transform(),
            ha="center",
            va="top" if slim else "bottom",
            rotation=90 if slim else 0,
            fontsize="small",
            **style.PLAIN,
        )
    ax.set(xlabel="r (m)" if radial else "x (m)", ylabel="Temperature")
    if logarithmic:
        ax.set_xscale("log")
    ax.ticklabel_format(axis="y", useOffset=False)
    style.tidy(ax)
    ax.grid(False, axis="x")
    style.legend(ax, entries)


def _surface(ax: Axes, mesh: Mesh, values: np.ndarray) -> ScalarMappable:
    """Draw the outer surface in parallel projection, from the back to the front."""
    towards = np.r_[
        np.cos(_ELEVATION) * np.array([np.cos(_AZIMUTH), np.sin(_AZIMUTH)]), np.sin(_ELEVATION)
    ]
    right = np.array([-np.sin(_AZIMUTH), np.cos(_AZIMUTH), 0])
    view = np.c_[right, np.cross(towards, right), towards]
    faces = triangles.triangles(triangles.outer_sides(mesh.cells))
    facets = np.c_[mesh.points @ view, values][faces]
    while len(facets) < _FACETS:
        facets = triangles.quartered(facets)
    facets = facets[np.argsort(facets[..., 2].mean(axis=1))]
    normals = np.cross(facets[:, 1, :3] - facets[:, 0, :3], facets[:, 2, :3] - facets[:, 0, :3])
    normals *= np.sign(normals[:, 2:]) / np.linalg.norm(normals, axis=1, keepdims=True).clip(1e-300)
    bands = levels(values)
    colours = ScalarMappable(Normalize(bands[0], bands[-1]), style.HEAT)
    light = (normals @ _LIGHT).clip(0)[:, None]
    tones = (
        colours.to_rgba(facets[..., 3].mean(axis=1))[:, :3] * (0.76 + 0.14 * light) + 0.1 * light
    )
    ax.add_collection(
        PolyCollection(
            list(facets[..., :2]),
            facecolors=tones.clip(0, 1),
            lw=0,
            antialiased=False,
            rasterized=True,
        )
    )
    _dimension_arrows(
        ax, mesh.points.min(axis=0), mesh.points.max(axis=0), lambda p: (p @ view)[..., :2]
    )
    ax.autoscale_view()
    ax.set_aspect("equal")
    ax.set_axis_off()
    return colours


def _dimension_arrows(
    ax: Axes, low: np.ndarray, high: np.ndarray, project: Callable[[np.ndarray], np.ndarray]
) -> None:
    """Draw an arrow with the body's length along each axis, beside a visible edge."""
    gap = 0.04 * np.linalg.norm(high - low)
    edges = (
        ((0, 0, 0), (-0.5, -0.9), "right"),
        ((1, 0, 0), (0.6, -0.8), "left"),
        ((0, 0, 0), (-1, 0), "right"),
    )
    for axis, (corner, outward, side) in enumerate(edges):
        ends = np.array([np.where(corner, high, low)] * 2)
        ends[1, axis] = high[axis]
        line = project(ends) + gap * np.array(outward)
        ax.update_datalim(line)
        arrow = {"arrowstyle": "->", "color": style.LINES, "shrinkA": 0, "shrinkB": 0}
        ax.annotate("", tuple(line[1]), tuple(line[0]), arrowprops=arrow)
        x, y = line.mean(axis=0) + 0.6 * gap * np.array(outward)
        text = f"{'xyz'[axis]}: {high[axis] - low[axis]:.3g} m"
        ax.text(x, y, text, ha=side, va="center" if axis == 2 else "top", fontsize="small")
