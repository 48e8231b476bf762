"""Read XDMF 2 and 3, with the arrays in HDF5, in the XML or in raw files.

The reader is our own because meshio 5.3 refuses files with several grids, which is how FEniCS
writes tags, and mixed cells of second order.
"""

import math
from array import array
from collections import defaultdict
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from trrbml.errors import InputError
from trrbml.files.meshes.arrays import gather, split_by, whole
from trrbml.files.meshes.contents import Contents
from trrbml.files.meshes.hdf5 import open_hdf5, read_array
from trrbml.files.meshes.notes import left_out
from trrbml.files.meshes.shapes import SHAPES, unsupported
from trrbml.files.meshes.tags import CellBlock, Part, add_tags
from trrbml.files.meshes.text import check_file, count, numbers
from trrbml.files.meshes.xdmf_includes import Document

_MAX_REFERENCES = 10
_NUMBER_TYPES = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}
_POLYVERTEX, _POLYLINE = 1, 2
_MIXED_KINDS = {
    _POLYVERTEX: "vertex",
    _POLYLINE: "line",
    4: "triangle",
    5: "quad",
    6: "tetra",
    7: "pyramid",
    8: "wedge",
    9: "hexahedron",
    34: "line3",
    35: "quad9",
    36: "triangle6",
    37: "quad8",
    38: "tetra10",
    48: "hexahedron20",
    50: "hexahedron27",
}


def read(path: Path) -> Contents:
    file, contents = _File(path), Contents()
    known: list[tuple[np.ndarray, range]] = []
    by_dimension: dict[int, tuple[list[Part], list[Part]]] = defaultdict(lambda: ([], []))
    sets, bare = [], []
    written = {grid for grid in file.root.iter("Grid") if grid.find("Topology") is not None}
    for grid in dict.fromkeys(file.grids(file.root)):
        if (topology := file.child(grid, "Topology")) is None:
            if any(child.tag in ("Attribute", "Set", "DataItem") for child in grid):
                bare.append(grid.get("Name", ""))
            continue
        among = _grid_points(file, grid, contents, known)
        placed: list[CellBlock] = [
            (kind, positions, contents.add_cells(kind, nodes, among))
            for kind, positions, nodes in file.cells(topology)
        ]
        dimension = max((SHAPES[kind].dimension for kind, _, _ in placed), default=0)
        own, included = by_dimension[dimension]
        if grid in written:
            own.append((placed, file.cell_data(grid)))
        else:
            included.append((placed, _included_data(file, grid, placed, contents)))
        sets += [(element, placed, among) for element in file.children(grid, "Set")]
    for own, included in by_dimension.values():
        add_tags(contents, own, included)
    _add_sets(file, contents, sets)
    contents.notes += left_out("the data of grids without a topology", bare)
    contents.notes += left_out("includes that lead nowhere", file.unresolved)
    contents.join_pieces()
    return contents


def _grid_points(
    file: "_File", grid: Element, contents: Contents, known: list[tuple[np.ndarray, range]]
) -> range:
    """Return the rows of a grid's points, which are added unless an earlier grid has the same."""
    if (geometry := file.child(grid, "Geometry")) is None:
        if len(known) != 1:
            raise InputError(f"grid {grid.get('Name', '')!r} has no <Geometry>")
        return known[0][1]
    points = file.points(geometry)
    among = next((rows for old, rows in known if np.array_equal(old, points)), None)
    if among is None:
        known.append((points, among := contents.add_points(points)))
    return among


def _included_data(
    file: "_File", grid: Element, placed: list[CellBlock], contents: Contents
) -> dict[str, np.ndarray]:
    """Return the cell data of an included grid or topology, or note why they cannot be read.

    Such data are mostly results, whose faults need not make the mesh unusable.
    """
    total = sum(len(rows) for _, _, rows in placed)
    try:
        arrays = file.cell_data(grid)
    except InputError as error:
        name = grid.get("Name", "")[:80]
        contents.notes.append(f"the cell data of grid {name!r} are left out: {error}")
        return {}
    misfits = [name for name, values in arrays.items() if values.size != total]
    contents.notes += left_out("arrays without one value for each cell", misfits)
    return {name: values for name, values in arrays.items() if name not in misfits}


