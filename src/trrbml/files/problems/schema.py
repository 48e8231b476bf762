"""Declare the sections and keys of a problem, and check their types."""

import datetime
import os
import reprlib
from collections.abc import Mapping
from functools import cache
from typing import Annotated, Any, Literal, TypeVar, get_args, get_origin

import msgspec
import numpy as np
from msgspec import Meta, Struct, field

from trrbml.errors import InputError, suggestion

VERSION = 2
LARGEST = 1e60
"""Products of a few numbers up to this size, and their squares, stay finite."""

_Real = Annotated[float, Meta(ge=-LARGEST, le=LARGEST)]
_Text = Annotated[str, Meta(min_length=1)]
_Count = Annotated[int, Meta(ge=1)]

Number = Annotated[_Real, "a number"]
Positive = Annotated[Annotated[float, Meta(ge=1 / LARGEST, le=LARGEST)], "a positive number"]
Text = Annotated[_Text, "some text in quotes"]
Name = Annotated[_Text | int, "the name of a group"]
Key = Annotated[_Text | _Count, "a name in quotes, or a position from 1"]
Value = Annotated[_Real | _Text, "a number or a parameter's name"]
Cells = Annotated[_Count, "a whole number, at least 1"]
File = Annotated[Any, "a path"]


class Logged(Struct):
    column: Key
    scale: Value = 1.0


Signal = Annotated[_Real | _Text | Logged, 'a number, a parameter\'s name or { column = "…" }']


class Exchange(Struct):
    coefficient: Value
    ambient: Signal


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
        keys = {name: getattr(self, name) for name in self.__struct_fields__ if name != "file"}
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


class Region(Struct):
    conductivity: Value | None = None
    capacity: Value | None = None
    source: Signal | None = None
    loss: Exchanging | None = None


class Boundary(Struct):
    temperature: Signal | None = None
    flux: Signal | None = None
    convection: Exchanging | None = None


class Initial(Struct):
    temperature: Annotated[_Real | Literal["steady"], 'a number or "steady"']


class Sensor(Struct):
    at: Annotated[list[_Real] | _Real, "a list of coordinates"] | None = None
    mean: Name | None = None
    flux: Name | None = None
    column: Key | None = None
    scale: Number | None = None
    sigma: Positive | None = None


class Fit(Struct):
    skip: Annotated[Annotated[float, Meta(ge=0, le=LARGEST)], "seconds, from 0"] = 0.0
    loss: Annotated[Literal["squares", "huber", "soft-l1"], "the name of a loss"] = "squares"
    loss_scale: Positive | None = None


class Sections(Struct):
    mesh: Mesh
    data: Data | None = None
    time: Time = field(default_factory=Time)
    parameters: dict[str, Range] = {}
    regions: dict[str, Region] = {}
    boundaries: dict[str, Boundary] = {}
    initial: Initial | None = None
    sensors: dict[str, Sensor] = {}
    fit: Fit = field(default_factory=Fit)


_Table = TypeVar("_Table", bound=Struct)
_Kinds = dict[str, type[Struct]]
_SINGLE: _Kinds = {"mesh": Mesh, "data": Data, "time": Time, "initial": Initial, "fit": Fit}
_NAMED: _Kinds = {"parameters": Range, "regions": Region, "boundaries": Boundary, "sensors": Sensor}


def checked_sections(document: Mapping[str, Any]) -> Sections:
    """Convert a document to `Sections`, key by key, so that an error can name its place."""
    given = {name: section for name, section in document.items() if section is not None}
    _check_version(version := given.pop("version", 1))
    sections: dict[str, Any] = {}
    for name, section in given.items():
        if name in _SINGLE:
            sections[name] = _table(_SINGLE[name], section, f"[{name}]")
        elif name not in _NAMED:
            hint = suggestion(name, [*Sections.__struct_fields__, "version"])
            raise InputError(f"[{name}]: unknown section; {hint}")
        elif not isinstance(section, Mapping):
            raise InputError(f"[{name}]: expected tables [{name}.NAME], got {_shown(section)}")
        else:
            sections[name] = {
                str(key): _table(_NAMED[name], table, f"[{name}.{key}]")
                for key, table in section.items()
            }
    if "mesh" not in sections:
        raise InputError("[mesh]: this section is missing; it gives a `file` or `layers`")
    result = Sections(**sections)
    result.time.scheme = result.time.scheme or ("euler" if version == 1 else "adaptive")
    if result.data:
        _check_data(result.data)
    return result


