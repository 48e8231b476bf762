"""Read mesh files: Gmsh, XDMF, MED, Abaqus, VTU and meshio's other volume formats.

Each format's module turns a file into `Contents`, and `build` turns those into a `Mesh`.
"""

from trrbml.files.meshes.build import WHOLE_MESH
from trrbml.files.meshes.read import read_mesh

__all__ = ["WHOLE_MESH", "read_mesh"]
