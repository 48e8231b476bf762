"""The terms that bubbles add to a mesh's heat balance and to its sensors, at given parameters."""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, cast

import numpy as np
import scipy.sparse as sp

from trrbml.fem.bubbles import Bubbles, Term
from trrbml.fem.locate import interpolation
from trrbml.fem.mesh import Group
from trrbml.fem.profiles import IMPULSE, by_knot, parts, sample
from trrbml.fem.sensors import dirichlet_facets, dirichlet_shares, flux_weights
from trrbml.fem.statement import Boundary, Region
from trrbml.fem.sums import VectorSum, VectorTerm
from trrbml.fem.surface import row_sums
from trrbml.linalg.field import Field, total
from trrbml.models.linear.solution import LinearSolution
from trrbml.problem.coefficients import Product
from trrbml.schemes.start import WithStart

if TYPE_CHECKING:
    from trrbml.fem.problem import MeshProblem

Pair = tuple[sp.csr_array, sp.csr_array]
"""Two matrices: one acts on a field's rate, as a mass does, and one on the field itself."""


class Enrichment:
    """The equations for the error of a solution, in the mesh's unknowns and the bubbles.

    The solution balances the heat at every node, so only the bubbles have a load. Bubbles on a
    Dirichlet facet stay zero, and are left out. While the terms are summed, a ``Pair`` is held as
    the imaginary and the real part of one matrix, which halves the work on the indices.
    """

    def __init__(self, problem: "MeshProblem", solution: LinearSolution) -> None:
        self._body, model = problem._body, problem._body.model
        self._problem, self._model, self._solution = problem, model, solution
        self._parameters = problem.box.by_name(solution.mu)
        axis = solution.system.terms.axis
        assert isinstance(axis, WithStart)
        self.axis = axis
        self._bubbles = bubbles = Bubbles(model.mesh)
        self._surface = self._body.surface
        self._held = np.flatnonzero(dirichlet_facets(model, self._surface))
        self._loads, unknowns = VectorSum(bubbles.count), problem._dirichlet.unknowns
        nodes, own = bubbles.matrices(terms := list(self._terms()), model.symmetry)
        nodes = self._with_lumped_nodes(nodes)
        self._add_impulses()
        self._held_sizes = row_sums(self._on_facets(self._held, absolute=True).T)
        free = np.flatnonzero(self._held_sizes == 0)
        seen, tested = self._sensors(nodes)
        self._seen = _pair(unknowns.columns(tested @ nodes)), _pair((seen + tested @ own)[:, free])
        self.own = _pair(own if len(free) == bubbles.count else own[free][:, free])
        del own
        """The bubbles' rows of M and A, in the columns of the bubbles."""
        self.coupling = _pair(unknowns.columns(nodes[free]))
        """The same rows, in the columns of the mesh's unknowns."""
        residual = self._residual(nodes)
        self._unbalanced = residual.in_space(lambda space: -(tested @ space.T).T)
        self.load = residual.in_space(lambda space: space[:, free])
        """The heat that the solution leaves unbalanced at each bubble."""
        self.groups = bubbles.thin_groups(terms)[free]
        """The group of each bubble in a thin cell, and -1 for the others."""

    def times(self, pair: Pair, field: Field) -> Field:
        """Return T U M' + U A' for the field U and the matrices M and A."""
        mass, stiffness = (Field(field.time, (matrix @ field.space.T).T) for matrix in pair)
        return total([mass.in_time(self.axis.derivative), stiffness])

    def outputs(self, nodal: Field, bubbles: Field) -> np.ndarray:
        """Return the outputs' change for this error, at step 0 and in the scheme's coordinates."""
        solution = self._solution
        found = [self._unbalanced, solution.system.outputs(solution.thetas, nodal, direct=False)]
        found += map(self.times, self._seen, (nodal, bubbles))
        return self.axis.expand(solution.lag(total(found)).dense())

    def _terms(self) -> Iterator[Term]:
        """Yield the terms of A + iM, and add up the bubbles' loads meanwhile."""
        model, bubbles, alike = self._model, self._bubbles, defaultdict(list)
        for name, region in model.regions.items():
            for kind, rows in model.mesh.regions[name].items():
                alike[region, kind].append(rows)
        groups: list[tuple[Region | Boundary, str, np.ndarray]] = [
            (region, kind, model.mesh.cells[kind][np.concatenate(rows)])
            for (region, kind), rows in alike.items()
        ]
        for name, boundary in model.boundaries.items():
            facets = self._facets(self._surface.facets[name])
            groups += [(boundary, kind, nodes) for kind, _, nodes in facets]
        for group, kind, nodes in groups:
            factor, conductivity, exchange = 0j, tuple[float, ...](), group.exchange
            if isinstance(group, Region) and group.material:
                factor += 1j * self._value(group.material.capacity)
                conductivity = tuple(map(self._value, group.material.conductivity))
            if isinstance(group, Boundary):
                factor += sum(self._value(each.conductance) for each in group.attachments)
            if len(nodes) and (group.supply or exchange):
                integrals = row_sums(bubbles.integrals(kind, nodes, model.symmetry)[0].T)
                if group.supply:
                    self._loads.add(Product(), parts(group.supply), integrals)
                if exchange:
                    factor += self._value(exchange.coefficient)
                    ambient = parts(exchange.ambient, self._problem._reference)
                    self._loads.add(exchange.coefficient, ambient, integrals)
            if factor or conductivity:
                yield Term(kind, nodes, factor, conductivity)
        for _, conductance, kind, first, second in self._body.interfaces:
            for near, far in ((first, second), (second, first)) if kind != "vertex" else ():
                yield Term(kind, near, complex(self._value(conductance)), opposite=far)

    def _with_lumped_nodes(self, nodes: sp.csr_array) -> sp.csr_array:
        """Fill in the columns of the lumped nodes that boundaries are linked to."""
        for name, boundary in self._model.boundaries.items():
            for each in boundary.attachments:
                integrals = row_sums(self._on_facets(self._surface.facets[name]).T)
                rows = np.flatnonzero(integrals)
                at = rows, np.full(len(rows), self._body.nodes[each.node])
                column = sp.csr_array((integrals[rows], at), shape=nodes.shape)
                nodes = nodes - self._value(each.conductance) * column
        return nodes

    def _add_impulses(self) -> None:
        """Add the heat that the nodal values miss of an initial state with jumps."""
        for capacity, kind, cells, lacking in self._problem._initial.jumps():
            mass, _ = self._bubbles.matrices([Term(kind, cells, 1.0)], self._model.symmetry)
            for scale, vector, _ in lacking:
                self._loads.add(capacity, [(scale, IMPULSE)], mass @ vector)

    def _residual(self, nodes: sp.csr_array) -> Field:
        """Return the loads, less what the solution stores and conducts, at all bubbles."""
        dirichlet = self._problem._dirichlet
        free, known = (
            dirichlet.unknowns.columns(nodes),
            self._field(dirichlet.known, nodes.shape[1]),
        )
        residual = total(
            [
                self._field(self._loads.terms(), self._bubbles.count),
                self.times(_pair(free), self._solution.primal.scaled(-1)),
                self.times(_pair(nodes), known.scaled(-1)),
            ]
        )
        is_steady = self._model.initial is None
        return residual if is_steady else residual.in_time(partial(without_start, self.axis))

    def _field(self, terms: list[VectorTerm], size: int) -> Field:
        return on_axis(self._problem, self._solution, terms, size)

    def _sensors(self, nodes: sp.csr_array) -> tuple[sp.csr_array, sp.csr_array]:
        """Return what the sensors read of the bubbles, and of the heat that enters at them."""
        model, bubbles, surface = self._model, self._bubbles, self._surface
        shape = len(model.sensors), bubbles.count
        seen, tested = sp.vstack(list(self._temperatures()), format="csr"), sp.csr_array(shape)
        if any(sensor.flux is not None for sensor in model.sensors.values()):
            weights = flux_weights(model, surface)
            for name, boundary in model.boundaries.items():
                films = [each.conductance for each in boundary.attachments]
                for film in [*films, boundary.exchange.coefficient] if boundary.exchange else films:
                    means = weights @ self._on_facets(surface.facets[name])
                    seen = seen - self._value(film) * means
            shares = dirichlet_shares(model, surface, weights)
            seen, tested = seen + (nodes @ shares.T).T, self._sharpening(weights, shares)
        gains = sp.diags_array(self._problem._calibration.at(self._parameters)[0], format="csr")
        return sp.csr_array(gains @ seen), gains @ tested

    def _temperatures(self) -> Iterator[sp.csr_array]:
        """Yield each sensor's row of the bubbles' values or means, which is empty for a flux."""
        model, mesh, bubbles = self._model, self._model.mesh, self._bubbles
        points = {name: sensor.at for name, sensor in model.sensors.items() if sensor.at}
        kinds, cells = {nodes.shape[1]: kind for kind, nodes in mesh.cells.items()}, {}
        if points:
            found = interpolation(mesh, np.array(list(points.values())), list(points))
            split = (np.split(a, found.indptr[1:-1]) for a in (found.indices, found.data))
            cells = dict(zip(points, zip(*split, strict=True), strict=True))
        for name, sensor in model.sensors.items():
            if sensor.at:
                nodes, shapes = cells[name]
                yield bubbles.at(kinds[len(nodes)], nodes[None], shapes[None])
            elif sensor.region is not None:
                region = mesh.regions[sensor.region].items()
                yield self._mean({kind: mesh.cells[kind][r] for kind, r in region}, model.symmetry)
            elif sensor.boundary is not None and mesh.dimension > 1:
                on_axis = self._surface.on_axis[self._surface.facets[sensor.boundary]].all()
                symmetry = "planar" if on_axis else model.symmetry
                yield self._mean(mesh.boundaries[sensor.boundary], symmetry)
            else:
                yield sp.csr_array((1, bubbles.count))

    def _mean(self, group: Group, symmetry: str) -> sp.csr_array:
        found = [self._bubbles.integrals(*item, symmetry) for item in group.items() if len(item[1])]
        integrals = sum(row_sums(rows.T) for rows, _ in found)
        return sp.csr_array(np.atleast_2d(integrals) / sum(measure for _, measure in found))

    def _sharpening(self, weights: sp.csc_array, shares: sp.csr_array) -> sp.csr_array:
        """Return each flux sensor's share of the heat that enters at the Dirichlet bubbles.

        Where its boundary meets another Dirichlet one, the nodes' ``shares`` blur the border over
        a cell. The bubbles make up the difference, as a finer mesh would.
        """
        if not (terms := [Term(kind, nodes, 1.0) for kind, _, nodes in self._facets(self._held)]):
            return sp.csr_array((shares.shape[0], self._bubbles.count))
        mass, _ = self._bubbles.matrices(terms, self._model.symmetry)
        missing = sp.csr_array(weights @ self._on_facets(self._held) - shares @ mass.T)
        missing.data /= self._held_sizes[missing.indices]
        return missing

    def _on_facets(self, facets: np.ndarray, absolute: bool = False) -> sp.csr_array:
        """Return the bubbles' integrals over these facets, with a row for each of the surface's."""
        found = sp.csr_array((self._surface.count, self._bubbles.count))
        for kind, numbers, nodes in self._facets(facets):
            rows = self._bubbles.integrals(kind, nodes, self._model.symmetry, absolute)[0].tocoo()
            found += sp.csr_array((rows.data, (numbers[rows.row], rows.col)), shape=found.shape)
        return found

    def _facets(self, facets: np.ndarray) -> list[tuple[str, np.ndarray, np.ndarray]]:
        """Group the facets by type. Those of a 1D mesh are points, which have no bubbles."""
        return [group for group in self._surface.by_kind(facets) if group[0] != "vertex"]

    def _value(self, coefficient: Product) -> float:
        return coefficient.at(self._parameters)