def _add_sets(
    file: "_File", contents: Contents, sets: list[tuple[Element, list[CellBlock], range]]
) -> None:
    """Make groups from sets of cells or nodes, each given with its grid's cells and points."""
    names = [element.get("Name") or f"set{n}" for n, (element, _, _) in enumerate(sets, 1)]
    names = [f"set:{name}" if contents.has_group(name) else name for name in names]
    read, others = [], []
    for name, (element, placed, among) in zip(names, sets, strict=True):
        style = element.get("SetType", element.get("Type", "Node")).lower()
        if style not in ("cell", "node"):
            others.append(name)
            continue
        read.append(name)
        members = whole(file.values(element), f"the set {name[:80]!r}").ravel()
        if style == "node":
            contents.add_to_node_set(name, members, among)
            continue
        total = sum(len(rows) for _, _, rows in placed)
        if ((members < 0) | (members >= total)).any():
            raise InputError(f"the set {name[:80]!r} must hold indices from 0 to {total - 1}")
        for kind, positions, rows in placed:
            contents.add_to_group(name, kind, rows[np.isin(positions, members)])
    contents.note_empty(read)
    contents.notes += left_out("sets of faces or edges, whose numbering XDMF leaves open,", others)


class _File(Document):
    """This class reads the arrays that a document's elements stand for."""

    def points(self, geometry: Element) -> np.ndarray:
        geometry = self._dereference(geometry)
        layout = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
        if layout not in ("X", "XY", "XYZ", "X_Y", "X_Y_Z"):
            raise InputError(f"<Geometry>: the type {layout!r} is not supported")
        if "_" not in layout:
            return _rows(self.values(geometry), len(layout), "<Geometry>")
        items = self.children(geometry, "DataItem")
        columns = [self._item(item, "<Geometry>").ravel() for item in items]
        if len(columns) != len(layout.split("_")) or len({len(c) for c in columns}) != 1:
            raise InputError(f"<Geometry>: expected an array of equal length for each of {layout}")
        return np.column_stack(columns)

    def cells(self, topology: Element) -> list[tuple[str, np.ndarray, np.ndarray]]:
        """Return each cell type, with the positions of its cells in the file and their nodes."""
        from meshio.xdmf.common import xdmf_to_meshio_type

        topology = self._dereference(topology)
        name = topology.get("TopologyType", topology.get("Type", ""))
        kinds = {key.lower(): kind for key, kind in xdmf_to_meshio_type.items()}
        kind = kinds.get(name.lower(), name.lower())
        if kind not in SHAPES and kind != "mixed":
            raise unsupported(repr(kind))
        values = whole(self.values(topology), "<Topology>")
        if kind == "mixed":
            blocks = _mixed_cells(values.ravel())
        else:
            width = SHAPES[kind].nodes
            if count(topology.get("NodesPerElement", str(width)), "<Topology>") != width:
                raise unsupported(f"{name} with {topology.get('NodesPerElement')} nodes")
            nodes = _rows(values, width, "<Topology>")
            blocks = [(kind, np.arange(len(nodes)), nodes)]
        found = sum(len(nodes) for _, _, nodes in blocks)
        if (
            announced := count(topology.get("NumberOfElements", str(found)), "<Topology>")
        ) != found:
            raise InputError(f"<Topology>: {announced:,} cells are announced, but {found:,} follow")
        base = count(topology.get("BaseOffset", "0"), "<Topology>")
        return [(kind, positions, nodes - base) for kind, positions, nodes in blocks]

    def cell_data(self, grid: Element) -> dict[str, np.ndarray]:
        """Return the arrays with one number for each cell."""
        arrays = {
            attribute.get("Name", ""): self.values(attribute)
            for attribute in self.children(grid, "Attribute")
            if attribute.get("Center", "").lower() == "cell"
            and attribute.get("AttributeType", attribute.get("Type", "")).lower()
            in ("", "none", "scalar")
        }
        return {name: values for name, values in arrays.items() if values.shape[1:] in ((), (1,))}

    def _dereference(self, element: Element) -> Element:
        """Return the element that a chain of references leads to."""
        for _ in range(_MAX_REFERENCES):
            if (reference := element.get("Reference")) is None:
                return element
            path = ((element.text or "") if reference == "XML" else reference).strip()
            try:
                target = self.source(element).root.find(path.replace("/Xdmf", ".", 1))
            except (SyntaxError, KeyError, TypeError):
                target = None
            if target is None:
                raise InputError(f"<{element.tag}>: the reference {path[:80]!r} leads nowhere")
            element = target
        raise InputError(f"<{element.tag}>: the references go round in a circle")

    def values(self, parent: Element) -> np.ndarray:
        if (item := self.child(self._dereference(parent), "DataItem")) is None:
            raise InputError(f"<{parent.tag}> has no <DataItem>")
        return self._item(item, f"<{parent.tag}>")

    def _item(self, item: Element, place: str) -> np.ndarray:
        item = self._dereference(item)
        if item.get("ItemType", "Uniform").lower() != "uniform":
            raise InputError(
                f"{place}: data of the type {item.get('ItemType')!r} are not supported"
            )
        shape = [count(word, place) for word in item.get("Dimensions", "").split()]
        text, storage = self.text(item), item.get("Format", "XML").upper()
        letter = _NUMBER_TYPES.get(item.get("NumberType", item.get("DataType", "")).lower(), "f")
        if storage == "XML":
            values = numbers(text.encode(), float, place)
            values = values if letter == "f" else whole(values, place)
        elif storage in ("HDF", "BINARY"):
            name, _, dataset = text.rpartition(":") if storage == "HDF" else (text, "", "")
            path = self.source(item).folder / name
            try:
                values = _stored(path, dataset) if dataset else _raw(path, item, letter)
            except (InputError, OSError) as error:
                raise InputError(f"{place}: {name[:200]!r}: {error}") from None
        else:
            raise InputError(f"{place}: the format {storage!r} is not supported")
        if shape and math.prod(shape) != values.size:
            raise InputError(
                f"{place}: {math.prod(shape):,} numbers are announced, but {values.size:,} follow"
            )
        return values.reshape(shape) if len(shape) == 2 and values.size else values.ravel()


