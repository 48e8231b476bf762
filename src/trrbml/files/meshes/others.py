"""Read the other formats of volume meshes that meshio knows.

Its readers print what they skip, and some never return from a file that is cut short. So they run
in a process of their own, whose output is captured and whose time is limited.
"""

import pickle
import re
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import meshio
import numpy as np

from trrbml import limits
from trrbml.errors import InputError
from trrbml.files.meshes import medit, meshio_process, nastran
from trrbml.files.meshes.contents import Contents
from trrbml.files.meshes.objects import meshio_contents
from trrbml.files.meshes.text import check_file, mesh_bytes
from trrbml.files.text import utf8_or_cp1252

_TEXT_FORMATS = {"su2", "tecplot", "avsucd"}
_SECONDS = 30.0
"""meshio's process may take this long, plus the file's size over `_BYTES_PER_SECOND`."""
_BYTES_PER_SECOND = 1e5
_MEMORY_PER_BYTE = 10
_SKIPPED_CELLS_WARNING = re.compile(
    r"cells that meshio cannot handle \(type \d+\)|End-of-file reached|could not parse line"
    r"|doesn't know Gmf(Edges|Triangles|Quadrilaterals|Tetrahedra|Hexahedra|Prisms|Pyramids)\w*"
    r"|expected \d+ markers"
)
"""These warnings from meshio mean that a part of the mesh is missing."""
_SU2_NAME = re.compile(r"Surface tag (.+) will be replaced by (\d+)")
"""meshio gives the names of SU2's markers only in this warning."""


def read(path: Path, file_format: str) -> Contents:
    limits.check_memory("file size", _MEMORY_PER_BYTE * check_file(path))
    text = _prepared_text(path, file_format)
    blocks: list[medit.Block] = []
    if file_format == "medit" and text is not None:
        text, blocks = medit.without_second_order(text)
    with TemporaryDirectory() as folder:
        if text is not None:
            (path := Path(folder, "mesh.txt")).write_text(text, "ascii", "replace")
        mesh, remarks = _run_meshio(file_format, path, Path(folder, "mesh.pickle"))
    if np.any(mesh.point_data.get("nastran:ref", 0)):
        raise InputError(
            "GRID: local coordinate systems are not supported; export in the basic one"
        )
    for kind, nodes, references in blocks:
        mesh.cells.append(meshio.CellBlock(kind, nodes))
        mesh.cell_data["medit:ref"].append(references)
    if file_format == "flac3d":
        _localise_sets(mesh)
    contents = meshio_contents(mesh)
    names = {number: name for remark in remarks for name, number in _SU2_NAME.findall(remark)}
    contents.name_groups(contents.dimension - 1, names)
    contents.notes += [
        f"meshio reports: {r.rstrip('.')}" for r in remarks if not _SU2_NAME.search(r)
    ]
    if file_format == "nastran" and text is not None:
        nastran.add_properties(contents, text)
    return contents


def _prepared_text(path: Path, file_format: str) -> str | None:
    """Return a text file as meshio needs it, or None if meshio is to read the file itself."""
    if file_format == "nastran":
        return nastran.bulk_data(mesh_bytes(path))
    if file_format not in (*_TEXT_FORMATS, "medit"):
        return None
    data = mesh_bytes(path)
    if file_format == "medit" and b"MeshVersionFormatted" not in data:
        return None
    text = re.sub(r"\r\n?", "\n", utf8_or_cp1252(data))
    if file_format == "tecplot" and len(re.findall(r"(?im)^[ \t]*ZONE\b", text)) > 1:
        raise InputError("there are several zones; export exactly one")
    return text


def _run_meshio(file_format: str, path: Path, out: Path) -> tuple[meshio.Mesh, list[str]]:
    """Return the mesh, and the warnings that meshio printed."""
    command = [sys.executable, "-P", meshio_process.__file__, file_format, str(path), str(out)]
    seconds = _SECONDS + path.stat().st_size / _BYTES_PER_SECOND
    try:
        done = subprocess.run(
            command, stdin=subprocess.DEVNULL, capture_output=True, timeout=seconds, check=False
        )
    except subprocess.TimeoutExpired:
        raise InputError(
            f"meshio found no end to the {file_format} data in {seconds:.0f} s; are they cut short?"
        ) from None
    if done.returncode:
        raise InputError(f"meshio's {file_format} reader stopped with status {done.returncode}")
    with out.open("rb") as file:
        result = pickle.load(file)
    if isinstance(result, str):
        raise InputError(result)
    printed = re.sub(r"\x1b\[[\d;]*m", "", utf8_or_cp1252(done.stderr))
    printed = " ".join(printed.split())
    if loss := _SKIPPED_CELLS_WARNING.search(printed):
        raise InputError(f"meshio would leave out a part of the mesh ({loss[0]})")
    remarks = (remark.strip() for remark in re.split(r"\bWarning: ", printed)[1:])
    return result, list(dict.fromkeys(remarks))


def _localise_sets(mesh: meshio.Mesh) -> None:
    """Renumber meshio's FLAC3D sets within each block, and drop cell data that are not tags."""
    starts = np.cumsum([0, *map(len, mesh.cells)])[:-1]
    for members in mesh.cell_sets.values():
        members[:] = [rows - start for rows, start in zip(members, starts, strict=True)]
    mesh.cell_data.clear()
