"""The heat balance M du/dt + A u = f at every node, for the change u from a reference temperature.

At a Dirichlet node the balance does not hold: what it lacks is the heat that enters there.
"""

from trrbml.fem.dirichlet import Dirichlet
from trrbml.fem.inflow import add_inflow
from trrbml.fem.material import add_material, unit_matrices
from trrbml.fem.statement import HeatModel
from trrbml.fem.sums import MatrixSum, VectorSum
from trrbml.fem.surface import Surface


class Balance:
    """The sums of all terms, before the Dirichlet nodes are eliminated."""

    def __init__(self, model: HeatModel, surface: Surface, reference: float) -> None:
        self.reference, size = reference, len(model.mesh.points)
        mass, stiffness, loads = MatrixSum(size, size), MatrixSum(size, size), VectorSum(size)
        for region, unit_mass, unit_stiffness in unit_matrices(model):
            add_inflow(region, unit_mass, reference, stiffness, loads)
            if region.material:
                add_material(region.material, unit_mass, unit_stiffness, mass, stiffness)
        for name, boundary in model.boundaries.items():
            for unit_mass in surface.mass(name) if boundary.supply or boundary.exchange else ():
                add_inflow(boundary, unit_mass, reference, stiffness, loads)
        self.mass, self.stiffness, self.loads = mass.terms(), stiffness.terms(), loads.terms()
        self.dirichlet = Dirichlet(model, surface, reference)
