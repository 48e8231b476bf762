"""Affine sums of matrices and of sources, held as data."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from trrbml.errors import InputError, NotDefiniteError
from trrbml.linalg.symmetric import SparseSymmetric
from trrbml.problem import checks
from trrbml.problem.coefficients import Weights, weight
from trrbml.problem.parameters import Box
from trrbml.solvers.spectrum import is_semidefinite


@dataclass(frozen=True)
class Semidefinite:
    """A matrix that is positive semidefinite by construction, which saves checking it."""

    matrix: sp.csr_array


class MatrixTerms:
    """A sum of symmetric matrices times coefficients."""

    def __init__(self, name: str, given: Any, box: Box, size: int | None = None) -> None:
        self.name = name
        labelled, self.matrices, signs = [], [], []
        self._slack = 0.0
        for label, coefficient, value in matrix_terms(name, given):
            labelled.append((label, weight(label, coefficient, box)))
            known = isinstance(value, Semidefinite)
            matrix = checks.symmetric(label, value.matrix if known else value)
            size = size or matrix.shape[0]
            if matrix.shape[0] != size:
                raise InputError(f"{label}: has shape {matrix.shape}, but the mass has size {size}")
            slack = checks.rounding(value)
            self._slack = max(self._slack, slack)
            self.matrices.append(matrix)
            signs.append(1 if known else _sign(matrix, slack))
        self.weights = Weights(labelled, box)
        self.signs = np.array(signs)
        """The sign of each semidefinite matrix, and 0 for an indefinite one."""

    @cached_property
    def compiled(self) -> list[SparseSymmetric]:
        """The matrices in the form that the kernels multiply with."""
        return [SparseSymmetric(matrix) for matrix in self.matrices]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "compiled"}

    def combine(self, weights: np.ndarray) -> sp.csr_array:
        first, *others = (w * matrix for w, matrix in zip(weights, self.matrices, strict=True))
        return sum(others, first)

    def each_semidefinite(self, weights: np.ndarray) -> bool:
        """Tell whether every weighted term is positive semidefinite on its own."""
        return bool(np.all((weights * self.signs > 0) | (weights == 0)))

    def check_semidefinite(self, mu: np.ndarray) -> None:
        self.check_weights(self.weights.values(mu), f"at the parameters {mu.tolist()}")

    def check_weights(self, weights: np.ndarray, where: str = "here") -> None:
        if self.each_semidefinite(weights) or is_semidefinite(self.combine(weights), self._slack):
            return
        index = np.flatnonzero((weights * self.signs <= 0) & (weights != 0))[0]
        cause = "a negative coefficient" if self.signs[index] > 0 else "a negative eigenvalue"
        raise NotDefiniteError(
            f"{self.name}: is indefinite or negative {where}, and must be "
            f"positive semidefinite; {self.weights.labelled[index][0]} has {cause}"
        )


@dataclass(frozen=True, eq=False)
class VectorTerms:
    """A sum of terms, each a coefficient times a vector times a profile in time."""

    weights: Weights
    vectors: np.ndarray
    """The vectors, in rows. One that several terms were given as the same object is held once."""
    profiles: list[np.ndarray]
    owners: np.ndarray
    """The row of each term's vector."""

    @classmethod
    def checked(
        cls, name: str, given: Any, box: Box, size: int, steps: int, counted: str = "unknown"
    ) -> "VectorTerms":
        labelled, vectors, profiles, owners = [], list[np.ndarray](), [], []
        rows: dict[int, int] = {}
        for index, term in enumerate(checks.items(name, given, "(coefficient, vector, profile)")):
            label = f"{name}[{index}]"
            if not isinstance(term, tuple | list) or len(term) != 3:
                raise InputError(f"{label}: expected (coefficient, vector, values in time)")
            labelled.append((label, weight(label, term[0], box)))
            owners.append(rows.setdefault(id(term[1]), len(vectors)))
            if owners[-1] == len(vectors):
                vectors.append(checks.vector(f"{label}, vector", term[1], size, counted))
            profiles.append(checks.vector(f"{label}, time profile", term[2], steps, "step"))
        stacked = np.reshape(vectors, (-1, size))
        return cls(Weights(labelled, box), stacked, profiles, np.array(owners, int))


def matrix_terms(name: str, given: Any) -> list[tuple[str, Any, Any]]:
    """Tell a list of terms from one matrix, which may be a nested list."""
    if not isinstance(given, list | tuple) or (given and not _holds_matrix(given[0])):
        return [(name, 1.0, given)]
    if not given:
        raise InputError(f"{name}: needs at least one term")
    for index, term in enumerate(given):
        if not isinstance(term, list | tuple) or len(term) != 2:
            raise InputError(f"{name}[{index}]: expected a term (coefficient, matrix)")
    return [(f"{name}[{index}]", term[0], term[1]) for index, term in enumerate(given)]


def _holds_matrix(entry: Any) -> bool:
    if isinstance(entry, list | tuple):
        return not all(isinstance(part, int | float | complex | np.number) for part in entry)
    return not isinstance(entry, np.ndarray) or entry.ndim != 1


def _sign(matrix: sp.csr_array, slack: float) -> int:
    sign = 1 if matrix.diagonal().sum() >= 0 else -1
    return sign if is_semidefinite(sign * matrix, slack) else 0
