"""Salome's MED format. Each cell and node has one family, and a family is in any number of groups.

meshio 5.3 fails on a family without groups, on names outside ASCII and on cells of 9 or 27 nodes.
"""

from pathlib import Path
from typing import Any

import numpy as np

from trrbml.errors import InputError
from trrbml.files.meshes.arrays import split_by, whole
from trrbml.files.meshes.contents import Contents
from trrbml.files.meshes.hdf5 import open_hdf5, read_array
from trrbml.files.meshes.shapes import SHAPES, unsupported
from trrbml.files.meshes.text import decode

_NAME_BYTES = 80
_MORE_KINDS = {"QU9": "quad9", "H27": "hexahedron27"}


def read(path: Path) -> Contents:
    from meshio.med._med import med_to_meshio_type

    contents = Contents()
    with open_hdf5(path) as file:
        name = _only(_child(file, "ENS_MAA"), "meshes")
        mesh = file["ENS_MAA"][name]
        dimension = int(mesh.attrs["ESP"])
        if "NOE" not in mesh:
            mesh = mesh[_only(mesh, "time steps")]
        families = mesh["FAS"] if "FAS" in mesh else _child(_child(file, "FAS"), name)

        points = contents.add_points(_columns(mesh["NOE"], "COO", dimension))
        groups = _groups(families, "NOEUD")
        for family, rows in split_by(_families(mesh["NOE"], len(points))):
            for group in groups.get(family, []):
                contents.node_sets[group].append(rows)

        groups = _groups(families, "ELEME")
        named = any(groups.values())
        for code in _child(mesh, "MAI"):
            if (kind := (med_to_meshio_type | _MORE_KINDS).get(code, code)) not in SHAPES:
                raise unsupported(kind)
            block = mesh["MAI"][code]
            nodes = whole(_columns(block, "NOD", SHAPES[kind].nodes), block.name)
            rows = contents.add_cells(kind, nodes - 1)
            for family, part in split_by(_families(block, len(rows))):
                number = [str(family)] if family else []
                for group in groups.get(family, number) if named else number:
                    contents.add_to_group(group, kind, rows[part])
    return contents


def _child(group: Any, name: str) -> Any:
    """A subgroup that may be absent. h5py's `get` would take a damaged one for absent too."""
    return group[name] if name in list(group) else {}


def _only(group: Any, plural: str) -> str:
    if len(names := list(group)) != 1:
        raise InputError(f"ENS_MAA: there are {len(names)} {plural}; export exactly one")
    return names[0]


def _columns(group: Any, name: str, width: int) -> np.ndarray:
    """A table that is stored one column after another."""
    values = read_array(group, name)
    rows = int(group[name].attrs["NBR"])
    if values.size != rows * width:
        raise InputError(
            f"{group.name}/{name}: {rows:,} rows of {width} are announced, "
            f"but there are {values.size:,} numbers"
        )
    return values.reshape(width, rows).T


def _families(group: Any, count: int) -> np.ndarray:
    if "FAM" not in list(group):
        return np.zeros(count, int)
    if (values := read_array(group, "FAM")).size != count:
        raise InputError(f"{group.name}/FAM: {values.size:,} families for {count:,} entries")
    return whole(values.ravel(), f"{group.name}/FAM")


def _groups(families: Any, section: str) -> dict[int, list[str]]:
    """Family number -> the names of its groups."""
    found = {}
    for key in _child(families, section):
        family = families[section][key]
        text = read_array(family["GRO"], "NOM").tobytes() if "GRO" in family else b""
        names = (text[i : i + _NAME_BYTES] for i in range(0, len(text), _NAME_BYTES))
        found[int(family.attrs["NUM"])] = [decode(n.partition(b"\0")[0]).strip() for n in names]
    return found
