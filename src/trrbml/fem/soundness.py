"""Check that a heat model is well posed. Each error names a place where it is not."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from trrbml import limits
from trrbml.errors import InputError
from trrbml.fem.contacts import Interface
from trrbml.fem.mesh import REST, position
from trrbml.fem.statement import HeatModel
from trrbml.fem.surface import Surface
from trrbml.problem.coefficients import Product
from trrbml.problem.laws import is_symbol

if TYPE_CHECKING:
    from trrbml.fem.body import Body

_DIMENSIONS = {"cylindrical": (1, 2), "spherical": (1,)}
"""Each symmetry applies to meshes of these dimensions."""
_MAX_SIZE = 1e30
"""The mesh's size in metres must lie between this and its inverse, or integrals overflow."""
_ROUNDING = 1e-9
"""A radius may be negative by this fraction of the largest one."""
_BYTES_PER_ENTRY = 40
"""Assembly takes about this much memory for each entry of a local matrix."""


def check_mesh(model: HeatModel) -> None:
    """Check that the mesh fits in memory, has a usable size, and suits its symmetry."""
    mesh = model.mesh
    entries = sum(cells.size * cells.shape[1] for cells in mesh.cells.values())
    limits.check_memory("[mesh]", _BYTES_PER_ENTRY * entries)
    if not 1 / _MAX_SIZE < (size := np.ptp(mesh.points, axis=0).max()) < _MAX_SIZE:
        raise InputError(f"[mesh]: a size of {size:g} m is beyond what can be computed")
    if model.symmetry == "planar":
        return
    if mesh.dimension not in (allowed := _DIMENSIONS[model.symmetry]):
        raise InputError(
            f'[mesh] symmetry: "{model.symmetry}" needs a '
            f"{' or '.join(f'{d}D' for d in allowed)} mesh, and this one is {mesh.dimension}D"
        )
    radii = mesh.points[:, 0]
    if radii.min() < -_ROUNDING * radii.max():
        place = position(mesh.points[radii.argmin()])
        raise InputError(f"[mesh] symmetry: x is the radius, but is negative at {place}")


def check_materials(model: HeatModel) -> None:
    """Check that each cell has exactly one material."""
    mesh, names = model.mesh, list(model.regions)
    rest = [] if REST in mesh.regions else [f"[regions.{REST}]"]
    for kind, cells in mesh.cells.items():
        owner = np.full(len(cells), -1)
        for index, (name, region) in enumerate(model.regions.items()):
            if region.material and (rows := mesh.regions[name].get(kind)) is not None:
                for row in rows[owner[rows] >= 0][:1]:
                    place = position(mesh.points[cells[row]].mean(axis=0))
                    raise InputError(
                        f"[regions.{names[owner[row]]}] and [regions.{name}]: they overlap, so the "
                        f"cell at {place} has two materials"
                        + "".join(f"; {r} stands for the cells that no other covers" for r in rest)
                    )
                owner[rows] = index
        for row in np.flatnonzero(owner < 0)[:1]:
            containing = [
                f"[regions.{n}]" for n, r in mesh.regions.items() if row in r.get(kind, ())
            ]
            choices = " or ".join(containing[:3] + rest)
            advice = [] if containing else ["it is in no region of the mesh"]
            advice += [f"give {choices} a conductivity and a capacity"] if choices else []
            place = position(mesh.points[cells[row]].mean(axis=0))
            raise InputError(
                "; ".join([f"[regions]: the cell at {place} has no material", *advice])
            )


def check_boundaries(model: HeatModel, surface: Surface) -> list[str]:
    """Check that a Dirichlet facet has no other condition, and return warnings on overlaps."""
    warnings, names = [], list(model.boundaries)
    owner = np.full(surface.count, -1)
    for index, (name, boundary) in enumerate(model.boundaries.items()):
        if boundary.insulated:
            continue
        facets = surface.facets[name]
        axis = surface.on_axis[facets]
        if axis.any() if boundary.constrained else axis.all():
            raise InputError(
                f"[boundaries.{name}]: at {surface.place(facets[np.argmax(axis)])} it lies at "
                "radius 0, where there is no area for heat to cross; leave it out, or give the "
                "body an inner radius"
            )
        for other in np.unique(owner[facets][owner[facets] >= 0]):
            place = surface.place(facets[np.argmax(owner[facets] == other)])
            both = f"[boundaries.{names[other]}] and [boundaries.{name}]: they overlap at {place}"
            if model.boundaries[names[other]].temperature != boundary.temperature:
                raise InputError(f"{both}, and a prescribed temperature allows no other condition")
            if not boundary.temperature:
                warnings.append(f"{both}, where the heat of both is added")
        owner[facets] = index
    return warnings