def without_start(axis: WithStart, columns: np.ndarray) -> np.ndarray:
    """Drop the values at step 0, as nothing acts on a given initial state."""
    if not columns[0].any():
        return columns
    first = axis.expand(np.eye(axis.size, 1))
    first[0] = 0
    return columns + (axis.coordinates(first) - np.eye(axis.size, 1)) * columns[:1]


def on_axis(
    problem: "MeshProblem", solution: LinearSolution, terms: list[VectorTerm], size: int
) -> Field:
    """Return a sum of vectors times profiles on a solution's axis."""
    axis, parameters = cast(WithStart, solution.axis), problem.box.by_name(solution.mu)
    inputs, scheme = problem._inputs.waveforms, axis.rest.scheme
    time = np.zeros((scheme.steps + 1, len(terms)))
    for column, (coefficient, _, profile) in zip(time.T, terms, strict=True):
        scales, hats = zip(*by_knot((coefficient, profile), inputs), strict=True)
        column[:] = [scale.at(parameters) for scale in scales] @ sample(hats, inputs, scheme)
    space = np.reshape([vector for _, vector, _ in terms], (len(terms), size))
    return Field(axis.coordinates(time), space)


def _pair(matrix: sp.csr_array) -> Pair:
    mass, stiffness = (
        sp.csr_array((part, matrix.indices, matrix.indptr), shape=matrix.shape, copy=True)
        for part in (matrix.data.imag, matrix.data.real)
    )
    return mass, stiffness
