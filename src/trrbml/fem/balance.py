"""The heat balance M du/dt + A u = f at every node, for the change u from a reference temperature.

At a Dirichlet node the balance does not hold: what it lacks is the heat that enters there.
"""

from trrbml.fem.body import Body
from trrbml.fem.dirichlet import Dirichlet
from trrbml.fem.inflow import add_inflow
from trrbml.fem.initial import InitialState
from trrbml.fem.links import add_links, add_nodes
from trrbml.fem.material import add_material, unit_matrices
from trrbml.fem.sums import MatrixSum, VectorSum


class Balance:
    """The sums of all terms, before the known temperatures are eliminated."""

    def __init__(self, body: Body, reference: float) -> None:
        self.reference, model, size = reference, body.model, body.size
        mass, stiffness, loads = MatrixSum(size, size), MatrixSum(size, size), VectorSum(size)
        for region, unit_mass, unit_stiffnesses in unit_matrices(model):
            add_inflow(region, unit_mass, reference, stiffness, loads)
            if region.material:
                add_material(region.material, unit_mass, unit_stiffnesses, mass, stiffness)
        for name, boundary in model.boundaries.items():
            for unit_mass in (
                body.surface.mass(name) if boundary.supply or boundary.exchange else ()
            ):
                add_inflow(boundary, unit_mass, reference, stiffness, loads)
        add_nodes(body, mass, loads)
        add_links(body, stiffness)
        self.initial = InitialState(body, reference)
        self.initial.add_impulses(loads)
        self.mass, self.stiffness, self.loads = mass.terms(), stiffness.terms(), loads.terms()
        self.dirichlet = Dirichlet(body, reference, self.initial.lift)
