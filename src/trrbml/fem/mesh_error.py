"""Estimates the error that a mesh of the user's leaves in the outputs.

The error is taken to be the change that elements of one order higher would make. On a small mesh
its equations are solved directly. On a large one they are solved by iteration on the bubbles, which
needs no factorisation beyond the mesh's own. A large first-order mesh is left to ``recovery``.
"""

import copy
from collections import deque
from dataclasses import replace
from typing import TYPE_CHECKING, cast

import numpy as np
import scipy.sparse as sp
from scipy.linalg import schur

from trrbml._kernels import substitute
from trrbml.errors import InputError, NotDefiniteError
from trrbml.fem import recovery
from trrbml.fem.enrichment import Enrichment
from trrbml.linalg.field import Field, total
from trrbml.linalg.orthogonal import Basis
from trrbml.models.hierarchy import linear_model
from trrbml.models.linear.assembled import FullSystem
from trrbml.models.linear.solution import LinearSolution
from trrbml.problem.terms import MatrixTerms, Semidefinite
from trrbml.schemes.start import WithStart

if TYPE_CHECKING:
    from trrbml.fem.problem import MeshProblem

_STATE_TOLERANCE = 1e-6
"""The relative residual of the solution whose error is estimated."""
_DIRECT_TOLERANCE, _RESPONSE_TOLERANCE = 1e-7, 1e-5
"""The relative residuals of a direct solve, and of the nodes' response to the final bubbles. Most
of these loads can lie at a jump or a corner, and the sensors then read only a sliver of them."""
_STEP_TOLERANCE = 3e-2
"""The relative residual of a solve within the iteration."""
_FEW_BUBBLES = {1: np.inf, 2: 5_000, 3: 4_000}
"""By the mesh's dimension, a direct solve with so many bubbles is as cheap as the iteration."""
_MOST_BUBBLES = {1: np.inf, 2: 1_000_000, 3: 50_000}
"""With up to so many, a factorisation is still affordable where nothing else serves."""
_MOSTLY_THIN = 0.5
"""Where thin cells have more than this share of the bubbles, the rest is not judged on its own."""
_TRUNCATION = 1e-4
"""The bubbles keep the functions of time that carry more than this share of their load, or of
the solution."""
_REDUCTION, _LEAST_STEPS, _MOST_STEPS = 0.05, 3, 25
"""The iteration must bring its residual down to this share, in a number of steps between these."""
_KEPT_STEPS = 2
"""Each step is made orthogonal to so many earlier ones. The equations are nearly symmetric."""


def mesh_error(
    problem: "MeshProblem", mu: np.ndarray, known: object = None
) -> dict[int, np.ndarray]:
    """Return, for each output with readings, how a much finer mesh would change it at them.

    ``known`` is the full model's solution, if there is one already. Raises ``InputError`` with a
    clause that says why, where there is no estimate.
    """
    if not isinstance(known, LinearSolution):
        known = linear_model(problem, "auto", once=True).at(mu, _STATE_TOLERANCE)
    changes = (
        recovery.recovered_error(problem, known)
        if recovery.suits(problem)
        else _by_bubbles(problem, known)
    )
    return {
        series.output: series.sampling @ changes[:, series.output]
        for series in problem.experiment.observations.series()
    }


def _by_bubbles(problem: "MeshProblem", solution: LinearSolution) -> np.ndarray:
    solution = copy.copy(solution)
    solution.primal = _truncated(solution.primal)
    enrichment, dimension = Enrichment(problem, solution), problem._model.mesh.dimension
    count, groups, error = enrichment.load.shape[1], enrichment.groups, None
    if np.bincount(groups[groups >= 0]).max(initial=0) > (most := _MOST_BUBBLES[dimension]):
        raise InputError("it has too many thin cells for a cheap estimate of its error")
    if count > _FEW_BUBBLES[dimension]:
        error = _Iteration(enrichment, solution).solve()
    if error is None and count > most:
        raise InputError("the estimate of its error does not converge")
    return enrichment.outputs(*(error or _solved_directly(enrichment, solution)))


