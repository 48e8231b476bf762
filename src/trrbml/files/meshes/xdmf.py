"""Read XDMF 2 and 3, with the arrays in HDF5, in the XML or in raw files.

The reader is our own because meshio 5.3 refuses files with several grids, which is how FEniCS
writes tags, and mixed cells of second order.
"""

import math
from array import array
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from trrbml.errors import InputError
from trrbml.files.meshes.arrays import gather, split_by, whole
from trrbml.files.meshes.contents import Contents
from trrbml.files.meshes.hdf5 import open_hdf5, read_array
from trrbml.files.meshes.shapes import SHAPES, unsupported
from trrbml.files.meshes.tags import CellBlock, Part, add_tags
from trrbml.files.meshes.text import check_file, count, mesh_bytes, numbers, parse_xml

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
    file = _File(parse_xml(mesh_bytes(path), "Xdmf"), path.parent)
    contents = Contents()
    known: list[tuple[np.ndarray, range]] = []
    by_dimension: dict[int, list[Part]] = defaultdict(list)
    for grid in _grids(file.root):
        if (geometry := grid.find("Geometry")) is not None:
            points = file.points(geometry)
            among = next((rows for old, rows in known if np.array_equal(old, points)), None)
            if among is None:
                known.append((points, among := contents.add_points(points)))
        elif len(known) == 1:
            among = known[0][1]
        else:
            raise InputError(f"grid {grid.get('Name', '')!r} has no <Geometry>")
        placed: list[CellBlock] = [
            (kind, positions, contents.add_cells(kind, nodes, among))
            for topology in grid.findall("Topology")[:1]
            for kind, positions, nodes in file.cells(topology)
        ]
        dimension = max((SHAPES[kind].dimension for kind, _, _ in placed), default=0)
        by_dimension[dimension].append((placed, file.cell_data(grid)))
    for parts in by_dimension.values():
        add_tags(contents, parts)
    contents.join_pieces()
    return contents


def _grids(root: Element) -> Iterator[Element]:
    """Yield the grids that have cells; of a series in time, only the first step."""
    later = {
        grid
        for series in root.iter("Grid")
        if series.get("CollectionType", "").lower() == "temporal"
        for step in series.findall("Grid")[1:]
        for grid in step.iter("Grid")
    }
    return (g for g in root.iter("Grid") if g not in later and g.find("Topology") is not None)


class _File:
    def __init__(self, root: Element, folder: Path) -> None:
        self.root, self.folder = root, folder

    def points(self, geometry: Element) -> np.ndarray:
        geometry = self._dereference(geometry)
        layout = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
        if layout not in ("X", "XY", "XYZ", "X_Y", "X_Y_Z"):
            raise InputError(f"<Geometry>: the type {layout!r} is not supported")
        if "_" not in layout:
            return _rows(self._values(geometry), len(layout), "<Geometry>")
        columns = [self._item(item, "<Geometry>").ravel() for item in geometry.findall("DataItem")]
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
        values = whole(self._values(topology), "<Topology>")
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
            attribute.get("Name", ""): self._values(attribute)
            for attribute in grid.findall("Attribute")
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
                target = self.root.find(path.replace("/Xdmf", ".", 1))
            except (SyntaxError, KeyError, TypeError):
                target = None
            if target is None:
                raise InputError(f"<{element.tag}>: the reference {path[:80]!r} leads nowhere")
            element = target
        raise InputError(f"<{element.tag}>: the references go round in a circle")

    def _values(self, parent: Element) -> np.ndarray:
        if (item := parent.find("DataItem")) is None:
            raise InputError(f"<{parent.tag}> has no <DataItem>")
        return self._item(item, f"<{parent.tag}>")

    def _item(self, item: Element, place: str) -> np.ndarray:
        item = self._dereference(item)
        if item.get("ItemType", "Uniform").lower() != "uniform":
            raise InputError(
                f"{place}: data of the type {item.get('ItemType')!r} are not supported"
            )
        shape = [count(word, place) for word in item.get("Dimensions", "").split()]
        text, storage = (item.text or "").strip(), item.get("Format", "XML").upper()
        letter = _NUMBER_TYPES.get(item.get("NumberType", item.get("DataType", "")).lower(), "f")
        if storage == "XML":
            values = numbers(text.encode(), float, place)
            values = values if letter == "f" else whole(values, place)
        elif storage in ("HDF", "BINARY"):
            name, _, dataset = text.rpartition(":") if storage == "HDF" else (text, "", "")
            try:
                values = self._stored(name, dataset) if dataset else self._raw(name, item, letter)
            except (InputError, OSError) as error:
                raise InputError(f"{place}: {name[:200]!r}: {error}") from None
        else:
            raise InputError(f"{place}: the format {storage!r} is not supported")
        if shape and math.prod(shape) != values.size:
            raise InputError(
                f"{place}: {math.prod(shape):,} numbers are announced, but {values.size:,} follow"
            )
        return values.reshape(shape) if len(shape) == 2 and values.size else values.ravel()

    def _stored(self, name: str, dataset: str) -> np.ndarray:
        with open_hdf5(self.folder / name) as file:
            return read_array(file, dataset)

    def _raw(self, name: str, item: Element, letter: str) -> np.ndarray:
        size, skip = check_file(self.folder / name), count(item.get("Seek", "0"), "Seek")
        if (width := count(item.get("Precision", "4"), "Precision")) not in (4, 8):
            raise InputError(f"the precision {width} is not supported")
        order = ">" if item.get("Endian", "").lower() == "big" else "<"
        wanted = math.prod(count(word, "Dimensions") for word in item.get("Dimensions", "").split())
        if skip + wanted * width > size:
            raise InputError("the file is cut short")
        return np.fromfile(self.folder / name, f"{order}{letter}{width}", wanted, offset=skip)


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
