"""This module carries out ``trrbml inspect``."""

import math
from pathlib import Path

import numpy as np

from trrbml.cli import terminal
from trrbml.errors import InputError
from trrbml.fem.measures import boundary_measures, region_measures
from trrbml.files.meshes import read_mesh

_MEASURES = "Points", "Length", "Area", "Volume"


def inspect(path: Path, boundary_file: Path | None, scale: float, as_json: bool) -> None:
    with terminal.progress(f"Reading {path}"):
        mesh = read_mesh(path, boundary_file=boundary_file, scale=scale)
        with np.errstate(over="ignore", invalid="ignore"):
            regions, boundaries = region_measures(mesh), boundary_measures(mesh)
    if not all(map(math.isfinite, [*regions.values(), *boundaries.values()])):
        raise InputError(f"{path}: the mesh is too large to measure; check its units and --scale")
    if as_json:
        size = {"dimension": mesh.dimension, "nodes": len(mesh.points)}
        terminal.print_json(size | {"regions": regions, "boundaries": boundaries})
        return
    cells = ", ".join(f"{len(nodes):,} {kind}" for kind, nodes in mesh.cells.items())
    terminal.print_output(f"{path}: {mesh.dimension}D, {len(mesh.points):,} nodes; cells: {cells}")
    ranges = zip("xyz", mesh.points.min(axis=0), mesh.points.max(axis=0), strict=False)
    terminal.print_output(
        ", ".join(f"{axis} from {low:.6g} to {high:.6g}" for axis, low, high in ranges)
    )
    for head, measures, groups in (
        (["Region", "Cells", _MEASURES[mesh.dimension]], regions, mesh.regions),
        (["Boundary", "Facets", _MEASURES[mesh.dimension - 1]], boundaries, mesh.boundaries),
    ):
        rows = [
            [name, f"{sum(map(len, groups[name].values())):,}", f"{measure:.6g}"]
            for name, measure in measures.items()
        ]
        if rows:
            terminal.print_table([head, *rows])
    if not boundaries:
        terminal.print_output()
        terminal.print_output(
            "No boundaries. If a second file has them, name it with --boundary-file."
        )