def checked_data(section: Mapping[str, Any]) -> Data:
    """Convert a [data] section by itself, which need not have `time` yet."""
    return _table(Data, section, "[data]")


def _check_data(data: Data) -> None:
    if data.time is None and data.spacing is None:
        raise InputError("[data]: the key `time` is missing; without such a column, give `spacing`")
    for key, bound in (("from", data.first), ("to", data.last)):
        dated = isinstance(bound, str | datetime.date | datetime.time | None)
        if not dated and not (type(bound) in (int, float) and abs(bound) <= LARGEST):
            raise InputError(f"[data] {key}: expected a number or a date, got {_shown(bound)}")


def _check_version(version: Any) -> None:
    if type(version) is not int or version < 1:
        raise InputError(
            f"version: expected a whole number from 1 to {VERSION}, got {_shown(version)}"
        )
    if version > VERSION:
        raise InputError(
            f"version: this problem is in format {version}, but this trrbml reads only "
            f"formats up to {VERSION}; install a newer trrbml"
        )


@cache
def _fields(kind: type[Struct]) -> dict[str, msgspec.structs.FieldInfo]:
    return {entry.encode_name: entry for entry in msgspec.structs.fields(kind)}


def _table(kind: type[_Table], table: Any, place: str) -> _Table:
    fields = _fields(kind)
    if not isinstance(table, Mapping):
        raise InputError(f"{place}: expected a table of {', '.join(fields)}, got {_shown(table)}")
    values = {}
    for key, value in table.items():
        if key not in fields:
            raise InputError(f"{place}: unknown key {key!r}; {suggestion(str(key), fields)}")
        if value is not None:
            values[fields[key].name] = _value(fields[key].type, value, f"{place} {key}")
    for key, entry in fields.items():
        if entry.required and entry.name not in values:
            raise InputError(f"{place}: the key `{key}` is missing")
    return kind(**values)


def _value(annotation: Any, value: Any, place: str) -> Any:
    if get_origin(annotation) is not Annotated:
        annotation, _ = get_args(annotation)  # A key that may be left out.
    value, (kind, *_, expected) = _plain(value), get_args(annotation)
    if kind is Any:
        return value
    options = (kind, *get_args(kind))
    for option in options:
        if option in (Logged, Exchange, Extent) and isinstance(value, Mapping):
            return _table(option, value, place)
        if option == list[Layer] and isinstance(value, list):
            return [_table(Layer, item, f"{place}, entry {i + 1}") for i, item in enumerate(value)]
    if _Count in options or kind is int:
        value = int(value) if isinstance(value, float) and value.is_integer() else value
    try:
        return msgspec.convert(value, annotation)
    except (msgspec.ValidationError, OverflowError):
        words = [word for o in options if get_origin(o) is Literal for word in get_args(o)]
        hint = f"; {suggestion(value, words)}" if words and isinstance(value, str) else ""
        if type(value) in (int, float) and (abs(value) > LARGEST or 0 < value < 1 / LARGEST):
            hint = f"; numbers must be finite, and from {1 / LARGEST:g} to {LARGEST:g} in size"
        raise InputError(f"{place}: expected {expected}, got {_shown(value)}{hint}") from None


def _plain(value: Any) -> Any:
    """Convert a NumPy value, a tuple or a path to the type that TOML would give."""
    if isinstance(value, np.datetime64):
        return str(value)
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [item.item() if isinstance(item, np.generic) else item for item in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _shown(value: Any) -> str:
    return reprlib.repr(value)
