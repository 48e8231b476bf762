"""Dual norms of the reduced model's residuals, at a cost that is independent of the mesh.

A residual is a combination of fixed vectors: the loads, and each matrix times each basis vector.
Their Riesz representers are orthogonalised as they arrive. That gives a triangular factor of their
Gram matrix without forming it, which would lose half the digits.
"""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np

from trrbml import _kernels
from trrbml._kernels import dual_norm
from trrbml.linalg.field import Field, total
from trrbml.linalg.orthogonal import Basis
from trrbml.models.linear.constants import Constants
from trrbml.models.linear.projection import ReducedSystem
from trrbml.models.linear.solution import LinearSolution
from trrbml.models.linear.system import Thetas
from trrbml.solvers.cholesky import Cholesky

_BLOCK = 96
"""Representers are orthogonalised in blocks of this many."""
_ORTHOGONALITY = 4e-15
"""A representer may lose this share of its norm, which is rounding error."""
_MOST_OUTPUT_VECTORS = 600
"""Beyond this many sensors or target vectors, the adjoint's load is taken in the full space."""

Part = tuple[np.ndarray, Iterable[tuple[Hashable, float]]]
"""Coordinates in time, and the weighted groups of vectors that their columns multiply."""


class Representers:
    """The Riesz representers of named groups of vectors, held through a triangular factor."""

    def __init__(self, factor: Cholesky) -> None:
        self._factor, self._basis = factor, Basis(factor.size)
        self._triangle = np.zeros((0, 0))
        self._groups: dict[Hashable, np.ndarray] = {}

    def add(self, groups: dict[Hashable, np.ndarray]) -> None:
        """Append rows to each of these groups."""
        count, blocks = len(self._triangle), []
        for key, rows in groups.items():
            known = self._groups.get(key, np.zeros(0, dtype=np.int64))
            self._groups[key] = np.concatenate([known, count + np.arange(len(rows))])
            count += len(rows)
            blocks += [self._absorb(rows[i : i + _BLOCK]) for i in range(0, len(rows), _BLOCK)]
        triangle, at = np.zeros((count, self._basis.size)), 0
        for block in (self._triangle, *blocks):
            triangle[at : at + len(block), : block.shape[1]] = block
            at += len(block)
        self._triangle = triangle

    def norm(self, parts: Sequence[Part], other: Field | None = None) -> float:
        """Return the dual norm of the sum of the parts, and of a field in the full space."""
        indices, weights, columns, blocks, width = [], [], [], [], 0
        for coordinates, terms in parts:
            used = [(self._groups[key], weight) for key, weight in terms if weight]
            for group, weight in used:
                indices.append(group)
                weights.append(np.full(len(group), weight))
                columns.append(width + np.arange(coordinates.shape[1]))
            if used:
                blocks.append(coordinates)
                width += coordinates.shape[1]
        if width == 0 and other is None:
            return 0.0
        if other is None:
            rows, factors, places = (np.concatenate(x) for x in (indices, weights, columns))
            assert len(rows) == len(places)
            coefficients = np.ascontiguousarray(np.hstack(blocks))
            return dual_norm(self._triangle, rows, factors, places, coefficients, _kernels.VARIANT)
        fields = [other.in_space(self._factor.forward)]
        if width:
            combined = np.zeros((width, self._basis.size))
            for group, factors, places in zip(indices, weights, columns, strict=True):
                combined[places] += factors[:, None] * self._triangle[group]
            fields.append(Field(np.hstack(blocks), combined @ self._basis.rows))
        return float(np.linalg.norm(total(fields).orthonormal_in_time().space))

    def _absorb(self, rows: np.ndarray) -> np.ndarray:
        rows = self._factor.forward(rows)
        lengths = np.linalg.norm(rows, axis=1, keepdims=True)
        rows /= np.where(lengths > 0, lengths, 1)
        return lengths * self._basis.absorb(rows, relative=_ORTHOGONALITY)


