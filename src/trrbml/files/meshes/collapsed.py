"""Recognise the prisms, pyramids and tetrahedra that are written as hexahedra with repeated nodes.

Tecplot has no other way to write them, and meshes from Ansys and LS-DYNA often use this one.
"""

from collections.abc import Iterator, Sequence
from itertools import permutations

import numpy as np

from trrbml.files.meshes.shapes import SHAPES, kind_with


def true_cells(kind: str, nodes: np.ndarray) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Yield blocks of hexahedra or of their faces, as a type, rows of ``nodes`` and true nodes.

    A face that has shrunk to an edge or a point is dropped. A cell that is no other type stays as
    it is.
    """
    # A pattern gives, for each corner, the first corner with the same node.
    firsts = (nodes[:, :, None] == nodes[:, None]).argmax(axis=2)
    patterns, which = np.unique(firsts, axis=0, return_inverse=True)
    for index, pattern in enumerate(patterns.tolist()):
        rows = np.flatnonzero(which.ravel() == index)
        if kind == "hexahedron" or len(set(pattern)) > 2:
            true_kind, columns = _true_shape(kind, pattern)
            yield true_kind, rows, nodes[rows][:, columns]


def has_repeats(nodes: np.ndarray) -> bool:
    ranked = np.sort(nodes, axis=1)
    return bool((ranked[:, 1:] == ranked[:, :-1]).any())


def _true_shape(kind: str, pattern: list[int]) -> tuple[str, Sequence[int]]:
    """Return the cell type whose sides are those that are left, and the corners in its order."""
    corners = sorted(set(pattern))
    true_kind = kind_with(SHAPES[kind].dimension, len(corners))
    if true_kind is not None:
        sides = _sides(kind, pattern)
        for order in permutations(corners):
            if _sides(true_kind, order) == sides:
                return true_kind, order
    return kind, range(len(pattern))


def _sides(kind: str, corners: Sequence[int]) -> set[frozenset[int]]:
    sides = (frozenset(corners[index] for index in side) for side in SHAPES[kind].sides)
    return {side for side in sides if len(side) >= SHAPES[kind].dimension}
