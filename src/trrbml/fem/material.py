"""The heat that a region's material stores and conducts."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from trrbml.fem.integrals import cell_matrices
from trrbml.fem.statement import HeatModel, Material, Region
from trrbml.fem.sums import MatrixSum


def unit_matrices(model: HeatModel) -> Iterator[tuple[Region, sp.coo_array, list[sp.coo_array]]]:
    """Yield pieces of each region's unit mass matrix, and of a stiffness for each conductivity."""
    alike = defaultdict(list)
    for name, region in model.regions.items():
        for kind, rows in model.mesh.regions[name].items():
            alike[region, kind].append(rows)
    for (region, kind), groups in alike.items():
        cells = model.mesh.cells[kind][np.concatenate(groups)]
        by_axis = region.material is not None and len(region.material.conductivity) > 1
        for mass, *rest in cell_matrices(model.mesh.points, kind, cells, model.symmetry, by_axis):
            yield region, mass, rest


def add_material(
    material: Material,
    unit_mass: sp.coo_array,
    unit_stiffnesses: list[sp.coo_array],
    mass: MatrixSum,
    stiffness: MatrixSum,
) -> None:
    mass.add(material.capacity, unit_mass)
    for conductivity, unit in zip(material.conductivity, unit_stiffnesses, strict=True):
        stiffness.add(conductivity, unit)