def _truncated(state: Field) -> Field:
    """Drop the functions of time that only an accuracy beyond this estimate's has needed."""
    state, functions = state.orthonormal_in_time(), Basis(state.shape[1])
    later = state.in_time(lambda columns: columns[1:]).compact()
    weights = functions.absorb(later.space.copy(), relative=_STATE_TOLERANCE / 10)
    time = np.pad(weights if later.time is None else later.time @ weights, ((1, 0), (0, 0)))
    return total([Field(np.eye(len(time), 1), state.rows(slice(1))), Field(time, functions.rows)])


def _solved_directly(enrichment: Enrichment, solution: LinearSolution) -> tuple[Field, Field]:
    """Return the error at the mesh's unknowns and at the bubbles, by factorising all together."""
    experiment, thetas = solution.system.terms.experiment, solution.thetas
    nodal = experiment.mass.combine(thetas.mass), experiment.stiffness.combine(thetas.stiffness)
    blocks = zip(nodal, enrichment.coupling, enrichment.own, strict=True)
    mass, stiffness = (sp.block_array([[a, b.T], [b, c]], format="csr") for a, b, c in blocks)
    size = experiment.size
    load = enrichment.load.in_space(lambda rows: np.pad(rows, ((0, 0), (size, 0))))
    error = _Equations(mass, stiffness, solution).solve(load, _DIRECT_TOLERANCE)
    return error.in_space(lambda rows: rows[:, :size]), error.in_space(lambda rows: rows[:, size:])


class _Equations:
    """Solves T U M + U A = load with other matrices than a solution's, but on its axis in time."""

    def __init__(
        self, mass: sp.csr_array, stiffness: sp.csr_array, solution: LinearSolution
    ) -> None:
        terms = solution.system.terms
        m, a = (MatrixTerms("", [(1.0, Semidefinite(x))], terms.box) for x in (mass, stiffness))
        # The sources stay for their profiles alone, by which the system chooses its own axis.
        system = FullSystem(
            replace(terms.experiment, mass=m, stiffness=a), terms.box, "direct", True
        )
        self._outer, self._inner = (cast(WithStart, t.axis) for t in (terms, system.terms))
        try:
            self._solver = system.solver(system.terms.values(solution.mu))
        except NotDefiniteError:
            raise InputError("its cells are too distorted for elements of a higher order") from None

    def solve(self, load: Field, tolerance: float) -> Field:
        outer, inner = self._outer, self._inner
        load = load.in_time(lambda columns: inner.coordinates(outer.expand(columns)))
        (found,) = self._solver.solve([load], False, tolerance)
        return found.in_time(lambda columns: outer.coordinates(inner.expand(columns)))


