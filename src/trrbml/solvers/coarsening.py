"""The prolongations of smoothed aggregation, from pyamg's strong couplings and aggregates."""

import threading
import warnings

import numpy as np
import scipy.sparse as sp

RECIPES = ("classical", 0.25), ("classical", 0.6), ("evolution", 2.0)
"""Measures of strength with their thresholds, from the cheapest to the most robust."""
_DAMPING = 1.5
"""Jacobi's smoothing has this weight, over each row's bound on the spectral radius."""
_seeding = threading.Lock()


def prolongation(matrix: sp.csr_array, recipe: int) -> sp.csr_array | None:
    """Return the map from the aggregates, or None if hardly any unknowns are coupled strongly."""
    from pyamg.aggregation import standard_aggregation  # Only large problems need this import.

    strong = _strong_couplings(sp.csr_matrix(matrix), recipe)
    aggregates = sp.csr_array(standard_aggregation(strong)[0], dtype=float)
    if not aggregates.nnz or aggregates.shape[1] > 0.8 * matrix.shape[0]:
        return None
    # Weak couplings go to the diagonal, which keeps the result sparse and the constants exact.
    strong.data[:] = 1
    kept, ones = sp.csr_array(matrix.multiply(strong)), np.ones(matrix.shape[0])
    kept = kept + sp.diags_array(matrix @ ones - kept @ ones, format="csr")
    sums = abs(kept) @ ones
    smoothed = kept @ aggregates
    smoothed.data *= np.repeat(_DAMPING / np.where(sums > 0, sums, 1), np.diff(smoothed.indptr))
    found = sp.csr_array(aggregates - smoothed)
    return found if (ones @ abs(found)).all() else None


def _strong_couplings(matrix: sp.csr_matrix, recipe: int) -> sp.csr_matrix:
    from pyamg import strength

    measure, threshold = RECIPES[recipe]
    if measure == "classical":
        return strength.classical_strength_of_connection(matrix, threshold, norm="min")
    with _seeding, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The iterations will show whether the hierarchy is good.
        state = np.random.get_state()  # noqa: NPY002  # This measure draws from NumPy's generator.
        np.random.seed(0)  # noqa: NPY002
        try:
            return strength.evolution_strength_of_connection(matrix, epsilon=threshold)
        finally:
            np.random.set_state(state)  # noqa: NPY002
