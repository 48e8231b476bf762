"""Read VTK's XML format for unstructured grids, through meshio.

meshio 5.3 keeps only the cells of the last piece, drops cells of some types, and loses its place in
raw appended data. So it is given one piece at a time, with the arrays inline.
"""

import base64
import lzma
import re
import zlib
from itertools import pairwise
from pathlib import Path
from tempfile import TemporaryDirectory
from xml.etree.ElementTree import Element, ElementTree, SubElement

import numpy as np
from meshio import ReadError
from meshio._exceptions import CorruptionError
from meshio._vtk_common import vtk_to_meshio_type
from meshio.vtu._vtu import VtuReader

from trrbml import limits
from trrbml.errors import InputError
from trrbml.files.meshes.arrays import split_by, whole
from trrbml.files.meshes.contents import Contents
from trrbml.files.meshes.shapes import SHAPES, unsupported
from trrbml.files.meshes.tags import CellBlock, Part, add_tags
from trrbml.files.meshes.text import count, mesh_bytes, parse_xml
from trrbml.files.text import utf8_or_cp1252

_APPENDED = re.compile(rb"(<AppendedData[^>]*>)\s*_")
_DAMAGE = (ReadError, CorruptionError, ValueError, LookupError, zlib.error, lzma.LZMAError)
_MAX_NODES = 1000
"""A cell that claims more nodes than this shows that the offsets are damaged."""
_MEMORY_PER_ENTRY = 100
_POLYGON, _PIXEL, _VOXEL = 7, 8, 11
_ANY_SIZE = {
    2: ("vertex",),
    4: ("line",),
    _POLYGON: ("triangle", "quad"),
    _PIXEL: ("quad",),
    _VOXEL: ("hexahedron",),
    68: ("line", "line3"),
    69: ("triangle", "triangle6"),
    70: ("quad", "quad9"),
    71: ("tetra", "tetra10"),
    72: ("hexahedron",),
    73: ("wedge",),
    74: ("pyramid",),
}
"""VTK's polygons, Lagrange cells and the like are read if they have these types' nodes."""


def read(path: Path) -> Contents:
    root = _with_inline_arrays(mesh_bytes(path))
    if root.get("type") != "UnstructuredGrid":
        raise InputError(f"expected an UnstructuredGrid, found {root.get('type')!r}")
    settings = {key: value for key, value in root.items() if value and key != "version"}
    if not re.fullmatch("|vtk(ZLib|LZMA)DataCompressor", compressor := root.get("compressor", "")):
        raise InputError(f"the compressor {compressor!r} is not supported; use zlib")
    contents, parts = Contents(), []
    for number, piece in enumerate(root.iterfind("UnstructuredGrid/Piece"), 1):
        if count(piece.get("NumberOfCells"), "NumberOfCells"):
            try:
                reader = _PieceReader(piece, settings)
            except InputError:
                raise
            except _DAMAGE as error:
                raise _damaged(f"piece {number}", error) from None
            parts.append(_add_piece(contents, reader))
    add_tags(contents, parts)
    contents.join_pieces()
    return contents