class _Iteration:
    """Minimises the residual of the bubbles' equations, with the nodes' response eliminated.

    A bubble follows the curvature of the solution, so a few functions of time serve them all. The
    arrays have a row for each of those, and a column for each bubble.
    """

    def __init__(self, enrichment: Enrichment, solution: LinearSolution) -> None:
        self._enrichment, self._solver = enrichment, solution.solver
        mass, stiffness = (matrix.diagonal() for matrix in enrichment.own)
        self._diagonals = mass, stiffness
        self._energies = stiffness + mass / enrichment.axis.rest.scheme.span
        load = enrichment.load.in_space(lambda rows: rows / np.sqrt(self._energies))
        self._basis = _leading_functions(load, solution.primal)
        self._rate = self._basis.T @ enrichment.axis.derivative(self._basis)
        self._thin = thin = np.flatnonzero(enrichment.groups >= 0)
        if len(thin):
            blocks = (_within(m[thin][:, thin], enrichment.groups[thin]) for m in enrichment.own)
            self._in_groups = _Equations(next(blocks), next(blocks), solution)

    def solve(self) -> tuple[Field, Field] | None:
        """Return the error at the mesh's unknowns and at the bubbles, or None if that fails."""
        residual = self._relaxed(self._enrichment.load.against(self._basis))
        bubbles, goal = np.zeros_like(residual), _REDUCTION**2 * self._squares(residual)
        earlier = deque[tuple[np.ndarray, np.ndarray]](maxlen=_KEPT_STEPS)
        for taken in range(_MOST_STEPS):
            squares = self._squares(residual)
            if not squares.any() or (taken >= _LEAST_STEPS and (squares <= goal).all()):
                return self._response(bubbles, _RESPONSE_TOLERANCE), Field(self._basis, bubbles)
            step, effect = residual.copy(), self._relaxed(self._heat(residual))
            for old_step, old_effect in earlier:
                overlap = self._inner(effect, old_effect)
                step -= overlap * old_step
                effect -= overlap * old_effect
            length = np.sqrt(self._inner(effect, effect))
            step /= length
            effect /= length
            earlier.append((step, effect))
            share = self._inner(residual, effect)
            bubbles += share * step
            residual -= share * effect
        return None

    def _response(self, bubbles: np.ndarray, tolerance: float) -> Field:
        """Return the change at the mesh's unknowns that keeps their balance with these bubbles."""
        enrichment, (mass, stiffness) = self._enrichment, self._enrichment.coupling
        load = enrichment.times((mass.T, stiffness.T), Field(-self._basis, bubbles))
        return self._solver.solve([load.in_space(np.ascontiguousarray)], False, tolerance)[0]

    def _heat(self, bubbles: np.ndarray) -> np.ndarray:
        """Return the load that these bubbles and the nodes' response to them would balance."""
        enrichment, nodal = self._enrichment, self._response(bubbles, _STEP_TOLERANCE)
        rates, values = nodal.in_time(enrichment.axis.derivative), nodal
        heat = enrichment.coupling[0] @ rates.against(self._basis).T
        heat += enrichment.coupling[1] @ values.against(self._basis).T
        heat += enrichment.own[0] @ (bubbles.T @ self._rate.T)
        heat += enrichment.own[1] @ bubbles.T
        return heat.T

    def _relaxed(self, loads: np.ndarray) -> np.ndarray:
        """Solve the equation of each bubble as if there were no other, but thin cells in groups.

        Across a thin cell the bubbles are tied so closely that, one at a time, they would hardly
        move, and the iteration would seem to have converged.
        """
        if not len(loads):
            return loads
        triangle, rotation = schur(self._rate)
        solution = np.ascontiguousarray(rotation.T @ loads)
        substitute(np.ascontiguousarray(triangle), *self._diagonals, solution)
        solution = rotation @ solution
        if len(thin := self._thin):
            together = self._in_groups.solve(Field(self._basis, loads[:, thin]), _STEP_TOLERANCE)
            solution[:, thin] = together.against(self._basis)
        return solution

    def _squares(self, residual: np.ndarray) -> np.ndarray:
        """Return the squared norm, and that without the thin cells, which could hide the rest."""
        squares = np.einsum("ij,ij->j", residual, residual) * self._energies
        most = len(self._thin) > _MOSTLY_THIN * len(squares)
        return np.array([squares.sum(), 0.0 if most else np.delete(squares, self._thin).sum()])

    def _inner(self, first: np.ndarray, second: np.ndarray) -> float:
        return float(np.einsum("ij,ij->j", first, second) @ self._energies)


def _within(matrix: sp.csr_array, groups: np.ndarray) -> sp.csr_array:
    """Drop the entries that join different groups."""
    entries = matrix.tocoo()
    entries.data = entries.data * (groups[entries.row] == groups[entries.col])
    entries.eliminate_zeros()
    return entries.tocsr()


def _leading_functions(*fields: Field) -> np.ndarray:
    """Return orthonormal columns that span most of each field. A steady start has its own."""
    columns = [np.zeros((fields[0].shape[0] - 1, 0))]
    for field in fields:
        later = field.in_time(lambda columns: columns[1:]).orthonormal_in_time()
        squares, vectors = np.linalg.eigh(later.space @ later.space.T)
        if squares.max(initial=0) > 0:
            vectors *= np.sqrt(np.abs(squares) / squares.max())
            columns.append(vectors if later.time is None else later.time @ vectors)
    vectors, lengths, _ = np.linalg.svd(np.hstack(columns), full_matrices=False)
    basis = np.pad(vectors[:, lengths > _TRUNCATION], ((1, 0), (0, 0)))
    steady = any(field.rows(slice(1)).any() for field in fields)
    return np.hstack([np.eye(len(basis), 1), basis]) if steady else basis
