"""What a heat model consists of, free of any file format."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from trrbml.fem.mesh import Mesh
from trrbml.problem.coefficients import Product
from trrbml.problem.parameters import Parameter

Column = str | int


@dataclass(frozen=True)
class Signal:
    """A value, times a logged column if there is one."""

    scale: Product
    column: Column | None = None


@dataclass(frozen=True)
class Exchange:
    """An inflow of coefficient * (ambient - temperature)."""

    coefficient: Product
    ambient: Signal


@dataclass(frozen=True)
class Material:
    conductivity: Product
    capacity: Product


@dataclass(frozen=True)
class Region:
    material: Material | None = None
    supply: Signal | None = None
    """Heat per volume."""
    exchange: Exchange | None = None


@dataclass(frozen=True)
class Boundary:
    """Held at a ``temperature``; or else with a supply, an exchange, both or neither."""

    temperature: Signal | None = None
    supply: Signal | None = None
    """Inward heat per area."""
    exchange: Exchange | None = None

    @property
    def insulated(self) -> bool:
        return not (self.temperature or self.supply or self.exchange)


@dataclass(frozen=True)
class Sensor:
    """Exactly one field is set: a point, the group of a mean, or the boundary of a flux."""

    at: tuple[float, ...] | None = None
    region: str | None = None
    boundary: str | None = None
    flux: str | None = None


@dataclass(frozen=True, eq=False)
class HeatModel:
    """Every name of a group is the mesh's, and every name in a product is a parameter's."""

    mesh: Mesh
    symmetry: str
    """One of "planar", "cylindrical" and "spherical"."""
    parameters: Sequence[Parameter]
    regions: Mapping[str, Region]
    boundaries: Mapping[str, Boundary]
    sensors: Mapping[str, Sensor]
    initial: float | None
    """A uniform temperature, or None for the steady state."""


Series = tuple[np.ndarray, np.ndarray]
"""Rising times, and the values at them, none of which is missing."""
