"""VTK's XML format for unstructured grids.

meshio 5.3 keeps only the cells of the last piece, and drops cells of an unknown type with no more
than a printed warning.
"""

import base64
import lzma
import re
import zlib
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from trrbml import limits
from trrbml.errors import InputError
from trrbml.files.meshes.arrays import gather, split_by, whole
from trrbml.files.meshes.contents import Contents
from trrbml.files.meshes.shapes import SHAPES, unsupported
from trrbml.files.meshes.tags import Part, Placed, add_tags
from trrbml.files.meshes.text import count, numbers, parse_xml, read_bytes

_NUMBER_TYPE = re.compile(r"U?Int(8|16|32|64)|Float(32|64)")
_APPENDED = re.compile(rb"(<AppendedData[^>]*>)\s*_")
_PIXEL, _VOXEL = 8, 11
_ANY_SIZE = {
    2: ("vertex",),
    4: ("line",),
    7: ("triangle", "quad"),
    _PIXEL: ("quad",),
    _VOXEL: ("hexahedron",),
    68: ("line", "line3"),
    69: ("triangle", "triangle6"),
    70: ("quad", "quad9"),
    71: ("tetra", "tetra10"),
    72: ("hexahedron",),
}
"""VTK's polygons, Lagrange cells and the like, where they are ordinary cells by another name."""


def read(path: Path) -> Contents:
    file = _File(read_bytes(path))
    contents, parts = Contents(), []
    for piece in file.root.iterfind("UnstructuredGrid/Piece"):
        cells = count(piece.get("NumberOfCells"), "NumberOfCells")
        limits.check_count("NumberOfCells", cells, limits.MAX_CELLS, "cells")
        if cells:
            parts.append(_read_piece(file, piece, cells, contents))
    add_tags(contents, parts)
    contents.join_pieces()
    return contents


def _read_piece(file: "_File", piece: Element, cells: int, contents: Contents) -> Part:
    def values(path: str, name: str, size: int) -> np.ndarray:
        if (element := piece.find(path)) is None:
            raise InputError(f"the array of {name} is missing")
        if len(found := file.array(element, name)) != size:
            raise InputError(
                f"{name}: {size:,} numbers are announced, but there are {len(found):,}"
            )
        return found

    def integers(name: str, size: int) -> np.ndarray:
        return whole(values(f"Cells/DataArray[@Name='{name}']", name, size), name)

    size = 3 * count(piece.get("NumberOfPoints"), "NumberOfPoints")
    among = contents.add_points(values("Points/DataArray", "points", size).reshape(-1, 3))
    ends = integers("offsets", cells)
    widths = np.diff(ends, prepend=0)
    if (bad := np.flatnonzero((widths <= 0) | (ends <= 0))).size:
        raise InputError(f"offsets: cell {bad[0] + 1} has no nodes")
    connectivity = integers("connectivity", int(ends[-1]))
    placed: list[Placed] = []
    for code, of_type in split_by(integers("types", cells)):
        for width, part in split_by(widths[of_type]):
            kind, positions = _kind(code, width), of_type[part]
            nodes = gather(connectivity, ends[positions] - width, width)
            if code in (_PIXEL, _VOXEL):
                nodes = nodes[:, [0, 1, 3, 2, 4, 5, 7, 6][:width]]
            placed.append((kind, positions, contents.add_cells(kind, nodes, among)))
    arrays = {
        element.get("Name", ""): file.array(element, f"cell data {element.get('Name', '')!r}")
        for element in piece.iterfind("CellData/DataArray")
        if element.get("NumberOfComponents", "").strip() in ("", "1")
        and element.get("type") not in ("String", "Bit")
    }
    return placed, arrays


def _kind(code: int, width: int) -> str:
    from meshio._vtk_common import vtk_to_meshio_type

    name = vtk_to_meshio_type.get(code, str(code))
    for kind in _ANY_SIZE.get(code, (name,)):
        if kind in SHAPES and SHAPES[kind].nodes == width:
            return kind
    raise unsupported(f"{name} with {width} nodes")


