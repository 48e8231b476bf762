"""Check that a heat model is well posed. Each error names a place where it is not."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from trrbml import limits
from trrbml.errors import InputError
from trrbml.fem.mesh import REST, position
from trrbml.fem.statement import HeatModel
from trrbml.fem.surface import Surface
from trrbml.problem.coefficients import Product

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
        if axis.any() if boundary.temperature else axis.all():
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


def check_determined(model: HeatModel, surface: Surface) -> list[str]:
    """Check that the temperature of each connected part is determined, and return warnings."""
    lowest = {parameter.name: parameter.lower for parameter in model.parameters}
    if place := _undetermined_place(model, surface, lambda value: value.factor > 0):
        if model.initial is None:
            raise InputError(
                f"[initial] temperature: there is no steady state, as the part of the body at "
                f"{place} has no prescribed temperature, convection or loss; give a number instead"
            )
        raise InputError(
            f"[regions]: nothing sets the temperature of the part of the body at {place}: it has "
            "no capacity, prescribed temperature, convection or loss"
        )
    if all(bound > 0 for bound in lowest.values()):
        return []
    place = _undetermined_place(
        model, surface, lambda v: v.factor > 0 and all(lowest[n] for n in v.names)
    )
    lacking = "steady state" if model.initial is None else "definite temperature"
    warning = (
        f"[parameters]: with coefficients at a `min` of 0, the body has no {lacking} at {place}; "
        "a fit that goes there fails, so prefer a small positive `min`"
    )
    return [warning] if place else []


def _undetermined_place(
    model: HeatModel, surface: Surface, is_positive: Callable[[Product], bool]
) -> str | None:
    """Return a point whose temperature nothing determines, if there is one.

    A conducting path must join each point to a Dirichlet or Robin condition, a loss, or a heat
    capacity with a known initial temperature. ``is_positive`` decides which coefficients count.
    """
    mesh, size = model.mesh, len(model.mesh.points)
    determined, links = np.zeros(size, bool), [np.empty((2, 0), int)]
    for name, region in model.regions.items():
        material, exchange = region.material, region.exchange
        stores = model.initial is not None and material and is_positive(material.capacity)
        for kind, rows in mesh.regions[name].items():
            cells = mesh.cells[kind][rows]
            if stores or (exchange and is_positive(exchange.coefficient)):
                determined[cells] = True
            elif material and is_positive(material.conductivity):
                links += [np.array([cells[:, 0], nodes]) for nodes in cells.T[1:]]
    for name, boundary in model.boundaries.items():
        if boundary.temperature or (
            boundary.exchange and is_positive(boundary.exchange.coefficient)
        ):
            determined[surface.nodes[surface.facets[name]].indices] = True
    if determined.all():
        return None
    ends = np.hstack(links)
    graph = sp.csr_array((np.ones(ends.shape[1]), tuple(ends)), shape=(size, size))
    _, part = connected_components(graph, directed=False)
    undetermined = ~np.isin(part, part[determined])
    return position(mesh.points[np.argmax(undetermined)]) if undetermined.any() else None
