"""Heat that enters a region or a boundary: a source or Neumann term, and a Robin term."""

import scipy.sparse as sp

from trrbml.fem.profiles import parts
from trrbml.fem.statement import Boundary, Region
from trrbml.fem.sums import MatrixSum, VectorSum
from trrbml.problem.coefficients import Product


def add_inflow(
    group: Region | Boundary,
    unit_mass: sp.coo_array,
    reference: float,
    stiffness: MatrixSum,
    loads: VectorSum,
) -> None:
    """Add a group's supply and exchange, given its mass matrix for a unit coefficient."""
    if group.supply:
        loads.add(Product(), parts(group.supply), unit_mass.data, unit_mass.row)
    if exchange := group.exchange:
        stiffness.add(exchange.coefficient, unit_mass)
        ambient = parts(exchange.ambient, reference)
        loads.add(exchange.coefficient, ambient, unit_mass.data, unit_mass.row)
