"""Take the cells of second order out of a Medit text, as meshio reads only the others."""

import re

import numpy as np

from trrbml.errors import InputError
from trrbml.files.meshes.shapes import SHAPES
from trrbml.files.meshes.text import numbers

_KINDS = {"EdgesP2": "line3", "TrianglesP2": "triangle6", "TetrahedraP2": "tetra10"}
_SECTION = re.compile(r"(?m)^[ \t]*([A-Z][a-z]+[PQ]\d\w*)([^A-Za-z#]*)$")

Block = tuple[str, np.ndarray, np.ndarray]
"""A block is a cell type, its cells' nodes counted from zero, and their reference numbers."""


def without_second_order(text: str) -> tuple[str, list[Block]]:
    """Return the text that is left for meshio, and the cells that were taken out."""
    blocks = []
    for keyword, data in _SECTION.findall(text):
        if (kind := _KINDS.get(keyword)) is None:
            raise InputError(f"{keyword[:30]} is not supported; save the mesh as .msh or .vtu")
        values, width = numbers(data.encode(), np.int64, keyword), SHAPES[kind].nodes + 1
        if not len(values) or int(values[0]) * width != len(values) - 1:
            raise InputError(f"{keyword}: expected a count, and {width} numbers for each cell")
        table = values[1:].reshape(-1, width)
        blocks.append((kind, table[:, :-1] - 1, table[:, -1]))
    return _SECTION.sub("\n", text), blocks
