"""Make groups from arrays of cell data, as XDMF, VTU and other formats have them."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import product

import numpy as np

from trrbml.errors import InputError
from trrbml.files.meshes.arrays import distinct, is_whole, split_by
from trrbml.files.meshes.contents import Contents
from trrbml.files.meshes.notes import left_out

_MAX_GROUPS = 10_000
"""An array with more distinct values than this is not taken for tags."""
_PHYSICAL = "gmsh:physical"
_NOT_TAGS = re.compile(
    r"gmsh:(geometrical|bounding_entities)|vtk.*|(global|pedigree).*ids?|partition|rank", re.I
)
_TAG_NAME = re.compile(
    r"tag|material|region|domain|marker|physical|entity|name_to_read|(medit|nastran|tetgen|ugrid):ref$"
    r"|netgen:index|^mat_?id",
    re.I,
)

CellBlock = tuple[str, np.ndarray, np.ndarray]
"""A block is a cell type, its cells' positions in the file, and their rows in the contents."""

Part = tuple[list[CellBlock], dict[str, np.ndarray]]
"""A part is the cells of one grid or piece, and its arrays by name."""


def add_tags(contents: Contents, parts: list[Part], included: Sequence[Part] = ()) -> None:
    """Make groups from the array that holds the tags, or from each if several might.

    The arrays of ``included`` parts add groups, but change no name that the other parts give.
    """
    parts, own = [*parts, *included], {name for _, arrays in parts for name in arrays}
    pieces = defaultdict(list)
    for cells, arrays in parts:
        total = sum(len(rows) for _, _, rows in cells)
        for name, values in arrays.items():
            if values.size != total:
                raise InputError(f"cell data {name!r}: {values.size:,} values for {total:,} cells")
            pieces[name].append(values.ravel())
    joined = {name: np.concatenate(values) for name, values in pieces.items()}
    possible = {name: values for name, values in joined.items() if _may_be_tags(name, values)}
    first = _tag_names({n: v for n, v in possible.items() if n in own}) or _tag_names(possible)
    names = list(dict.fromkeys(first + _tag_names(possible)))
    contents.notes += left_out(
        "arrays of cell data that are not taken for tags",
        (name for name in joined if name not in names and not _NOT_TAGS.fullmatch(name)),
    )
    for name, (cells, arrays) in product(names, parts):
        prefix = "" if first == [name] else f"{name}:"
        for kind, positions, rows in cells if name in arrays else ():
            for tag, chosen in split_by(arrays[name].ravel()[positions]):
                if tag or name != _PHYSICAL:
                    contents.add_to_group(f"{prefix}{tag}", kind, rows[chosen])


def _may_be_tags(name: str, values: np.ndarray) -> bool:
    return (
        not _NOT_TAGS.fullmatch(name)
        and (values.dtype.kind != "f" or bool(is_whole(values).all()))
        and len(distinct(values)) <= _MAX_GROUPS
    )


def _tag_names(arrays: Mapping[str, np.ndarray]) -> list[str]:
    names = list(arrays)
    if _PHYSICAL in names:
        return [_PHYSICAL]
    names = [name for name in names if _TAG_NAME.search(name)] or names
    return [name for name in names if arrays[name].dtype.kind != "f"] or names