class _PieceReader(VtuReader):  # type: ignore[misc]
    """This is meshio's reader, with each array checked.

    It takes every cell for a polygon, which it never drops; the true codes are in ``types``.
    """

    def __init__(self, piece: Element, settings: dict[str, str]) -> None:
        cells = count(piece.get("NumberOfCells"), "NumberOfCells")
        coordinates = 3 * count(piece.get("NumberOfPoints"), "NumberOfPoints")
        limits.check_count("NumberOfCells", cells, limits.MAX_CELLS, "cells")
        limits.check_count("points", coordinates, limits.MAX_MESH_BYTES // 4, "numbers")
        limits.check_memory("mesh", _MEMORY_PER_ENTRY * (cells + coordinates / 3))
        self._sizes = {"points": coordinates, "offsets": cells, "types": cells}

        root = Element("VTKFile", settings)
        kept = SubElement(SubElement(root, "UnstructuredGrid"), "Piece", piece.attrib)
        sections = {tag: SubElement(kept, tag) for tag in ("Points", "Cells", "CellData")}
        for name in ("points", "connectivity", "offsets", "types"):
            tag, test = ("Points", "") if name == "points" else ("Cells", f"[@Name='{name}']")
            if (array := piece.find(f"{tag}/DataArray{test}")) is None:
                raise InputError(f"the array of {name} is missing")
            array.attrib.update(role=name, NumberOfComponents="3" if name == "points" else "")
            sections[tag].append(array)
        sections["CellData"].extend(
            array
            for array in piece.iterfind("CellData/DataArray[@Name]")
            if array.get("NumberOfComponents", "").strip() in ("", "1")
            and array.get("type") not in ("String", "Bit")
        )
        with TemporaryDirectory() as folder:
            ElementTree(root).write(path := Path(folder, "piece.vtu"))
            super().__init__(path)

    def read_data(self, c: Element) -> np.ndarray:
        place = c.get("role") or f"cell data {c.get('Name')!r}"
        if c.get("format", "ascii") == "ascii":  # Narrow types would round or wrap the text.
            c.set("type", "Int64" if "Int" in c.get("type", "") else "Float64")
        c.text = c.text or ""
        try:
            values: np.ndarray = super().read_data(c)
        except (*_DAMAGE, DeprecationWarning) as error:
            raise _damaged(place, error) from None
        size = values.size if place == "connectivity" else self._sizes["types"]
        if values.size != (size := self._sizes.get(place, size)):
            raise InputError(
                f"{place}: {size:,} numbers are announced, but there are {values.size:,}"
            )
        if place == "connectivity":
            self._nodes = values.size
            return whole(values, place)
        if place == "offsets":
            self.widths = np.diff(values := whole(values, place), prepend=0)
            if (bad := np.flatnonzero((self.widths <= 0) | (self.widths > _MAX_NODES))).size:
                raise InputError(f"offsets: cell {bad[0] + 1} has {self.widths[bad[0]]} nodes")
            if values[-1] != self._nodes:
                raise InputError(
                    f"connectivity: {values[-1]:,} numbers are announced, "
                    f"but there are {self._nodes:,}"
                )
        if place == "types":
            self.types = whole(values, place)
            return np.full(size, _POLYGON)
        return values


def _add_piece(contents: Contents, piece: _PieceReader) -> Part:
    among = contents.add_points(piece.points)
    placed: list[CellBlock] = []
    for width, positions in split_by(piece.widths):
        table = np.concatenate([b.data for b in piece.cells if b.data.shape[1] == width])
        for code, part in split_by(piece.types[positions]):
            kind, nodes = _kind(code, width), table[part]
            if code in (_PIXEL, _VOXEL):
                nodes = nodes[:, [0, 1, 3, 2, 4, 5, 7, 6][:width]]
            elif kind == "wedge":  # VTK's triangles run the other way round.
                nodes = nodes[:, [0, 2, 1, 3, 5, 4]]
            placed.append((kind, positions[part], contents.add_cells(kind, nodes, among)))
    return placed, {name: np.concatenate(blocks) for name, blocks in piece.cell_data.items()}


def _kind(code: int, width: int) -> str:
    name = vtk_to_meshio_type.get(code, str(code))
    for kind in _ANY_SIZE.get(code, (name,)):
        if kind in SHAPES and SHAPES[kind].nodes == width:
            return kind
    raise unsupported(f"{name} with {width} nodes")


def _with_inline_arrays(data: bytes) -> Element:
    """Return the XML, with any appended data moved into their arrays as base64."""
    appended = b""
    if (mark := _APPENDED.search(data)) and (end := data.rfind(b"</AppendedData")) > 0:
        appended, data = data[mark.end() : end], data[: mark.end(1)] + data[end:]
    root = parse_xml(data, "VTKFile")
    raw = root.find("AppendedData[@encoding='raw']") is not None
    word = 8 if root.get("header_type") == "UInt64" else 4
    big = root.get("byte_order") == "BigEndian"
    starts = {
        a: count(a.get("offset"), "offset") for a in root.iterfind(".//*[@format='appended']")
    }
    ends = dict(pairwise(sorted({*starts.values()})))
    for array, start in starts.items():
        chunk = appended[start : ends.get(start)]
        if raw:  # The header of compressed data is encoded apart from its blocks.
            blocks = int.from_bytes(chunk[:word], "big" if big else "little")
            header = word * (3 + blocks) if root.get("compressor") else 0
            chunk = base64.b64encode(chunk[:header]) + base64.b64encode(chunk[header:])
        array.text = utf8_or_cp1252(chunk)
        array.set("format", "binary")
    return root


def _damaged(place: str, error: Exception) -> InputError:
    cause = " ".join(str(error).split())[:120] or type(error).__name__
    return InputError(f"{place}: the data are damaged or cut short ({cause})")
