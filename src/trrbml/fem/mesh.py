"""A mesh has named groups, and is independent of any file format."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

WHOLE_MESH = "all"
"""This name stands for all cells, unless the mesh has a region that is called so."""
REST = "rest"
"""This name stands for the cells that no other material covers, with the same exception."""

Group = Mapping[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Mesh:
    """A mesh has cells of one dimension, with their regions and boundaries.

    Cell types and the order of a cell's nodes are meshio's (``"line"``, ``"triangle6"``,
    ``"hexahedron"``, ...; the facets of a 1D mesh are ``"vertex"``). Every point belongs to a cell,
    and no cell appears twice. Groups may overlap, and need not cover the mesh.
    """

    points: np.ndarray
    """Each row holds a node's coordinates, one for each dimension of the cells."""
    cells: Mapping[str, np.ndarray]
    """Each cell type has an array of node numbers, with one row for each cell."""
    regions: Mapping[str, Group]
    """Each region has, by cell type, its row numbers in ``cells``."""
    boundaries: Mapping[str, Group]
    """Each boundary has, by facet type, an array of node numbers with one row for each facet."""
    region_aliases: Mapping[str, Group] = field(default_factory=dict)
    """These regions go by numbers that a problem may use, although the file also names them."""
    boundary_aliases: Mapping[str, Group] = field(default_factory=dict)
    """These boundaries go by numbers in the same way."""
    symmetry: str | None = None
    """This is the symmetry that the file's elements demand, if they demand one."""
    notes: tuple[str, ...] = ()
    """These sentences say what the file holds and the mesh leaves out."""
    warnings: tuple[str, ...] = ()
    """These sentences concern every problem on this mesh."""

    @property
    def dimension(self) -> int:
        return self.points.shape[1]

    def cells_outside(self, regions: Iterable[Group]) -> Group:
        """Return the region of the cells that are in none of these. It is empty if none is left."""
        outside = {kind: np.ones(len(nodes), bool) for kind, nodes in self.cells.items()}
        for region in regions:
            for kind, rows in region.items():
                outside[kind][rows] = False
        return {kind: np.flatnonzero(mask) for kind, mask in outside.items() if mask.any()}


NO_MESH = Mesh(np.empty((0, 1)), {}, {}, {})
"""This stands for the mesh of a model that has only lumped nodes."""


def position(point: np.ndarray, digits: int = 6) -> str:
    """Format a point for a message, in the form that a problem file uses."""
    return f"[{', '.join(f'{x + 0.0:.{digits}g}' for x in point)}]"
