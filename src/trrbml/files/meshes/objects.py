"""Convert a meshio.Mesh, whether a caller passed it or meshio read it from a file."""

from typing import Any

import numpy as np

from trrbml.errors import InputError
from trrbml.fem.mesh import Mesh
from trrbml.files.meshes.arrays import whole
from trrbml.files.meshes.boundaries import find_boundaries
from trrbml.files.meshes.build import build_body, build_mesh
from trrbml.files.meshes.contents import Contents
from trrbml.files.meshes.notes import left_out
from trrbml.files.meshes.shapes import SHAPES, unsupported
from trrbml.files.meshes.tags import CellBlock, add_tags

_PHYSICAL = "gmsh:physical"


def from_meshio(mesh: Any, scale: float) -> Mesh:
    if not hasattr(mesh, "cell_sets"):
        raise InputError(f"expected a path or a meshio.Mesh, got a {type(mesh).__name__}")
    contents = meshio_contents(mesh)
    body = build_body(contents)
    return build_mesh(body, find_boundaries(body, contents), contents, scale)


def meshio_contents(mesh: Any) -> Contents:
    """Convert a meshio.Mesh. Its sets and Gmsh groups become groups, or else its cell tags do."""
    contents, points = Contents(), np.asarray(mesh.points)
    contents.add_points(points[:, None] if points.ndim == 1 else points)
    placed: dict[int, CellBlock] = {}
    total = 0
    for index, block in enumerate(mesh.cells):
        if not len(block):
            continue
        if block.type not in SHAPES:
            raise unsupported(block.type)
        nodes = np.asarray(block.data)
        if nodes.shape[1:] != (SHAPES[block.type].nodes,):
            raise unsupported(f"{block.type} with {nodes[0].size} nodes")
        rows = contents.add_cells(block.type, whole(nodes, block.type))
        placed[index] = block.type, np.arange(total, total := total + len(rows)), rows

    sets = {str(name): s for name, s in mesh.cell_sets.items() if not str(name).startswith("gmsh:")}
    for name, members in sets.items():
        for index, (kind, _, rows) in placed.items():
            if index < len(members) and members[index] is not None:
                contents.add_to_group(name, kind, rows[_indices(name, members[index], len(rows))])
    for number, (name, members) in enumerate(mesh.point_sets.items(), 1):
        name = str(name) or f"nodes{number}"
        contents.node_sets[name].append(_indices(name, members, len(points)))
    if _PHYSICAL in mesh.cell_data:
        _add_physical_groups(contents, mesh, placed)
    elif not sets:
        scalars = {
            name: np.concatenate([np.ravel(values) for values in blocks if np.size(values)])
            for name, blocks in mesh.cell_data.items()
            if 0 < total == sum(map(np.size, blocks))
        }
        add_tags(contents, [(list(placed.values()), scalars)])
    else:
        contents.notes += left_out("arrays of cell data beside the sets", map(str, mesh.cell_data))
    contents.note_empty(sets)
    return contents


def _add_physical_groups(contents: Contents, mesh: Any, placed: dict[int, CellBlock]) -> None:
    names = {tuple(np.ravel(key).tolist()): name for name, key in mesh.field_data.items()}
    for index, (kind, _, rows) in placed.items():
        tags = mesh.cell_data[_PHYSICAL][index]
        for tag in filter(None, np.unique(tags).tolist()):
            name = names.get((tag, SHAPES[kind].dimension), str(int(tag)))
            contents.add_to_group(name, kind, rows[np.ravel(tags) == tag])


def _indices(name: str, members: Any, count: int) -> np.ndarray:
    given = np.ravel(members)
    if given.dtype == bool and len(given) == count:
        return np.flatnonzero(given)
    if given.dtype.kind in "iuf":
        rows = whole(given, f"the set {name!r}")
        if ((rows >= 0) & (rows < count)).all():
            return rows
    raise InputError(f"the set {name!r} must hold indices from 0 to {count - 1}")
