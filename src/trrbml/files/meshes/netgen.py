"""Read Netgen's format, plain or compressed with gzip.

The reader is our own because meshio 5.3 fails on what current versions of Netgen write, and loses
names that several groups share.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from trrbml.errors import InputError
from trrbml.files.meshes.arrays import gather, split_by, whole
from trrbml.files.meshes.contents import Contents
from trrbml.files.meshes.notes import left_out
from trrbml.files.meshes.shapes import SHAPES, kind_with, unsupported
from trrbml.files.meshes.text import count, mesh_bytes, numbers, row_lengths, without_gzip
from trrbml.files.text import utf8_or_cp1252


class _Columns(NamedTuple):
    """A section's cells have this dimension, and their rows have these columns."""

    dimension: int
    group: int
    first_node: int
    first_group: int = 1
    """The file counts the groups from this number."""


_CELL_SECTIONS = {
    "volumeelements": _Columns(3, 0, 2),
    "surfaceelements": _Columns(2, 1, 5),
    "surfaceelementsgi": _Columns(2, 1, 5),
    "surfaceelementsuv": _Columns(2, 1, 5),
    "edgesegments": _Columns(1, 0, 2),
    "edgesegmentsgi": _Columns(1, 0, 2),
    "edgesegmentsgi2": _Columns(1, 0, 2),
    "edgesegmentsgi3": _Columns(1, 6, 0, first_group=0),
    "pointelements": _Columns(0, 1, 0),
}
_NAME_SECTIONS = ("materials", "bcnames", "cd2names", "cd3names")
"""These sections name the groups of the mesh's dimension, of one less, and so on."""
_NO_NAME = re.compile(r"|default|cd\d_\d+")
"""Netgen and meshio write these for a group that nobody has named."""
_NOT_READ = {"identifications": "periodic links", "curvedelements": "curved shapes of cells"}
_NODE_ORDER = {
    "triangle6": [0, 1, 2, 5, 3, 4],
    "quad8": [0, 1, 2, 3, 4, 7, 5, 6],
    "tetra": [0, 2, 1, 3],
    "tetra10": [0, 2, 1, 3, 5, 7, 4, 6, 9, 8],
    "pyramid": [0, 3, 2, 1, 4],
    "wedge": [0, 2, 1, 3, 5, 4],
    "hexahedron": [0, 3, 2, 1, 4, 7, 6, 5],
    "hexahedron20": [0, 3, 2, 1, 4, 7, 6, 5, 10, 9, 11, 8, 16, 19, 18, 17, 14, 13, 15, 12],
}
_KEYWORD = re.compile(rb"\n[ \t]*([A-Za-z]\w*)[ \t]*(?=\n)")
_COMMENT = re.compile(rb"\n[ \t]*#[^\n]*")
_TWO_LINE_EDGES = re.compile(rb"\n[ \t]*surf1 +surf2 +p1 +p2[ \t]*(?=\n)")
"""Old files have this heading, and give each edge on two lines."""


def read(path: Path) -> Contents:
    text = re.sub(rb"\r\n?", b"\n", without_gzip(mesh_bytes(path))).partition(b"\nendmesh")[0]
    text, two_lines = _TWO_LINE_EDGES.subn(b"", _COMMENT.sub(b"", b"\n" + text + b"\n"))
    _, *parts = _KEYWORD.split(text)
    keywords = [keyword.decode() for keyword in parts[::2]]
    sections = dict(zip(keywords, parts[1::2], strict=True))
    for keyword in ("mesh3d", "points"):
        if keyword not in sections:
            raise InputError(f"there is no {keyword!r}; this is not a whole Netgen file")
    if len(sections) < len(keywords):
        raise InputError(f"there are several sections {max(keywords, key=keywords.count)[:30]!r}")
    contents = Contents()
    values, starts, lengths = _rows("points", sections["points"])
    if not len(lengths) or (lengths != lengths[0]).any():
        raise InputError("points: expected the same number of coordinates on each line")
    contents.add_points(values.reshape(len(starts), -1))
    for keyword, data in sections.items():
        if keyword in _CELL_SECTIONS:
            lines = 2 if two_lines and keyword.startswith("edge") else 1
            for kind, nodes, groups in _cells(keyword, data, lines):
                rows = contents.add_cells(kind, nodes)
                for group, part in split_by(groups):
                    contents.add_to_group(str(group), kind, rows[part])
        elif re.match(r"(volume|surface)elements|edgesegments", keyword):
            raise InputError(f"the section {keyword[:30]!r} is not supported")
        elif keyword in _NOT_READ and data.split()[:1] != [b"0"]:
            contents.notes += left_out(_NOT_READ[keyword], [keyword])
    dimension = count(utf8_or_cp1252(sections.get("dimension", b"3")), "dimension")
    for lower, keyword in enumerate(_NAME_SECTIONS):
        if keyword in sections:
            contents.name_groups(dimension - lower, _names(keyword, sections[keyword]))
    for below in range(contents.dimension - 1):  # Netgen numbers every edge and corner.
        contents.aliases |= {(below, name) for name in contents.groups(below) if name.isdigit()}
    return contents


def _rows(keyword: str, data: bytes, lines: int = 1) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a section's numbers, and the start and the length of each entry's first line."""
    first, _, data = data.strip().partition(b"\n")
    lengths = row_lengths(data)
    _check_count(keyword, first, len(lengths) / lines)
    return numbers(data, float, keyword), (lengths.cumsum() - lengths)[::lines], lengths[::lines]


def _check_count(keyword: str, line: bytes, found: float) -> None:
    if (announced := count(utf8_or_cp1252(line), keyword)) != found:
        raise InputError(f"{keyword}: {announced:,} are announced, but there are {found:,.0f}")


def _cells(keyword: str, data: bytes, lines: int) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Yield each cell type of a section, with its cells' nodes and groups."""
    dimension, group, first_node, first_group = _CELL_SECTIONS[keyword]
    values, starts, lengths = _rows(keyword, data, lines)
    short = lengths <= max(group, first_node)
    widths = np.full(len(starts), dimension + 1)
    if dimension > 1 and not short.any():
        widths = whole(values[starts + first_node - 1], keyword)
    if (short := short | (lengths < first_node + widths)).any():
        raise InputError(f"{keyword}: entry {short.argmax() + 1} is cut short")
    groups = whole(values[starts + group], keyword) + 1 - first_group
    for width, rows in split_by(widths):
        if (kind := kind_with(dimension, width)) is None:
            raise InputError(f"{keyword}: {unsupported(f'{dimension}D with {width} nodes')}")
        nodes = whole(gather(values, starts[rows] + first_node, SHAPES[kind].nodes), keyword)
        yield kind, nodes[:, _NODE_ORDER.get(kind, slice(None))] - 1, groups[rows]


def _names(keyword: str, data: bytes) -> dict[str, str]:
    """Return the names by their groups' numbers."""
    first, *lines = [line for line in data.split(b"\n") if line.strip()] or [b""]
    _check_count(keyword, first, len(lines))
    names = {}
    for line in lines:
        number, name = [*utf8_or_cp1252(line).strip().split(maxsplit=1), "", ""][:2]
        if not _NO_NAME.fullmatch(name):
            names[str(count(number, keyword))] = name
    return names
