"""Convert a document to the sections of `schema`, key by key, so that an error names its place.

Wherever a key takes only numbers, a text is an expression in the constants.
"""

import datetime
import math
import operator
import os
import re
import reprlib
from collections.abc import Callable, Mapping
from functools import cache, reduce
from types import UnionType
from typing import Annotated, Any, Literal, TypeVar, Union, get_args, get_origin

import msgspec
import numpy as np
from msgspec import Struct

from trrbml.errors import InputError, suggestion
from trrbml.files.problems import schema
from trrbml.files.problems.names import Names
from trrbml.files.problems.schema import LARGEST, VERSION

_Table = TypeVar("_Table", bound=Struct)
_Kinds = dict[str, type[Struct]]
_SINGLE: _Kinds = {
    "mesh": schema.Mesh,
    "time": schema.Time,
    "initial": schema.Initial,
    "fit": schema.Fit,
}
_NAMED: _Kinds = {
    "parameters": schema.Range,
    "derived": schema.Derived,
    "regions": schema.Region,
    "boundaries": schema.Boundary,
    "nodes": schema.Node,
    "links": schema.Link,
    "sensors": schema.Sensor,
}
_CHOSEN_TABLES = schema.Range, schema.Fit
_CHOSEN_KEYS = "cells", "step", "end", "tolerance", "sigma"
"""These are choices of the analysis. They stay as they are when a constant is varied."""
_ARITHMETIC = re.compile(r"[*+(]|\s[-/]\s|(?<![\w:.])[^\W\d]")
"""A `from` or a `to` with one of these operators, or a name, may be an expression."""
_FRACTION = re.compile(r"[\d.]+/(?!(19|20)\d\d$)[\d.]+")
"""So may this, which is neither a whole date nor a month of a year."""
_NO_DATE = re.compile(r"\*|^[^\W\d]\w*$")
"""No date has a product in it, or is one word."""
_WHOLE = 1e-12
"""An expression may miss a whole number by this share, as 0.07 / 0.01 does."""


class _WrongTypeError(Exception):
    """A value has none of the forms that its key allows. The argument may say more."""


def checked_sections(
    document: Mapping[str, Any], shifts: Mapping[str, float] | None = None
) -> tuple[schema.Sections, Names]:
    """Return the sections of a document, and what the names in their expressions stand for.

    Any ``shifts`` are added to the constants, wherever those describe the experiment itself.
    """
    given = {name: section for name, section in document.items() if section is not None}
    _check_version(version := _plain(given.pop("version", 1)))
    for name in given:
        if name not in schema.Sections.__struct_fields__:
            hint = suggestion(name, [*schema.Sections.__struct_fields__, "version"])
            raise InputError(f"[{name}]: unknown section; {hint}")
    constants = _Converter().named(schema.Constant, "constants", given.pop("constants", {}))
    parameters, derived = (list(_entries(n, given.get(n, {}))) for n in ("parameters", "derived"))
    names = Names(constants, parameters, derived)
    converter, sections = _Converter(names.number), dict[str, Any]()
    if shifts:
        names = Names(constants, parameters, derived, shifts)
        converter = _Converter(names.number, converter)
    for name, section in given.items():
        if name in _SINGLE:
            sections[name] = converter.table(_SINGLE[name], section, f"[{name}]")
        elif name in _NAMED:
            sections[name] = converter.named(_NAMED[name], name, section)
        elif name == "data":
            sections[name] = converter.logs(section)
        else:
            sections[name] = converter.value(schema.TemperatureUnit, section, name)
    if "mesh" not in sections and not sections.get("nodes"):
        raise InputError(
            "[mesh]: this section is missing; it gives a `file` or `layers`, unless the model "
            "has only [nodes]"
        )
    result = schema.Sections(constants=constants, **sections)
    result.time.scheme = result.time.scheme or ("euler" if version == 1 else "adaptive")
    return result, names


def checked_data(section: Mapping[str, Any]) -> schema.Data:
    """Convert a [data] section by itself, which need not have `time` yet."""
    return _Converter().table(schema.Data, section, "[data]")


