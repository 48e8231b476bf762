"""These classes describe a heat model, independently of any file format."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from trrbml.fem.mesh import Mesh
from trrbml.problem.coefficients import Product
from trrbml.problem.expressions import Expression
from trrbml.problem.laws import TEMPERATURE, TableLaw, is_symbol
from trrbml.problem.parameters import Parameter
from trrbml.problem.quantities import Quantities

if TYPE_CHECKING:
    from trrbml.fem.variations import Recipe

Column = str | int

TIME = "t"
"""The variable of an expression in time."""


@dataclass(frozen=True)
class Logged:
    """A column of the log with this name."""

    log: str
    column: Column


@dataclass(frozen=True)
class Tabulated:
    """A function that is linear between points and constant beyond. A repeated time is a jump."""

    times: tuple[float, ...]
    values: tuple[float, ...]


@dataclass(frozen=True)
class Fitted:
    """The unknown history with this name."""

    name: str


@dataclass(frozen=True)
class Shaped:
    """An expression in time whose shape depends on parameters, such as exp(-t / tau)."""

    expression: Expression


Driver = Logged | Tabulated | Expression | Fitted | Shaped
"""A function of time on the user's clock."""


@dataclass(frozen=True)
class Signal:
    """A signal is a sum of terms, each a value times a function of time if it has one."""

    terms: tuple[tuple[Product, Driver | None], ...]

    @classmethod
    def constant(cls, value: Product) -> "Signal":
        return cls(((value, None),))

    @property
    def varies(self) -> bool:
        return any(driver or any(map(is_symbol, a.parameters)) for a, driver in self.terms)

    @property
    def is_known(self) -> bool:
        """Whether it does not depend on the parameters."""
        return not any(a.parameters or isinstance(driver, Fitted) for a, driver in self.terms)

    def times(self, factor: Product) -> "Signal":
        return Signal(tuple((factor * scale, driver) for scale, driver in self.terms))


@dataclass(frozen=True)
class Exchange:
    """An exchange is a heat inflow of coefficient * (ambient - temperature)."""

    coefficient: Product
    ambient: Signal


@dataclass(frozen=True)
class Radiation:
    """A grey surface exchanges heat with surroundings at the ambient temperature."""

    emissivity: Product
    ambient: Signal


@dataclass(frozen=True)
class Latent:
    """A heat, in J/m³, that is taken up evenly between two temperatures."""

    heat: Product
    first: Product
    last: Product


@dataclass(frozen=True)
class Material:
    conductivity: tuple[Product, ...]
    """There is one conductivity for all directions, or one along each axis."""
    capacity: Product


@dataclass(frozen=True)
class Region:
    material: Material | None = None
    supply: Signal | None = None
    """The supply is a heat source, in W/m³."""
    exchange: Exchange | None = None
    power: Signal | None = None
    """This is a further source, in W, which is spread evenly."""
    initial: Product | None = None
    latent: Latent | None = None
    advection: tuple[Product, ...] = ()
    """The fluid's capacity times its velocity, along each axis."""


@dataclass(frozen=True)
class Attachment:
    """A boundary's link to a lumped node, with a conductance in W/(m² K)."""

    node: str
    conductance: Product


@dataclass(frozen=True)
class Boundary:
    """A boundary has a Dirichlet ``temperature``, or a Neumann ``supply`` and a Robin ``exchange``.

    With none of them, and no link to a lumped node, it is insulated.
    """

    temperature: Signal | None = None
    supply: Signal | None = None
    """The supply is an inward heat flux, in W/m²."""
    exchange: Exchange | None = None
    power: Signal | None = None
    """This is a further inflow, in W, which is spread evenly."""
    attachments: tuple[Attachment, ...] = ()
    tie: str | None = None
    """The whole boundary has the temperature of this lumped node."""
    radiation: Radiation | None = None

    @property
    def constrained(self) -> bool:
        """Whether its temperature is set from outside the mesh."""
        return bool(self.temperature) or self.tie is not None

    @property
    def insulated(self) -> bool:
        inflow = self.supply or self.exchange or self.power or self.attachments or self.radiation
        return not (self.constrained or inflow)


