"""The form in which a library hands over its factorisation."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp


class LDLFactor(NamedTuple):
    """The factorisation P A P' = L D L', with L unit lower triangular and D diagonal."""

    order: np.ndarray
    """Row i of the factor belongs to row ``order[i]`` of the matrix."""
    lower: sp.csc_array
    """This is L, with sorted rows. Its diagonal is stored, but counts as one whatever it holds."""
    pivots: np.ndarray
    """These are the diagonal entries of D, which may have either sign."""
