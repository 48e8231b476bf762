"""The terms that depend on the temperature through a law.

Each law is applied at the nodes of its region, and multiplied by the matrix of a unit coefficient.
For a capacity and a conductivity that is their integral, so that heat is conserved exactly.
"""

import copy
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from trrbml.fem.body import Body
from trrbml.fem.equations import TermList, summed
from trrbml.fem.integrals import cell_matrices, shape_products
from trrbml.fem.profiles import Profile
from trrbml.fem.statement import Boundary, HeatModel, Material, Radiation, Region, Signal
from trrbml.problem.coefficients import Product
from trrbml.problem.expressions import Expression
from trrbml.problem.general import Condition
from trrbml.problem.laws import TEMPERATURE, FormulaLaw, RampLaw, TableLaw

STEFAN_BOLTZMANN = 5.670374419e-8
_LEAST_SHARE = 1e-3
"""A cell's mass is lumped by its rows' sums if each has this share of their mean."""
_Group = TypeVar("_Group", Region, Boundary)


def linear_part(body: Body) -> Body:
    """Return the body with zero in place of each law."""
    model = body.model

    def constant(value: Product) -> Product:
        return Product(0.0) if model.is_law(value) else value

    def known(signal: Signal | None) -> Signal | None:
        return signal and Signal(tuple(term for term in signal.terms if not model.is_law(term[0])))

    def group(each: _Group) -> _Group:
        exchange = each.exchange and replace(
            each.exchange, coefficient=constant(each.exchange.coefficient)
        )
        return replace(each, supply=known(each.supply), exchange=exchange)

    def material(given: Material | None) -> Material | None:
        return given and Material(
            tuple(map(constant, given.conductivity)), constant(given.capacity)
        )

    part = copy.copy(body)
    part.model = replace(
        model,
        regions={
            n: replace(group(r), material=material(r.material)) for n, r in model.regions.items()
        },
        boundaries={name: group(boundary) for name, boundary in model.boundaries.items()},
        nodes={
            n: replace(e, capacity=constant(e.capacity), power=known(e.power))
            for n, e in model.nodes.items()
        },
    )
    return part


def add_laws(terms: TermList) -> None:
    body, model = terms.body, terms.model
    for name, region in model.regions.items():
        _add_region(terms, f"[regions.{name}]", name, region)
    for name, boundary in model.boundaries.items():
        if boundary.radiation or _has_inflow_laws(model, boundary):
            place, mass = f"[boundaries.{name}]", summed(body.surface.mass(name))
            _add_inflow(
                terms, (f"{place} flux", f"{place} convection coefficient"), boundary, mass, name
            )
            if boundary.radiation:
                _add_radiation(terms, f"{place} radiation", boundary.radiation, mass, name)
    for name, node in model.nodes.items():
        at = [body.nodes[name]]
        unit, place = (
            sp.csr_array((np.ones(1), (at, at)), shape=(body.size,) * 2),
            f"[nodes.{name}]",
        )
        if model.is_law(node.capacity):
            settings = terms.split(f"{place} capacity", node.capacity, signed=False)
            terms.add("storage", unit, integrated=True, **settings)
        _add_inflow(terms, (f"{place} power", ""), Region(supply=node.power), unit)


def _add_region(terms: TermList, place: str, name: str, region: Region) -> None:
    model, material, mesh = terms.model, region.material, terms.model.mesh
    conductivities = material.conductivity if material else ()
    stores = material is not None and model.is_law(material.capacity)
    if not (
        stores
        or region.latent
        or any(map(model.is_law, conductivities))
        or _has_inflow_laws(model, region)
    ):
        return
    masses, stiffnesses = [], []
    for kind, rows, lacking in terms.assembly.initial.groups(mesh.regions[name]):
        cells = mesh.cells[kind][rows]
        found = list(
            cell_matrices(mesh.points, kind, cells, model.symmetry, len(conductivities) > 1)
        )
        masses.append(mass := summed(each[0] for each in found))
        stiffnesses += [each[1:] for each in found]
        if material and stores:
            settings = terms.split(f"{place} capacity", material.capacity, signed=False)
            terms.add("storage", mass, at_start=lacking, integrated=True, **settings)
        if latent := region.latent:
            law = RampLaw((latent.first.expression(), latent.last.expression()))
            settings = {"scale": latent.heat.expression(), "law": law, "place": f"{place} latent"}
            terms.add("storage", _lumped(model, kind, cells), at_start=lacking, **settings)
    for axis, conductivity in enumerate(conductivities):
        if model.is_law(conductivity):
            settings = terms.split(f"{place} conductivity", conductivity, signed=False)
            terms.add(
                "conduction",
                summed(each[axis] for each in stiffnesses),
                integrated=True,
                **settings,
            )
    _add_inflow(terms, (f"{place} source", f"{place} loss coefficient"), region, summed(masses))


