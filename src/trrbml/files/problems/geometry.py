"""Build or read the mesh that a [mesh] section describes."""

from pathlib import Path

from trrbml.errors import InputError, prefix_errors
from trrbml.fem.layers import layered_mesh
from trrbml.fem.mesh import Mesh
from trrbml.files.problems import schema
from trrbml.files.problems.document import resolve_path


def section_mesh(section: schema.Mesh, folder: Path) -> Mesh:
    if (section.file is None) == (not section.layers):
        raise InputError("[mesh]: give either a `file` or some `layers`")
    if section.layers:
        for key in ("scale", "boundary_file"):
            if getattr(section, key) is not None:
                raise InputError(f"[mesh] {key}: goes with a `file`; `layers` are in metres")
        layers = [(str(layer.name), layer.thickness, layer.cells) for layer in section.layers]
        return layered_mesh(layers, section.start or 0.0)
    if section.start is not None:
        raise InputError("[mesh] start: goes with `layers`, not with a `file`")
    # The readers are imported here, as a layered body needs none of them.
    from trrbml.files.meshes import read_mesh
    from trrbml.files.meshes.objects import from_meshio

    scale = section.scale or 1.0
    facets = None if section.boundary_file is None else resolve_path(folder, section.boundary_file)
    with prefix_errors("[mesh] file"):
        if isinstance(section.file, str):
            return read_mesh(resolve_path(folder, section.file), boundary_file=facets, scale=scale)
        if facets is not None:
            raise InputError("`boundary_file` needs a path here")
        return from_meshio(section.file, scale)
