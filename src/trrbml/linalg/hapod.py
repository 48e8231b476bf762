"""Incremental HaPOD: compresses snapshots block by block as they stream past.

Each block is projected on the modes so far, and the POD of its remainder adds modes (Himpe,
Leibner and Rave, 2018). The blocks' errors add up in squares. The POD of all coordinates, the root
of the tree, is left to whoever asks for fewer modes.
"""

import numpy as np

from trrbml.limits import check_memory
from trrbml.linalg.field import Field
from trrbml.linalg.orthogonal import Basis

_TOLERANCE = 2e-14
"""A block may lose this share of its norm, which is little more than rounding error."""
_TAIL_TOLERANCE = 1e-3 * _TOLERANCE
"""It may always lose this share of the largest state so far, so a decayed tail costs no modes."""
_SMALL_WIDTH, _SMALL_FIELD = 64, 250_000
"""With so few columns, or so few entries, compressing costs more than it saves."""


class Hapod:
    """Collects the rows of a field. Where they do not compress, it keeps them as they are."""

    def __init__(self, height: int, width: int) -> None:
        self._shape = height, width
        self._basis = Basis(width)
        self._blocks: list[tuple[slice, np.ndarray]] = []
        self._dense: np.ndarray | None = None
        self._largest = 0.0
        if width <= _SMALL_WIDTH or height * width <= _SMALL_FIELD:
            self._stop_compressing()

    def add(self, index: slice, block: np.ndarray) -> None:
        """Take the rows ``index``. The block is overwritten."""
        if self._dense is not None:
            self._dense[index] = block
            return
        self._largest = max(self._largest, float(np.linalg.norm(block[-1])))
        floor = _TAIL_TOLERANCE * self._largest
        self._blocks.append((index, self._basis.absorb(block, floor, _TOLERANCE)))
        if self._basis.size > max(_SMALL_WIDTH, min(self._shape) / 2):
            self._stop_compressing()

    def field(self) -> Field:
        if self._dense is not None:
            return Field(None, self._dense)
        check_memory("steps", 8.0 * self._shape[0] * self._basis.size)
        time = np.zeros((self._shape[0], self._basis.size))
        for index, coordinates in self._blocks:
            time[index, : coordinates.shape[1]] = coordinates
        return Field(time, self._basis.rows)

    def _stop_compressing(self) -> None:
        check_memory("steps", 8.0 * self._shape[0] * self._shape[1])
        self._dense = self.field().dense() if self._blocks else np.zeros(self._shape)
        self._blocks.clear()
