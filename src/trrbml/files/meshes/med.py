"""Read Salome's MED format, through meshio.

Each cell and node has one family, and a family is in any number of groups. meshio 5.3 fails on a
family without groups, on names outside ASCII, on cells of 9 or 27 nodes and where only some cells
have families. So it is given a copy in memory that has none of these, and no fields.
"""

from io import BytesIO
from pathlib import Path
from typing import Any

import h5py
import meshio
import numpy as np
from meshio.med._med import med_to_meshio_type

from trrbml.errors import InputError
from trrbml.files.meshes.arrays import split_by, whole
from trrbml.files.meshes.contents import Contents
from trrbml.files.meshes.hdf5 import open_hdf5, read_array
from trrbml.files.meshes.shapes import SHAPES, unsupported
from trrbml.files.text import utf8_or_cp1252

_NAME_BYTES = 80
_SUBSTITUTE_CODES = {"QU9": "PY5", "H27": "P13"}
"""meshio lacks these cell codes, so they are given to it as codes that we do not support."""
_TRUE_KINDS = {"pyramid": "quad9", "pyramid13": "hexahedron27"}


def read(path: Path) -> Contents:
    with open_hdf5(path) as file, BytesIO() as buffer:
        with h5py.File(buffer, "w") as copy:
            _copy_mesh(file, copy)
        mesh = meshio.med.read(buffer)

    contents = Contents()
    contents.add_points(mesh.points)
    for family, rows in split_by(mesh.point_data["point_tags"]):
        for group in mesh.point_tags.get(family, []):
            contents.node_sets[group].append(rows)
    named = any(mesh.cell_tags.values())
    for block, families in zip(mesh.cells, mesh.cell_data.get("cell_tags", []), strict=True):
        kind = _TRUE_KINDS.get(block.type, block.type)
        rows = contents.add_cells(kind, whole(block.data, kind))
        for family, part in split_by(families):
            number = [str(family)] if family else []
            for group in mesh.cell_tags.get(family, number) if named else number:
                contents.add_to_group(group, kind, rows[part])
    return contents


def _copy_mesh(file: Any, copy: Any) -> None:
    name = _only(_child(file, "ENS_MAA"), "meshes")
    mesh, target = file["ENS_MAA"][name], copy.create_group("ENS_MAA/mesh")
    target.attrs["ESP"] = dimension = int(mesh.attrs["ESP"])
    if "NOE" not in mesh:
        mesh = mesh[_only(mesh, "time steps")]
    _copy_table(mesh["NOE"], target.create_group("NOE"), "COO", dimension)

    blocks = target.create_group("MAI")
    for code in _child(mesh, "MAI"):
        kind = med_to_meshio_type.get(alias := _SUBSTITUTE_CODES.get(code, code), code)
        if (kind := _TRUE_KINDS[kind] if alias != code else kind) not in SHAPES:
            raise unsupported(kind)
        if mesh["MAI"][code]["NOD"].size:
            _copy_table(mesh["MAI"][code], blocks.create_group(alias), "NOD", SHAPES[kind].nodes)

    families = mesh["FAS"] if "FAS" in mesh else _child(_child(file, "FAS"), name)
    for section in ("NOEUD", "ELEME"):
        copies = target.create_group(f"FAS/{section}")
        for index, key in enumerate(_child(families, section)):
            _copy_family(families[section][key], copies.create_group(str(index)))


def _child(group: Any, name: str) -> Any:
    """Return a subgroup, or {} if it is absent. h5py's `get` would hide a damaged one."""
    return group[name] if name in list(group) else {}


def _only(group: Any, plural: str) -> str:
    if len(names := list(group)) != 1:
        raise InputError(f"ENS_MAA: there are {len(names)} {plural}; export exactly one")
    return names[0]


def _copy_table(group: Any, target: Any, name: str, width: int) -> None:
    """Copy points or cells, and give each a family."""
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
    target[name], target["FAM"] = values.ravel(), whole(families.ravel(), f"{group.name}/FAM")
    target[name].attrs["NBR"] = rows


def _copy_family(family: Any, target: Any) -> None:
    """Copy a family with its groups' names as code points, which is what meshio takes them for."""
    text = read_array(family["GRO"], "NOM").tobytes() if "GRO" in family else b""
    fields = (text[i : i + _NAME_BYTES] for i in range(0, len(text), _NAME_BYTES))
    names = np.array([utf8_or_cp1252(field.partition(b"\0")[0]).strip() for field in fields], "U80")
    target["GRO/NOM"] = names.view(np.uint32).reshape(-1, _NAME_BYTES)
    target["GRO"].attrs["NBR"] = len(names)
    target.attrs["NUM"] = int(family.attrs["NUM"])