class _Converter:
    """Converts tables. ``number`` evaluates an expression in the constants."""

    def __init__(
        self, number: Callable[[str], float] | None = None, nominal: "_Converter | None" = None
    ) -> None:
        """If the constants are shifted, ``nominal`` converts the choices of the analysis."""
        self._number, self._nominal = number, nominal or self

    def named(self, kind: type[_Table], name: str, section: Any) -> dict[str, _Table]:
        """Convert a section of named tables. One whose first key is `value` may be that alone."""
        short, tables = kind.__struct_fields__[0] == "value", {}
        for key, entry in _entries(name, section).items():
            entry = {"value": entry} if short and not isinstance(entry, Mapping) else entry
            tables[key] = self.table(kind, entry, f"[{name}.{key}]")
        return tables

    def logs(self, section: Any) -> list[schema.Data]:
        """Convert [data], or the entries of [[data]]."""
        if not isinstance(section, list | tuple):
            return [self._log(section, "[data]")]
        logs = [self._log(each, f"[[data]], entry {i + 1}") for i, each in enumerate(section)]
        for index, log in enumerate(logs if len(logs) > 1 else ()):
            place = f"[[data]], entry {index + 1}"
            if log.name is None:
                raise InputError(
                    f"{place}: the key `name` is missing; each of several logs has one"
                )
            if log.name in (earlier.name for earlier in logs[:index]):
                raise InputError(f"{place} name: another log is called {log.name!r} too")
        return logs

    def table(self, kind: type[_Table], table: Any, place: str) -> _Table:
        fields = _fields(kind)
        if not isinstance(table, Mapping):
            expected = ", ".join(fields)
            raise InputError(f"{place}: expected a table of {expected}, got {_shown(table)}")
        values = {}
        for key, value in table.items():
            if key not in fields:
                raise InputError(f"{place}: unknown key {key!r}; {suggestion(str(key), fields)}")
            if value is not None:
                chosen = kind in _CHOSEN_TABLES or key in _CHOSEN_KEYS
                convert = self._nominal.value if chosen else self.value
                values[fields[key].name] = convert(fields[key].type, value, f"{place} {key}")
        for key, entry in fields.items():
            if entry.required and entry.name not in values:
                raise InputError(f"{place}: the key `{key}` is missing")
        return kind(**values)

    def value(self, annotation: Any, value: Any, place: str) -> Any:
        """Convert the value of a key, whose annotation ends with a phrase for what is expected."""
        if get_origin(annotation) is not Annotated:
            annotation, _ = get_args(annotation)  # A key that may be left out.
        value, (kind, *limits, expected) = _plain(value), get_args(annotation)
        if kind is Any:
            return value
        try:
            return self._converted(Annotated[kind, *limits] if limits else kind, value, place)
        except _WrongTypeError as error:
            hint = "".join(f"; {cause}" for cause in error.args)
            raise InputError(f"{place}: expected {expected}, got {_shown(value)}{hint}") from None

    def _converted(self, kind: Any, value: Any, place: str) -> Any:
        options = get_args(kind) if get_origin(kind) in (Union, UnionType) else (kind,)
        tables = [each for each in options if isinstance(each, type) and issubclass(each, Struct)]
        if tables and isinstance(value, Mapping):
            closest = max(tables, key=lambda table: len(_fields(table).keys() & value.keys()))
            return self.table(closest, value, place)
        lists = [get_args(each)[0] for each in options if get_origin(each) is list]
        if lists and isinstance(value, list):
            entries = enumerate(value, start=1)
            return [self._converted(lists[0], item, f"{place}, entry {i}") for i, item in entries]
        if tables == list(options):
            return self.table(tables[0], value, place)
        return self._scalar(
            [each for each in options if each not in tables and get_origin(each) is not list]
            or [list[float]],
            value,
        )

    def _scalar(self, options: list[Any], value: Any) -> Any:
        types = [get_args(each)[0] if get_origin(each) is Annotated else each for each in options]
        words = [word for each in options if get_origin(each) is Literal for word in get_args(each)]
        hints = [suggestion(value, words)] if words and isinstance(value, str) else []
        numeric = str not in types and (int in types or float in types)
        if numeric and self._number and isinstance(value, str) and value not in words:
            try:
                value = self._number(value)
            except InputError as error:
                raise _WrongTypeError(*(hints or [str(error)])) from None
            hints = [f"that is {value:.12g}"]
            if int in types and math.isclose(value, round(value), rel_tol=_WHOLE):
                value = round(value)
        if int in types and isinstance(value, float) and value.is_integer():
            value = int(value)
        try:
            return msgspec.convert(value, reduce(operator.or_, options))
        except (msgspec.ValidationError, OverflowError):
            if type(value) in (int, float) and (abs(value) > LARGEST or 0 < value < 1 / LARGEST):
                hints = [f"numbers must be finite, and from {1 / LARGEST:g} to {LARGEST:g} in size"]
            raise _WrongTypeError(*hints) from None

    def _log(self, section: Any, place: str) -> schema.Data:
        data = self.table(schema.Data, section, place)
        if data.time is None and data.spacing is None:
            raise InputError(
                f"{place}: the key `time` is missing; without such a column, give `spacing`"
            )
        data.first = self._bound(f"{place} from", data.first, data.date_format)
        data.last = self._bound(f"{place} to", data.last, data.date_format)
        return data

    def _bound(self, place: str, bound: Any, date_format: str | None) -> Any:
        text = bound.strip() if isinstance(bound, str) else ""
        is_fraction = not date_format and _FRACTION.fullmatch(text)
        if (number := self._nominal._number) and (is_fraction or _ARITHMETIC.search(text)):
            try:
                bound = number(text)
            except InputError as error:  # The log's reader says what is wrong with a date.
                if not date_format and _NO_DATE.search(text):
                    raise InputError(f"{place}: is not a date, and {error}") from None
        dated = isinstance(bound, str | datetime.date | datetime.time | None)
        if not dated and not (type(bound) in (int, float) and abs(bound) <= LARGEST):
            raise InputError(f"{place}: expected a number or a date, got {_shown(bound)}")
        return bound


def _entries(name: str, section: Any) -> dict[str, Any]:
    if not isinstance(section, Mapping):
        raise InputError(f"[{name}]: expected tables [{name}.NAME], got {_shown(section)}")
    return {str(key): entry for key, entry in section.items()}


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


def _plain(value: Any) -> Any:
    """Convert a NumPy value, a tuple or a path to the type that TOML would give."""
    if isinstance(value, np.datetime64):
        return str(value)
    if isinstance(value, np.ndarray | np.generic | range):
        return np.asarray(value).tolist()
    if isinstance(value, list | tuple):
        return [item.item() if isinstance(item, np.generic) else item for item in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _shown(value: Any) -> str:
    return reprlib.repr(value)
