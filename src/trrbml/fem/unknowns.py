"""The map between a model's unknowns and the points of its heat balance."""

from typing import TypeVar

import numpy as np
import scipy.sparse as sp

_Rows = TypeVar("_Rows", np.ndarray, sp.csr_array)


class Unknowns:
    """Which temperatures are solved for. Nothing else assumes that each is a point."""

    def __init__(self, is_prescribed: np.ndarray, leaders: np.ndarray) -> None:
        """Each point has the temperature of its leader: itself, or the node that it is tied to."""
        size = len(leaders)
        self._free = np.flatnonzero(~is_prescribed & (leaders == np.arange(size)))
        self._solved = solved = np.flatnonzero(~is_prescribed)
        self._numbers, self._size = np.searchsorted(self._free, leaders[solved]), size
        self._ties = None
        """The matrix that takes the unknowns to the points, unless it only selects."""
        if len(solved) > len(self._free):
            entries = np.ones(len(solved)), (solved, self._numbers)
            self._ties = sp.csr_array(entries, shape=(size, len(self._free)))

    def __len__(self) -> int:
        return len(self._free)

    def equations(self, rows: _Rows) -> _Rows:
        """Return a row of a load or a matrix for each unknown. Those of tied points add up."""
        return rows[self._free] if self._ties is None else self._ties.T.tocsr() @ rows

    def columns(self, matrix: sp.csr_array) -> sp.csr_array:
        """Return the matrix as it acts on the unknowns."""
        return matrix[:, self._free] if self._ties is None else matrix @ self._ties

    def numbers(self) -> np.ndarray:
        """Return each point's unknown, or -1 where the temperature is prescribed."""
        numbers = np.full(self._size, -1)
        numbers[self._solved] = self._numbers
        return numbers

    def at_points(self, state: np.ndarray) -> np.ndarray:
        """Return a state at all points, with zero where the temperature is prescribed."""
        field = np.zeros(self._size)
        field[self._solved] = state[self._numbers]
        return field
