"""The heat that a flow carries, and the diffusion that keeps it from oscillating on coarse cells.

Central differences, which Galerkin's method amounts to, oscillate once the cell Péclet number
|a| h / (2 k) exceeds one. On a mesh of the user's, such cells get the conductivity |a| h / 2 along
that axis, as in Spalding's hybrid scheme, and a warning says so. Automatic meshes are
refined instead. A conductivity that is a law gets a law added, for each temperature's own number.
"""

from typing import Any

import numpy as np

from trrbml.fem.elements import reference
from trrbml.fem.equations import TermList, summed
from trrbml.fem.integrals import advection_matrices, cell_matrices
from trrbml.fem.statement import Region
from trrbml.problem.expressions import Expression
from trrbml.problem.general import Condition
from trrbml.problem.laws import TEMPERATURE, FormulaLaw

_ONSET = 0.9
"""The added diffusion sets in smoothly from this cell Péclet number."""
_CLASSES_PER_OCTAVE = 3
"""Cells whose lengths differ by less than this root of two share one added diffusion."""
_EULER_SHARE = 0.25
"""Implicit Euler adds a diffusion of its own, which draws a warning beyond this share."""
_TINY = 1e-150


def add_advection(terms: TermList, stabilised: bool, euler_step: float | None) -> None:
    model, mesh = terms.model, terms.model.mesh
    for name, region in model.regions.items():
        place, groups = f"[regions.{name}] advection", mesh.regions[name].items()
        laws = f"[regions.{name}] conductivity", f"[regions.{name}] capacity"
        for axis, flow in enumerate(region.advection):
            if not flow.factor:
                continue
            pieces = (
                piece
                for kind, rows in groups
                for piece in advection_matrices(
                    mesh.points, kind, mesh.cells[kind][rows], model.symmetry, axis
                )
            )
            terms.add("transport", summed(pieces), scale=flow.expression(), place=place)
            conductivity, capacity = _material(terms, region, axis)
            speed = Expression.applied("abs", flow.expression())
            if stabilised:
                _stabilise(terms, name, axis, speed, conductivity, laws)
            if euler_step:
                words = (
                    f"{place}: implicit Euler steps of {euler_step:.6g} s smear a moving front as "
                    "{value} times the conductivity would; use shorter steps, or "
                    'scheme = "adaptive"'
                )
                added = speed * speed * euler_step / (2 * capacity * conductivity + _TINY)
                bounded = Expression.applied("min", added, Expression.of(1e99))
                terms.notices.append(Condition(bounded, _EULER_SHARE, words, laws))


def _stabilise(
    terms: TermList,
    name: str,
    axis: int,
    speed: Expression,
    conductivity: Expression,
    laws: tuple[str, ...],
) -> None:
    model, mesh, place = terms.model, terms.model.mesh, f"[regions.{name}] advection"
    longest = 0.0
    for kind, rows in mesh.regions[name].items():
        cells = mesh.cells[kind][rows]
        order = 1 + (cells.shape[1] > reference(kind).corners)
        lengths = np.ptp(mesh.points[cells, axis], axis=1) / order
        classes = np.floor(_CLASSES_PER_OCTAVE * np.log2(lengths.max() / lengths)).astype(int)
        for own in (classes == each for each in np.unique(classes)):
            upwind = speed * (float(lengths[own].max()) / 2)
            excess = Expression.applied("max", upwind - _ONSET * conductivity, Expression.of(0.0))
            added = excess * excess / (excess + (1 - _ONSET) * conductivity + _TINY)
            found = cell_matrices(mesh.points, kind, cells[own], model.symmetry, by_axis=True)
            settings: dict[str, Any] = {"scale": added, "optional": True}
            if TEMPERATURE in conductivity.names:
                settings = {
                    "scale": Expression.of(1.0),
                    "law": FormulaLaw(added),
                    "integrated": True,
                    "signed": False,
                    "onset": Condition(excess, 0.0, "", laws),
                }
            matrix = summed(each[1 + axis] for each in found)
            terms.add("conduction", matrix, place=place, **settings)
        longest = max(longest, float(lengths.max()))
    along = f" along {'xyz'[axis]}" * (mesh.dimension > 1)
    words = (
        f"{place}: the cell Péclet number{along} reaches {{value}}. Above 1, diffusion is added to "
        "prevent oscillations, which smears fronts and hides the true conductivity; use cells that "
        "are shorter by that factor, or leave `cells` out"
    )
    peclet = speed * (longest / 2) / (conductivity + _TINY)
    terms.notices.append(Condition(peclet, 1.0, words, laws))


def _material(terms: TermList, region: Region, axis: int) -> tuple[Expression, Expression]:
    """Return the conductivity along an axis, and the capacity, as formulas."""
    assert region.material
    conductivities = region.material.conductivity
    values = conductivities[axis % len(conductivities)], region.material.capacity
    conductivity, capacity = (Expression.applied("abs", terms.formula(value)) for value in values)
    return conductivity, capacity
