"""A mesh has named groups, and is independent of any file format."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np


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
    regions: Mapping[str, Mapping[str, np.ndarray]]
    """Each region has, by cell type, its row numbers in ``cells``."""
    boundaries: Mapping[str, Mapping[str, np.ndarray]]
    """Each boundary has, by facet type, an array of node numbers with one row for each facet."""

    @property
    def dimension(self) -> int:
        return self.points.shape[1]


def position(point: np.ndarray, digits: int = 6) -> str:
    """Format a point for a message, in the form that a problem file uses."""
    return f"[{', '.join(f'{x + 0.0:.{digits}g}' for x in point)}]"
