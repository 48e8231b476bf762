"""Build or read the mesh that a [mesh] section describes."""

from pathlib import Path

from trrbml.errors import InputError, prefix_errors
from trrbml.fem.layers import Block, Span
from trrbml.fem.mesh import NO_MESH, Mesh
from trrbml.files.problems import schema
from trrbml.files.problems.document import resolve_path


def section_block(section: schema.Mesh | None) -> Block | None:
    """Return the layers of a section, or None if it names a file or is left out."""
    if section is None:
        return None
    if (section.file is None) == (not section.layers):
        raise InputError("[mesh]: give either a `file` or some `layers`")
    if not section.layers:
        for key in ("start", "y", "z"):
            if getattr(section, key) is not None:
                raise InputError(f"[mesh] {key}: goes with `layers`, not with a `file`")
        return None
    for key in ("scale", "boundary_file"):
        if getattr(section, key) is not None:
            raise InputError(f"[mesh] {key}: goes with a `file`; `layers` are in metres")
    if section.z and not section.y:
        raise InputError("[mesh] z: needs `y` as well; for a rectangle, give `y` alone")
    layers = tuple(Span(layer.thickness, layer.cells, str(layer.name)) for layer in section.layers)
    extents = [(Span(extent.length, extent.cells),) for extent in (section.y, section.z) if extent]
    return Block((layers, *extents), section.start or 0.0)


def section_mesh(section: schema.Mesh | None, folder: Path) -> Mesh:
    """Return the mesh, which has one cell for each span of a block that leaves its cells open."""
    if section is None:
        return NO_MESH
    if block := section_block(section):
        return block.mesh(block.even_edges(), 1)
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
