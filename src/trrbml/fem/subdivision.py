"""Halves every cell of a mesh along each of its axes, which shows the error of a general model."""

from functools import cache
from itertools import product

import numpy as np

from trrbml.errors import InputError
from trrbml.fem.elements import reference
from trrbml.fem.mesh import Mesh

_FIRST_ORDER = {"line3": "line", "triangle6": "triangle", "tetra10": "tetra"}
_SIMPLICES = {
    "triangle": ["00 10 01", "10 20 11", "01 11 02", "10 11 01"],
    "tetra": [
        "000 100 010 001", "100 200 110 101", "010 110 020 011", "001 101 011 002",
        "100 010 001 101", "100 010 101 110", "010 001 101 011", "010 101 110 011",
    ],
}  # fmt: skip
"""The corners of each child, in halves of the reference cell."""
_RESOLUTION = 2**20
"""Times this, the shape functions are whole numbers at the children's nodes."""


def subdivided(mesh: Mesh) -> Mesh:
    """Return the mesh with 2, 4 or 8 cells for each. Curved cells keep their shape."""
    if "pyramid" in mesh.cells:
        raise InputError("its pyramids cannot be subdivided")
    # A new node is known by the weights of the old ones, which all cells around it agree on.
    marks = np.random.default_rng(0).integers(0, 2**64, len(mesh.points), np.uint64)

    def keys(kind: str, cells: np.ndarray) -> np.ndarray:
        return (
            marks[cells] @ np.rint(_RESOLUTION * _weights(kind)).astype(np.int64).view(np.uint64).T
        )

    places = [
        (_weights(kind) @ mesh.points[cells]).reshape(-1, mesh.dimension)
        for kind, cells in mesh.cells.items()
    ]
    known, first = np.unique(
        np.concatenate([keys(*item).ravel() for item in mesh.cells.items()]), return_index=True
    )

    def children(kind: str, cells: np.ndarray) -> np.ndarray:
        return np.searchsorted(known, keys(kind, cells)).reshape(-1, cells.shape[1])

    count = 2**mesh.dimension
    return Mesh(
        np.concatenate(places)[first],
        {kind: children(kind, cells) for kind, cells in mesh.cells.items()},
        {
            name: {
                kind: (count * rows[:, None] + np.arange(count)).ravel()
                for kind, rows in region.items()
            }
            for name, region in mesh.regions.items()
        },
        {
            name: {kind: children(kind, nodes) for kind, nodes in group.items()}
            for name, group in mesh.boundaries.items()
        },
        symmetry=mesh.symmetry,
    )


@cache
def _weights(kind: str) -> np.ndarray:
    """Return the shape functions' values, with a row for each node of each child."""
    if kind == "vertex":
        return np.ones((1, 1))
    shape = reference(kind)
    nodes, simplex = shape.nodes, _FIRST_ORDER.get(kind, kind)
    if kind == "wedge":
        bases = _in_simplices("triangle", nodes[:, :2])
        places = [np.c_[base, (nodes[:, 2] + layer) / 2] for base in bases for layer in (0, 1)]
    elif simplex in _SIMPLICES:
        places = _in_simplices(simplex, nodes)
    else:
        places = [(nodes + offset) / 2 for offset in product((0, 1), repeat=shape.dimension)]
    return shape.shapes(np.vstack(places).T)[0]


def _in_simplices(kind: str, nodes: np.ndarray) -> list[np.ndarray]:
    corners = (
        np.array([list(corner) for corner in child.split()], float) / 2
        for child in _SIMPLICES[kind]
    )
    return [each[0] + nodes @ (each[1:] - each[0]) for each in corners]
