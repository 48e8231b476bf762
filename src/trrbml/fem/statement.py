"""These classes describe a heat model, independently of any file format."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from trrbml.fem.mesh import Mesh
from trrbml.problem.coefficients import Product
from trrbml.problem.parameters import Parameter

Column = str | int


@dataclass(frozen=True)
class Signal:
    """A signal is a value, times a logged column if there is one."""

    scale: Product
    column: Column | None = None


@dataclass(frozen=True)
class Exchange:
    """An exchange is a heat inflow of coefficient * (ambient - temperature)."""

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
    """The supply is a heat source, in W/m³."""
    exchange: Exchange | None = None


@dataclass(frozen=True)
class Boundary:
    """A boundary has a Dirichlet ``temperature``, or a Neumann ``supply`` and a Robin ``exchange``.

    With none of them it is insulated.
    """

    temperature: Signal | None = None
    supply: Signal | None = None
    """The supply is an inward heat flux, in W/m²."""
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
    """A heat model is a mesh with its materials, boundary conditions and sensors.

    Its names have been checked: each group is the mesh's, and each name in a product is a
    parameter's.
    """

    mesh: Mesh
    symmetry: str
    """The symmetry is "planar", "cylindrical" or "spherical"."""
    parameters: Sequence[Parameter]
    regions: Mapping[str, Region]
    boundaries: Mapping[str, Boundary]
    sensors: Mapping[str, Sensor]
    initial: float | None
    """The initial temperature is this uniform value, or the steady state if it is None."""


Series = tuple[np.ndarray, np.ndarray]
"""A series is a pair of increasing times and the values at them, none of which is missing."""
