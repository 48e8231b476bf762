"""Write temperature fields for ParaView, as VTU files or an XDMF series."""

import os
import re
import tempfile
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import h5py
import meshio
import numpy as np

from trrbml.errors import InputError, file_errors
from trrbml.files.snapshots import Snapshots, with_mesh
from trrbml.problem.parts import Part
from trrbml.problem.problem import Problem
from trrbml.runs.atomic import replacing

_SERIES = 101
"""A series whose times are not given has at most this many steps."""
_MARK = "trrbml fields"
"""This HDF5 attribute marks a file as our own export, which may be overwritten."""


def export_fields(
    problem: Problem, mu: Any, path: str | os.PathLike[str], times: Any = None
) -> list[Path]:
    """Solve the full model, and write its temperature field for ParaView.

    The point data is called "temperature", and coordinates are in metres.

    Parameters
    ----------
    problem : Problem
        A problem with a mesh, from `load` or `heat_problem`. Of a `joint` problem, each experiment
        with a mesh gets files of its own: ``T.vtu`` becomes ``T-a.vtu`` for ``a.toml``.
    mu : array_like or dict
        The parameters' values, in order or by name; for example ``result.x``.
    path : str or path-like
        The file to write, whose ending chooses the format. ``NAME.xdmf`` is a time series with
        its numbers in ``NAME.h5``. ``NAME.pvd`` is a series of files ``NAME_0000.vtu`` and so on.
        ``NAME.vtu`` is one file, or that series if there are several times.
    times : array_like, optional
        The times in seconds, interpolated between steps. By default ``NAME.vtu`` shows
        the end of the run, and a series up to 101 evenly spread steps.

    Returns
    -------
    list of pathlib.Path
        The files that were written. The first of an experiment is the one to open.

    Raises
    ------
    InputError
        If the problem has no mesh, a time lies outside the run, the ending is unknown, or a file
        cannot be written. An existing ``NAME.h5`` that is not from an export is never overwritten.

    Examples
    --------
    >>> import tempfile, trrbml
    >>> problem = trrbml.heat_problem(
    ...     mesh={"layers": [{"name": "slab", "thickness": 0.1, "cells": 10}]},
    ...     time={"step": 60, "end": 600},
    ...     parameters={"k": {"min": 0.1, "max": 10}},
    ...     regions={"slab": {"conductivity": "k", "capacity": 2e6}},
    ...     boundaries={"left": {"temperature": 50}},
    ...     initial={"temperature": 20},
    ... )
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     files = trrbml.export_fields(problem, {"k": 1.4}, f"{folder}/T.pvd", [300, 600])
    >>> [file.name for file in files]
    ['T.pvd', 'T_0000.vtu', 'T_0001.vtu']
    """
    written = []
    for export in planned(problem, mu, Path(path), times):
        with export.part.naming():
            written += _write(export.snapshots.refined(), export.path, export.times)
    return written


class Export(NamedTuple):
    """What is to be written of one experiment, and where."""

    part: Part
    snapshots: Snapshots
    path: Path
    times: list[float]


def planned(
    problem: Problem, mu: Any, path: Path, times: Any, label: str = "times"
) -> list[Export]:
    """Refuse what can be refused without solving the model, and settle the names and times."""
    experiments, exports = with_mesh(problem), []
    mu = problem.box.point("mu", mu)
    if path.suffix.lower() not in _WRITERS:
        raise InputError(f"{path}: unknown format; the name must end in .vtu, .pvd or .xdmf")
    tags = [re.sub(r"\W+", "-", re.sub(r"\.toml\b", "", p.name)).strip("-") for p in experiments]
    if len({tag.lower() for tag in tags}) < len(tags):
        tags = [f"{tag}-{number}" for number, tag in enumerate(tags, 1)]
    for part, tag in zip(experiments, tags, strict=True):
        own = path.with_stem(f"{path.stem}-{tag}") if part.name else path
        with part.naming():
            snapshots = Snapshots(part.problem, mu[part.places])
            exports.append(Export(part, snapshots, own, _checked(snapshots, own, times, label)))
    return exports


def _write(snapshots: Snapshots, path: Path, chosen: list[float]) -> list[Path]:
    # The files refer to each other by name, so they are written in a folder and then moved.
    with (
        replacing(first := _first_file(path, chosen)) as temporary,
        tempfile.TemporaryDirectory(dir=path.parent, prefix=".partial-") as folder,
    ):
        staged = Path(folder, first.name)
        _WRITERS[first.suffix.lower()](staged, snapshots, chosen)
        staged.replace(temporary)
        others = [
            file.replace(path.with_name(file.name)) for file in sorted(Path(folder).iterdir())
        ]
    return [first, *others]


def _checked(snapshots: Snapshots, path: Path, times: Any, label: str) -> list[float]:
    ending = path.suffix.lower()
    if ending == ".xdmf":
        if ":" in path.name:
            raise InputError(f"{path}: the name of an XDMF file cannot hold a colon")
        with file_errors(path, "written"):
            exists = (numbers := path.with_suffix(".h5")).exists()
        if exists and not _is_export(numbers):
            raise InputError(
                f"{numbers}: would be overwritten, and is not from an export; choose another name"
            )
    if times is not None:
        return snapshots.checked(label, times)
    series = snapshots.spaced(_SERIES).tolist()
    return series[-1:] if ending == ".vtu" else series


def _first_file(path: Path, times: list[float]) -> Path:
    return path.with_suffix(".pvd") if path.suffix.lower() == ".vtu" and len(times) > 1 else path


def _is_export(path: Path) -> bool:
    try:
        with h5py.File(path, "r") as file:
            return _MARK in file.attrs
    except OSError:
        return False


def _geometry(snapshots: Snapshots) -> tuple[np.ndarray, list[Any]]:
    mesh = snapshots.mesh
    return np.pad(mesh.points, ((0, 0), (0, 3 - mesh.dimension))), list(mesh.cells.items())


def _write_vtu(path: Path, snapshots: Snapshots, times: list[float]) -> None:
    (time,) = times
    meshio.vtu.write(path, meshio.Mesh(*_geometry(snapshots), {"temperature": snapshots(time)}))


def _write_pvd(path: Path, snapshots: Snapshots, times: list[float]) -> None:
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(root, "Collection")
    for index, time in enumerate(times):
        name = f"{path.stem}_{index:04d}.vtu"
        _write_vtu(path.with_name(name), snapshots, [time])
        ElementTree.SubElement(collection, "DataSet", timestep=repr(time), file=name)
    ElementTree.indent(root)
    ElementTree.ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)


class _Series(meshio.xdmf.TimeSeriesWriter):
    def __enter__(self) -> "_Series":
        """Open the HDF5 file beside the XDMF file; meshio would use the working directory."""
        self.h5_filename = str(self.filename.with_suffix(".h5"))
        self.h5_file = h5py.File(self.h5_filename, "w")
        self.h5_file.attrs[_MARK] = 1
        return self


def _write_xdmf(path: Path, snapshots: Snapshots, times: list[float]) -> None:
    with _Series(path) as series:
        series.write_points_cells(*_geometry(snapshots))
        for topology in series.domain.iterfind(".//Topology[@TopologyType='Polyline']"):
            topology.set("NodesPerElement", "2")  # XDMF needs it, and meshio leaves it out.
        for time in times:
            series.write_data(time, point_data={"temperature": snapshots(time)})


_WRITERS = {".vtu": _write_vtu, ".pvd": _write_pvd, ".xdmf": _write_xdmf}
