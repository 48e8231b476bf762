"""Builds the general model of a body that is nonlinear, flows, or has coefficients that vary."""

from trrbml.fem.advection import add_advection
from trrbml.fem.assembly import Assembly
from trrbml.fem.body import Body
from trrbml.fem.calibration import Calibration
from trrbml.fem.equations import TermList
from trrbml.fem.grids import Grids
from trrbml.fem.measurements import Measurements
from trrbml.fem.nonlinear import add_laws
from trrbml.fem.tolerance import DEFAULT_TOLERANCE
from trrbml.problem.general import Equations


def general_equations(
    body: Body,
    assembly: Assembly,
    calibration: Calibration,
    measurements: Measurements,
    grids: Grids,
) -> Equations:
    """Add all other terms to the ``assembly`` of the body's linear part."""
    model = body.model
    terms = TermList(body, assembly, measurements.inputs, assembly.reference)
    add_laws(terms)
    add_advection(
        terms, not grids.has_automatic_mesh, None if grids.adaptive else measurements.grid.dt
    )
    for value, place in model.varying.items():
        terms.require_positive(place, value.expression())
    assert model.beyond_linear
    return Equations(
        terms.size,
        terms.terms,
        terms.functions,
        model.beyond_linear,
        model.initial is None,
        assembly.reference,
        *calibration.expressions(),
        terms.requirements,
        terms.notices,
        grids.tolerance or DEFAULT_TOLERANCE,
    )
