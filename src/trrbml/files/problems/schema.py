"""Declare the sections and keys of a problem. Each type ends with a phrase for what it allows."""

from typing import Annotated, Any, Literal

from msgspec import Meta, Struct, field

VERSION = 2
LARGEST = 1e60
"""Products of a few numbers up to this size, and their squares, stay finite."""

_Real = Annotated[float, Meta(ge=-LARGEST, le=LARGEST)]
_Positive = Annotated[float, Meta(ge=1 / LARGEST, le=LARGEST)]
_Text = Annotated[str, Meta(min_length=1)]
_Count = Annotated[int, Meta(ge=1)]

Number = Annotated[_Real, "a number"]
Positive = Annotated[_Positive, "a positive number"]
Text = Annotated[_Text, "some text in quotes"]
Name = Annotated[_Text | int, "the name of a group"]
Key = Annotated[_Text | _Count, "a name in quotes, or a position from 1"]
Value = Annotated[_Real | _Text, "a number or a parameter's name, or an expression"]
Cells = Annotated[_Count, "a whole number, at least 1"]
File = Annotated[Any, "a path"]


TemperatureUnit = Annotated[Literal["C", "K"], '"C" or "K"']


class Constant(Struct):
    value: Annotated[_Real | _Text, "a number or an expression"]
    sigma: Annotated[_Real | _Text, "a number or an expression"] | None = None
    unit: Text | None = None


class Derived(Struct):
    value: Annotated[_Real | _Text, "an expression"]
    unit: Text | None = None


class Logged(Struct):
    column: Key
    data: Text | None = None
    scale: Value = 1.0
    sigma: Positive | None = None


class Points(Struct):
    t: Annotated[list[_Real], "a list of times in seconds"]
    values: Annotated[list[_Real | _Text], "a list of values"]
    scale: Value = 1.0


class Law(Struct):
    T: Annotated[list[_Real], "a list of temperatures"]
    values: Annotated[list[_Real | _Text], "a list of values"]


Given = float | str | Logged | Points | Law
_Varying = _Real | _Text | Logged | Points | Law
Varying = Annotated[
    _Varying,
    "a number or a parameter's name, or an expression; or a table { T, values } or { t, values }, "
    'or { column = "…" }',
]
ByAxis = Annotated[
    _Varying | list[_Varying],
    "a number or a parameter's name, an expression, a table, or a list with one for each axis",
]
Signal = Annotated[
    _Varying,
    'a number, a parameter\'s name or { column = "…" }; or an expression, or { t, values }',
]


class Exchange(Struct):
    coefficient: Varying
    ambient: Signal


class Radiation(Struct):
    emissivity: Varying
    ambient: Signal


class Latent(Struct):
    heat: Value
    first: Value = field(name="from")
    last: Value = field(name="to")


Exchanging = Annotated[Exchange, "{ coefficient = …, ambient = … }"]


class Layer(Struct):
    name: Name
    thickness: Positive
    cells: Cells | None = None


class Extent(Struct):
    length: Positive
    cells: Cells | None = None


class Mesh(Struct):
    file: File = None
    boundary_file: Text | None = None
    scale: Positive | None = None
    layers: Annotated[list[Layer], "a list of { name, thickness, cells }"] | None = None
    y: Annotated[Extent, "{ length = …, cells = … }"] | None = None
    z: Annotated[Extent, "{ length = …, cells = … }"] | None = None
    start: Number | None = None
    symmetry: Annotated[Literal["planar", "cylindrical", "spherical"], "a symmetry"] | None = None