@dataclass(frozen=True)
class Node:
    """A lumped node is a body of one temperature. It is held if that is given."""

    capacity: Product = field(default_factory=lambda: Product(0.0))
    power: Signal | None = None
    initial: Product | None = None
    temperature: Signal | None = None


@dataclass(frozen=True)
class Link:
    """A conductance between two lumped nodes, in W/K, or between two regions, in W/(m² K)."""

    first: str
    second: str
    conductance: Product | None
    """None stands for a perfect contact between regions."""


@dataclass(frozen=True)
class Sensor:
    """One of the first five fields is set: a point, a mean's group, a flux's boundary or a node.

    The sensor follows that with the time constant ``lag``, and reads gain times it plus the offset.
    """

    at: tuple[float, ...] | None = None
    region: str | None = None
    boundary: str | None = None
    flux: str | None = None
    node: str | None = None
    gain: Product = field(default_factory=Product)
    offset: Product = field(default_factory=lambda: Product(0.0))
    lag: Product | None = None


@dataclass(frozen=True)
class Anchors:
    """A temperature that is linear in x between rising positions, and constant beyond."""

    positions: tuple[float, ...]
    values: tuple[Signal, ...]
    """None of these varies in time."""


@dataclass(frozen=True, eq=False)
class HeatModel:
    """A heat model is a mesh and lumped nodes, with their materials, conditions and sensors.

    Its names have been checked: each group is the mesh's, and each name in a product is a
    parameter's. In a model that is ``beyond_linear``, it may also be one of the ``symbols``, or
    the temperature.
    """

    mesh: Mesh
    """A model of lumped nodes alone has a mesh without cells."""
    symmetry: str
    """The symmetry is "planar", "cylindrical" or "spherical"."""
    parameters: Sequence[Parameter]
    regions: Mapping[str, Region]
    boundaries: Mapping[str, Boundary]
    sensors: Mapping[str, Sensor]
    initial: Product | Anchors | None
    """The initial temperature of all that has none of its own. None is the steady state."""
    nodes: Mapping[str, Node] = field(default_factory=dict)
    links: Mapping[str, Link] = field(default_factory=dict)
    """The links between two lumped nodes."""
    contacts: Mapping[str, Link] = field(default_factory=dict)
    """The links between two regions."""
    quantities: Quantities = field(default_factory=Quantities)
    beyond_linear: str | None = None
    """A clause that says what takes the model beyond the paper's equations, if anything does."""
    symbols: Mapping[str, Driver | TableLaw] = field(default_factory=dict)
    varying: Mapping[Product, str] = field(default_factory=dict)
    """The coefficients that vary in time alone and must not turn negative, with their places."""
    absolute_zero: float | None = None
    input_sigmas: Mapping[Logged, float] = field(default_factory=dict)
    """The stated noise of logged inputs, in their columns' own units."""
    recipe: "Recipe | None" = None
    """What the model was made from."""

    def is_law(self, value: Product) -> bool:
        """Tell whether a coefficient depends on the temperature."""
        names = value.parameters
        return any(n == TEMPERATURE or isinstance(self.symbols.get(n), TableLaw) for n in names)

    def outer_temperatures(self) -> Iterator[Signal]:
        """Yield the prescribed and the ambient temperatures."""
        groups: list[Boundary | Region] = [*self.boundaries.values(), *self.regions.values()]
        yield from (b.temperature for b in self.boundaries.values() if b.temperature)
        yield from (group.exchange.ambient for group in groups if group.exchange)
        yield from (b.radiation.ambient for b in self.boundaries.values() if b.radiation)
        yield from (node.temperature for node in self.nodes.values() if node.temperature)

    def inflows(self) -> Iterator[Signal]:
        """Yield the sources, fluxes and powers."""
        groups: list[Boundary | Region] = [*self.boundaries.values(), *self.regions.values()]
        yield from (signal for g in groups for signal in (g.supply, g.power) if signal)
        yield from (node.power for node in self.nodes.values() if node.power)

    def own_initials(self) -> list[Product]:
        """Return the initial temperatures that regions and lumped nodes state for themselves."""
        parts: list[Region | Node] = [*self.regions.values(), *self.nodes.values()]
        return [part.initial for part in parts if part.initial]


Series = tuple[np.ndarray, np.ndarray]
"""A series is a pair of increasing times and the values at them, none of which is missing."""
