"""This module lists the supported cell types, with their nodes in meshio's order."""

from typing import NamedTuple

from trrbml.errors import InputError


class Shape(NamedTuple):
    dimension: int
    corners: int
    nodes: int
    sides: tuple[tuple[int, ...], ...] = ()
    """Each side lists its nodes, corners first.

    The sides are in the order of Abaqus's S1, S2, ...
    """
    side_kinds: tuple[str, ...] = ()
    """This gives the cell type of each side."""


_ENDS = ((0,), (1,))
_TRIANGLE = ((0, 1, 3), (1, 2, 4), (2, 0, 5))
_QUAD = ((0, 1, 4), (1, 2, 5), (2, 3, 6), (3, 0, 7))
_TETRA = ((0, 2, 1, 6, 5, 4), (0, 1, 3, 4, 8, 7), (1, 2, 3, 5, 9, 8), (2, 0, 3, 6, 7, 9))
_HEXAHEDRON = (
    (0, 3, 2, 1, 11, 10, 9, 8, 24),
    (4, 5, 6, 7, 12, 13, 14, 15, 25),
    (0, 1, 5, 4, 8, 17, 12, 16, 22),
    (1, 2, 6, 5, 9, 18, 13, 17, 21),
    (2, 3, 7, 6, 10, 19, 14, 18, 23),
    (3, 0, 4, 7, 11, 16, 15, 19, 20),
)
_WEDGE = ((0, 2, 1), (3, 4, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5))
_PYRAMID = ((0, 3, 2, 1), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4))

SHAPES = {"vertex": Shape(0, 1, 1)}
for _kind, _corners, _nodes, _side, _sides in [
    ("line", 2, 2, "vertex", _ENDS),
    ("line3", 2, 3, "vertex", _ENDS),
    ("triangle", 3, 3, "line", _TRIANGLE),
    ("triangle6", 3, 6, "line3", _TRIANGLE),
    ("quad", 4, 4, "line", _QUAD),
    ("quad8", 4, 8, "line3", _QUAD),
    ("quad9", 4, 9, "line3", _QUAD),
    ("tetra", 4, 4, "triangle", _TETRA),
    ("tetra10", 4, 10, "triangle6", _TETRA),
    ("hexahedron", 8, 8, "quad", _HEXAHEDRON),
    ("hexahedron20", 8, 20, "quad8", _HEXAHEDRON),
    ("hexahedron27", 8, 27, "quad9", _HEXAHEDRON),
]:
    SHAPES[_kind] = Shape(
        SHAPES[_side].dimension + 1,
        _corners,
        _nodes,
        tuple(side[: SHAPES[_side].nodes] for side in _sides),
        (_side,) * len(_sides),
    )
SHAPES["wedge"] = Shape(3, 6, 6, _WEDGE, ("triangle",) * 2 + ("quad",) * 3)
SHAPES["pyramid"] = Shape(3, 5, 5, _PYRAMID, ("quad",) + ("triangle",) * 4)


def kind_with(dimension: int, nodes: int) -> str | None:
    """Return the cell type of this dimension with this many nodes, if it is one that is read."""
    found = (k for k, s in SHAPES.items() if (s.dimension, s.nodes) == (dimension, nodes))
    return next(found, None)


def unsupported(kind: str) -> InputError:
    return InputError(
        f"cells of type {kind} are not supported; use lines, triangles, quadrilaterals, "
        "tetrahedra or hexahedra of first or second order, or prisms or pyramids of first order"
    )
