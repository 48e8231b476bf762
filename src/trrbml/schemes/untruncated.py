"""What a scheme does as a basis in time that leaves nothing out."""

import numpy as np


class Untruncated:
    """The maps between a basis and its scheme's coordinates, where both are the same."""

    def expand(self, columns: np.ndarray) -> np.ndarray:
        return columns

    def project(self, columns: np.ndarray) -> np.ndarray:
        return columns

    def at_steps(self, columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return columns[rows]
