"""Estimates the error of a large first-order mesh from its recovered gradients.

Averaging the gradient at the nodes gives a better one, G u (Zienkiewicz and Zhu, 1987). The mesh
conducts too well by the form E(u, v) = integral of k (grad u - G u) (grad v - G v). So E u is the
load whose response is the sensors' error. It takes three passes over the cells, and a solve.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import TYPE_CHECKING, cast

import numpy as np

from trrbml._kernels import gradient_moments, gradient_transposed
from trrbml.fem.elements import reference
from trrbml.fem.enrichment import on_axis, without_start
from trrbml.fem.integrals import mapped
from trrbml.fem.locate import interpolation
from trrbml.fem.sensors import dirichlet_shares, flux_weights
from trrbml.fem.statement import Material
from trrbml.linalg.field import Field, total
from trrbml.models.linear.iterative import IterativeSolution
from trrbml.models.linear.solution import LinearSolution
from trrbml.schemes.start import WithStart

if TYPE_CHECKING:
    from trrbml.fem.problem import MeshProblem

_FUNCTIONS, _TRUNCATION = 8, 1e-3
"""The temperatures keep up to so many functions of time, which have this share of their norm."""
_RESPONSE_TOLERANCE, _ON_SUBSPACE = 1e-4, 0.02
"""The relative error of the response, of which the sensors read only a sliver. Multigrid's basis
has that smooth part already, and needs only the second."""
_LARGE = {1: np.inf, 2: 50_000, 3: 20_000}
"""By its dimension, a mesh with so many nodes has too many bubbles for a cheap estimate."""


def suits(problem: "MeshProblem") -> bool:
    """Tell whether the mesh is large, and all its cells are of first order."""
    mesh = problem._model.mesh
    is_linear = all(nodes.shape[1] == reference(kind).corners for kind, nodes in mesh.cells.items())
    return is_linear and len(mesh.points) > _LARGE[mesh.dimension]


def recovered_error(problem: "MeshProblem", solution: LinearSolution) -> np.ndarray:
    """Return the outputs' change on an exact mesh, at step 0 and in the scheme's coordinates."""
    model, axis, unknowns = (
        problem._model,
        cast(WithStart, solution.axis),
        problem._dirichlet.unknowns,
    )
    parameters = problem.box.by_name(solution.mu)
    time, values = _temperatures(problem, solution)
    load, seen = np.zeros_like(values), np.zeros((len(model.sensors), values.shape[1]))
    points = {i: (name, s.at) for i, (name, s) in enumerate(model.sensors.items()) if s.at}
    names, places = zip(*points.values(), strict=True) if points else ((), ())
    shapes = interpolation(model.mesh, np.array(places), names) if points else None
    for material, cells in _materials(problem).items():
        part = _Part(problem, cells)
        conductivity = np.broadcast_to(
            [k.at(parameters) for k in material.conductivity], model.mesh.dimension
        )
        recovered = part.add_excess(values, conductivity, load)
        for row, (index, place) in enumerate(zip(points, places, strict=True)):
            assert shapes is not None
            own = slice(*shapes.indptr[row : row + 2])
            if (
                found := part.wiggle(recovered, shapes.indices[own], shapes.data[own], place)
            ) is not None:
                seen[index] = found
    if any(sensor.flux is not None for sensor in model.sensors.values()):
        surface = problem._body.surface
        shares = dirichlet_shares(model, surface, flux_weights(model, surface))
        seen -= shares @ load[: shares.shape[1]]
    seen *= problem._calibration.at(parameters)[0][:, None]
    time = time if model.initial is None else without_start(axis, time)
    heat = Field(time, np.ascontiguousarray(unknowns.equations(load).T))
    tolerance = _ON_SUBSPACE if isinstance(solution, IterativeSolution) else _RESPONSE_TOLERANCE
    (response,) = solution.solver.solve([heat], False, tolerance)
    outputs = solution.system.outputs(solution.thetas, response, direct=False)
    return axis.expand(solution.lag(total([outputs, Field(time, seen.T)])).dense())


def _temperatures(
    problem: "MeshProblem", solution: LinearSolution
) -> tuple[np.ndarray, np.ndarray]:
    """Return a few functions of time, and a column of values at all points for each."""
    dirichlet, state = problem._dirichlet, solution.primal
    known = on_axis(problem, solution, dirichlet.known, problem._body.size)
    time = np.hstack([np.eye(f.shape[0]) if f.time is None else f.time for f in (state, known)])
    # A sample of the points shows which functions of time matter.
    numbers = dirichlet.unknowns.numbers()
    sample = np.random.default_rng(0).integers(len(numbers), size=4000)
    seen = np.vstack(
        [state.space[:, numbers[sample]] * (numbers[sample] >= 0), known.space[:, sample]]
    )
    triangle = np.asarray(np.linalg.qr((seen - seen.mean(axis=1, keepdims=True)).T, mode="r"))
    left, sizes, _ = np.linalg.svd(time[1:] @ triangle.T, full_matrices=False)
    steady = int(time[0].any())
    kept = left[:, sizes > _TRUNCATION * sizes[0]][:, : _FUNCTIONS - steady]
    functions = np.hstack([np.eye(len(time), steady), np.pad(kept, ((1, 0), (0, 0)))])
    values = np.zeros((len(numbers), _FUNCTIONS))
    values[:, : functions.shape[1]] = known.against(functions).T
    values[numbers >= 0, : functions.shape[1]] += state.against(functions).T[numbers[numbers >= 0]]
    return np.pad(functions, ((0, 0), (0, _FUNCTIONS - functions.shape[1]))), values


def _materials(problem: "MeshProblem") -> dict[Material, dict[str, np.ndarray]]:
    """Return the rows of each material's cells, by type. The gradient may jump between them."""
    model = problem._model
    found: dict[Material, dict[str, list[np.ndarray]]] = defaultdict(lambda: defaultdict(list))
    for name, region in model.regions.items():
        for kind, rows in model.mesh.regions[name].items() if region.material else ():
            found[cast(Material, region.material)][kind].append(rows)
    return {
        m: {kind: np.concatenate(rows) for kind, rows in own.items()} for m, own in found.items()
    }