def check_ties(model: HeatModel) -> None:
    """Check that no boundary is both tied to a lumped node and given a temperature."""
    for name, boundary in model.boundaries.items():
        if boundary.tie is not None and boundary.temperature:
            raise InputError(
                f"[boundaries.{name}] temperature: the boundary is also tied to the node "
                f"{boundary.tie!r}; give the temperature to that node"
            )


def check_interfaces(surface: Surface, interfaces: list[Interface]) -> None:
    """Check that no condition or sensor lies in a contact, where it would have two sides."""
    for interface in interfaces if surface.count else ():
        inside = surface.within(np.vstack([interface.first, interface.second])) > 0
        for name, facets in surface.facets.items():
            for facet in facets[inside[facets]][:1]:
                raise InputError(
                    f"[links.{interface.name}]: at {surface.place(facet)} the boundary {name!r} "
                    "lies in this contact, which has two sides; a condition or a sensor cannot be "
                    "there"
                )


def check_determined(body: "Body") -> list[str]:
    """Check that the temperature of each connected part is determined, and return warnings."""
    model = body.model
    lowest = {parameter.name: parameter.lower for parameter in model.parameters}
    if (point := _undetermined(body, lambda value: value.factor != 0)) is not None:
        part = _described(body, point)
        if model.initial is None:
            raise InputError(
                f"[initial] temperature: there is no steady state, as {part} has no prescribed "
                "temperature, convection or loss; give a number instead"
            )
        section = "[regions]" if point < len(body.mesh.points) else "[nodes]"
        raise InputError(
            f"{section}: nothing sets the temperature of {part}: it has no capacity, prescribed "
            "temperature, convection or loss"
        )
    if all(bound > 0 for bound in lowest.values()):
        return []

    def stays_positive(value: Product) -> bool:
        return any(map(is_symbol, value.parameters)) or not value.at(lowest) <= 0

    if (point := _undetermined(body, stays_positive)) is None:
        return []
    lacking = "steady state" if model.initial is None else "definite temperature"
    place = _described(body, point).removeprefix("the part of the body at ")
    return [
        f"[parameters]: with coefficients at a `min` of 0, the body has no {lacking} at {place}; "
        "a fit that goes there fails, so prefer a small positive `min`"
    ]


def _described(body: "Body", point: int) -> str:
    if point < len(body.mesh.points):
        return f"the part of the body at {position(body.mesh.points[point])}"
    return f"the node {list(body.nodes)[point - len(body.mesh.points)]!r}"


def _undetermined(body: "Body", is_positive: Callable[[Product], bool]) -> int | None:
    """Return a point whose temperature nothing determines, if there is one.

    A conducting path must join each point to a Dirichlet or Robin condition, a loss, or a heat
    capacity with a known initial temperature. ``is_positive`` decides which coefficients count.
    """
    model, surface, mesh = body.model, body.surface, body.model.mesh
    determined, paths = np.zeros(body.size, bool), [np.empty((2, 0), int)]

    def join(first: np.ndarray | int, second: np.ndarray | int) -> None:
        paths.append(np.reshape(np.broadcast_arrays(first, second), (2, -1)))

    def stores(capacity: Product) -> bool:
        return model.initial is not None and is_positive(capacity)

    for name, region in model.regions.items():
        material, exchange = region.material, region.exchange
        loses = exchange and is_positive(exchange.coefficient)
        for kind, rows in mesh.regions[name].items():
            cells = mesh.cells[kind][rows]
            if loses or (material and stores(material.capacity)):
                determined[cells] = True
            elif material and any(map(is_positive, material.conductivity)):
                join(cells[:, :1], cells[:, 1:])
    for name, boundary in model.boundaries.items():
        points, exchange = surface.nodes_of(surface.facets[name]), boundary.exchange
        radiates = boundary.radiation and is_positive(boundary.radiation.emissivity)
        if boundary.temperature or radiates or (exchange and is_positive(exchange.coefficient)):
            determined[points] = True
        linked = [each.node for each in boundary.attachments if is_positive(each.conductance)]
        for other in linked if boundary.tie is None else [*linked, boundary.tie]:
            join(points, body.nodes[other])
    for name, node in model.nodes.items():
        determined[body.nodes[name]] = bool(node.temperature) or stores(node.capacity)
    if determined.all():
        return None
    for link in model.links.values():
        if link.conductance and is_positive(link.conductance):
            join(body.nodes[link.first], body.nodes[link.second])
    for interface in body.interfaces:
        if is_positive(interface.conductance):
            join(interface.first, interface.second)
    ends = np.hstack(paths)
    graph = sp.csr_array((np.ones(ends.shape[1]), tuple(ends)), shape=(body.size,) * 2)
    _, part = connected_components(graph, directed=False)
    undetermined = ~np.isin(part, part[determined])
    return int(np.argmax(undetermined)) if undetermined.any() else None
