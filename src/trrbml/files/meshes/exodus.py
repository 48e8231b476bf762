"""Read the element blocks, side sets and node sets of Exodus II files.

The reader is our own because meshio 5.3 drops side sets and the names of blocks.
"""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from trrbml.errors import InputError
from trrbml.files.meshes.arrays import split_by, whole
from trrbml.files.meshes.contents import Contents
from trrbml.files.meshes.netcdf import Variable, read_variables
from trrbml.files.meshes.notes import left_out
from trrbml.files.meshes.shapes import SHAPES, kind_with, unsupported
from trrbml.files.meshes.sides import is_among, outer_sides, side
from trrbml.files.text import utf8_or_cp1252

_VARIABLES = re.compile(
    r"coord[xyz]?|(connect|elem_ss|side_ss|node_ns)[0-9]{1,9}|(eb|ss|ns|es|fs|els)_(names|prop1)"
)
_NOT_READ = {"es": "edge sets", "fs": "face sets", "els": "element sets"}
_DIMENSIONS = {
    **dict.fromkeys(["SPH", "CIR"], 0),
    **dict.fromkeys(["BAR", "BEA", "TRU", "EDG", "ROD"], 1),
    **dict.fromkeys(["TRI", "QUA", "SHE"], 2),
    **dict.fromkeys(["TET", "HEX", "WED", "PYR"], 3),
}
"""Exodus tells element types by their first three letters."""
_SIDES = {4: (1, 2, 3, 0), 5: (1, 2, 3, 4, 0), 6: (2, 3, 4, 0, 1), 8: (2, 3, 4, 5, 0, 1)}
"""For a solid with this many corners, Exodus's sides 1, 2, ... are these of its `Shape`."""
_SHELL_FACES = 2
"""A shell's first two sides are its own top and bottom. Its edges follow."""
_HEXAHEDRON_ORDER = [*range(12), *range(16, 20), *range(12, 16), *range(20, 27)]
"""Exodus lists the nodes on a hexahedron's upright edges before those on its top."""


class _Block(NamedTuple):
    element_type: str
    kind: str
    nodes: np.ndarray


SideSet = list[tuple[_Block, int, np.ndarray]]
"""Each piece of a side set has a block, the number of a side, and the nodes of its elements."""


def read(path: Path) -> Contents:
    file, contents = _File(read_variables(path, _VARIABLES, "elem_type")), Contents()
    contents.add_points(points := file.points())
    blocks, names = [], {}
    for position, number in enumerate(file.numbers("connect"), 1):
        block = _in_meshios_order(file.block(number), points)
        rows = contents.add_cells(block.kind, block.nodes)
        contents.add_to_group(f"block{position}", block.kind, rows)
        blocks.append(block)
        if name := file.name("eb", number):
            names[f"block{position}"] = name
    for dimension in range(contents.dimension + 1):
        contents.name_groups(dimension, names)
    _add_side_sets(contents, file, blocks, in_space=points.shape[1] == 3)
    for number in file.numbers("node_ns"):
        name = file.name("ns", number) or f"nodes{number}"
        contents.add_to_node_set(name, file.integers(f"node_ns{number}").ravel() - 1)
    for prefix, what in _NOT_READ.items():
        contents.notes += left_out(what, file.labels(prefix))
    return contents


class _File:
    def __init__(self, variables: dict[str, Variable]) -> None:
        self._variables = variables

    def numbers(self, prefix: str) -> list[int]:
        """Return the numbers that follow a prefix in the variables' names."""
        return sorted(int(n[len(prefix) :]) for n in self._variables if n.startswith(prefix))

    def integers(self, name: str) -> np.ndarray:
        return whole(self._values(name), name)

    def points(self) -> np.ndarray:
        if "coord" in self._variables:
            return self._values("coord").T
        axes = "xyz"[: 1 + ("coordy" in self._variables) + ("coordz" in self._variables)]
        columns = [self._values(f"coord{axis}").ravel() for axis in axes]
        if len(set(map(len, columns))) > 1:
            raise InputError("the arrays of coordinates differ in length")
        return np.column_stack(columns)

    def block(self, number: int) -> _Block:
        nodes = self.integers(name := f"connect{number}") - 1
        element_type = self._variables[name].label.upper()
        if nodes.ndim != 2:
            raise InputError(f"{name}: expected a row for each element")
        dimension, width = _DIMENSIONS.get(element_type[:3], -1), nodes.shape[1]
        kind = kind_with(1 if (dimension, width) == (2, 2) else dimension, width)
        # Some types that are not read, such as TRI4 and TETRA8, have the nodes of another one.
        if kind is None or (dimension == 3 and kind[:3] != element_type[:3].lower()):
            kind = None
        elif dimension == 2 and width > 2:
            kind = kind if kind.startswith("tri") == element_type.startswith("TRI") else None
        if kind is None:
            raise InputError(f"{name}: {unsupported(f'{element_type[:30]!r} with {width} nodes')}")
        return _Block(element_type, kind, nodes)

    def name(self, prefix: str, number: int) -> str:
        """Return the name of a block or set, which is empty if it has none."""
        names = self._variables.get(f"{prefix}_names")
        if names is None or names.values.ndim != 2 or not 0 < number <= len(names.values):
            return ""
        return utf8_or_cp1252(names.values[number - 1].tobytes().partition(b"\0")[0]).strip()

    def labels(self, prefix: str) -> list[str]:
        """Return the name of each set of one kind, or its ID if it has none."""
        if f"{prefix}_prop1" not in self._variables:
            return []
        ids = self.integers(f"{prefix}_prop1").ravel().tolist()
        return [self.name(prefix, number) or str(id_) for number, id_ in enumerate(ids, 1)]

    def _values(self, name: str) -> np.ndarray:
        if name not in self._variables or self._variables[name].values.dtype.kind not in "iuf":
            raise InputError(f"the variable {name!r} is missing, or does not hold numbers")
        return self._variables[name].values