class _Part:
    """The cells of one material."""

    def __init__(self, problem: "MeshProblem", rows: dict[str, np.ndarray]) -> None:
        self._mesh, self._symmetry, self._rows = problem._model.mesh, problem._model.symmetry, rows
        self._masses = np.zeros(problem._body.size)

    def add_excess(
        self, values: np.ndarray, conductivity: np.ndarray, load: np.ndarray
    ) -> np.ndarray:
        """Add E u to the load, and return G u by point, axis and function of time."""
        shape = len(values), self._mesh.dimension, values.shape[1]
        recovered, moments, ones = np.zeros(shape), np.zeros(shape), np.ones(shape[1])
        for cells, slopes, weights, shapes in self._blocks():
            np.add.at(self._masses, cells.ravel(), (weights @ shapes).ravel())
            gradient_moments(cells, slopes, weights, shapes, ones, values, None, recovered, None)
        inverse = np.divide(1, self._masses, where=self._masses > 0, out=0 * self._masses)[
            :, None, None
        ]
        recovered *= inverse
        for block in self._blocks():
            gradient_moments(*block, np.array(conductivity), values, recovered, moments, load)
        moments *= -inverse
        for block in self._blocks():
            gradient_transposed(*block, moments, load)
        return recovered

    def wiggle(
        self, recovered: np.ndarray, nodes: np.ndarray, shapes: np.ndarray, place: tuple[float, ...]
    ) -> np.ndarray | None:
        """Return the interpolation error at a point less its mean in the cell, if that is here.

        The response to E u is smooth, and so has only the mean.
        """
        if not self._masses[nodes].all():
            return None
        kind = next(
            kind for kind, cells in self._mesh.cells.items() if cells.shape[1] == len(nodes)
        )
        shape, corners = reference(kind), self._mesh.points[nodes]
        values = np.vstack([shapes, shape.shapes(shape.points)[0]])
        offsets = (values @ corners)[:, None] - corners
        errors = np.einsum("qa,qad,adr->qr", values, offsets, recovered[nodes]) / 2
        return np.asarray(errors[0] - np.average(errors[1:], axis=0, weights=shape.weights))

    def _blocks(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
        """Yield cells, their shape functions' gradients, quadrature weights and values."""
        for kind, rows in self._rows.items():
            values = np.ascontiguousarray(reference(kind).shapes(reference(kind).points)[0])
            cells = self._mesh.cells[kind][rows].astype(np.int64, copy=False)
            for block in mapped(self._mesh.points, kind, cells, self._symmetry):
                yield *block, values
