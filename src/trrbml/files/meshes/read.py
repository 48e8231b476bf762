"""Choose the reader for a mesh file, and put the file's name on its errors."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path

import numpy as np

from trrbml.errors import InputError
from trrbml.fem.mesh import Mesh
from trrbml.files.meshes.boundaries import find_boundaries, find_separate_boundaries
from trrbml.files.meshes.build import build_body, build_mesh
from trrbml.files.meshes.contents import Contents
from trrbml.files.meshes.formats import mesh_format
from trrbml.files.meshes.notes import left_out

_READERS = {"gmsh", "xdmf", "med", "abaqus", "vtu", "exodus", "netgen"}
"""These formats have modules of their own, imported when needed as meshio is slow to load."""


def read_mesh(
    path: str | os.PathLike[str],
    *,
    boundary_file: str | os.PathLike[str] | None = None,
    scale: float = 1.0,
) -> Mesh:
    """Read a mesh with its regions and boundaries, and multiply its coordinates by ``scale``.

    ``boundary_file`` holds more groups of facets, whose points are matched by position.
    """
    with _reading(path):
        if not 0 < scale < math.inf:
            raise InputError(f"scale must be a positive number, not {scale}")
        contents = _read(Path(path))
        body = build_body(contents)
        boundaries = find_boundaries(body, contents)
    if boundary_file is not None:
        with _reading(boundary_file):
            second = _read(Path(boundary_file))
            boundaries |= (more := find_separate_boundaries(body, second))
        facets = len(body.axes) - 1
        contents.aliases -= {(facets, name) for name in more}
        contents.aliases |= {alias for alias in second.aliases if alias[0] == facets}
        name = Path(boundary_file).name
        second.notes += left_out("node sets", (n for n in second.node_sets if n not in more))
        contents.notes += [f"{name}: {note}" for note in second.notes]
        contents.warnings += [f"{name}: {warning}" for warning in second.warnings]
    with _reading(path):
        return build_mesh(body, boundaries, contents, scale)


def _read(path: Path) -> Contents:
    contents: Contents
    if (name := mesh_format(path)) in _READERS:
        contents = import_module(f"{__package__}.{name}").read(path)
    else:
        contents = import_module(f"{__package__}.others").read(path, name)
    return contents


@contextmanager
def _reading(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        # Overflow from absurd coordinates shows up in the checks; it need not be printed too.
        with np.errstate(all="ignore"):
            yield
    except InputError as error:
        raise InputError(f"{os.fspath(path)}: {error}") from None
    except OSError as error:
        raise InputError(f"{os.fspath(path)}: {error.strerror or error}") from None
    except MemoryError:
        raise InputError(f"{os.fspath(path)}: the mesh does not fit in memory") from None
