"""The heat balance M du/dt + A u = f at every node, for the change u from a reference temperature.

At a held node the balance does not hold: what it lacks is the heat that enters there.
"""

from collections import defaultdict
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from trrbml.fem.integrals import cell_matrices
from trrbml.fem.profiles import parts
from trrbml.fem.statement import Boundary, HeatModel, Region
from trrbml.fem.sums import MatrixSum, VectorSum
from trrbml.fem.surface import Surface
from trrbml.problem.coefficients import Product

Matrices = list[tuple[Product, sp.csr_array]]


class Balance:
    def __init__(self, model: HeatModel, surface: Surface, reference: float) -> None:
        self.reference = reference
        mesh, size = model.mesh, len(model.mesh.points)
        mass, stiffness, loads = MatrixSum(size, size), MatrixSum(size, size), VectorSum(size)

        def add_inflow(group: Region | Boundary, unit: sp.coo_array) -> None:
            if group.supply:
                loads.add(Product(), parts(group.supply), unit.data, unit.row)
            if exchange := group.exchange:
                stiffness.add(exchange.coefficient, unit)
                ambient = parts(exchange.ambient, reference)
                loads.add(exchange.coefficient, ambient, unit.data, unit.row)

        alike = defaultdict(list)
        for name, region in model.regions.items():
            for kind, rows in mesh.regions[name].items():
                alike[region, kind].append(rows)
        for (region, kind), groups in alike.items():
            cells = mesh.cells[kind][np.concatenate(groups)]
            for unit, conduction in cell_matrices(mesh.points, kind, cells, model.symmetry):
                add_inflow(region, unit)
                if region.material:
                    mass.add(region.material.capacity, unit)
                    stiffness.add(region.material.conductivity, conduction)
        for name, boundary in model.boundaries.items():
            for unit in surface.mass(name) if boundary.supply or boundary.exchange else ():
                add_inflow(boundary, unit)
        self.mass, self.stiffness, self.loads = mass.terms(), stiffness.terms(), loads.terms()
        self._hold(model, surface)

    def eliminated(self, matrices: Matrices, into: VectorSum, sign: float, rate: bool) -> Matrices:
        """The columns of the free nodes. What the held ones give goes ``into`` a sum of vectors."""
        for coefficient, matrix in matrices:
            columns = matrix[:, self.held]
            for scale, values, profile in self.prescribed:
                signal = [(scale, replace(profile, rate=rate))]
                into.add(coefficient, signal, sign * (columns @ values))
        kept = [(coefficient, matrix[:, self.free]) for coefficient, matrix in matrices]
        return [term for term in kept if term[1].count_nonzero()]

    def _hold(self, model: HeatModel, surface: Surface) -> None:
        """Where boundaries with different temperatures meet, a node takes their mean."""
        facets = defaultdict(list)
        for name, boundary in model.boundaries.items():
            if boundary.temperature:
                facets[boundary.temperature].append(surface.facets[name])
        nodes = {
            signal: np.unique(surface.nodes[np.concatenate(groups)].indices)
            for signal, groups in facets.items()
        }
        self.claims = np.zeros(len(model.mesh.points), int)
        """For each node, how many different signals hold it."""
        for group in nodes.values():
            self.claims[group] += 1
        self.held, self.free = np.flatnonzero(self.claims), np.flatnonzero(self.claims == 0)
        prescribed = VectorSum(len(self.held))
        for signal, group in nodes.items():
            change = parts(signal, self.reference, delayed=model.initial is not None)
            rows = np.searchsorted(self.held, group)
            prescribed.add(Product(), change, 1 / self.claims[group], rows)
        self.prescribed = prescribed.terms()
        """The changes at the held nodes."""
