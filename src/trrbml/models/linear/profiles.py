"""The functions of time that multiply the vectors of the loads, or of the direct outputs."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from trrbml.linalg.field import Field
from trrbml.problem.terms import VectorTerms


class TermProfiles:
    """The coordinates of each term's profile, in a column of ``time``.

    The knots of a history share their vectors, so the solvers see one profile for each vector.
    """

    def __init__(self, time: np.ndarray, terms: VectorTerms) -> None:
        self.time, self.owners, self._count = time, terms.owners, len(terms.vectors)
        self._shared = self._count < len(self.owners)

    def by_vector(self, thetas: np.ndarray) -> np.ndarray:
        """Return the weighted sum of the profiles of each vector, in a column."""
        if not self._shared:
            return self.time * thetas
        weights = np.zeros((len(thetas), self._count))
        weights[np.arange(len(thetas)), self.owners] = thetas
        return np.asarray(self._sparse @ weights)

    def field(self, thetas: np.ndarray, vectors: np.ndarray) -> Field:
        """Return the sum of the terms, without the vectors that have no weight."""
        used = np.flatnonzero(thetas)
        if not self._shared:
            return Field(self.time[:, used] * thetas[used], vectors[used])
        used = np.unique(self.owners[used])
        return Field(self.by_vector(thetas)[:, used], vectors[used])

    def pairs(self, other: Field, vectors: np.ndarray) -> np.ndarray:
        """Return the product of a field with each term, without its coefficient."""
        if not self._shared:
            return (other.against(self.time) * vectors).sum(axis=1)
        along = other.in_space(lambda rows: rows @ vectors.T).dense()
        return (self._sparse.T @ along)[np.arange(len(self.owners)), self.owners]

    def derivatives(self, slopes: np.ndarray) -> dict[int, sp.csr_array]:
        """Return ``by_vector`` for each column of ``slopes``, as a matrix for each vector used."""
        return {
            owner: sp.csr_array(
                self._sparse @ sp.csc_array(slopes * (self.owners == owner)[:, None])
            )
            for owner in np.unique(self.owners[slopes.any(axis=1)]).tolist()
        }

    @cached_property
    def lengths(self) -> np.ndarray:
        """The norm of each term's profile."""
        return np.linalg.norm(self.time, axis=0)

    @cached_property
    def _sparse(self) -> sp.csc_array:
        terms, rows = np.nonzero(self.time.T != 0)
        return sp.csc_array((self.time[rows, terms], (rows, terms)), self.time.shape)
