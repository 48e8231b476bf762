"""Brings a stated model into the form that is assembled, and checks that it is well posed."""

from dataclasses import replace

import numpy as np

from trrbml.fem import soundness
from trrbml.fem.conformity import conformity_warnings
from trrbml.fem.contacts import Interface, opened
from trrbml.fem.integrals import shape_integrals
from trrbml.fem.statement import Boundary, HeatModel, Region, Signal
from trrbml.fem.surface import Surface
from trrbml.problem.coefficients import Product


class Body:
    """A model whose mesh has a point for every temperature in the heat balance.

    Its ``model`` differs from the stated one in four ways. The mesh is opened along the contacts.
    Each lumped node is a further point, which no cell has. Every power of a region or a boundary
    has become part of its supply. A boundary that is tied to a held node has that temperature.
    """

    def __init__(self, stated: HeatModel) -> None:
        if stated.mesh.cells:
            soundness.check_mesh(stated)
            soundness.check_materials(stated)
        mesh, interfaces = opened(stated.mesh, stated.contacts)
        self.mesh = mesh
        """The opened mesh, without the lumped nodes."""
        self.interfaces: list[Interface] = interfaces
        self.nodes = {name: len(mesh.points) + i for i, name in enumerate(stated.nodes)}
        """The point of each lumped node."""
        self.size = len(mesh.points) + len(stated.nodes)
        if stated.nodes:  # They lie at the first point, so that the body's extent stays the same.
            anywhere = mesh.points[:1] if mesh.cells else np.zeros((1, 1))
            mesh = replace(mesh, points=np.vstack([mesh.points, *[anywhere] * len(stated.nodes)]))
        soundness.check_ties(stated)
        boundaries = {name: _untied(each, stated) for name, each in stated.boundaries.items()}
        model = replace(stated, mesh=mesh, boundaries=boundaries)
        watched = [n for s in model.sensors.values() for n in (s.boundary, s.flux) if n is not None]
        self.surface = surface = Surface(mesh, [*boundaries, *watched], model.symmetry)
        self.warnings = soundness.check_boundaries(model, surface)
        soundness.check_interfaces(surface, interfaces)
        self.model = replace(
            model,
            regions={name: _spread_in(name, model) for name in model.regions},
            boundaries={name: _spread_on(name, each, surface) for name, each in boundaries.items()},
        )
        self.warnings += soundness.check_determined(self) + conformity_warnings(self.mesh)


def _untied(boundary: Boundary, model: HeatModel) -> Boundary:
    held = boundary.tie is not None and model.nodes[boundary.tie].temperature
    return replace(boundary, temperature=held, tie=None) if held else boundary


def _spread_in(name: str, model: HeatModel) -> Region:
    region, mesh = model.regions[name], model.mesh
    if region.power is None:
        return region
    volume = sum(
        shape_integrals(mesh.points, kind, mesh.cells[kind][rows], model.symmetry).sum()
        for kind, rows in mesh.regions[name].items()
    )
    return replace(region, supply=_supply(region.supply, region.power, volume), power=None)


def _spread_on(name: str, boundary: Boundary, surface: Surface) -> Boundary:
    if boundary.power is None:
        return boundary
    area = surface.areas[surface.facets[name]].sum()
    return replace(boundary, supply=_supply(boundary.supply, boundary.power, area), power=None)


def _supply(density: Signal | None, power: Signal, measure: float) -> Signal:
    spread = power.times(Product(float(1 / measure)))
    return Signal((*(density.terms if density else ()), *spread.terms))
