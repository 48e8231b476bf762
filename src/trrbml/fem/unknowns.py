"""The map between a model's unknowns and the points of its mesh."""

import numpy as np
import scipy.sparse as sp


class Unknowns:
    """Which nodes of the heat balance are solved for. Nothing else assumes that each is a point."""

    def __init__(self, is_prescribed: np.ndarray) -> None:
        self.free, self.prescribed = np.flatnonzero(~is_prescribed), np.flatnonzero(is_prescribed)
        self._nodes = len(is_prescribed)

    def __len__(self) -> int:
        return len(self.free)

    def equations(self, rows: np.ndarray | sp.csr_array) -> np.ndarray | sp.csr_array:
        """Keep the rows of a load or a matrix that belong to unknowns."""
        return rows[self.free]

    def split(self, matrix: sp.csr_array) -> tuple[sp.csr_array, sp.csr_array]:
        """Return the columns that act on the unknowns, and those on the prescribed values."""
        return matrix[:, self.free], matrix[:, self.prescribed]

    def at_points(self, state: np.ndarray, prescribed: np.ndarray | float) -> np.ndarray:
        """Return the field at the mesh's points, from a state and the prescribed values."""
        field = np.empty(self._nodes)
        field[self.free], field[self.prescribed] = state, prescribed
        return field
