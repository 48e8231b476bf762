"""This module carries out ``trrbml inspect``."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from trrbml.cli import terminal
from trrbml.errors import InputError
from trrbml.fem.measures import boundary_measures, region_measures
from trrbml.fem.mesh import REST, Mesh
from trrbml.files.meshes import read_mesh

_MEASURES = "Points", "Length", "Area", "Volume"


def inspect(path: Path, boundary_file: Path | None, scale: float, as_json: bool) -> None:
    with terminal.progress(f"Reading {path}"):
        mesh = read_mesh(path, boundary_file=boundary_file, scale=scale)
        with np.errstate(over="ignore", invalid="ignore"):
            regions, boundaries = region_measures(mesh), boundary_measures(mesh)
            unassigned = _in_no_region(mesh)
    if not all(map(math.isfinite, [*regions.values(), *boundaries.values(), unassigned[1]])):
        raise InputError(f"{path}: the mesh is too large to measure; check its units and --scale")
    notes = _notes(mesh, *unassigned)
    if as_json:
        size = {"dimension": mesh.dimension, "nodes": len(mesh.points)}
        more = {"symmetry": mesh.symmetry, "in_no_region": unassigned[1], "notes": notes}
        stated = {key: value for key, value in more.items() if value}
        terminal.print_json(size | {"regions": regions, "boundaries": boundaries} | stated)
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
    if notes:
        terminal.print_output()
    for note in notes:
        terminal.print_output(f"Note: {note}.")


def _in_no_region(mesh: Mesh) -> tuple[int, float]:
    """Return the number of cells that are in no region, and their length, area or volume."""
    outside = mesh.cells_outside(mesh.regions.values())
    cells = {kind: mesh.cells[kind][rows] for kind, rows in outside.items()}
    part = replace(mesh, cells=cells)
    measures = region_measures(replace(part, regions={REST: part.cells_outside([])}))
    return sum(map(len, cells.values())), measures[REST]


def _notes(mesh: Mesh, count: int, measure: float) -> list[str]:
    """Return what the tables do not show, given the number and measure of cells in no region."""
    notes = []
    if mesh.symmetry:
        notes.append(
            "the elements are axisymmetric, so the symmetry is cylindrical with x as the radius; "
            "the areas and lengths are those of the section"
        )
    if count:
        cells = f"{count:,} cells are" if count > 1 else "1 cell is"
        advice = "" if REST in mesh.regions else f"; [regions.{REST}] can give a material there"
        size = f"{_MEASURES[mesh.dimension].lower()} {measure:.6g}"
        notes.append(f"{cells} in no region ({size}){advice}")
    return [*notes, *mesh.warnings, *mesh.notes]
