"""Read Salome's MED format, in which each cell and node has a family, and a family has groups.

The reader is our own because meshio 5.3 fails on a family without groups, on names outside ASCII,
on cells of 9 or 27 nodes and where only some cells have families.
"""

from pathlib import Path
from typing import Any

import numpy as np

from trrbml.errors import InputError
from trrbml.files.meshes.arrays import split_by, whole
from trrbml.files.meshes.contents import Contents
from trrbml.files.meshes.hdf5 import open_hdf5, read_array
from trrbml.files.meshes.notes import left_out
from trrbml.files.meshes.shapes import SHAPES, unsupported
from trrbml.files.text import utf8_or_cp1252

_NAME_BYTES = 80
_KINDS = {
    "PO1": "vertex",
    "SE2": "line",
    "SE3": "line3",
    "TR3": "triangle",
    "TR6": "triangle6",
    "QU4": "quad",
    "QU8": "quad8",
    "QU9": "quad9",
    "TE4": "tetra",
    "T10": "tetra10",
    "HE8": "hexahedron",
    "H20": "hexahedron20",
    "H27": "hexahedron27",
    "PE6": "wedge",
    "PY5": "pyramid",
}
_OTHER_KINDS = {
    "P13": "pyramid13",
    "P15": "wedge15",
    "P18": "wedge18",
    "POG": "polygon",
    "POE": "polyhedron",
}

Table = tuple[np.ndarray, np.ndarray]
"""A table has a row for each point or cell, and the family of each."""


def read(path: Path) -> Contents:
    with open_hdf5(path) as file:
        name = _only(_child(file, "ENS_MAA"), "meshes")
        mesh = file["ENS_MAA"][name]
        dimension = int(mesh.attrs["ESP"])
        if "NOE" not in mesh:
            mesh = mesh[_only(mesh, "time steps")]
        points, point_families = _table(mesh["NOE"], "COO", dimension)
        blocks = _blocks(_child(mesh, "MAI"))
        descending = [key for key in ("FAC", "ARE") if len(_child(mesh, key))]
        families = mesh["FAS"] if "FAS" in mesh else _child(_child(file, "FAS"), name)
        node_groups, cell_groups = (_groups(_child(families, key)) for key in ("NOEUD", "ELEME"))

    contents = Contents()
    contents.add_points(points)
    for family, rows in split_by(point_families):
        for group in node_groups.get(family, []):
            contents.node_sets[group].append(rows)
    named = any(cell_groups.values())
    for kind, (nodes, cell_families) in blocks.items():
        rows = contents.add_cells(kind, whole(nodes, kind) - 1)
        for family, part in split_by(cell_families):
            number = [str(family)] if family else []
            for group in cell_groups.get(family, number) if named else number:
                contents.add_to_group(group, kind, rows[part])
    contents.notes += left_out("faces and edges that are stored apart from the cells", descending)
    contents.note_empty(
        group for groups in (*node_groups.values(), *cell_groups.values()) for group in groups
    )
    return contents


def _child(group: Any, name: str) -> Any:
    """Return a subgroup, or {} if it is absent. h5py's `get` would hide a damaged one."""
    return group[name] if name in list(group) else {}


def _only(group: Any, plural: str) -> str:
    if len(names := list(group)) != 1:
        raise InputError(f"ENS_MAA: there are {len(names)} {plural}; export exactly one")
    return names[0]


def _blocks(cells: Any) -> dict[str, Table]:
    blocks = {}
    for code in cells:
        if (kind := _KINDS.get(code)) is None:
            raise unsupported(_OTHER_KINDS.get(code, code))
        if cells[code]["NOD"].size:
            blocks[kind] = _table(cells[code], "NOD", SHAPES[kind].nodes)
    return blocks


def _table(group: Any, name: str, width: int) -> Table:
    """Read points or cells, which are stored column by column, and give each a family."""
    values = read_array(group, name)
    rows = int(group[name].attrs["NBR"])
    if values.size != rows * width:
        raise InputError(
            f"{group.name}/{name}: {rows:,} rows of {width} are announced, "
            f"but there are {values.size:,} numbers"
        )
    families = read_array(group, "FAM") if "FAM" in list(group) else np.zeros(rows, int)
    if families.size != rows:
        raise InputError(f"{group.name}/FAM: {families.size:,} families for {rows:,} entries")
    return values.reshape(width, rows).T, whole(families.ravel(), f"{group.name}/FAM")


def _groups(families: Any) -> dict[int, list[str]]:
    """Return the names of each family's groups, by the family's number."""
    groups = {}
    for family in (families[key] for key in families):
        text = read_array(family["GRO"], "NOM").tobytes() if "GRO" in family else b""
        fields = (text[i : i + _NAME_BYTES] for i in range(0, len(text), _NAME_BYTES))
        groups[int(family.attrs["NUM"])] = [
            utf8_or_cp1252(field.partition(b"\0")[0]).strip() for field in fields
        ]
    return groups
