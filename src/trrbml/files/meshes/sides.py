"""Take the sides of cells, and compare facets by their corners."""

from collections import defaultdict
from collections.abc import Iterable, Mapping

import numpy as np

from trrbml.files.meshes.arrays import row_keys
from trrbml.files.meshes.shapes import SHAPES

Cells = Mapping[str, np.ndarray]
"""Each type of cell or facet has rows of node numbers."""


def joined(blocks: Iterable[tuple[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """Gather blocks of cells by their type, and leave out the empty ones."""
    pieces = defaultdict(list)
    for kind, nodes in blocks:
        if len(nodes):
            pieces[kind].append(nodes)
    return {kind: np.concatenate(parts) for kind, parts in pieces.items()}


def side(kind: str, nodes: np.ndarray, index: int) -> tuple[str, np.ndarray]:
    """Return the type and the nodes of one side of these cells. Sides count from zero."""
    return SHAPES[kind].side_kinds[index], nodes[:, SHAPES[kind].sides[index]]


def all_sides(cells: Cells) -> dict[str, np.ndarray]:
    """Return every side of every cell, so that one between two cells comes twice."""
    return joined(
        side(kind, nodes, index)
        for kind, nodes in cells.items()
        for index in range(len(SHAPES[kind].sides))
    )


def outer_sides(cells: Cells) -> dict[str, np.ndarray]:
    """Return the sides that belong to one cell only."""
    outer = []
    for kind, sides in all_sides(cells).items():
        keys = row_keys(sides[:, : SHAPES[kind].corners])
        _, first, copies = np.unique(keys, return_index=True, return_counts=True)
        outer.append((kind, sides[first[copies == 1]]))
    return joined(outer)


def matching_rows(wanted: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Return, for each wanted row, the known one with the same nodes, or -1."""
    _, same = np.unique(row_keys(np.concatenate([known, wanted])), return_inverse=True)
    row = np.full(len(same), -1)
    row[same[: len(known)]] = np.arange(len(known))
    return row[same[len(known) :]]


def is_among(kind: str, nodes: np.ndarray, others: Cells) -> np.ndarray:
    """Return, for each facet, whether one of the others has the same corners."""
    found, corners = np.zeros(len(nodes), bool), SHAPES[kind].corners
    for other, known in others.items():
        if SHAPES[other][:2] == (SHAPES[kind].dimension, corners):
            found |= matching_rows(nodes[:, :corners], known[:, :corners]) >= 0
    return found