class Data(Struct):
    file: File
    name: Text | None = None
    time: Key | None = None
    spacing: Positive | None = None
    first: Annotated[Any, "a number or a date"] = field(default=None, name="from")
    last: Annotated[Any, "a number or a date"] = field(default=None, name="to")
    time_unit: Text | None = None
    date_order: Text | None = None
    date_format: Text | None = None
    time_zone: Text | None = None
    decimal: Text | None = None
    separator: Text | None = None
    encoding: Text | None = None
    sheet: Key | None = None
    missing: Annotated[list[str | float] | str | float, "a list of texts or numbers"] | None = None
    where: Annotated[dict[str, str | int], '{ column name = "text" }'] | None = None

    def log_keys(self) -> dict[str, Any]:
        """Return the keys that say how to read the log, as its reader takes them."""
        keys = {name: getattr(self, name) for name in self.__struct_fields__}
        del keys["file"], keys["name"]
        if isinstance(self.missing, str | float):
            keys["missing"] = [self.missing]
        return {name: value for name, value in keys.items() if value is not None}


class Time(Struct):
    start: Number | None = None
    step: Positive | None = None
    end: Number | None = None
    scheme: Annotated[Literal["euler", "adaptive"], '"euler" or "adaptive"'] | None = None
    tolerance: Annotated[Annotated[float, Meta(gt=0, lt=1)], "a share between 0 and 1"] | None = (
        None
    )


class Range(Struct):
    min: Annotated[_Real, "a number"]
    max: Annotated[_Real, "a number"]
    start: Number | None = None
    unit: Text | None = None
    knots: Annotated[_Count | list[_Real], "a count, or a list of times in seconds"] | None = None
    smoothing: Annotated[Literal["auto"] | _Real, '"auto" or 0'] | None = None


class Region(Struct):
    conductivity: ByAxis | None = None
    capacity: Varying | None = None
    latent: Annotated[Latent, "{ heat = …, from = …, to = … }"] | None = None
    advection: ByAxis | None = None
    source: Signal | None = None
    power: Signal | None = None
    loss: Exchanging | None = None
    initial: Value | None = None


class Boundary(Struct):
    temperature: Signal | None = None
    flux: Signal | None = None
    power: Signal | None = None
    convection: Exchanging | None = None
    radiation: Annotated[Radiation, "{ emissivity = …, ambient = … }"] | None = None


class Node(Struct):
    capacity: Varying | None = None
    power: Signal | None = None
    initial: Value | None = None
    temperature: Signal | None = None


class Link(Struct):
    between: Annotated[list[_Text | int], "a list of two names"]
    conductance: Annotated[
        float | _Text | Logged | Points, "a number or a parameter's name, an expression, or inf"
    ]


class Initial(Struct):
    temperature: Annotated[_Real | _Text, 'a number or "steady", a value, or "readings"']


class Sigmas(Struct):
    column: Key
    data: Text | None = None
    scale: Positive | None = None


class Sensor(Struct):
    at: Annotated[list[_Real] | _Real, "a list of coordinates"] | None = None
    mean: Name | None = None
    flux: Name | None = None
    node: Name | None = None
    column: Key | None = None
    data: Text | None = None
    scale: Number | None = None
    sigma: Annotated[_Positive | Sigmas, 'a positive number, or { column = "…" }'] | None = None
    gain: Value = 1.0
    offset: Value = 0.0
    lag: Value | None = None


class Fit(Struct):
    skip: Annotated[Annotated[float, Meta(ge=0, le=LARGEST)], "seconds, from 0"] = 0.0
    loss: Annotated[Literal["squares", "huber", "soft-l1"], "the name of a loss"] = "squares"
    loss_scale: Positive | None = None


class Sections(Struct):
    temperature_unit: TemperatureUnit | None = None
    mesh: Mesh | None = None
    data: list[Data] = []
    time: Time = field(default_factory=Time)
    constants: dict[str, Constant] = {}
    parameters: dict[str, Range] = {}
    derived: dict[str, Derived] = {}
    regions: dict[str, Region] = {}
    boundaries: dict[str, Boundary] = {}
    nodes: dict[str, Node] = {}
    links: dict[str, Link] = {}
    initial: Initial | None = None
    sensors: dict[str, Sensor] = {}
    fit: Fit = field(default_factory=Fit)

    def starts_steady(self) -> bool:
        parts: list[Region | Node] = [*self.regions.values(), *self.nodes.values()]
        is_stated = self.initial is not None and self.initial.temperature != "steady"
        return not is_stated and all(part.initial is None for part in parts)
