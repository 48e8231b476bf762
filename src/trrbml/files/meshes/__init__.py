"""Read mesh files: Gmsh, XDMF, MED, Abaqus, VTU, Exodus, Netgen and meshio's other formats.

Each format's module turns a file into `Contents`, and `build` turns those into a `Mesh`.
"""

from trrbml.files.meshes.read import read_mesh

__all__ = ["read_mesh"]
