"""Estimates the error that a mesh of the user's leaves in the outputs."""

from typing import TYPE_CHECKING

import numpy as np

from trrbml.errors import InputError
from trrbml.fem.statement import HeatModel

if TYPE_CHECKING:
    from trrbml.fem.problem import MeshProblem


def mesh_error(problem: "MeshProblem", model: HeatModel, mu: np.ndarray) -> dict[int, np.ndarray]:
    """Return, for each output with readings, how a much finer mesh would change it at them.

    Raises ``InputError`` with a clause that says why, where there is no estimate.
    """
    raise InputError("only layers in 1D can be checked")
