"""A meshio.Mesh in place of a mesh file."""

from typing import Any

import numpy as np

from trrbml.errors import InputError
from trrbml.fem.mesh import Mesh
from trrbml.files.meshes.boundaries import find_boundaries
from trrbml.files.meshes.build import build_body, build_mesh
from trrbml.files.meshes.contents import Contents
from trrbml.files.meshes.shapes import SHAPES, unsupported
from trrbml.files.meshes.tags import Placed, add_tags

_PHYSICAL = "gmsh:physical"


def from_meshio(mesh: Any, scale: float) -> Mesh:
    """The groups are its sets of cells and points, its Gmsh groups, or else its cell tags."""
    if not hasattr(mesh, "cell_sets"):
        raise InputError(f"expected a path or a meshio.Mesh, got a {type(mesh).__name__}")
    contents, points = Contents(), np.asarray(mesh.points)
    contents.add_points(points[:, None] if points.ndim == 1 else points)
    placed: list[Placed] = []
    first = 0
    for block in mesh.cells:
        if block.type not in SHAPES:
            raise unsupported(block.type)
        nodes = np.asarray(block.data, np.int64)
        if nodes.shape[1:] != (SHAPES[block.type].nodes,):
            raise InputError(f"the cells of type {block.type} have the shape {nodes.shape}")
        rows = contents.add_cells(block.type, nodes)
        placed.append((block.type, first + np.arange(len(rows)), rows))
        first += len(rows)

    sets = {str(name): s for name, s in mesh.cell_sets.items() if not str(name).startswith("gmsh:")}
    for name, members in sets.items():
        for (kind, _, rows), chosen in zip(placed, members, strict=False):
            if chosen is not None:
                contents.add_to_group(name, kind, rows[_indices(name, chosen, len(rows))])
    for name, members in mesh.point_sets.items():
        contents.node_sets[str(name)].append(_indices(name, members, len(points)))
    if _PHYSICAL in mesh.cell_data:
        _add_physical_groups(contents, mesh, placed)
    elif not sets:
        arrays = {
            name: np.concatenate([np.ravel(block) for block in blocks])
            for name, blocks in mesh.cell_data.items()
        }
        add_tags(contents, [(placed, {n: a for n, a in arrays.items() if a.size == first})])
    body = build_body(contents)
    return build_mesh(body, find_boundaries(body, contents), scale)


def _add_physical_groups(contents: Contents, mesh: Any, placed: list[Placed]) -> None:
    names = {tuple(np.ravel(key).tolist()): name for name, key in mesh.field_data.items()}
    for (kind, _, rows), tags in zip(placed, mesh.cell_data[_PHYSICAL], strict=True):
        for tag in filter(None, np.unique(tags).tolist()):
            name = names.get((tag, SHAPES[kind].dimension), str(int(tag)))
            contents.add_to_group(name, kind, rows[np.ravel(tags) == tag])


def _indices(name: str, members: Any, count: int) -> np.ndarray:
    given = np.ravel(members)
    if given.dtype == bool and len(given) == count:
        return np.flatnonzero(given)
    if given.size and (given.dtype.kind not in "iu" or given.min() < 0 or given.max() >= count):
        raise InputError(f"the set {name!r} must hold indices from 0 to {count - 1}")
    return given.astype(np.int64)