class Residuals:
    """The dual norms of the residual operators in the paper's Definition 3.2."""

    def __init__(self, reduced: ReducedSystem, reference: Thetas) -> None:
        self.reduced, self._full, self._terms = reduced, reduced.full, reduced.terms
        self.constants = Constants(self._full, reference)
        self._representers = Representers(self.constants.factor)
        self._known = -1
        # Where the start is given, its coordinate has no equation.
        self._equations = slice(int(self._terms.operator.from_start > self._terms.steady), None)
        fixed: dict[Hashable, np.ndarray] = {"load": self._full.loads}
        projected = reduced.projected
        count = self._terms.operator.size * len(self._full.observe)
        count = len(projected.full.target.space) if projected else count
        self._in_full_space = count > _MOST_OUTPUT_VECTORS
        if projected and not self._in_full_space:
            fixed["target"] = self._adjoint_observation(projected.full.target.space)
        elif not self._in_full_space:
            identity = np.eye(self._terms.operator.size)
            for index, matrix in enumerate(self._full.observe):
                fixed["observe", index] = identity if matrix is None else matrix.toarray()
        self._representers.add(fixed)

    def primal(self, *summands: tuple[Thetas, np.ndarray, bool]) -> float:
        """Return the dual norm of a sum of residuals load - T U M - U A.

        Each is given by its coefficients, its U, and whether it includes the load.
        """
        parts: list[Part] = []
        for thetas, state, loaded in summands:
            parts += self._operator(thetas, state, adjoint=False)
            if loaded and thetas.load.any():
                parts.append((self._terms.load.by_vector(thetas.load), [("load", 1.0)]))
        return self._norm(parts)

    def adjoint(self, thetas: Thetas, solution: LinearSolution) -> float:
        """Return the dual norm of the adjoint's residual, which is linear in the coefficients."""
        if not (thetas.mass.any() or thetas.stiffness.any() or thetas.observe.any()):
            return 0.0
        parts = self._operator(thetas, solution.adjoint.dense(), adjoint=True)
        if not thetas.observe.any():
            return self._norm(parts)
        projected = self.reduced.projected
        if self._in_full_space:
            derivative = solution.misfit_derivative
            if projected:
                outputs = solution.primal.in_space(lambda rows: rows @ self.reduced.basis_outputs())
                derivative = projected.full.evaluate(outputs)[1]
            return self._norm(parts, self._full.adjoint_load(thetas, derivative))
        if projected:
            table, target = projected.full, projected.full.target
            seen = table.scatter(table.sample(solution.primal)).dense()
            time = np.eye(len(target.space)) if target.time is None else target.time
            readings = table.scatter(Field(None, time)).dense()
            parts += [
                (seen, [("outputs", 2.0)]),
                (readings, [("target", -2.0)]),
            ]
            return self._norm(parts)
        for of_rate in (False, True):
            derivative = (
                self._terms.rate(solution.misfit_derivative, True)
                if of_rate
                else solution.misfit_derivative
            )
            used = np.flatnonzero(np.equal(self._terms.operator.of_rate, of_rate))
            parts.append((derivative.dense(), [(("observe", j), thetas.observe[j]) for j in used]))
        return self._norm(parts)

    def energy(self, coordinates: np.ndarray) -> float:
        """Return the norm X of a reduced trajectory."""
        mass, stiffness = self.reduced.matrices(self.constants.reference)
        product = stiffness + self.constants.shift * mass
        return float(np.sqrt(abs(np.vdot(coordinates, coordinates @ product))))

    def _operator(self, thetas: Thetas, state: np.ndarray, adjoint: bool) -> list[Part]:
        if not (thetas.mass.any() or thetas.stiffness.any()):
            return []
        rate = self._terms.axis.derivative(state, adjoint)
        return [
            (state, [(("stiffness", q), -theta) for q, theta in enumerate(thetas.stiffness)]),
            (rate, [(("mass", q), -theta) for q, theta in enumerate(thetas.mass)]),
        ]

    def _norm(self, parts: list[Part], other: Field | None = None) -> float:
        self._extend()
        parts = [(coordinates[self._equations], terms) for coordinates, terms in parts]
        if other is not None:
            other = other.in_time(lambda columns: columns[self._equations])
        return self._representers.norm(parts, other)

    def _extend(self) -> None:
        """Add the representers of the basis vectors that have arrived since the last call."""
        if self._known == self.reduced.basis.size:
            return
        fresh = slice(max(self._known, 0), None)
        rows = self.reduced.basis.rows[fresh]
        groups: dict[Any, np.ndarray] = {}
        for name, matrices in (("mass", self._full.mass), ("stiffness", self._full.stiffness)):
            groups |= {(name, q): matrix.multiply(rows) for q, matrix in enumerate(matrices)}
        if self.reduced.projected and not self._in_full_space:
            groups["outputs"] = self._adjoint_observation(self.reduced.basis_outputs()[fresh])
        self._representers.add(groups)
        self._known = self.reduced.basis.size

    def _adjoint_observation(self, outputs: np.ndarray) -> np.ndarray:
        """Multiply each row by C' W."""
        assert self.reduced.projected is not None
        weighted, matrix = self.reduced.projected.full.weigh(outputs), self._full.observe[0]
        return weighted if matrix is None else weighted @ matrix