def _in_meshios_order(block: _Block, points: np.ndarray) -> _Block:
    """Reorder the nodes of second-order hexahedra, unless meshio has written them in its order."""
    if block.kind not in ("hexahedron20", "hexahedron27") or not (block.nodes.size and points.size):
        return block
    first = points.take(block.nodes[0], axis=0, mode="clip")
    middles = (first[:4] + first[4:8]) / 2
    if np.linalg.norm(first[16:20] - middles) < np.linalg.norm(first[12:16] - middles):
        return block
    return block._replace(nodes=block.nodes[:, _HEXAHEDRON_ORDER[: block.nodes.shape[1]]])


def _add_side_sets(contents: Contents, file: _File, blocks: list[_Block], in_space: bool) -> None:
    labels = dict(enumerate(file.labels("ss"), 1))
    sets: dict[str, SideSet] = {}
    for number in file.numbers("elem_ss"):
        name = labels.get(number) or file.name("ss", number) or str(number)
        sets.setdefault(name, []).extend(_side_set(file, number, blocks))
    shells = ["SHELL", "TRISHELL"]
    if in_space and not _triangles_are_plane(contents, sets):
        shells.append("TRI")
    on_faces = []
    for name, pieces in sets.items():
        facets = [_facets(name, *piece, tuple(shells)) for piece in pieces]
        if any(SHAPES[kind].dimension == contents.dimension for kind, _ in facets):
            on_faces.append(name)
            continue
        for kind, nodes in facets:
            contents.add_to_group(name, kind, contents.add_cells(kind, nodes))
    contents.notes += left_out("side sets on the faces of shells", on_faces)
    contents.note_empty(label for label in labels.values() if label not in on_faces)


def _side_set(file: _File, number: int, blocks: list[_Block]) -> SideSet:
    """Read a side set, whose elements count from one through all blocks."""
    elements, sides = (file.integers(f"{key}_ss{number}").ravel() for key in ("elem", "side"))
    starts = np.cumsum([1, *(len(block.nodes) for block in blocks)])
    if len(elements) != len(sides):
        raise InputError(f"side set {number}: {len(sides):,} sides for {len(elements):,} elements")
    if (bad := elements[(elements < 1) | (elements >= starts[-1])]).size:
        raise InputError(f"side set {number}: element {bad[0]} does not exist")
    return [
        (blocks[index], label, blocks[index].nodes[elements[rows[part]] - starts[index]])
        for index, rows in split_by(starts.searchsorted(elements, side="right") - 1)
        for label, part in split_by(sides[rows])
    ]


def _triangles_are_plane(contents: Contents, sets: dict[str, SideSet]) -> bool:
    """Return whether the triangles in a file with three coordinates have their edges as sides 1-3.

    The format makes them shells, whose edges are the sides 3-5, but not every program follows it.
    So the sides are edges if the mesh is 2D and that puts all of them on its outside.
    """
    pieces = [p for pieces in sets.values() for p in pieces if p[0].element_type.startswith("TRI")]
    if contents.dimension != 2 or not pieces or not all(1 <= label <= 3 for _, label, _ in pieces):
        return False
    outer = outer_sides(contents.cells(2))
    return all(is_among(*side(b.kind, nodes, label - 1), outer).all() for b, label, nodes in pieces)


def _facets(
    name: str, block: _Block, label: int, nodes: np.ndarray, shells: tuple[str, ...]
) -> tuple[str, np.ndarray]:
    shape, index = SHAPES[block.kind], label - 1
    if block.element_type.startswith(shells):
        if 0 <= index < _SHELL_FACES:
            return block.kind, nodes
        index -= _SHELL_FACES
    if not 0 <= index < len(shape.sides):
        raise InputError(f"side set {name[:80]!r}: a {block.kind} has no side {label}")
    return side(block.kind, nodes, _SIDES[shape.corners][index] if shape.dimension == 3 else index)
