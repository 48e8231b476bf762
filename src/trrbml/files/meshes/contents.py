"""Collect a file's points, cells of any dimension and groups, before they become a mesh."""

from collections import defaultdict

import numpy as np

from trrbml import limits
from trrbml.errors import InputError
from trrbml.files.meshes.arrays import distinct
from trrbml.files.meshes.shapes import SHAPES

Pieces = dict[str, list[np.ndarray]]


class Contents:
    """A reader adds points, cells and groups to this, in as many pieces as it likes."""

    def __init__(self) -> None:
        self.node_sets: Pieces = defaultdict(list)
        """This maps each node set's name to rows of the points."""
        self.outer_only: set[str] = set()
        """In these groups of facets, only the exterior ones count."""
        self._points: list[np.ndarray] = []
        self._point_count = 0
        self._cells: Pieces = defaultdict(list)
        self._counts: dict[str, int] = defaultdict(int)
        self._groups: dict[str, Pieces] = defaultdict(lambda: defaultdict(list))

    @property
    def dimension(self) -> int:
        return max((SHAPES[kind].dimension for kind, n in self._counts.items() if n), default=0)

    def add_points(self, points: np.ndarray) -> range:
        """Add rows of up to three coordinates, and say which rows they have become."""
        if points.ndim != 2 or not 1 <= points.shape[1] <= 3:
            raise InputError(f"the points have the shape {points.shape}, not 1 to 3 columns")
        self._points.append(np.pad(points.astype(float), [(0, 0), (0, 3 - points.shape[1])]))
        self._point_count += len(points)
        return range(self._point_count - len(points), self._point_count)

    def add_cells(self, kind: str, nodes: np.ndarray, among: range | None = None) -> np.ndarray:
        """Add cells whose nodes count from the start of ``among``, and return their rows."""
        among = range(self._point_count) if among is None else among
        if (outside := (nodes < 0) | (nodes >= len(among))).any():
            raise InputError(
                f"{kind} {np.argwhere(outside)[0, 0] + 1} refers to a point that does not exist "
                f"(index {nodes[outside][0]}, of {len(among)} points)"
            )
        first = self._counts[kind]
        self._counts[kind] += len(nodes)
        limits.check_count(kind, self._counts[kind], limits.MAX_CELLS, "cells")
        self._cells[kind].append(nodes + among.start if among.start else nodes)
        return np.arange(first, self._counts[kind])

    def add_to_group(self, name: str, kind: str, rows: np.ndarray) -> None:
        if len(rows):
            self._groups[name][kind].append(rows)

    def points(self) -> np.ndarray:
        """Return all points, with three columns."""
        return _joined(self._points) if self._points else np.empty((0, 3))

    def cells(self, dimension: int) -> dict[str, np.ndarray]:
        return {
            kind: _joined(pieces)
            for kind, pieces in self._cells.items()
            if SHAPES[kind].dimension == dimension and self._counts[kind]
        }

    def groups(self, dimension: int) -> dict[str, dict[str, np.ndarray]]:
        """Return the rows by group and cell type, for the groups with cells of this dimension."""
        found: dict[str, dict[str, np.ndarray]] = {}
        for name, group in self._groups.items():
            for kind, pieces in group.items():
                if SHAPES[kind].dimension == dimension:
                    found.setdefault(name, {})[kind] = distinct(_joined(pieces))
        return found

    def join_pieces(self) -> None:
        """Where the points came in several pieces, make one node of those that coincide."""
        if len(self._points) > 1:
            _, first, same = np.unique(
                self.points() + 0.0, axis=0, return_index=True, return_inverse=True
            )
            node = first[same.ravel()]
            for pieces in self._cells.values():
                pieces[:] = [node[piece] for piece in pieces]


def _joined(pieces: list[np.ndarray]) -> np.ndarray:
    if len(pieces) > 1:
        pieces[:] = [np.concatenate(pieces)]
    return pieces[0]