def _lumped(model: HeatModel, kind: str, cells: np.ndarray) -> sp.csr_array:
    """Return a diagonal mass matrix. With it a melting node cools no neighbour below its range.

    Where the rows' sums are not all positive, as in second-order simplices, the diagonal is scaled
    to the cell's volume (Hinton, Rock and Zienkiewicz, 1976).
    """
    products = shape_products(model.mesh.points, kind, cells, model.symmetry)
    sums, diagonals = products.sum(axis=2), np.einsum("cii->ci", products)
    scaled = diagonals * (sums.sum(axis=1) / diagonals.sum(axis=1))[:, None]
    positive = sums.min(axis=1) > _LEAST_SHARE * sums.mean(axis=1)
    weights = np.where(positive[:, None], sums, scaled).ravel()
    return sp.diags_array(np.bincount(cells.ravel(), weights, len(model.mesh.points)), format="csr")


def _has_inflow_laws(model: HeatModel, group: Region | Boundary) -> bool:
    values = [scale for scale, _ in group.supply.terms] if group.supply else []
    return any(map(model.is_law, values + ([group.exchange.coefficient] if group.exchange else [])))


def _add_inflow(
    terms: TermList,
    places: tuple[str, str],
    group: Region | Boundary,
    mass: sp.csr_array,
    boundary: str | None = None,
) -> None:
    for product, driver in group.supply.terms if group.supply else ():
        if terms.model.is_law(product):
            settings = terms.split(places[0], product, signed=True)
            settings["scale"] *= terms.expression([(Product(-1.0), Profile(driver))])
            terms.add("exchange", mass, boundary, **settings)
    if (exchange := group.exchange) and terms.model.is_law(exchange.coefficient):
        settings = terms.split(places[1], exchange.coefficient, signed=False)
        terms.add("exchange", mass, boundary, ambient=terms.change(exchange.ambient), **settings)


def _add_radiation(
    terms: TermList, place: str, radiation: Radiation, mass: sp.csr_array, boundary: str
) -> None:
    """Subtract the reference's fourth power from both, so that a small difference keeps digits."""
    zero, emissivity = terms.model.absolute_zero, radiation.emissivity
    assert zero is not None
    level, change = terms.reference - zero, terms.change(radiation.ambient)
    words = f"{place} ambient: is below absolute zero at {{when}}; check `temperature_unit`"
    terms.requirements.append(Condition(-change, level, words))
    if (formula := terms.formula(emissivity)).names:
        words = f"{place} emissivity: reaches {{value}}, but no surface has more than 1"
        terms.notices.append(Condition(formula, 1.0, words, (f"{place} emissivity",)))
    own = (
        Expression.applied("max", Expression.of(TEMPERATURE), Expression.of(zero)) - terms.reference
    )
    emitted, received = (STEFAN_BOLTZMANN * _fourth_power(level, each) for each in (own, change))
    settings: dict[str, Any] = {"scale": emissivity.expression(), "place": place}
    if terms.model.is_law(emissivity):
        settings = terms.split(f"{place} emissivity", emissivity, signed=False)
        terms.add("exchange", mass, boundary, **settings | {"scale": -settings["scale"] * received})
        law = settings["law"]
        emitted *= law.expression() if isinstance(law, TableLaw) else law.expression
    else:
        terms.add_load(-settings["scale"] * received, mass, boundary)
    settings.update(law=FormulaLaw(emitted), signed=True, coldest=zero)
    terms.add("exchange", mass, boundary, **settings)


def _fourth_power(level: float, change: Expression) -> Expression:
    """Return (level + change)^4 - level^4."""
    return change * (change + 2 * level) * ((change + level) ** 2.0 + level**2)