def _stored(path: Path, dataset: str) -> np.ndarray:
    with open_hdf5(path) as file:
        return read_array(file, dataset)


def _raw(path: Path, item: Element, letter: str) -> np.ndarray:
    size, skip = check_file(path), count(item.get("Seek", "0"), "Seek")
    if (width := count(item.get("Precision", "4"), "Precision")) not in (4, 8):
        raise InputError(f"the precision {width} is not supported")
    order = ">" if item.get("Endian", "").lower() == "big" else "<"
    wanted = math.prod(count(word, "Dimensions") for word in item.get("Dimensions", "").split())
    if skip + wanted * width > size:
        raise InputError("the file is cut short")
    return np.fromfile(path, f"{order}{letter}{width}", wanted, offset=skip)


def _rows(values: np.ndarray, width: int, place: str) -> np.ndarray:
    if values.size % width or values.shape[1:] not in ((), (1,), (width,)):
        raise InputError(f"{place}: expected rows of {width}, found the shape {values.shape}")
    return values.reshape(-1, width)


def _mixed_cells(values: np.ndarray) -> list[tuple[str, np.ndarray, np.ndarray]]:
    """Walk a list in which each cell is its type, for points and lines a count, and its nodes."""
    widths = {code: SHAPES[kind].nodes for code, kind in _MIXED_KINDS.items() if kind in SHAPES}
    view, codes, starts, position = values.data, array("q"), array("q"), 0
    while position < len(view):
        if (width := widths.get(code := view[position])) is None:
            raise unsupported(_MIXED_KINDS.get(code, str(code)))
        position += 1 + (code <= _POLYLINE)
        if position + width > len(view) or (code <= _POLYLINE and view[position - 1] != width):
            raise InputError(f"<Topology>: cell {len(codes) + 1} is not a {_MIXED_KINDS[code]}")
        codes.append(code)
        starts.append(position)
        position += width
    return [
        (_MIXED_KINDS[code], positions, gather(values, np.asarray(starts)[positions], widths[code]))
        for code, positions in split_by(np.asarray(codes))
    ]