class _File:
    def __init__(self, data: bytes) -> None:
        self.appended = b""
        # Appended data may be raw bytes, which an XML parser refuses.
        if (start := _APPENDED.search(data)) and (end := data.rfind(b"</AppendedData")) > 0:
            self.appended = data[start.end() : end]
            data = data[: start.end(1)] + data[end:]
        self.root = parse_xml(data, "VTKFile")
        if self.root.get("type") != "UnstructuredGrid":
            raise InputError(f"expected an UnstructuredGrid, found {self.root.get('type')!r}")
        self.raw = self.root.find("AppendedData[@encoding='raw']") is not None
        self.compressor = self.root.get("compressor", "")
        if self.compressor not in ("", "vtkZLibDataCompressor", "vtkLZMADataCompressor"):
            raise InputError(f"the compressor {self.compressor!r} is not supported; use zlib")

    def array(self, element: Element, place: str) -> np.ndarray:
        dtype = self._dtype(element.get("type", ""), place)
        text, storage = (element.text or "").encode(), element.get("format", "ascii")
        if storage == "ascii":
            values = numbers(text, float, place)
            return values if dtype.kind == "f" else whole(values, place)
        if storage == "appended":
            stream = _Stream(self.appended, count(element.get("offset"), place), self.raw)
        else:
            stream = _Stream(b"".join(text.split()), 0, raw=False)
        try:
            return np.frombuffer(self._payload(stream, place), dtype)
        except InputError:
            raise
        except (ValueError, zlib.error, lzma.LZMAError) as error:
            raise InputError(f"{place}: the data are damaged or cut short ({error})") from None

    def _dtype(self, name: str, place: str) -> np.dtype:
        if not _NUMBER_TYPE.fullmatch(name):
            raise InputError(f"{place}: unknown type of number {name!r}")
        big = self.root.get("byte_order") == "BigEndian"
        return np.dtype(name.lower()).newbyteorder(">" if big else "<")

    def _payload(self, stream: "_Stream", place: str) -> bytes:
        header = self._dtype(self.root.get("header_type", "UInt32"), "header_type")

        def sizes(n: int) -> list[int]:
            return (
                np.frombuffer(stream.read(n * header.itemsize), header).astype(np.uint64).tolist()
            )

        if not self.compressor:
            return stream.read(sizes(1)[0])
        blocks, size, last = sizes(3)
        lengths = [size] * len(packed := sizes(blocks))
        lengths[-1:] = [last or size] if blocks else []
        limits.check_count(place, sum(lengths), limits.MAX_MESH_BYTES, "bytes")
        limits.check_memory(place, 4 * sum(lengths))
        parts = []
        for length, stored in zip(lengths, packed, strict=True):
            codec = zlib.decompressobj() if "ZLib" in self.compressor else lzma.LZMADecompressor()
            parts.append(codec.decompress(stream.read(stored), length + 1))
            if not codec.eof or len(parts[-1]) != length:
                raise ValueError("a block has the wrong size")
        return b"".join(parts)


class _Stream:
    """Bytes in sequence, from raw data or from base64 that may be padded after a header."""

    def __init__(self, data: bytes, position: int, raw: bool) -> None:
        self.data, self.position, self.raw = data, position, raw
        self.spare = b""

    def read(self, size: int) -> bytes:
        missing = max(size - len(self.spare), 0)
        end = self.position + (missing if self.raw else -(-missing // 3) * 4)
        chunk, self.position = self.data[self.position : end], end
        found = self.spare + (chunk if self.raw else base64.b64decode(chunk, validate=True))
        if len(found) < size:
            raise ValueError(f"{size:,} bytes are announced")
        self.spare = found[size:]
        return found[:size]
