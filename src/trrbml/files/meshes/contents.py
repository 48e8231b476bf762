"""Collect a file's points, cells of any dimension and groups, before they become a mesh."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping

import numpy as np

from trrbml import limits
from trrbml.errors import InputError
from trrbml.files.meshes.arrays import distinct
from trrbml.files.meshes.collapsed import has_repeats, true_cells
from trrbml.files.meshes.notes import left_out
from trrbml.files.meshes.shapes import SHAPES

Pieces = dict[str, list[np.ndarray]]

_SAME_THICKNESS = 1e-6
"""Thicknesses that differ by less than this fraction were only rounded differently."""


class Contents:
    """A reader adds points, cells and groups to this, in as many pieces as it likes."""

    def __init__(self) -> None:
        self.node_sets: Pieces = defaultdict(list)
        """This maps each node set's name to rows of the points."""
        self.aliases: set[tuple[int, str]] = set()
        """These groups, given by dimension and name, can be used but are not listed."""
        self.symmetry: str | None = None
        self.notes: list[str] = []
        """These sentences say what the reader has left out."""
        self.warnings: list[str] = []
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

    def add_to_node_set(self, name: str, nodes: np.ndarray, among: range | None = None) -> None:
        """Add nodes that count from the start of ``among``."""
        among = range(self._point_count) if among is None else among
        if ((nodes < 0) | (nodes >= len(among))).any():
            raise InputError(f"the node set {name[:80]!r} refers to a point that does not exist")
        self.node_sets[name].append(nodes + among.start)

    def has_group(self, name: str) -> bool:
        return name in self._groups

    def name_groups(self, dimension: int, names: Mapping[str, str]) -> None:
        """Give names to groups that go by numbers, which stay as aliases. Several may share one."""
        numbered = self.groups(dimension)
        for number, group in numbered.items():
            if (name := names.get(number, number)) == number:
                continue
            if name in numbered:
                self.warnings.append(
                    f"the group {number!r} has the name {name!r}, but that stands for the group "
                    "with this number; rename it to avoid mistakes"
                )
                continue
            self.aliases.add((dimension, number))
            for kind, rows in group.items():
                self.add_to_group(name, kind, rows)

    def note_empty(self, names: Iterable[str]) -> None:
        """Note those of the groups that a file declares which have no members."""
        empty = (n for n in names if n not in self._groups and n not in self.node_sets)
        self.notes += left_out("groups without members", empty)

    def set_symmetry(self, axisymmetric: Collection[str], planar: Collection[str]) -> None:
        """Take the symmetry from the names of the element types in a 2D body."""
        if axisymmetric and planar:
            raise InputError(
                f"the axisymmetric elements {min(axisymmetric)} are mixed with the planar elements "
                f"{min(planar)}; use one kind"
            )
        self.symmetry = "cylindrical" if axisymmetric else None

    def check_thickness(self, sizes: Mapping[str, str]) -> None:
        """Refuse a 1D or 2D body whose sections, given by place, differ across the mesh.

        One size for the whole body has no effect on its temperatures.
        """
        if not sizes:
            return
        noun, unit = ("thickness", "m") if self.dimension == 2 else ("cross-section", "m²")
        (first, size), *others = sizes.items()
        for place, other in others:
            if not _same_size(size, other):
                raise InputError(
                    f"the {noun} is {size[:30]} in {first}, but {other[:30]} in {place}; a {noun} "
                    "that varies is not supported, so mesh the body in 3D"
                )
        if not _same_size(size, "1"):
            self.notes.append(
                f"the {noun} of {size[:30]} is left out: it is the same everywhere, so it changes "
                f"no temperature, and the model stands for 1 {unit} of it"
            )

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
            for pieces in (*self._cells.values(), *self.node_sets.values()):
                pieces[:] = [node[piece] for piece in pieces]

    def restore_collapsed(self) -> None:
        """Give hexahedra with repeated nodes, and their faces, the types that they stand for."""
        if "hexahedron" not in self.cells(3) or not has_repeats(self.cells(3)["hexahedron"]):
            return
        for kind in ("hexahedron", "quad"):
            if not self._counts.pop(kind, 0):
                continue
            nodes = _joined(self._cells.pop(kind))
            members = {n: _joined(g.pop(kind)) for n, g in self._groups.items() if kind in g}
            for true_kind, old_rows, true_nodes in true_cells(kind, nodes):
                row = np.full(len(nodes), -1)
                row[old_rows] = self.add_cells(true_kind, true_nodes)
                for name, rows in members.items():
                    self.add_to_group(name, true_kind, row[rows][row[rows] >= 0])


def _same_size(first: str, second: str) -> bool:
    try:
        return math.isclose(float(first), float(second), rel_tol=_SAME_THICKNESS)
    except ValueError:
        return first == second


def _joined(pieces: list[np.ndarray]) -> np.ndarray:
    if len(pieces) > 1:
        pieces[:] = [np.concatenate(pieces)]
    return pieces[0]
